"""A case set up on a backend: its mesh, its model, its first state and its solvers."""

import logging
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from cupymag_fx.backends.protocol import Backend
from cupymag_fx.config.functions import Function
from cupymag_fx.config.geometry import ACCURATE, LINEAR, MeshSpec
from cupymag_fx.config.loading import Case
from cupymag_fx.config.schema import Config
from cupymag_fx.config.studies import Dynamics, Stage
from cupymag_fx.errors import InputError, TooLarge, blaming
from cupymag_fx.mesh import cutting, volumes
from cupymag_fx.mesh.build import build
from cupymag_fx.mesh.mesh import FROZEN, MAGNET, Mesh
from cupymag_fx.physics import Evaluation, lowered, try_terms
from cupymag_fx.ranks import on_first_rank
from cupymag_fx.solvers.adaptive import Adaptive
from cupymag_fx.solvers.equilibrium import StableEquilibrator
from cupymag_fx.solvers.gspm_in_time import GspmInTime
from cupymag_fx.solvers.landscape import Method, Watch
from cupymag_fx.solvers.modes import ModeFinder, Spectrum
from cupymag_fx.solvers.motion import Clock, Course, Integrator
from cupymag_fx.solvers.thermal import Thermal
from cupymag_fx.studies import saved_states
from cupymag_fx.studies.cautions import collecting, warn_of_doubtful_input

log = logging.getLogger(__name__)

_LEAST_VALUES = {True: 40, False: 100}  # a node on a device, for hexahedra and for tetrahedra
_WORK_ARRAYS = {False: 7, True: 11}  # without and with time


@dataclass(frozen=True)
class Basis:
    """The discretisation, which a resumed run keeps whatever the defaults have become."""

    mesh: Mesh
    potential: str


def _basis(config: Config, share: float | None) -> Basis:
    spec = config.mesh
    try:
        return Basis(build(spec, config.coupled, share, config.places), spec.potential or ACCURATE)
    except TooLarge:
        if spec.potential or not all(spec.is_periodic):
            raise
    mesh = build(
        spec.model_copy(update={"potential": LINEAR}), config.coupled, share, config.places
    )
    if config.demag:
        log.warning(
            "mesh.potential: the accurate one does not fit in memory, so the linear one serves. "
            "Its energies are too low where m varies or meets a surface"
        )
    return Basis(mesh, LINEAR)


def _as_simulated(mesh: Mesh, config: Config) -> Mesh:
    """With what a checkpoint leaves to the config, and cut along the interfaces."""
    spec = config.mesh
    axis = "xyz".index(spec.uniform_along) if spec.uniform_along else None
    if (mesh.periodic, mesh.uniform_along) != (spec.is_periodic, axis):
        mesh = replace(mesh, periodic=spec.is_periodic, uniform_along=axis)
    if axis is not None and not mesh.grid:
        raise InputError("mesh.uniform_along needs a uniform grid of hexahedra")
    frozen = [number for number, material in enumerate(config.in_mesh) if material.frozen]
    if frozen and mesh.materials is not None:
        is_frozen = np.isin(mesh.materials, frozen) & (mesh.regions == MAGNET)
        mesh = replace(mesh, marks=mesh.marks | {FROZEN: np.flatnonzero(is_frozen)})
    if not config.interfaces or mesh.sides is not None:
        return mesh
    if mesh.grain_numbers is None and any(entry.between is None for entry in config.interfaces):
        raise InputError("interfaces: a map's points are no grains yet; give mesh.map.segment")
    return cutting.cut(mesh, [spec.numbers_of(entry.between) for entry in config.interfaces])


def _saved_state(initial: Path, mesh: Mesh, spec: MeshSpec) -> np.ndarray:
    with blaming("initial"):
        return saved_states.on_mesh(initial, mesh, spec)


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
        basis = basis or on_first_rank(comm, lambda: _basis(config, backend.memory_share))
        mesh = _as_simulated(basis.mesh, config)
        if isinstance(path := initial, Path):
            initial = on_first_rank(comm, lambda: _saved_state(path, mesh, config.mesh))
        self.potential = basis.potential
        each = _LEAST_VALUES[mesh.is_hex] * np.dtype(backend.real).itemsize
        backend.require_memory(each * len(mesh.points) / comm.size)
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
        """A config's state, or one on the mesh's nodes."""
        nodes = self.readout.nodes
        if isinstance(path := initial, Path):
            read = partial(saved_states.on_mesh, path, self.mesh, self.case.config.mesh)
            initial = on_first_rank(self.model.backend.comm, read)
        if not isinstance(initial, Function):
            return initial[nodes.mesh_nodes] if np.ndim(initial) == 2 else np.array(initial)
        values = self.functions.at_nodes(initial)
        if values.shape[:-1] != (3,):
            raise InputError(f"it must return three components, not the shape {values.shape[:-1]}")
        # The first rank's, since a function may draw random numbers with no seed.
        m = np.empty((nodes.total, 3))
        m[nodes.serial_order] = values.T
        return self.model.backend.comm.bcast(m)

    def unit_state(self, m: np.ndarray) -> np.ndarray:
        """From one vector, or one for each of the magnet's nodes, of any length but zero."""
        m = np.broadcast_to(m, (self.readout.nodes.total, 3))
        lengths = np.hypot.reduce(m, axis=1)
        if not (is_good := np.isfinite(lengths) & (lengths > 0)).all():
            point = self.readout.nodes.points[is_good.argmin()].tolist()
            raise InputError(f"the magnetisation is zero or NaN at {point}, so it has no direction")
        return m / lengths[:, None]

    def set_magnetisation(self, m: np.ndarray) -> None:
        self.set_state(self.unit_state(m))

    def set_state(self, m: np.ndarray) -> None:
        """From unit vectors on all the magnet's nodes."""
        self.model.scatter(m, self.m)

    def state(self) -> np.ndarray:
        return self.model.gathered(self.m)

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
