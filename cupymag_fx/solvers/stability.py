"""The lowest curvature of the energy at an equilibrium: LOBPCG finds it, and CG proves it.

LOBPCG can rest near any mode. So CG then solves (H - σW) y = b, for σ below the value found
and a Gaussian b. While CG meets only positive curvature, the residual's part along a mode below σ
cannot shrink, whatever the preconditioner. A residual below `_DOUBT` thus rules such a mode out,
unless b had less than that of it, which has a chance below `_DOUBT`.
"""

import itertools
import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from cupymag_fx.config.schema import Solver
from cupymag_fx.errors import RunError
from cupymag_fx.kernels import (
    Array,
    Real,
    Results,
    Shared,
    Sum,
    Values,
    Vector,
    dot,
    pointwise,
    tangent_part,
    where,
)
from cupymag_fx.linalg import vectors
from cupymag_fx.linalg.cg import Preconditioner
from cupymag_fx.physics import Evaluation
from cupymag_fx.solvers.landscape import Landscape, Method, Watch

MAX_ITERATIONS = 5000
_DOUBT = 1e-3
_REFRESH_EVERY = 25
_RANDOM_SHARE = 0.02

_PAIRS = list(itertools.combinations_with_replacement(range(3), 2))


@dataclass(frozen=True)
class Rigour:
    margin: float  # how far below the value σ lies, as a share of it
    settled: float  # LOBPCG ends when a step could lower the value by no more than this share


EXACTING = Rigour(margin=1e-2, settled=1e-4)


@pointwise
def _start_sizes(z: Vector, last: Vector, m: Vector, w: Real) -> Sum:
    return Sum([w * dot(v, v) for v in (z, tangent_part(last, m))])


@pointwise
def _warm_start(z: Vector, last: Vector, m: Vector, sizes: Values) -> Results:
    """The random part lets a mode of another symmetry take over."""
    warm = tangent_part(last, m) + _RANDOM_SHARE * sizes[0] ** -0.5 * z
    return {"z": np.array([where(sizes[1] > 0.5, new, old) for new, old in zip(warm, z)])}


@pointwise
def _carry_over(last: Vector, m: Vector) -> Vector:
    return tangent_part(last, m)


@pointwise
def _lobpcg_gram(
    x: Vector, z: Vector, p: Vector, Hx: Vector, Hz: Vector, Hp: Vector, r: Vector, w: Real
) -> Sum:
    basis = (x, z, p)
    images = (Hx, Hz, Hp)
    mass = [w * dot(basis[a], basis[b]) for a, b in _PAIRS]
    return Sum([*mass, *(dot(basis[a], images[b]) for a, b in _PAIRS), dot(r, z)])


@pointwise
def _lobpcg_update(
    x: Vector,
    z: Vector,
    p: Vector,
    Hx: Vector,
    Hz: Vector,
    Hp: Vector,
    w: Real,
    c: Values,
    value: Real,
) -> Results:
    p = c[1] * z + c[2] * p
    Hp = c[1] * Hz + c[2] * Hp
    x = c[0] * x + p
    Hx = c[0] * Hx + Hp
    return {"x": x, "p": p, "Hx": Hx, "Hp": Hp, "r": Hx - value * w * x}


@pointwise
def _proof_dots(x: Vector, r: Vector, z: Vector, q: Vector) -> Sum:
    return Sum([dot(x, r), dot(z, q), dot(x, q)])


@pointwise
def _proof_turn(
    p: Vector, z: Vector, x: Vector, dots: Values, margin: Real, inverse_pq: Real
) -> Results:
    """The mode x that was found is nearly singular here, so it is inverted apart."""
    along_x = dots[0] / margin
    return {"p": z + along_x * x - (dots[1] + along_x * dots[2]) * inverse_pq * p}


@pointwise
def _proof_shift(q: Vector, p: Vector, r: Vector, w: Real, shift: Real) -> Results:
    q = q - shift * w * p
    return {"q": q, "sums": Sum([dot(p, q), dot(p, r)])}


