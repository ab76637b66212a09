"""The Python interface."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from cupymag_fx.backends.selection import select
from cupymag_fx.config import loading, studies
from cupymag_fx.config.functions import Function
from cupymag_fx.config.section import validate
from cupymag_fx.errors import InputError, RunError
from cupymag_fx.forms.elasticity import VOIGT_SLOTS
from cupymag_fx.messages import Logger
from cupymag_fx.output import state_files
from cupymag_fx.physics import Evaluation
from cupymag_fx.ranks import on_first_rank
from cupymag_fx.solvers.landscape import ignore
from cupymag_fx.solvers.modes import Spectrum
from cupymag_fx.studies import stages
from cupymag_fx.studies.basis import Basis
from cupymag_fx.studies.engine import Engine

if TYPE_CHECKING:
    from cupymag_fx.studies.barrier import LowestPath

log = Logger(__name__)

type Field = Sequence[float | str] | np.ndarray


class Simulation:
    """A magnet with its present state. Build one with `from_file` or `from_dict`.

    Everything is in SI. Under MPI every rank makes the same calls and gets the same answers.
    """

    def __init__(self, case: loading.Case, backend: str) -> None:
        self._use(Engine(case, select(backend, case.config.solver.precision)))

    def _use(self, engine: Engine) -> None:
        self._engine = engine
        self._model = engine.model
        self._readout = engine.readout

    def _engine_for(self, basis: Basis | None) -> Engine:
        """A stored run may have begun with another potential than today's default."""
        if basis and basis.potential != self._engine.potential:
            self._use(Engine(self._engine.case, self._model.backend, basis))
        return self._engine

    @classmethod
    def from_file(cls, path: str | Path, backend: str = "auto") -> Self:
        return cls(loading.from_file(Path(path)), backend)

    @classmethod
    def from_dict(cls, config: Mapping[str, Any], backend: str = "auto") -> Self:
        """Paths are relative to the working directory, and `use` may be a function."""
        return cls(loading.from_data(config, Path.cwd()), backend)

    def _gathered(self, values: np.ndarray) -> np.ndarray:
        """From this rank's nodes to all, along the last axis."""
        return self._readout.nodes.gather(values.T).T

    @property
    def points(self) -> np.ndarray:
        """The magnet's nodes, (3, n) in metres, with periodic images counted once."""
        return self._gathered(self._readout.nodes.own_points.T).copy()

    @property
    def magnetization(self) -> np.ndarray:
        """A copy of m at `points`, (3, n)."""
        return self._gathered(self._engine.state().T)

    @property
    def mean_magnetization(self) -> np.ndarray:
        """The average of m over the magnet, (3,)."""
        return self._readout.mean(self._engine.m)

    @property
    def mean_strain(self) -> np.ndarray:
        """The average of the total strain over the cell or the body, (3, 3)."""
        if not self._engine.case.config.coupled:
            raise InputError("there is no strain without the magnetoelastic coupling")
        return self._readout.mean_strain(self._measure(studies.ZERO)).take(VOIGT_SLOTS)

    def set_magnetization(
        self, m: Callable[[np.ndarray], Any] | Sequence[float] | np.ndarray | str | Path
    ) -> None:
        """From one vector, an array (3, n), a function of x (3, n) or a file. It is normalised."""
        self._engine.set_magnetisation(self._as_state(m))

    def _as_state(self, m: Any) -> np.ndarray:
        if isinstance(m, str | Path):
            return self._engine.on_nodes(Path(m))
        value = m(self.points) if callable(m) else m
        count = self._readout.nodes.total
        try:
            x, y, z = (np.broadcast_to(np.asarray(part, dtype=float), count) for part in value)
        except (TypeError, ValueError):
            raise InputError(
                f"the magnetisation must have the shape (3,) or (3, {count})"
            ) from None
        shard = self._readout.nodes.shard
        return np.column_stack([own[shard.first :][: shard.count] for own in (x, y, z)])

    def save(self, path: str | Path) -> None:
        """Write m as .ovf, .vtu or .h5."""
        state_files.write(Path(path), self._engine.mesh, self._readout.on_mesh(self._engine.m))

    def probe(self, points: Any) -> np.ndarray:
        """m at points (3, n) or at one (3,), in metres. It is zero outside the magnet."""
        try:
            wanted = np.array(points, dtype=float)
        except (TypeError, ValueError):
            wanted = np.empty(0)
        if wanted.shape[:1] != (3,) or not np.isfinite(wanted).all():
            raise InputError("the points must be finite numbers, of the shape (3, n)")
        m = self._readout.on_mesh(self._engine.m)
        found = state_files.probe(self._engine.mesh, m, wanted.reshape(3, -1).T)
        return found.T.reshape(wanted.shape)

    def _apply(self, field: Field) -> None:
        self._engine.begin(validate(studies.Relax, {"field": field}, Path()))

    def _measure(self, field: Field) -> Evaluation:
        self._apply(field)
        return self._engine.measure()

    def energies(self, field: Field = studies.ZERO) -> dict[str, float]:
        """Each term's energy and the `total`, in joules."""
        return self._readout.energies(self._measure(field).state)

    def torque(self, field: Field = studies.ZERO) -> float:
        """The largest |m × H_eff|, in A/m."""
        return self._readout.torque(self._measure(field).state)

    def effective_field(self, field: Field = studies.ZERO, term: str | None = None) -> np.ndarray:
        """H_eff at `points`, (3, n) in A/m: the whole field, or one term's."""
        names = self._readout.field_names
        if term not in (None, *names):
            raise InputError(f"there is no term '{term}'; choose from {', '.join(names)}")
        own = self._readout.field_of(self._measure(field), [term] if term else names)
        return self._gathered(own.T)

    def relax(self, field: Field = studies.ZERO) -> None:
        """Go to a stable equilibrium. Raises RunError if none is reached."""
        self._relax(validate(studies.Relax, {"field": field}, Path()))

    def _relax(self, spec: studies.Stage) -> None:
        self._engine.case.config.require_fit(spec)
        self._engine.begin(spec)
        if failure := self._engine.equilibrator.find(self._engine.m, ignore).failure:
            raise RunError(failure)

    def modes(self, count: int = 10, field: Field = studies.ZERO) -> Spectrum:
        """Relax, and find the lowest modes: `frequencies` in Hz, and `shapes` (count, 3, n)."""
        self._relax(spec := validate(studies.Modes, {"count": count, "field": field}, Path()))
        found = self._engine.spectrum(spec.count, ignore)
        return replace(found, shapes=self._gathered(found.shapes))

    def barrier(self, to: Any, field: Field = studies.ZERO) -> "LowestPath":
        """Relax both ends, and find the lowest path to `to`, which is anything that a config's
        `initial` or `set_magnetization` takes. The simulation keeps the first state."""
        from cupymag_fx.studies.barrier import Barrier

        engine = self._engine
        is_plain = not isinstance(to, str | Mapping)
        given = {"to": (1, 0, 0) if is_plain else to, "field": field}
        spec = validate(studies.Barrier, given, Path.cwd())
        engine.case.config.require_fit(spec)
        study = Barrier(engine, spec, to=self._as_state(to) if is_plain else None)
        found = study.lowest_path(ignore)
        for caution in study.doubts(ignore, with_angles=True):
            log.warning("%s", caution)
        return replace(found, saddle=self._gathered(found.saddle))

    def advance(
        self,
        duration: float | str,
        field: Field | Callable[..., Any] | Function = studies.ZERO,
        *,
        temperature: float | str = 0.0,
        seed: int = 0,
        breaks: Sequence[float | str] = (),
    ) -> None:
        """Integrate in time. The field may be a function of `t`, or in UFL of `x` and `t`."""
        given = {"duration": duration, "field": field, "temperature": temperature, "seed": seed}
        spec = validate(studies.Dynamics, given | {"breaks": breaks}, Path.cwd())
        engine = self._engine
        self._engine.case.config.require_fit(spec)
        engine.begin(spec)
        engine.measure()
        until = engine.clock.time + spec.duration
        engine.clock.thermal_step = 0.0
        for _ in engine.samples(spec, until, [until], ignore):
            pass

    def plot(self, path: str | Path) -> None:
        """Save a PNG of a slice through the domains."""
        from cupymag_fx.output import checkpoint, domains

        mesh = self._engine.mesh

        def draw(state: Path) -> None:
            saved = checkpoint.load(state)
            with saved.sections(mesh.periodic) as sections:
                section = sections.at()
            domains.draw(Path(path), section, {"": saved.state("m", section.nodes)})

        # Through a file, so that no rank needs the whole mesh.
        with TemporaryDirectory() as folder:
            self.save(state := Path(folder) / "state.h5")
            on_first_rank(mesh.comm, lambda: draw(state))

    def run(
        self, output: str | Path, *, resume: bool = False, overwrite: bool = False
    ) -> dict[str, Any]:
        """Run the config's study from the present state, and return the summary."""
        engine = self._engine
        flags = {"resume": resume, "overwrite": overwrite}
        return stages.run(engine.case, self._model.backend, self._engine_for, Path(output), **flags)
