"""What heat leaves of a coercivity: the field at which the barrier is crossed in a given time."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from cupymag_fx.config import studies
from cupymag_fx.config.schema import Solver
from cupymag_fx.files import write_atomically
from cupymag_fx.forms import MU0
from cupymag_fx.output import folder
from cupymag_fx.ranks import on_first_rank
from cupymag_fx.solvers.activation import Activation
from cupymag_fx.solvers.branch_end import Share
from cupymag_fx.solvers.landscape import Watch
from cupymag_fx.studies import saddle_checks
from cupymag_fx.studies.barrier import barrier_finder
from cupymag_fx.studies.engine import Engine
from cupymag_fx.studies.hysteresis.branch import Undefined


def thermal_figures(
    engine: Engine,
    spec: studies.Thermal,
    solver: Solver,
    switches: Sequence[Share],
    axis: np.ndarray,
    path: Path,
    watch: Watch,
) -> tuple[dict[str, Any], list[float]]:
    """Return the summary's keys and each switch's field along the axis, and write `thermal.csv`.

    The barrier is crossed in the time t where it is kB T ln(f t), by the law of Néel and Arrhenius.
    """
    if any(ending.is_smooth for _, ending in switches):
        raise Undefined("m passes zero without a jump, so no barrier sets the coercivity")
    coercivity = sum(share * float(end.field @ end.direction) for share, end in switches)
    if coercivity <= 0:
        raise Undefined("the magnet switches before the field opposes it")
    model = engine.model
    readout = engine.readout
    heat = scipy.constants.Boltzmann * spec.temperature
    wanted = heat * math.log(spec.attempt_frequency * spec.time) / model.energy_unit
    finder = barrier_finder(engine, solver)
    lines = []
    backs = []
    volumes = []
    angles = []
    cautions = []
    for _, ending in switches:
        activation = Activation(model, solver, ending, readout.node_volumes, finder)
        hurdles, back = activation.follow(wanted, coercivity, watch)
        backs.append(back)
        for own in sorted(hurdles, key=lambda hurdle: hurdle.back):
            H = float((ending.field - own.back * ending.direction) @ axis)
            volume = own.moment * model.energy_unit / (MU0 * own.Ms * model.Ms**2)
            lines.append(f"{H!r},{own.barrier * model.energy_unit!r},{volume!r}\n")
            volumes += [volume] * (own is hurdles[-1])
        if activation.doubt:
            cautions.append(f"{activation.doubt}, so the thermal coercivity may be too high")
        saddle = readout.on_mesh(activation.saddle)
        angle, steep = saddle_checks.of_angles(engine.mesh, saddle)
        angles.append(angle)
        cautions += steep
        cautions += saddle_checks.of_period(
            engine.mesh, saddle, readout.on_mesh(activation.minimum)
        )
    text = "H,barrier,activation_volume\n" + "".join(lines)
    on_first_rank(model.backend.comm, lambda: write_atomically(path / folder.THERMAL, text))
    found: dict[str, Any] = {"cautions": list(dict.fromkeys(cautions)), "saddle_angle": max(angles)}
    if None in backs:
        reason = (
            f"the magnet is superparamagnetic over {spec.time:g} s at {spec.temperature:g} K: with "
            f"no field against it, its barrier is below {wanted * model.energy_unit / heat:.3g} kT"
        )
        found["cautions"].append(f"no thermal coercivity: {reason}")
        return found | {"undefined": {"thermal_coercivity": reason}}, []
    lowering = sum(share * (back or 0) for (share, _), back in zip(switches, backs))
    found["thermal_coercivity"] = coercivity - lowering
    found["activation_volume"] = float(np.mean(volumes))
    fields = [end.field - (back or 0) * end.direction for (_, end), back in zip(switches, backs)]
    return found, [float(field @ axis) for field in fields]