@pointwise
def _proof_descend(r: Vector, q: Vector, m: Vector, w: Real, sums: Values) -> Results:
    # Rounding leaves a part along m, which no step could remove.
    r = tangent_part(r - sums[1] / sums[0] * q, m)
    return {"r": r, "squared": Sum(dot(r, r) / w)}


def _lowest_combination(sums: np.ndarray, rounding: float) -> tuple[float, np.ndarray]:
    """Rayleigh-Ritz on the basis, leaving out the directions that rounding has made dependent."""
    mass, hessian = np.zeros((2, 3, 3))
    for k, (a, b) in enumerate(_PAIRS):
        mass[a, b] = mass[b, a] = sums[k]
        hessian[a, b] = hessian[b, a] = sums[k + 6]
    lengths = np.sqrt(np.diag(mass))
    scale = np.divide(1, lengths, np.zeros(3), where=lengths > 0)
    sizes, axes = np.linalg.eigh(mass * np.outer(scale, scale))
    kept = sizes > rounding
    basis = scale[:, None] * axes[:, kept] / np.sqrt(sizes[kept])
    values, modes = np.linalg.eigh(basis.T @ hessian @ basis)
    factors = basis @ modes[:, 0]
    # Keeping the sign from one iteration to the next makes the way out of a saddle repeat.
    return float(values[0]), factors * (-1 if factors @ mass[0 if lengths[0] else 1] < 0 else 1)


