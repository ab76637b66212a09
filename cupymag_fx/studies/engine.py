"""A case set up on a backend: its mesh, its model, its first state and its solvers."""

import time
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cupymag_fx.backends.protocol import Backend
from cupymag_fx.config.functions import Function
from cupymag_fx.config.loading import Case
from cupymag_fx.config.studies import Dynamics, Stage
from cupymag_fx.errors import InputError, blaming
from cupymag_fx.mesh import volumes
from cupymag_fx.mesh.build import Demand
from cupymag_fx.messages import Logger, collecting
from cupymag_fx.parallel.collectives import joined
from cupymag_fx.physics import Evaluation, lowered, try_terms
from cupymag_fx.ranks import largest_portion
from cupymag_fx.solvers.adaptive import Adaptive
from cupymag_fx.solvers.equilibrium import StableEquilibrator
from cupymag_fx.solvers.gspm_in_time import GspmInTime
from cupymag_fx.solvers.landscape import Method, Watch
from cupymag_fx.solvers.modes import ModeFinder, Spectrum
from cupymag_fx.solvers.motion import Clock, Course, Integrator
from cupymag_fx.solvers.thermal import Thermal
from cupymag_fx.studies import saved_states
from cupymag_fx.studies.basis import Basis, discretised
from cupymag_fx.studies.cautions import warn_of_doubtful_input

log = Logger(__name__)

_LEAST_VALUES = {True: 40, False: 100}  # a node on a device, for hexahedra and for tetrahedra
_WORK_ARRAYS = {False: 8, True: 11}  # without and with time


