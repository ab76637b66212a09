"""Preconditioned conjugate gradients whose scalars stay on the backend."""

import math
from collections.abc import Callable

import numpy as np

from cupymag_fx.backends.protocol import Backend, Operator
from cupymag_fx.errors import RunError
from cupymag_fx.kernels import (
    Array,
    Launcher,
    Real,
    Results,
    Shared,
    Sum,
    Values,
    dot,
    pointwise,
    where,
)
from cupymag_fx.linalg import vectors

type Preconditioner = Callable[[Array, Array], None]

MAX_ITERATIONS = 2000


@pointwise
def _cg_start(b: Values, Ax: Values) -> Results:
    return {"r": b - Ax, "total": Sum(b - Ax)}


@pointwise
def _cg_start_from_zero(b: Values) -> Results:
    return {"x": 0 * b, "r": b, "total": Sum(b)}


@pointwise
def _cg_centre(r: Values, total: Values, share: Values, active: Values) -> Results:
    """Rounding leaves a constant in the residual that no iteration could remove."""
    r = active * (r - share * total)
    return {"r": r, "rr": Sum(dot(r, r))}


@pointwise
def _cg_turn(p: Values, z: Values, rz: Real, old_rz: Real) -> Results:
    return {"p": z + where(old_rz, rz / old_rz, 0) * p}


@pointwise
def _cg_curvature(p: Values, Ap: Values) -> Results:
    return {"q": Ap, "pq": Sum(dot(p, Ap))}


@pointwise
def _cg_advance(x: Values, r: Values, p: Values, q: Values, rz: Real, pq: Real) -> Results:
    step = where(pq > 0, rz / pq, 0)
    r = r - step * q
    return {"x": x + step * p, "r": r, "rr": Sum(dot(r, r))}


class NotANumber(RunError):
    """The right side or the matrix held a NaN."""


class NotPositive(RunError):
    """The matrix curves down along some direction."""


class ConjugateGradients:
    """For a matrix that is positive definite apart from empty rows and, if singular, constants.

    Pieces that slide, turn or hinge add a null space that is not known. Rounding leaves a part of
    the residual there, so a solve also ends when it stalls below `noise`, an r.m.s. residual.
    """

    def __init__(
        self,
        backend: Backend,
        operator: Operator,
        diagonal: np.ndarray,
        singular: bool,
        name: str,
        noise: float = 0.0,
    ) -> None:
        self._operator = operator
        self.name = name
        rows, k = diagonal.shape
        self.residual, self._z, self._p = (backend.zeros((rows, k)) for _ in range(3))
        active = diagonal > 0
        counts = backend.comm.allreduce(active.sum(axis=0))
        self._active = backend.upload(active)
        self._floor = noise**2 * counts.sum()
        self._share = Shared(backend, backend.upload(singular / np.maximum(counts, 1), np.float64))
        self._run = Launcher(backend)
        self._total = Shared(backend, k)
        self._scalars = Shared(backend, 5)
        self._slots = self._scalars.split(1, 1, 1, 1, 1)

    def solve(
        self,
        precondition: Preconditioner,
        b: Array,
        x: Array,
        *,
        Ax: Array | None = None,
        from_zero: bool = False,
        error: float = 0.0,
        reduction: float = 0.0,
        limit: int = MAX_ITERATIONS,
    ) -> int:
        """Improve x until its estimated error in the energy norm is below `error`, or its residual
        has fallen by `reduction`. `Ax` saves a product. Returns the number of iterations."""
        run = self._run
        operator = self._operator
        r = self.residual
        z = self._z
        p = self._p
        *rz_slots, pq_slot, rr_slot, start_slot = self._slots
        if from_zero:
            run(_cg_start_from_zero, b=b, x=x, r=r, totals=self._total)
        else:
            run(_cg_start, b=b, Ax=operator @ x if Ax is None else Ax, r=r, totals=self._total)
        run(
            _cg_centre,
            r=r,
            total=self._total,
            share=self._share,
            active=self._active,
            totals=start_slot,
        )
        previous = None
        for iteration in range(limit):
            rz_slot = rz_slots[iteration % 2]
            old_rz_slot = rz_slots[1 - iteration % 2]
            precondition(r, z)
            run(vectors.inner, x=r, y=z, totals=rz_slot)
            if iteration:
                run(_cg_turn, p=p, z=z, rz=rz_slot, old_rz=old_rz_slot)
            else:
                run(vectors.copy, x=z, out=p)
            run(_cg_curvature, p=p, Ap=operator @ p, q=z, totals=pq_slot)
            run(_cg_advance, x=x, r=r, p=p, q=z, rz=rz_slot, pq=pq_slot, totals=rr_slot)
            scalars = self._scalars.read()
            rz = scalars[iteration % 2]
            (pq, rr, start) = scalars[2:]
            if not math.isfinite(rr):
                raise NotANumber(f"the {self.name} solve met a NaN")
            if rr <= reduction**2 * start:
                return iteration + 1
            has_broken_down = pq <= 0 or rz <= 0
            if (previous or start) <= self._floor and (has_broken_down or rr > (previous or start)):
                return iteration + 1
            if has_broken_down:
                if abs(rz) <= error**2:
                    return iteration + 1
                raise NotPositive(f"the {self.name} solve broke down: it is not positive definite")
            # The step took rz²/pq off the squared error, which shrinks as the residual does, though
            # hardly ever by more than the floor.
            shrinkage = max(rr / (previous or start), 0.02)
            if shrinkage < 1 and rz**2 / pq * shrinkage / (1 - shrinkage) <= error**2:
                return iteration + 1
            if rz <= 1e-4 * error**2:
                return iteration + 1
            previous = rr
        raise RunError(
            f"the {self.name} solve did not converge in {limit} iterations: its residual fell "
            f"only to {math.sqrt(rr / start):.1e} of the first. Look for badly shaped cells"
        )
