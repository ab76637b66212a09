"""Preconditioners that smooth around a coarse solve: the auxiliary grid, and multigrid."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.kernel import Kernel, unrolled
from cupymag_fx.backends.protocol import Array, Backend, Operator
from cupymag_fx.linalg import vectors
from cupymag_fx.linalg.cg import Preconditioner

_SCALE = Kernel(
    "jacobi_first",
    "real omega, const real* inverse, const real* r, real* out",
    "out[i] = omega * inverse[i] * r[i];",
)


@dataclass(frozen=True)
class CoarseSpace:
    prolong: Operator
    restrict: Operator
    rhs: Array
    solution: Array
    solve: Callable[[], None]


class Cycle:
    """Damped Jacobi sweeps before and, in reverse order, after a coarse correction."""

    def __init__(
        self,
        backend: Backend,
        operator: Operator,
        diagonal: np.ndarray,
        coarse: CoarseSpace,
        sweeps: int,
    ) -> None:
        self._backend, self._operator, self._coarse = backend, operator, coarse
        inverse = np.divide(1, diagonal, np.zeros_like(diagonal), where=diagonal > 0)
        self._inverse, self._spare = backend.upload(inverse), backend.zeros(diagonal.shape)
        k = diagonal.shape[1]
        at = f"[{k} * i + #]"
        self._sweep = Kernel(
            "jacobi_sweep",
            "real omega, const real* inverse, const real* r, real* out",
            unrolled(k, f"out{at} = x{at} + omega * inverse{at} * (r{at} - y[#]);"),
        )
        self._defect = Kernel(
            "defect", "const real* r, real* out", unrolled(k, f"out{at} = r{at} - y[#];")
        )
        self._correct = Kernel("correct", "real* out", unrolled(k, f"out{at} += y[#];"))
        # The roots of the Chebyshev polynomial for the upper part of the spectrum.
        top = 1.05 * self._largest_eigenvalue(diagonal)
        bottom = top / (1 + 3 * sweeps)
        cosines = np.cos(np.pi * (np.arange(sweeps) + 0.5) / sweeps)
        self._omegas = [float(2 / (top + bottom + (top - bottom) * c)) for c in cosines]

    def _largest_eigenvalue(self, diagonal: np.ndarray) -> float:
        backend, product, norm = self._backend, self._spare, self._backend.zeros(1, np.float64)
        vector = backend.upload(np.random.default_rng(0).standard_normal(diagonal.shape))
        growth = 1.0
        for _ in range(25):
            self._operator.apply(vector, product)
            backend.launch(_SCALE, vector.size, 1 / growth, self._inverse, product, vector)
            vectors.dot(backend, vector, vector, norm)
            growth = float(np.sqrt(backend.download(norm)[0]))
        return growth

    def __call__(self, r: Array, z: Array) -> None:
        operator, coarse = self._operator, self._coarse
        # An odd number of sweeps swaps the two arrays, so the result ends in z.
        current, other = self._spare, z
        self._backend.launch(_SCALE, r.size, self._omegas[0], self._inverse, r, current)
        for omega in self._omegas[1:]:
            operator.apply_then(current, self._sweep, omega, self._inverse, r, other)
            current, other = other, current
        operator.apply_then(current, self._defect, r, other)
        coarse.restrict.apply(other, coarse.rhs)
        coarse.solve()
        coarse.prolong.apply_then(coarse.solution, self._correct, current)
        for omega in reversed(self._omegas):
            operator.apply_then(current, self._sweep, omega, self._inverse, r, other)
            current, other = other, current


def multigrid(backend: Backend, matrix: BlockMatrix, operator: Operator) -> Preconditioner:
    """PyAMG builds the levels on the host; a cycle is then only sparse products."""
    import pyamg

    block, k = matrix.block, matrix.block[0]
    levels = pyamg.smoothed_aggregation_solver(
        sparse.bsr_array(matrix.to_scipy(), blocksize=block),
        B=np.tile(np.eye(k), (matrix.rows, 1)) * (matrix.diagonal().reshape(-1, 1) > 0),
        strength=("symmetric", {"theta": 0.02}),
        smooth=("jacobi", {"omega": 1.6, "weighting": "local"}),
        improve_candidates=None,
        presmoother=None,
        postsmoother=None,
        max_coarse=150,
    ).levels
    inverse = np.linalg.pinv(levels[-1].A.toarray(), rcond=1e-10, hermitian=True)
    solve: Preconditioner
    solve = backend.operator(BlockMatrix.from_scipy(sparse.csr_array(inverse), block)).apply
    for level in reversed(levels[:-1]):
        prolong = BlockMatrix.from_scipy(level.P, block)
        rhs, solution = (backend.zeros((prolong.width, k)) for _ in range(2))
        coarse = CoarseSpace(
            backend.operator(prolong),
            backend.operator(prolong.transposed()),
            rhs,
            solution,
            partial(solve, rhs, solution),
        )
        is_finest = level is levels[0]
        own = operator if is_finest else backend.operator(BlockMatrix.from_scipy(level.A, block))
        solve = Cycle(backend, own, level.A.diagonal().reshape(-1, k), coarse, sweeps=2)
    return solve
