"""System (c), (a W + ε L) x = b with a lumped mass W, by Chebyshev iteration.

Its spectrum is bounded in advance, so the accuracy is guaranteed with no reduction and no wait.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import scipy

from cupymag_fx.backends.protocol import Backend
from cupymag_fx.backends.stencils import Matrix
from cupymag_fx.kernels import Array, Launcher, Real, Results, Sum, Values, pointwise
from cupymag_fx.kernels.arguments import Start
from cupymag_fx.linalg import vectors
from cupymag_fx.linalg.nodal import Nodal
from cupymag_fx.linalg.workspace import Workspace

_LANCZOS_STEPS = 24


@pointwise
def _chebyshev_first(
    b: Values, w: Real, diagonal: Real, rate: Real, a: Real, dt: Real, gain: Real
) -> Values:
    return gain / (a * w + dt * rate * diagonal) * b


@pointwise
def _chebyshev(
    older: Values,
    x: Values,
    Lx: Values,
    b: Values,
    w: Real,
    diagonal: Real,
    rate: Real,
    a: Real,
    dt: Real,
    gain: Real,
    momentum: Real,
    is_second: bool,
) -> Results:
    change = _chebyshev_first(b - a * w * x - dt * rate * Lx, w, diagonal, rate, a, dt, gain)
    return {"older": x + change + momentum * (x if is_second else x - older)}


@pointwise
def _lanczos_step(
    v: Real, Lv: Real, old: Real, w: Real, diagonal: Real, rate: Real, a: Real, dt: Real, beta: Real
) -> Results:
    pivot = a * w + dt * rate * diagonal
    u = (a * w * v + dt * rate * Lv) / pivot - beta * old
    return {"old": u, "sums": Sum(pivot / rate * np.array([v * v, u * v, u * u]))}


@pointwise
def _lanczos_turn(v: Real, old: Real, alpha: Real, scale: Real) -> Results:
    return {"v": scale * (old - alpha * v), "old": scale * v}


@dataclass(frozen=True)
class Plan:
    """For ε = dt * rate."""

    a: float
    dt: float
    rate: Nodal
    gains: list[float]
    momenta: list[float]
    launches: dict[tuple[int, ...], list[Start]] = field(default_factory=dict)  # by their arrays


def _records(pairs: np.ndarray) -> np.ndarray:
    """Those whose second is larger than that of any with a smaller first, and the last."""
    pairs = pairs[:, np.argsort(pairs[0])]
    is_record = np.diff(np.maximum.accumulate(pairs[1]), prepend=-1) > 0
    return np.hstack([pairs[:, is_record], pairs[:, -1:]])


class Diffusion:
    def __init__(
        self, backend: Backend, matrix: Matrix, weights: Nodal, work: Workspace, numbers: np.ndarray
    ) -> None:
        """`numbers` tell the nodes apart, alike on any number of ranks."""
        self._comm = backend.comm
        self._run = Launcher(backend)
        self._work = work
        scalar = backend.operator(matrix)
        self.iterations = 0
        self.solves = 0
        self.operators = {1: scalar, 3: scalar.for_components(3)}
        self._weights = weights
        self.diagonal = Nodal.of(backend, matrix.diagonal()[:, 0])
        self._row_sums = matrix.row_sums()
        self._fronts: dict[Nodal, np.ndarray] = {}
        self._spectra: dict[tuple[float, float, Nodal], tuple[float, float]] = {}
        self._backend = backend
        self._numbers = numbers
        self.stiffness = self.fastest(Nodal.of(backend, 1.0))

    def _front(self, rate: Nodal) -> np.ndarray:
        """Pivots and row sums by weight, of the few nodes that can bound the spectrum."""
        if rate not in self._fronts:
            own = np.array([self.diagonal.host, self._row_sums])
            own *= rate.host / self._weights.host
            is_new = np.diff(own, prepend=-1).any(axis=0)  # on a grid, few are
            self._fronts[rate] = _records(np.hstack(self._comm.allgather(_records(own[:, is_new]))))
        return self._fronts[rate]

    def fastest(self, rate: Nodal) -> float:
        """A bound on the eigenvalues of rate W⁻¹ L."""
        return float(self._front(rate)[1].max())

    def _measured(self, a: float, dt: float, rate: Nodal) -> tuple[float, float]:
        """The two ends of the scaled spectrum by Lanczos' method, with a margin."""
        run = self._run
        L = self.operators[1]
        diagonal = []
        beside = [1.0]
        system = {"w": self._weights.value, "diagonal": self.diagonal.value}
        system |= {"rate": rate.value, "a": a, "dt": dt}
        with self._work.borrow(1, 1) as (v, old):
            run(vectors.clear, x=old)
            self._backend.write(v, 0.5 + np.sin(self._numbers**2.0))
            for _ in range(_LANCZOS_STEPS):
                sums = run(_lanczos_step, **system, v=v, Lv=L @ v, old=old, beta=beside[-1] ** 2)
                vv, uv, uu = sums.read().tolist()
                diagonal.append(uv / vv)
                if uu / vv - diagonal[-1] ** 2 < 1e3 * self._backend.epsilon:
                    break
                beside.append(math.sqrt(uu / vv - diagonal[-1] ** 2))
                run(_lanczos_turn, v=v, old=old, alpha=diagonal[-1], scale=vv**-0.5)
        ends = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[1 : len(diagonal)])
        return 0.95 * float(ends[0]), 1.03 * float(ends[-1])

    def plan(
        self, a: float, dt: float, rate: Nodal, tolerance: float, is_rough: bool = False
    ) -> Plan:
        """A rough plan measures the spectrum, since one small cell makes its bounds too wide."""
        pivots, sums = a + dt * self._front(rate)
        low, high = a / float(pivots.max()), float((sums / pivots).max())
        if is_rough and high > 2 * low and rate.least > 0:
            if (key := (float(a), float(dt), rate)) not in self._spectra:
                self._spectra[key] = self._measured(*key)
            low, high = max(low, self._spectra[key][0]), min(high, self._spectra[key][1])
        centre = (high + low) / 2
        radius = max((high - low) / 2, 1e-12)
        degree = math.ceil(math.acosh(1 / tolerance) / math.acosh(centre / radius))
        gains = [1 / centre]
        momenta = []
        rho = radius / centre
        for _ in range(degree - 1):
            previous = rho
            rho = 1 / (2 * centre / radius - rho)
            gains.append(2 * rho / radius)
            momenta.append(rho * previous)
        return Plan(float(a), float(dt), rate, gains, momenta)

    def _launches(self, plan: Plan, b: Array, x: Array, spare: Array) -> Iterator[Start]:
        ready = self._run.ready
        L = self.operators[x.shape[1]]
        system = {"b": b, "w": self._weights.value, "diagonal": self.diagonal.value}
        system |= {"rate": plan.rate.value, "a": plan.a, "dt": plan.dt}
        newer, older = (spare, x) if len(plan.momenta) % 2 else (x, spare)
        yield ready(_chebyshev_first, **system, gain=plan.gains[0], out=newer)
        for index, (gain, momentum) in enumerate(zip(plan.gains[1:], plan.momenta)):
            step = {"gain": gain, "momentum": momentum, "is_second": index == 0}
            yield ready(_chebyshev, **system, older=older, x=newer, Lx=L @ newer, **step)
            newer, older = older, newer

    def solve(self, plan: Plan, b: Array, x: Array) -> None:
        with self._work.borrow(x.shape[1]) as (spare,):
            if (key := (id(b), id(x), id(spare))) not in plan.launches:
                plan.launches[key] = list(self._launches(plan, b, x, spare))
            for start in plan.launches[key]:
                start()
        self.solves += 1
        self.iterations += len(plan.gains)
