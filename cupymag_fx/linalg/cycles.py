"""Preconditioners that smooth around a coarse solve: the auxiliary grid, and multigrid."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from cupymag_fx.backends import sharing
from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.protocol import Backend, Operator
from cupymag_fx.kernels import Array, Launcher, Real, Results, Values, pointwise
from cupymag_fx.linalg import aggregation, vectors
from cupymag_fx.linalg.cg import Preconditioner


@pointwise
def _jacobi_first(r: Values, inverse: Values, omega: Real) -> Values:
    return omega * inverse * r


@pointwise
def _jacobi_sweep(x: Values, Ax: Values, r: Values, inverse: Values, omega: Real) -> Values:
    return x + omega * inverse * (r - Ax)


@pointwise
def _defect(r: Values, Ax: Values) -> Values:
    return r - Ax


@pointwise
def _correct(x: Values, correction: Values) -> Results:
    return {"x": x + correction}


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
        copies: int = 1,
    ) -> None:
        """`copies` counts the ranks that each have the whole of it."""
        self._run = Launcher(backend)
        self._operator = operator
        self._coarse = coarse
        inverse = np.divide(1, diagonal, np.zeros_like(diagonal), where=diagonal > 0)
        self._inverse = backend.upload(inverse)
        self._spare = backend.zeros(diagonal.shape)
        # The roots of the Chebyshev polynomial for the upper part of the spectrum.
        top = 1.05 * self._largest_eigenvalue(backend, copies)
        bottom = top / (1 + 3 * sweeps)
        cosines = np.cos(np.pi * (np.arange(sweeps) + 0.5) / sweeps)
        self._omegas = [float(2 / (top + bottom + (top - bottom) * c)) for c in cosines]

    def _largest_eigenvalue(self, backend: Backend, copies: int) -> float:
        run = Launcher(backend)
        growth = 1.0
        with_noise = np.random.default_rng(0).standard_normal(self._spare.shape)
        v = self._spare
        Av = backend.zeros(self._spare.shape)
        backend.write(v, with_noise)
        for _ in range(25):
            run(vectors.copy, x=self._operator @ v, out=Av)
            run(_jacobi_first, r=Av, inverse=self._inverse, omega=1 / growth, out=v)
            growth = float(np.sqrt(run(vectors.inner, x=v, y=v).read()[0] / copies)) or 1.0
        return growth

    def __call__(self, r: Array, z: Array) -> None:
        run = self._run
        A = self._operator
        coarse = self._coarse
        inverse = self._inverse
        # An odd number of sweeps swaps the two arrays, so the result ends in z.
        x = self._spare
        other = z
        run(_jacobi_first, r=r, inverse=inverse, omega=self._omegas[0], out=x)
        for omega in self._omegas[1:]:
            run(_jacobi_sweep, x=x, Ax=A @ x, r=r, inverse=inverse, omega=omega, out=other)
            x, other = other, x
        run(_defect, r=r, Ax=A @ x, out=other)
        coarse.restrict.apply(other, coarse.rhs)
        coarse.solve()
        run(_correct, x=x, correction=coarse.prolong @ coarse.solution)
        for omega in reversed(self._omegas):
            run(_jacobi_sweep, x=x, Ax=A @ x, r=r, inverse=inverse, omega=omega, out=other)
            x, other = other, x


@pointwise
def _add_jacobi(correction: Values, r: Values, inverse: Values) -> Values:
    return correction + inverse * r


def additive(backend: Backend, diagonal: np.ndarray, coarse: CoarseSpace) -> Preconditioner:
    """Jacobi plus a coarse solve. It takes more iterations than a cycle, but no fine product."""
    inverse = backend.upload(np.divide(1, diagonal, np.zeros_like(diagonal), where=diagonal > 0))
    run = Launcher(backend)

    def precondition(r: Array, z: Array) -> None:
        coarse.restrict.apply(r, coarse.rhs)
        coarse.solve()
        run(_add_jacobi, correction=coarse.prolong @ coarse.solution, r=r, inverse=inverse, out=z)

    return precondition


def with_linear_part(
    backend: Backend, matrix: sparse.csr_array, prolong: sparse.csr_array
) -> Preconditioner:
    """For quadratic elements, whose coarse solve is multigrid on the linear ones."""
    coarse = BlockMatrix.from_scipy(sparse.csr_array(prolong.T @ (matrix @ prolong)))
    solve = multigrid(backend, coarse, backend.operator(coarse))
    up, down = (
        backend.operator(BlockMatrix.from_scipy(sparse.csr_array(P))) for P in (prolong, prolong.T)
    )
    rhs, solution = (backend.zeros((coarse.rows, 1)) for _ in range(2))
    space = CoarseSpace(up, down, rhs, solution, partial(solve, rhs, solution))
    return additive(backend, matrix.diagonal(), space)


def _after_summing(backend: Backend, rhs: Array, solve: Callable[[], None]) -> None:
    backend.reduce_over_ranks(rhs, len(rhs))
    solve()


def _shared_cycle(
    backend: Backend, matrix: BlockMatrix, operator: Operator, level: aggregation.Level
) -> Preconditioner:
    assert matrix.shard
    down = backend.operator(sharing.transposed(level.prolong, matrix.shard))
    up = backend.operator(level.prolong)
    solve = multigrid(backend, level.matrix, backend.operator(level.matrix), level.motions)
    rhs, solution = (backend.zeros(up.input_shape) for _ in range(2))
    coarse = CoarseSpace(up, down, rhs, solution, partial(solve, rhs, solution))
    return Cycle(backend, operator, matrix.diagonal(), coarse, 2)


def multigrid(
    backend: Backend, matrix: BlockMatrix, operator: Operator, motions: np.ndarray | None = None
) -> Preconditioner:
    """PyAMG builds the levels on the host; a cycle is then only sparse products.

    `motions` (rows, components, any) cost nearly no energy; the constants, if not given. Ranks
    share the levels down to a small one, and each repeats those below it.
    """
    import pyamg

    block = matrix.block
    k = matrix.block[0]
    comm = backend.comm
    shard = matrix.shard if comm.size > 1 else None
    motions = np.tile(np.eye(k), (matrix.rows, 1, 1)) if motions is None else motions
    if shard:
        if coarser := aggregation.coarser(matrix, motions):
            return _shared_cycle(backend, matrix, operator, coarser)
        matrix = sharing.whole(matrix)
        motions = shard.gather(motions)
        shard, _ = shard.around(np.arange(shard.total))
    width = motions.shape[2]
    levels = pyamg.smoothed_aggregation_solver(
        sparse.bsr_array(matrix.to_scipy(), blocksize=block),
        B=motions.reshape(-1, width) * (matrix.diagonal().reshape(-1, 1) > 0),
        strength=("symmetric", {"theta": aggregation.WEAK}),
        smooth=("jacobi", {"omega": aggregation.OMEGA, "weighting": "local"}),
        improve_candidates=None,
        presmoother=None,
        postsmoother=None,
        max_coarse=150 if width == k else 40,
    ).levels
    inverse = np.linalg.pinv(levels[-1].A.toarray(), rcond=1e-10, hermitian=True)
    last = (width, width) if levels[1:] else block
    solve: Preconditioner
    exact = BlockMatrix.from_scipy(sparse.csr_array(inverse), last)
    if shard and not levels[1:]:
        exact = replace(exact.run_of_rows(shard.own), shard=shard)
    solve = backend.operator(exact).apply
    for level in reversed(levels[:-1]):
        own = k if level is levels[0] else width
        prolong = BlockMatrix.from_scipy(level.P, (own, width))
        rhs, solution = (backend.zeros((prolong.width, width)) for _ in range(2))
        diagonal = level.A.diagonal().reshape(-1, own)
        coarse_solve = partial(solve, rhs, solution)
        if shard and level is levels[0]:
            prolong = prolong.run_of_rows(shard.own)
            diagonal = diagonal[shard.own]
            coarse_solve = partial(_after_summing, backend, rhs, coarse_solve)
        up, down = map(backend.operator, (prolong, prolong.transposed()))
        coarse = CoarseSpace(up, down, rhs, solution, coarse_solve)
        A = (
            operator
            if level is levels[0]
            else backend.operator(BlockMatrix.from_scipy(level.A, (own, own)))
        )
        solve = Cycle(backend, A, diagonal, coarse, 2, 1 if level is levels[0] else comm.size)
    return solve