class StabilityCheck(Method):
    def __init__(self, magnet: Landscape, settings: Solver) -> None:
        super().__init__(magnet, settings)
        self._proof = Shared(magnet.backend, 3)
        self._dots, self._residual = self._proof.split(2, 1)
        self.products = Counter[str]()  # with the Hessian, for modes and for proofs
        # A curvature is uncertain by about the torque that is left, or by rounding.
        self.threshold = max(self.goal, 1e-8, 10 * magnet.backend.epsilon)

    def softest(
        self, at: Evaluation, x: Array, watch: Watch, rigour: Rigour, last: Array | None = None
    ) -> float:
        """A low curvature, in units of Ms, whose direction is left in x.

        `last` is a nearby state's direction to start from, or zero.
        """
        precondition = self.magnet.preconditioner(at)
        with self.magnet.work.borrow(3, 3) as (r, z):
            self.magnet.random_load(at.m, r)
            precondition(r, z)
            if last is not None:
                sizes = self.run(_start_sizes, z=z, last=last, m=at.m, w=self.w)
                self.run(_warm_start, z=z, last=last, m=at.m, sizes=sizes)
            return self._descend(at, precondition, (x, r, z), rigour.settled, watch)

    def tracked(self, at: Evaluation, x: Array, watch: Watch, rigour: Rigour, last: Array) -> float:
        """The same for the mode that `last` has become. A mode of another symmetry is not seen."""
        with self.magnet.work.borrow(3, 3) as (r, z):
            self.run(_carry_over, last=last, m=at.m, out=z)
            if self.run(vectors.inner, x=z, y=z).read()[0] > 0:
                precondition = self.magnet.preconditioner(at)
                return self._descend(at, precondition, (x, r, z), rigour.settled, watch)
        return self.softest(at, x, watch, rigour)

    def proved(
        self, at: Evaluation, x: Array, watch: Watch, rigour: Rigour, value: float
    ) -> tuple[float, float | None]:
        """From a mode x and its value: the lowest, and a floor under all, or None at a saddle."""
        precondition = self.magnet.preconditioner(at)
        settled = rigour.settled
        slack = 1.0
        with self.magnet.work.borrow(3, 3) as (r, z):
            while value >= -self.threshold:
                margin = max(rigour.margin * abs(value), self.threshold)
                # Rounding may widen a narrow margin, but must never let a saddle pass.
                margin = min(slack * margin, max(margin, value) + slack * self.threshold)
                if self._is_lowest(at, precondition, (x, r, z), value, margin, watch):
                    return value, value - margin
                settled = max(settled / (100 if rigour is EXACTING else 3), 1e-10)
                before = value
                value = self._descend(at, precondition, (x, r, z), settled, watch)
                if value > before - margin / 2:  # it was rounding that looked like a lower mode
                    slack *= 2
        return value, None

    def _is_lowest(
        self,
        at: Evaluation,
        precondition: Preconditioner,
        arrays: tuple[Array, ...],
        value: float,
        margin: float,
        watch: Watch,
    ) -> bool:
        """If not, a direction of lower curvature is left in z."""
        run = self.run
        x, r, z = arrays
        pq = math.inf
        self.magnet.random_load(at.m, r)
        with self.magnet.work.borrow(3, 3) as (p, q):
            for array in (p, q):
                run(vectors.clear, x=array)
            for _ in range(MAX_ITERATIONS):
                precondition(r, z)
                dots = run(_proof_dots, x=x, r=r, z=z, q=q)
                run(_proof_turn, p=p, z=z, x=x, dots=dots, margin=margin, inverse_pq=1 / pq)
                self.magnet.curvature(at, p, q, min(3e-3, 0.03 * margin**0.5))
                self.products["proofs"] += 1
                run(
                    _proof_shift,
                    q=q,
                    p=p,
                    r=r,
                    w=self.w,
                    shift=value - margin,
                    totals=self._dots,
                )
                run(
                    _proof_descend,
                    r=r,
                    q=q,
                    m=at.m,
                    w=self.w,
                    sums=self._dots,
                    totals=self._residual,
                )
                pq, _, squared = self._proof.read()
                if pq <= 0:
                    run(vectors.copy, x=p, out=z)
                    return False
                if squared <= _DOUBT**2:
                    return True
                watch(at)
        raise RunError(f"the stability check did not converge in {MAX_ITERATIONS} iterations")

    def _descend(
        self,
        at: Evaluation,
        precondition: Preconditioner,
        arrays: tuple[Array, ...],
        settled: float,
        watch: Watch,
    ) -> float:
        """LOBPCG from z. It leaves the mode in x."""
        run = self.run
        magnet = self.magnet
        x, r, z = arrays
        drifts = magnet.backend.is_single or not magnet.is_exact
        is_fresh = False
        value = 0.0
        with magnet.work.borrow(3, 3, 3, 3) as (p, Hx, Hz, Hp):
            space = {"x": x, "z": z, "p": p, "Hx": Hx, "Hz": Hz, "Hp": Hp, "r": r, "w": self.w}
            for array in (x, Hx, p, Hp):
                run(vectors.clear, x=array)
            for iteration in range(MAX_ITERATIONS):
                if iteration:
                    precondition(r, z)
                    # A rough search can tell from the residual alone that it need not go on.
                    is_rough = settled > EXACTING.settled and value > self.threshold
                    if is_rough and run(vectors.inner, x=r, y=z).read()[0] <= settled * value:
                        return value
                magnet.curvature(at, z, Hz)
                self.products["modes"] += 1
                sums = run(_lobpcg_gram, **space).read()
                if not np.isfinite(sums).all():
                    raise RunError(
                        "a term's second derivative is NaN at this state, so its stability is "
                        "unknown; smooth the term, or set solver.stability_check to false"
                    )
                value, factors = _lowest_combination(sums, 100 * magnet.backend.epsilon)
                run(_lobpcg_update, **space, c=tuple(factors), value=value)
                is_settled = iteration and sums[12] <= settled * max(abs(value), self.threshold)
                if is_settled and (is_fresh or not drifts):
                    return value
                is_fresh = drifts and (is_settled or (iteration + 1) % _REFRESH_EVERY == 0)
                if is_fresh:
                    # Rough solves and rounding build up in Hx, which is otherwise only updated.
                    magnet.curvature(at, x, Hx, 1e-4)
                    self.products["modes"] += 1
                    run(_lobpcg_update, **space, c=(1.0, 0.0, 0.0), value=value)
                watch(at)
        if value < -self.threshold:
            return value
        raise RunError(f"the stability check did not converge in {MAX_ITERATIONS} iterations")
