"""What sets a coercivity, and what heat leaves of it."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cupymag_fx.config import parameters, studies
from cupymag_fx.config.parameters import Parameter
from cupymag_fx.config.schema import Solver
from cupymag_fx.errors import InputError, Interrupted, RunError
from cupymag_fx.forms import MU0
from cupymag_fx.interchange import vtu
from cupymag_fx.messages import Logger
from cupymag_fx.output import folder
from cupymag_fx.parallel.collectives import largest
from cupymag_fx.physics import Derivatives, Snapshot
from cupymag_fx.solvers.branch_end import BranchEnd, Ending, Share, Stencil
from cupymag_fx.solvers.landscape import Watch
from cupymag_fx.studies.engine import Engine
from cupymag_fx.studies.hysteresis.branch import Undefined
from cupymag_fx.studies.hysteresis.figures import Figures
from cupymag_fx.studies.hysteresis.switches import Switches
from cupymag_fx.studies.hysteresis.thermal import thermal_figures

log = Logger(__name__)

_ALIKE = 0.02  # in a logarithmic derivative


def _snapshot(engine: Engine, state: np.ndarray) -> Snapshot:
    with engine.model.work.borrow(3) as (m,):
        engine.model.backend.write(m, state)
        with engine.method.evaluated(m) as at:
            return engine.readout.snapshot(at)


def _derivatives(engine: Engine, ending: Ending, stencil: Stencil, share: float) -> Derivatives:
    model = engine.model
    model.apply_field(tuple(ending.field))
    per_joule = share * model.Ms / model.energy_unit
    states = [(per_joule * factor, _snapshot(engine, state)) for factor, state in stencil]
    moment = None
    if ending.susceptibility is not None:
        # Ms also weights the mean m, whose zero moves by the change of moment over this slope.
        slope = ending.susceptibility * engine.readout.units.volume
        moment = -share * ending.direction / slope, _snapshot(engine, ending.m)
    return engine.readout.derivatives(engine.case.config, tuple(ending.field), states, moment)


def _typical(parameter: Parameter, density: float, found: Sequence[float]) -> float:
    """A size for one that is zero, from the energy density that reverses the magnet."""
    if parameter.value:
        return abs(parameter.value)
    if parameter.material is not None:
        return density
    if parameter.keys[0] == "stress":
        return density / 1e-4
    if parameter.keys[0] not in ("terms", "interfaces"):
        return density / 1e7
    return math.inf if any(found) else 0.0


def _agreed(parameter: Parameter, found: list[Any], coercivity: float, Ms: float) -> float:
    if None in found:
        raise Undefined("the energy is not smooth in it")
    size = _typical(parameter, MU0 * Ms * coercivity, found)
    if np.ptp(found) > _ALIKE * max(np.abs(found).max(), coercivity / size if size else math.inf):
        raise Undefined("two switches coincide, and it moves them unequally")
    return float(found[0])


def _write_map(engine: Engine, path: Path, maps: dict[str, np.ndarray], ending: Ending) -> None:
    readout = engine.readout
    mesh = engine.mesh
    mode = ending.mode / largest(mesh.comm, np.linalg.norm(ending.mode, axis=1))
    data = {"m": readout.spread(ending.m), "mode": readout.spread(mode)}
    densities = {key: own / mesh.volumes() for key, own in maps.items()}
    vtu.write(path / folder.SENSITIVITY, mesh, data, by_cell=densities)


def _sensitivities(
    engine: Engine, switches: Sequence[Share], coercivity: float, path: Path
) -> dict[str, Any]:
    ways = [
        [_derivatives(engine, end, own, share) for own in end.stencils] for share, end in switches
    ]
    found: dict[str, float | None] = {}
    logarithmic = {}
    undefined = {}
    for parameter in parameters.of(engine.case.config):
        each = [[way.by(parameter) for way in own] for own in ways]
        try:
            value = sum(_agreed(parameter, own, abs(coercivity), engine.model.Ms) for own in each)
        except Undefined as cause:
            undefined[f"sensitivities.{parameter.path}"] = str(cause)
            found[parameter.path] = None
            continue
        found[parameter.path] = value
        if parameter.value:
            logarithmic[parameter.path] = value * parameter.value / coercivity
    for reason in dict.fromkeys(undefined.values()):
        names = [key.partition(".")[2] for key, own in undefined.items() if own == reason]
        log.warning("the coercivity has no derivative by %s: %s", ", ".join(names), reason)
    maps = {key: np.sum([own[0].maps[key] for own in ways], 0) for key in parameters.MAGNETIC}
    _write_map(engine, path, maps, switches[0][1])
    ranked = dict(sorted(logarithmic.items(), key=lambda item: -abs(item[1])))
    return {"sensitivities": found, "logarithmic_sensitivities": ranked, "undefined": undefined}


class Causes:
    def __init__(
        self, engine: Engine, figures: Figures, switches: Switches, axis: np.ndarray, path: Path
    ) -> None:
        self._engine = engine
        self._figures = figures
        self._switches = switches
        self._axis = axis
        self._path = path
        self._traced: tuple[list[Share], Solver] | None = None

    def _trace(self, watch: Watch) -> tuple[list[Share], Solver]:
        model = self._engine.model
        config = self._engine.case.config
        fields = self._switches.fields
        coercivity = self._figures.coercivity()
        size = abs(coercivity.value)
        if coercivity.low <= 0 <= coercivity.high or size < 10 * config.solver.torque:
            raise Undefined("the coercivity is zero, as far as solver.torque can tell")
        finder = BranchEnd(model, config.solver, size)
        found = []
        for offset, share in self._figures.switches().items():
            if (key := str(offset)) not in fields:
                raise Undefined("the run did not keep the state before its switch; run it anew")
            m = model.backend.download(self._switches.state(key))
            found.append((share, finder.find(m, fields[key], watch)))
        return found, finder.settings

    def _one(self, name: str, spec: studies.Hysteresis, watch: Watch) -> dict[str, Any]:
        self._traced = self._traced or self._trace(watch)
        switches, solver = self._traced
        if name == "sensitivities":
            coercivity = self._figures.coercivity().value
            return _sensitivities(self._engine, switches, coercivity, self._path)
        assert spec.thermal
        found, fields = thermal_figures(
            self._engine, spec.thermal, solver, switches, self._axis, self._path, watch
        )
        offsets = self._figures.switches()
        if any(map(self._figures.jumps_before_switch, offsets, fields)):
            found["cautions"].append(
                "the thermal coercivity is that of the last part to switch, and assumes that heat "
                "has by then reversed the parts that switch before it without heat. If it has not, "
                "the true value is higher: check those parts by barrier studies"
            )
        return found

    def of(self, spec: studies.Hysteresis, watch: Watch) -> dict[str, Any]:
        """The summary's keys. What cannot be found does not cost the curve."""
        found: dict[str, Any] = {"undefined": {}}
        for name in ["sensitivities"] * spec.sensitivities + ["thermal_coercivity"] * bool(
            spec.thermal
        ):
            try:
                own = self._one(name, spec, watch)
            except Interrupted:
                raise
            except (Undefined, InputError, RunError) as reason:
                own = {"undefined": {name: str(reason)}}
                log.warning("no %s: %s", name.replace("_", " "), reason)
            found |= own | {"undefined": found["undefined"] | own.get("undefined", {})}
        return found