class Engine:
    def __init__(self, case: Case, backend: Backend, basis: Basis | None = None) -> None:
        """Given a basis, such as a checkpoint's, it leaves the first state to the caller."""
        started = time.perf_counter()
        self.warnings = list[str]()
        with collecting(self.warnings):
            self._set_up(case, backend, basis)
        self.setup_seconds = time.perf_counter() - started

    def _set_up(self, case: Case, backend: Backend, basis: Basis | None) -> None:
        config = case.config
        comm = backend.comm
        try_terms(config)
        initial: Any = config.initial if basis is None else (1.0, 0.0, 0.0)
        self.demand = Demand(config.coupled, backend.memory_share, largest_portion(comm))
        mesh, self.potential = discretised(config, self.demand, comm, basis)
        if isinstance(initial, Path):
            with blaming("initial"):
                initial = saved_states.on_mesh(initial, mesh, config.mesh)
        each = _LEAST_VALUES[mesh.is_hex] * np.dtype(backend.real).itemsize
        backend.require_memory(each * mesh.node_count / comm.size)
        warn_of_doubtful_input(config, mesh.uncut)
        self.volumes = volumes.measured(config.mesh, mesh.uncut)
        self.case = case
        self.mesh = mesh
        self.model, self.readout, self.functions = lowered(config, mesh, self.potential, backend)
        self.m = backend.zeros((self.readout.nodes.count, 3))
        self.method = Method(self.model, config.solver)
        self.clock = Clock()
        with blaming("initial"):
            self.set_magnetisation(self.on_nodes(initial))

    def on_nodes(self, initial: Any) -> np.ndarray:
        """At this rank's magnetic nodes, from a config's state or one on the mesh's nodes."""
        nodes = self.readout.nodes
        if isinstance(initial, Path):
            initial = saved_states.on_mesh(initial, self.mesh, self.case.config.mesh)
        if not isinstance(initial, Function):
            return initial[nodes.own_mesh_nodes] if np.ndim(initial) == 2 else np.array(initial)
        values = self.functions.at_nodes(initial)
        if values.shape[:-1] != (3,):
            raise InputError(f"it must return three components, not the shape {values.shape[:-1]}")
        return values.T

    def unit_state(self, m: np.ndarray) -> np.ndarray:
        """From one vector, or one for each of this rank's nodes, of any length but zero."""
        nodes = self.readout.nodes
        m = np.broadcast_to(m, (nodes.count, 3))
        lengths = np.hypot.reduce(m, axis=1)
        is_good = np.isfinite(lengths) & (lengths > 0)
        for point in joined(nodes.comm, nodes.own_points[~is_good][:1]).tolist():
            raise InputError(f"the magnetisation is zero or NaN at {point}, so it has no direction")
        return m / lengths[:, None]

    def set_magnetisation(self, m: np.ndarray) -> None:
        self.set_state(self.unit_state(m))

    def set_state(self, m: np.ndarray) -> None:
        """From unit vectors at this rank's nodes."""
        self.model.backend.write(self.m, m)

    def state(self) -> np.ndarray:
        return self.model.backend.download(self.m)

    def measure(self) -> Evaluation:
        """Of the present state, for its `state` and its fields."""
        with self.method.evaluated(self.m) as at:
            _ = at.state
        return at

    def saturated(self, axis: np.ndarray) -> tuple[float, float]:
        """M in A/m and N along an axis: of the body that a cell samples, or of an open magnet."""
        model = self.model
        config = self.case.config
        if all(self.mesh.periodic):
            factor = float(config.body.factors @ axis**2) * config.demag
            return model.Ms * self.readout.filling, factor
        with model.work.borrow(3) as (uniform,):
            model.backend.write(uniform, np.broadcast_to(axis, uniform.shape))
            with self.method.evaluated(uniform) as at:
                energy = at.state.energies["demag"]
        mean_Ms = self.readout.mean_Ms
        return mean_Ms, 2 * energy * model.Ms / (model.volume * mean_Ms)

    def iterations_per_solve(self) -> dict[str, float]:
        """The means for systems (a), (b) and (c); an exact solve has none."""
        solves = max(1, self.readout.evaluations)
        diffusion = self.model.diffusion
        means = {name: s.iterations / solves for name, s in self.readout.linear.systems.items()}
        return means | {"exchange": diffusion.iterations / max(1, diffusion.solves)}

    def reserve(self, has_time: bool) -> None:
        """Take the memory that a study would, without running it."""
        _ = has_time or self.equilibrator
        with (
            self.method.evaluated(self.m) as at,
            self.model.work.borrow(*[3] * _WORK_ARRAYS[has_time]),
        ):
            if not has_time:
                self.model.preconditioner(at)

    @cached_property
    def equilibrator(self) -> StableEquilibrator:
        return StableEquilibrator(self.model, self.case.config.solver)

    def spectrum(self, count: int, watch: Watch) -> Spectrum:
        """About the present state, which is an equilibrium."""
        with self.method.evaluated(self.m) as at:
            return ModeFinder(self.model, self.case.config.solver).lowest(at, count, watch)

    @cached_property
    def _integrators(self) -> dict[bool, Integrator]:
        """Without and with a temperature."""
        model = self.model
        settings = self.case.config.solver
        if settings.integrates_by_gspm:
            return dict.fromkeys((False, True), GspmInTime(model, settings))
        return {False: Adaptive(model, settings), True: Thermal(model, settings)}

    def begin(self, spec: Stage) -> None:
        """Switch the torques on or off for a stage, and apply its field if it has one."""
        self.model.switch_torques(spec.torques)
        self.model.apply_field(getattr(spec, "field", (0, 0, 0)), self.clock.time)

    def samples(
        self, spec: Dynamics, until: float, times: Iterable[float], watch: Watch, stage: int = 0
    ) -> Iterator[None]:
        """Integrate, and pause at each of the times with m and the field as they then are."""
        drive = self.functions.drive(spec.field, spec.breaks)
        course = Course(self.clock, until, drive, watch, spec.temperature, (spec.seed, stage))
        for _ in self._integrators[spec.temperature > 0].samples(self.m, course, times):
            drive.apply(self.clock.time)
            yield
