"""All that a solver may know of the physics."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

import numpy as np

from cupymag_fx.backends.protocol import Backend
from cupymag_fx.config.schema import Solver
from cupymag_fx.kernels import Array, Launcher
from cupymag_fx.linalg.cg import Preconditioner
from cupymag_fx.linalg.chebyshev import Diffusion
from cupymag_fx.linalg.nodal import Nodal
from cupymag_fx.linalg.workspace import Workspace
from cupymag_fx.physics import Evaluation, Gradient

# How a solver reports its progress, and gives its caller the chance to save m or to stop.
type Watch = Callable[[Evaluation], None]

_STEPS_BETWEEN_LOOKS = 4  # at the mean m, since each look waits for the backend


def ignore(_: Evaluation) -> None:
    pass


class Reversed(Exception):
    """A relaxation has carried the mean m as far as its caller needed to see."""


def until_reversed(watch: Watch, steps: Callable[[], int], way: np.ndarray, least: float) -> Watch:
    """Return a watch that raises `Reversed` once the mean m along `way` exceeds `least`."""
    due = 0

    def watching(at: Evaluation) -> None:
        nonlocal due
        watch(at)
        if steps() >= due:
            due = steps() + _STEPS_BETWEEN_LOOKS
            if at.state.mean_m @ way > least:
                raise Reversed

    return watching


class Landscape(Protocol):
    """An energy over unit vectors. Fields are in units of `Ms`, and a gradient is -w H."""

    backend: Backend
    work: Workspace
    Ms: float  # A/m
    weights: Nodal  # w: each node's moment, in units of Ms times the unit of volume
    volume: float  # their sum
    free: Nodal  # 1, or 0 where m is frozen. Gradients, products and loads are zero there
    alpha: Nodal
    rate: Nodal  # dτ/dt = γ μ0 Ms / (1 + α²)
    damping_rate: Nodal  # α times that
    speed: Nodal  # √(1 + α²) times that: how fast a unit of torque turns m
    energy_unit: float  # J
    diffusion: Diffusion  # system (c), whose L is the exchange energy's Hessian
    exchange: float  # the size of L's entries
    local_stiffness: float  # a typical curvature of the anisotropy, and of the elastic energy
    is_exact: bool  # evaluations that allow no error still need no iteration

    @property
    def has_energy(self) -> bool:
        """False while torques act."""

    @property
    def node_numbers(self) -> Array:
        """Doubles that tell the nodes apart, alike on any backend and any number of ranks."""

    def apply_field(self, field: Sequence[float]) -> None:
        """A uniform one, in A/m."""

    def evaluate(self, m: Array, error: float, into: Gradient) -> Evaluation:
        """With an r.m.s. `error` allowed in the field."""

    def curvature(self, at: Evaluation, v: Array, out: Array, reduction: float = ...) -> None:
        """The Hessian times a tangent v, with solves that cut their residuals by `reduction`."""

    def preconditioner(self, at: Evaluation, spring: float = ...) -> Preconditioner:
        """Return an approximate inverse of the Hessian plus `spring` W, until the next call."""

    def random_load(self, m: Array, out: Array) -> None:
        """Gaussian and tangent, with the variance w; always the same, on any backend and ranks."""


class Method:
    """What every solver starts from."""

    def __init__(self, magnet: Landscape, settings: Solver) -> None:
        self.magnet = magnet
        self.settings = settings
        self.run = Launcher(magnet.backend)
        self.w = magnet.weights.value
        self.goal = settings.torque / magnet.Ms

    @contextmanager
    def evaluated(self, m: Array) -> Iterator[Evaluation]:
        """Accurately enough to report, and to judge convergence."""
        with self.magnet.work.borrow(3, 1) as arrays:
            yield self.accurately(m, Gradient(*arrays))

    def accurately(self, m: Array, into: Gradient) -> Evaluation:
        error = max(1e-3 * min(self.goal, 1e-6), self.magnet.backend.epsilon / 10)
        return self.magnet.evaluate(m, error, into)
