"""Preconditioned L-BFGS on the unit spheres, for the energy and a spring that ties m to an anchor.

It minimises E(m) + (μ/2) Σ w |m - anchor|², whose tangential gradient is called the residual. No
node turns by more than `solver.max_rotation` in a step. Steps are judged by slopes, which keep
their digits long after differences of the energy lose theirs.

Without a spring this finds some minimum, which need not be the one in whose basin m lies.
`solvers.gradient_flow` finds that one.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cupymag_fx.config.schema import Solver
from cupymag_fx.kernels import (
    Array,
    Max,
    Real,
    Results,
    Shared,
    Sum,
    Values,
    Vector,
    dot,
    pointwise,
    tangent_part,
    unit,
    where,
)
from cupymag_fx.linalg import vectors
from cupymag_fx.physics import Evaluation
from cupymag_fx.solvers import lbfgs
from cupymag_fx.solvers.landscape import Landscape, Method, Watch
from cupymag_fx.solvers.sphere import extent

_BACKTRACKS = 8


@pointwise
def _residual(m: Vector, g: Vector, anchor: Vector, w: Real, spring: Real) -> Vector:
    return g + spring * w * tangent_part(m - anchor, m)


@pointwise
def _direction(z: Vector, m: Vector, r: Vector) -> Results:
    d = -tangent_part(z, m)
    return {"d": d, **extent(d, r)}


@pointwise
def _along_direction(m: Vector, d: Vector, along: Values, wanted: Real, longest: Real) -> Vector:
    """Turn m by the wanted multiple of d, but no node by more than `longest`, and never uphill."""
    most = longest * along[1] ** -0.5
    return unit(m + where(along[0] < 0, where(most < wanted, most, wanted), 0) * d)


@pointwise
def _first_try(
    m: Vector, g: Vector, d: Vector, along: Values, wanted: Real, longest: Real
) -> Results:
    return {"m": _along_direction(m, d, along, wanted, longest), "old_m": m, "old_g": g}


@pointwise
def _backtrack(old_m: Vector, step: Real, d: Vector) -> Vector:
    return unit(old_m + step * d)


@pointwise
def _move(m: Vector, g: Vector, target: Vector) -> Results:
    return {"m": target, "old_m": m, "old_g": g}


@pointwise
def _measure_step(
    m: Vector, old_m: Vector, g: Vector, old_g: Vector, anchor: Vector, w: Real, spring: Real
) -> Results:
    old_r = _residual(old_m, old_g, anchor, w, spring)
    r = _residual(m, g, anchor, w, spring)
    stretch = m - anchor
    sums = [dot(m - old_m, old_r), dot(m - old_m, r), dot(g, g) / w, w * dot(stretch, stretch)]
    squares = [dot(v, v) for v in (g / w, r / w, stretch)]
    return {"r": r, "sums": Sum(sums), "squares": Max(squares)}


@dataclass(frozen=True)
class Iterate:
    """A state of the search, with the few numbers on which its decisions rest."""

    at: Evaluation
    spring: float  # μ
    rms_torque: float
    torque: float  # the largest of any node, as are the next two
    residual: float
    distance: float  # from the anchor
    spring_energy: float = 0.0
    decrease: float = math.inf  # of the objective in the step that led here, by its first slope
    is_concave: bool = False  # the step that led here found a negative curvature
    next_step: float = 1.0  # as a multiple of the direction


class SearchArrays(NamedTuple):
    """The work arrays of one search."""

    anchor: Array
    target: Array  # where `move` goes, and where `correct` leaves its result
    r: Array
    d: Array
    old_m: Array
    old_g: Array


class _Slopes(NamedTuple):
    """Those of a step at its two ends, and the square of its direction's largest length."""

    before: float
    after: float
    squared_length: float


