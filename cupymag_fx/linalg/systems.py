"""A linear system with the fastest solver that suits its matrix."""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import numpy as np

from cupymag_fx.backends.protocol import Backend
from cupymag_fx.backends.stencils import Matrix
from cupymag_fx.errors import RunError
from cupymag_fx.kernels import (
    Array,
    Launcher,
    Results,
    Shared,
    Sum,
    Values,
    dot,
    pointwise,
    where,
)
from cupymag_fx.linalg import vectors
from cupymag_fx.linalg.cg import ConjugateGradients, Preconditioner
from cupymag_fx.linalg.cycles import CoarseSpace, Cycle, additive, multigrid
from cupymag_fx.linalg.fourier import FourierSolve, homogenised_symbol, stencil_symbol
from cupymag_fx.linalg.grid import Grid
from cupymag_fx.parallel.collectives import added

# Multigrid takes about this many products' worth of time to gain seven digits.
_MULTIGRID_COST = 110
_TRUSTED_SOLVES = 10
_STREAK = 4
_EVEN = 5.0
_TRIAL_DIGITS = 5  # within single precision
_TRIAL_LIMIT = 200


@pointwise
def _guess_project(b: Values, x: Values, Kx: Values, old_x: Values, old_Kx: Values) -> Sum:
    """For the best guess along the last change of the solution, in the energy norm."""
    return Sum([dot(x - old_x, b - Kx), dot(x - old_x, Kx - old_Kx)])


@pointwise
def _guess_extrapolate(
    x: Values, Kx: Values, old_x: Values, old_Kx: Values, sums: Values
) -> Results:
    factor = where(abs(sums[0]) < 4 * sums[1], sums[0] / sums[1], 0)
    guess = {"x": x + factor * (x - old_x), "Kx": Kx + factor * (Kx - old_Kx)}
    return guess | {"old_x": x, "old_Kx": Kx}


@pointwise
def _guess_remember(b: Values, r: Values, x: Values) -> Results:
    return {"Kx": b - r, "leftover": Sum(dot(x, r))}


class System(ABC):
    """Write `rhs`, then solve. A solve may destroy `rhs`, and the last solve's result."""

    method: str
    rhs: Array
    is_exact = False  # asked for no error, it has only rounding's, and still does not iterate
    iterations = 0

    @abstractmethod
    def solve(self, error: float, leftover: Shared) -> Array:
        """From earlier solutions, to `error` in the energy norm; x·(b - Kx) goes to `leftover`."""

    @abstractmethod
    def solve_from_zero(self, reduction: float) -> Array: ...

    def forget(self) -> None:  # noqa: B027
        """Drop the earlier solutions."""


class ExactSystem(System):
    method = "exact FFT"
    is_exact = True

    def __init__(self, fourier: FourierSolve) -> None:
        self._fourier = fourier
        self.rhs = fourier.values

    def solve(self, error: float, leftover: Shared) -> Array:
        return self.solve_from_zero(0)

    def solve_from_zero(self, reduction: float) -> Array:
        self._fourier()
        return self.rhs


class IterativeSystem(System):
    def __init__(self, backend: Backend, matrix: Matrix, name: str, noise: float) -> None:
        self._backend = backend
        self.operator = backend.operator(matrix)
        self.diagonal = matrix.diagonal()
        singular = is_singular(matrix, backend)
        self._cg = ConjugateGradients(backend, self.operator, self.diagonal, singular, name, noise)
        self.rhs, self._fresh, *self._history = (
            backend.zeros(self.diagonal.shape) for _ in range(6)
        )
        self._run = Launcher(backend)
        self._age = 0
        self._rough = 1e6 * backend.epsilon * math.sqrt(backend.comm.allreduce(matrix.rows))
        self._precondition: Preconditioner
        self.cheaper: Preconditioner | None = None  # for guesses that one iteration will finish
        self._easy_solves = 0

    def use(self, method: str, precondition: Preconditioner) -> None:
        self.method = f"CG with {method}"
        self._precondition = precondition

    def solve(self, error: float, leftover: Shared) -> Array:
        run = self._run
        b = self.rhs
        (x, Kx, old_x, old_Kx) = self._history
        sums = run(_guess_project, b=b, x=x, Kx=Kx, old_x=old_x, old_Kx=old_Kx)
        run(_guess_extrapolate, x=x, Kx=Kx, old_x=old_x, old_Kx=old_Kx, sums=sums)
        # Extrapolation magnifies the rounding in Kx, so only a few rough solves in a row use it.
        # Then two in a row multiply afresh, since each guess is made of the last two.
        is_rough = error > self._rough
        self._age = (self._age + 1) % _TRUSTED_SOLVES if is_rough else 0
        precondition = (
            is_rough and self._easy_solves >= _STREAK and self.cheaper
        ) or self._precondition
        known = Kx if self._age > 1 else None
        count = self._cg.solve(
            precondition, b, x, Ax=known, error=error, reduction=self._backend.epsilon
        )
        self._easy_solves = self._easy_solves + 1 if count == 1 and is_rough else 0
        self.iterations += count
        run(_guess_remember, b=b, r=self._cg.residual, x=x, Kx=Kx, totals=leftover)
        return x

    def solve_from_zero(self, reduction: float) -> Array:
        self.iterations += self._cg.solve(
            self._precondition, self.rhs, self._fresh, from_zero=True, reduction=reduction
        )
        return self._fresh

    def forget(self) -> None:
        for array in self._history:
            self._run(vectors.clear, x=array)

    def trial(self, precondition: Preconditioner) -> float:
        """The iterations for seven digits on a random problem. Unlike a time, a count repeats."""
        self._backend.write(
            self._fresh, np.random.default_rng(0).standard_normal(self.diagonal.shape)
        )
        self.operator.apply(self._fresh, self.rhs)
        solve = partial(self._cg.solve, precondition, self.rhs, self._fresh, from_zero=True)
        try:
            return 7 / _TRIAL_DIGITS * solve(reduction=10.0**-_TRIAL_DIGITS, limit=_TRIAL_LIMIT)
        except RunError:
            return math.inf


