"""The solvers' `Landscape`. It holds no state of m, and never calls DOLFINx."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cupymag_fx.config.functions import Function
from cupymag_fx.kernels import Array, Launcher, Vector, pointwise, tangent_part
from cupymag_fx.linalg.cg import Preconditioner
from cupymag_fx.linalg.chebyshev import Diffusion
from cupymag_fx.linalg.nodal import Nodal
from cupymag_fx.linalg.workspace import Workspace
from cupymag_fx.parallel.rows import drawn
from cupymag_fx.physics.energy import Energy
from cupymag_fx.physics.evaluation import Evaluation, Gradient
from cupymag_fx.physics.exchange_preconditioner import ExchangePreconditioner
from cupymag_fx.physics.preconditioner import HessianPreconditioner
from cupymag_fx.physics.support import AtNodes
from cupymag_fx.physics.units import Units


@pointwise
def _seed_tangent(seed: Vector, m: Vector) -> Vector:
    return tangent_part(seed, m)


@dataclass(frozen=True)
class Stiffness:
    """What the solvers know of the Hessian before any state."""

    exchange: float  # the size of the entries of `diffusion`
    local: float
    demag: float  # the stray field's largest curvature, which is about 1 unless it is left out
    diffusion: Diffusion
    preconditioner: Callable[[], HessianPreconditioner]  # which dynamics never needs


class Model:
    def __init__(
        self,
        home: AtNodes,
        units: Units,
        energy: Energy,
        stiffness: Stiffness,
        gyration: tuple[Any, Any],
        work: Workspace,
        is_free: np.ndarray | None,
        numbers: np.ndarray,
    ) -> None:
        """`numbers` are those of this rank's nodes in the whole mesh."""
        self.backend = backend = home.backend
        self.work = work
        self._numbers = numbers
        self._energy = energy
        self._stiffness = stiffness
        self._run = Launcher(backend)
        self.Ms = units.field
        self.energy_unit = units.energy
        self.weights = home.w
        self.free = Nodal.of(backend, 1.0 if is_free is None else 1.0 * is_free)
        self.volume = home.total
        self.exchange = stiffness.exchange
        self.local_stiffness = stiffness.local
        self.diffusion = stiffness.diffusion
        self.is_exact = energy.is_exact
        self._exchange_preconditioner = ExchangePreconditioner(
            backend, stiffness.diffusion, stiffness.demag
        )
        alpha, gamma = gyration
        precession = units.rate(gamma)
        rate = precession / (1 + alpha**2)
        self.alpha = Nodal.of(backend, alpha)
        self.rate = Nodal.of(backend, rate)
        self.damping_rate = Nodal.of(backend, alpha * rate)
        self.speed = Nodal.of(backend, (rate * precession) ** 0.5)

    @property
    def has_energy(self) -> bool:
        return not self._energy.is_driven

    def switch_torques(self, is_on: bool) -> None:
        """It takes effect with the next field."""
        self._energy.is_driven = is_on and self._energy.torques is not None

    @cached_property
    def node_numbers(self) -> Array:
        return self.backend.upload(self._numbers, np.float64)

    def apply_field(self, field: Sequence[float] | Function, time: float = 0.0) -> None:
        self._energy.apply_field(field, time)

    def evaluate(self, m: Array, error: float, into: Gradient) -> Evaluation:
        return self._energy.evaluate(m, error, into)

    def curvature(self, at: Evaluation, v: Array, out: Array, reduction: float = 3e-3) -> None:
        self._energy.curvature(at, v, out, reduction)

    @cached_property
    def _preconditioner(self) -> HessianPreconditioner:
        return self._stiffness.preconditioner()

    def preconditioner(self, at: Evaluation, spring: float = 0.0) -> Preconditioner:
        field = tuple(h / self.Ms for h in self._energy.uniform_field)
        shift = self.local_stiffness + math.hypot(*field) + spring
        if found := self._exchange_preconditioner.if_suitable(at.m, shift):
            return found
        self._preconditioner.follow(at.m, field, spring)
        return self._preconditioner

    @cached_property
    def _seed(self) -> Array:
        rng = np.random.default_rng(2001)
        count = self._numbers.max(initial=0) + 1
        own = drawn(lambda rows: rng.standard_normal((rows, 3)), self._numbers, count)
        return self.backend.upload(own * np.sqrt(self.weights.host * self.free.host)[:, None])

    def random_load(self, m: Array, out: Array) -> None:
        self._run(_seed_tangent, seed=self._seed, m=m, out=out)