class Minimizer(Method):
    """`relax` runs a whole search. Within `searching`, a caller may take its steps one by one."""

    def __init__(self, magnet: Landscape, settings: Solver) -> None:
        super().__init__(magnet, settings)
        weights = magnet.weights.host
        depth = lbfgs.depth_for(magnet.backend.comm.allreduce(len(weights)))
        self.steps = 0
        self._history = lbfgs.History(magnet.backend, weights, depth)
        self._sums = Shared(magnet.backend, 9 + 3 * depth)
        self._along, self._measured, self._products = self._sums.split(2, 7, 3 * depth)

    def reset(self) -> None:
        """Forget the history, which otherwise serves the next search too."""
        self._history.clear()

    @contextmanager
    def searching(self) -> Iterator[SearchArrays]:
        """Borrow the arrays of a search."""
        with self.magnet.work.borrow(*[3] * len(SearchArrays._fields)) as arrays:
            yield SearchArrays(*arrays)

    def _evaluated(
        self, arrays: SearchArrays, last: Iterate, spring: float
    ) -> tuple[Iterate, _Slopes, np.ndarray]:
        """Evaluate the m that a step has left, and read back all that is known of that step."""
        # Where accuracy is cheap it is kept, since noise breaks a state's symmetry.
        error = 0.01 * max(last.rms_torque, 0.03 * self.goal) * (not self.magnet.is_exact)
        at = self.magnet.evaluate(last.at.m, error, last.at.gradient)
        pair = {"m": at.m, "g": at.gradient.tangential}
        pair |= {"old_m": arrays.old_m, "old_g": arrays.old_g}
        tie = {"anchor": arrays.anchor, "w": self.w, "spring": spring}
        self.run(_measure_step, **pair, **tie, r=arrays.r, totals=self._measured)
        self._history.record(pair, arrays.r, self._products)
        sums, squares, products = np.split(self._sums.read(), [6, 9])
        _, squared_length, before, after, squared_torque, squared_stretch = sums.tolist()
        if not math.isfinite(squared_torque):
            self._history.erase()
            _ = at.state  # raises, and names the cause
        rms_torque = math.sqrt(squared_torque / self.magnet.volume)
        torque, residual, distance = np.sqrt(squares).tolist()
        spring_energy = spring * squared_stretch / 2
        now = Iterate(at, spring, rms_torque, torque, residual, distance, spring_energy)
        return now, _Slopes(before, after, squared_length), products

    def _find_direction(self, arrays: SearchArrays, now: Iterate) -> None:
        m = now.at.m
        precondition = self.magnet.preconditioner(now.at, now.spring)
        self._history.solve(m, arrays.r, now.spring, precondition, arrays.d, arrays.target)
        self.run(_direction, z=arrays.target, m=m, r=arrays.r, d=arrays.d, totals=self._along)

    def step(self, arrays: SearchArrays, last: Iterate) -> Iterate:
        """Take one L-BFGS step, which is shortened while it would raise the objective."""
        self.steps += 1
        self._find_direction(arrays, last)
        m = last.at.m
        longest = self.settings.max_rotation
        line = {"d": arrays.d, "along": self._along, "wanted": last.next_step, "longest": longest}
        saved = {"old_m": arrays.old_m, "old_g": arrays.old_g}
        self.run(_first_try, m=m, g=last.at.gradient.tangential, **line, **saved)
        step = 0.0
        for attempt in range(_BACKTRACKS):
            if attempt:
                self.run(_backtrack, old_m=arrays.old_m, step=step, d=arrays.d, out=m)
            now, (before, after, squared), products = self._evaluated(arrays, last, last.spring)
            step = step or min(last.next_step, longest / math.sqrt(squared or 1))
            if after <= -0.9 * before or before >= 0:
                break
            step *= max(before / (before - after), 0.01)
        if before >= 0:
            self._history.clear()
            return now
        self._history.keep(products)
        # Where the objective curves down there is no model to trust, so the steps lengthen.
        if after < 0.999 * before:
            return replace(now, is_concave=True, next_step=3 * step)
        return replace(now, decrease=-before / 2)

    def move(self, arrays: SearchArrays, last: Iterate, spring: float) -> Iterate:
        """Go to the `target`, and learn from that step too. The `anchor` may have changed."""
        self.steps += 1
        saved = {"old_m": arrays.old_m, "old_g": arrays.old_g}
        self.run(_move, m=last.at.m, g=last.at.gradient.tangential, target=arrays.target, **saved)
        now, _, products = self._evaluated(arrays, last, spring)
        self._history.keep(products)
        return now

    def correct(self, arrays: SearchArrays, now: Iterate, longest: float) -> None:
        """Write to `target` where one more step would lead, which costs no evaluation."""
        self._find_direction(arrays, now)
        line = {"d": arrays.d, "along": self._along, "wanted": 1.0, "longest": longest}
        self.run(_along_direction, m=now.at.m, **line, out=arrays.target)

    def _restarted(self, arrays: SearchArrays, at: Evaluation, distance: float) -> Iterate:
        """Go on without a spring, from a gradient to which no recorded step led."""
        self.run(vectors.copy, x=at.gradient.tangential, out=arrays.r)
        self._history.restart(arrays.r)
        return Iterate(at, 0.0, at.state.rms_torque, at.state.torque, at.state.torque, distance)

    def descend(
        self, arrays: SearchArrays, at: Evaluation, radius: float, last_step: int, watch: Watch
    ) -> Iterate:
        """Minimise the energy alone, but stop once a node is farther than `radius` from m."""
        self.run(vectors.copy, x=at.m, out=arrays.anchor)
        now = self._restarted(arrays, at, 0.0)
        while now.torque > self.goal and self.steps < last_step:
            now = self.step(arrays, now)
            if now.distance > radius:
                break
            if now.torque <= self.goal and not self.magnet.is_exact:
                at = self.accurately(now.at.m, now.at.gradient)
                now = self._restarted(arrays, at, now.distance)
            watch(now.at)
        return now

    def relax(self, at: Evaluation, budget: int, watch: Watch) -> Evaluation:
        """Minimise the energy until the torque is met, or for `budget` steps."""
        with self.searching() as arrays:
            return self.descend(arrays, at, math.inf, self.steps + budget, watch).at