def is_singular(matrix: Matrix, backend: Backend) -> bool:
    """Whether constants are in the null space."""
    total = backend.comm.allreduce(matrix.total())
    return bool(np.abs(total).max() <= 1e-11 * backend.comm.allreduce(matrix.diagonal().sum()))


def _on_grid(
    backend: Backend, system: IterativeSystem, grid: Grid, fourier: FourierSolve
) -> tuple[str, Preconditioner, float]:
    """The grid's preconditioner, and what an iteration with it costs in sparse products."""
    run = Launcher(backend)

    def by_fft(r: Array, z: Array) -> None:
        run(vectors.copy, x=r, out=fourier.values)
        fourier()
        run(vectors.copy, x=fourier.values, out=z)

    if grid.layout.is_periodic_grid:
        return "FFT", by_fft, 1.5
    transfer = grid.transfer(grid.layout.all, system.diagonal.shape[1])
    coarse = CoarseSpace(*transfer, fourier.values, fourier.values, fourier)
    system.cheaper = additive(backend, system.diagonal, coarse)
    return "auxiliary grid", Cycle(backend, system.operator, system.diagonal, coarse, 1), 4.0


def _contrast(diagonal: np.ndarray, comm: Any) -> float:
    """Between its large and its small entries, to a percent, without the rarest."""
    with np.errstate(divide="ignore"):
        sizes = np.rint(100 * np.log(diagonal.clip(0)))
    counts = added(comm, dict(zip(*np.unique(sizes, return_counts=True))))
    weights = list(counts.values())
    low, high = np.percentile(list(counts), (0.5, 99.5), weights=weights, method="inverted_cdf")
    return math.exp((high - low) / 100) if math.isfinite(low) else math.inf


def multigrid_system(
    backend: Backend,
    matrix: Matrix,
    name: str,
    noise: float = 0.0,
    motions: np.ndarray | None = None,
) -> System:
    system = IterativeSystem(backend, matrix, name, noise)
    if backend.has_own_preconditioner:
        system.use("GAMG", backend.own_preconditioner(matrix.expanded(), motions))
    else:
        system.use("multigrid", multigrid(backend, matrix.expanded(), system.operator, motions))
    return system


def periodic_system(
    backend: Backend,
    matrix: Matrix,
    grid: Grid,
    name: str,
    choice: str = "auto",
    *,
    is_in_pieces: bool = False,
) -> System:
    """A system that may be in pieces must have its matrix and its loads of the order of 1."""
    noise = is_in_pieces * 100 * backend.epsilon
    if grid.layout.all.total == 1 and backend.comm.size == 1:
        return ExactSystem(FourierSolve(backend, grid, stencil_symbol(matrix, grid)[0], True))
    if backend.has_own_preconditioner or choice == "multigrid":
        return multigrid_system(backend, matrix, name, noise)
    if grid.layout.is_periodic_grid:
        symbol, is_exact = stencil_symbol(matrix, grid)
    else:
        symbol = homogenised_symbol(matrix.expanded(), grid)
        is_exact = False
    fourier = FourierSolve(backend, grid, symbol, is_exact)
    if is_exact:
        return ExactSystem(fourier)
    system = IterativeSystem(backend, matrix, name, noise)
    method, precondition, products = _on_grid(backend, system, grid, fourier)
    system.use(method, precondition)
    # The grid wins wherever the matrix is nearly that of one medium on even cells.
    is_doubtful = choice == "auto" and (
        is_in_pieces or _contrast(system.diagonal, backend.comm) > _EVEN
    )
    if is_doubtful and (cost := products * system.trial(precondition)) > _MULTIGRID_COST:
        cycle = multigrid(backend, matrix.expanded(), system.operator)
        if 8 * system.trial(cycle) <= cost:
            system.use("multigrid", cycle)
    return system
