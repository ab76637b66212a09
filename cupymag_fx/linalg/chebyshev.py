"""System (c), (a W + ε L) x = b with a lumped mass W, by Chebyshev iteration.

Its spectrum is bounded in advance, so the accuracy is guaranteed with no reduction and no wait.
"""

import math
from dataclasses import dataclass

import numpy as np

from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.kernel import Kernel, unrolled
from cupymag_fx.backends.protocol import Array, Backend

_PARAMETERS = "real a, real eps, real gain, const real* w, const real* diagonal, const real* b"
_SCALE = "const real scale = gain / (a * w[i] + eps * diagonal[i]);\n"


def _kernels(k: int) -> tuple[Kernel, Kernel]:
    at = f"[{k} * i + #]"
    first = unrolled(k, f"x{at} = scale * b{at};")
    step = unrolled(
        k,
        f"older{at} = x{at} + momentum * (x{at} - (is_second ? 0 : older{at}))"
        f" + scale * (b{at} - a * w[i] * x{at} - eps * y[#]);",
    )
    return (
        Kernel("chebyshev_first", f"{_PARAMETERS}, real* x", _SCALE + first),
        Kernel(
            "chebyshev", f"{_PARAMETERS}, real momentum, int is_second, real* older", _SCALE + step
        ),
    )


@dataclass(frozen=True)
class Plan:
    a: float
    eps: float
    gains: list[float]
    momenta: list[float]


class Diffusion:
    def __init__(self, backend: Backend, laplacian: BlockMatrix, weights: np.ndarray) -> None:
        self._backend, self.iterations, self.solves = backend, 0, 0
        scalar = backend.operator(laplacian)
        self.operators = {1: scalar, 3: scalar.for_components(3)}
        self._kernels = {k: _kernels(k) for k in self.operators}
        self._spare = {k: backend.zeros((len(weights), k)) for k in self.operators}
        diagonal = laplacian.diagonal()[:, 0]
        self._weights, self.diagonal = backend.upload(weights), backend.upload(diagonal)
        row_sums = np.bincount(laplacian.row_of_entry, np.abs(laplacian.values[:, 0]), len(weights))
        self._diagonal_rates, self._row_rates = diagonal / weights, row_sums / weights
        self.largest_rate = self._largest(self._row_rates)

    def _largest(self, values: np.ndarray) -> float:
        return max(self._backend.comm.allgather(float(values.max(initial=0))))

    def plan(self, a: float, eps: float, tolerance: float) -> Plan:
        pivots = a + eps * self._diagonal_rates
        low, high = a / self._largest(pivots), self._largest((a + eps * self._row_rates) / pivots)
        centre, radius = (high + low) / 2, max((high - low) / 2, 1e-12)
        degree = math.ceil(math.acosh(1 / tolerance) / math.acosh(centre / radius))
        gains, momenta, rho = [1 / centre], [], radius / centre
        for _ in range(degree - 1):
            previous, rho = rho, 1 / (2 * centre / radius - rho)
            gains.append(2 * rho / radius)
            momenta.append(rho * previous)
        return Plan(a, eps, gains, momenta)

    def solve(self, plan: Plan, b: Array, x: Array) -> None:
        rows, k = x.shape
        first, step = self._kernels[k]
        newer, older = (self._spare[k], x) if len(plan.momenta) % 2 else (x, self._spare[k])
        shared = self._weights, self.diagonal, b
        self._backend.launch(first, rows, plan.a, plan.eps, plan.gains[0], *shared, newer)
        for index, (gain, momentum) in enumerate(zip(plan.gains[1:], plan.momenta)):
            arguments = plan.a, plan.eps, gain, *shared, momentum, int(index == 0), older
            self.operators[k].apply_then(newer, step, *arguments)
            newer, older = older, newer
        self.solves += 1
        self.iterations += len(plan.gains)
