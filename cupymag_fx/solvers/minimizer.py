"""Preconditioned L-BFGS on the unit spheres, with a cap on each step's rotation.

Steps are judged by slopes, which keep their digits long after energy differences lose theirs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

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
from cupymag_fx.kernels.tracing import Pointwise
from cupymag_fx.physics import Evaluation
from cupymag_fx.solvers.landscape import Landscape, Method, Watch
from cupymag_fx.solvers.sphere import extent

_DEEP, _SHALLOW = 16, 8  # steps in the history
_LARGE = 1e6  # nodes, above which memory counts for more than a tenth of the steps
_BACKTRACKS = 8
_INDEPENDENT = 1e-3  # the least eigenvalue of the steps' products, scaled to a unit diagonal


def _on_history(function: Callable[..., Any]) -> Pointwise:
    """The history is single precision, which is ample for differences and halves its traffic."""
    return Pointwise(function, dict.fromkeys(("S", "Y", "s", "y"), np.float32))


# These see each component as an item of its own, so that many arrays stream by in SIMD vectors.
@_on_history
def _lbfgs_first_loop(g: Real, Y: Values, alpha: Values) -> Real:
    return g - alpha @ Y


@_on_history
def _lbfgs_dots(Y: Values, z: Real) -> Sum:
    return Sum(Y * z)


@_on_history
def _lbfgs_second_loop(z: Real, S: Values, yz: Values, shares: Values) -> Results:
    """The recursion is linear in the products y_i·z, which thus need not leave the device."""
    return {"z": z + (shares.reshape(len(S), -1) @ np.r_[1, yz]) @ S}


@_on_history
def _lbfgs_remember(m: Real, old_m: Real, g: Real, old_g: Real) -> Results:
    return {"s": m - old_m, "y": g - old_g}


@pointwise
def _lbfgs_project(r: Vector, m: Vector) -> Results:
    return {"r": tangent_part(r, m)}


@pointwise
def _lbfgs_direction(z: Vector, m: Vector, g: Vector) -> Results:
    d = -tangent_part(z, m)
    return {"d": d, **extent(d, g)}


def _step(along: Values, wanted: Real, max_rotation: Real) -> Real:
    """Zero for a direction that does not lead downhill."""
    longest = max_rotation * along[1] ** -0.5
    return where(along[0] < 0, where(longest < wanted, longest, wanted), 0)


@pointwise
def _lbfgs_try(
    m: Vector, g: Vector, d: Vector, along: Values, wanted: Real, max_rotation: Real
) -> Results:
    return {"m": unit(m + _step(along, wanted, max_rotation) * d), "old_m": m, "old_g": g}


@pointwise
def _lbfgs_backtrack(old_m: Vector, step: Real, d: Vector) -> Vector:
    return unit(old_m + step * d)


@pointwise
def _lbfgs_slopes(m: Vector, old_m: Vector, g: Vector, old_g: Vector, w: Real) -> Results:
    squared = dot(g, g) / w
    slopes = [dot(m - old_m, old_g), dot(m - old_m, g)]
    return {"sums": Sum([*slopes, squared]), "torque": Max(squared / w)}


@dataclass(frozen=True)
class _Trial:
    at: Evaluation
    step: float
    before: float  # the slopes along the step, at its two ends
    after: float
    sg: np.ndarray  # s_i·g
    rms_torque: float
    torque: float


class Minimizer(Method):
    def __init__(self, magnet: Landscape, settings: Solver) -> None:
        super().__init__(magnet, settings)
        nodes = len(magnet.weights.host)
        self.steps = 0
        is_large = magnet.backend.comm.allreduce(nodes) > _LARGE
        self._depth = depth = _SHALLOW if is_large else _DEEP
        self._S, self._Y = (
            [magnet.backend.zeros((3 * nodes, 1), np.float32) for _ in range(depth)] for _ in "SY"
        )
        self._sums = Shared(magnet.backend, depth + 6)
        self._along, self._slopes, self._dots = self._sums.split(2, 4, depth)
        self._views: dict[int, tuple[Array, Array]] = {}
        self._slots: list[int] = []  # oldest first
        self._sy = np.zeros((depth, depth))  # s_i·y_j, for i no newer than j
        self._sg = np.zeros(depth)

    def _flat(self, array: Array) -> Array:
        if id(array) not in self._views:
            self._views[id(array)] = array, array.reshape(-1, 1)
        return self._views[id(array)][1]

    def reset(self) -> None:
        """Forget the history, which otherwise serves the next search too."""
        self._slots.clear()
        self._sy[:] = 0
        self._sg[:] = 0

    def _restart_from(self, at: Evaluation) -> None:
        """From a gradient that no step of ours led to."""
        if self._slots:
            self._sg = self.run(_lbfgs_dots, Y=self._S, z=self._flat(at.gradient.tangential)).read()

    def _coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the first loop, and the second's as a matrix on (1, y_i·z).

        Each loop is a substitution in the triangle of s_i·y_j. Where that completes to a positive
        matrix, the block update meets all the secants at once, and is as good as CG.
        """
        slots = np.array(self._slots, dtype=int)
        used = slots[:, None], slots
        triangle = np.triu(self._sy[used])
        whole = triangle + np.triu(triangle, 1).T
        scale = triangle.diagonal() ** -0.5
        is_block = np.linalg.eigvalsh(whole * np.outer(scale, scale)).min(initial=1) > _INDEPENDENT
        inverse = np.zeros_like(self._sy)
        inverse[used] = np.linalg.inv(whole if is_block else triangle)
        alpha = inverse @ self._sg
        first = alpha if is_block else (self._sy.diagonal() * alpha) @ inverse
        return alpha, np.concatenate([[first], -inverse]).T

    def _find_direction(self, at: Evaluation, d: Array, z: Array) -> None:
        """The two-loop recursion, with each loop's vector work done in one pass."""
        run = self.run
        m = at.m
        g = at.gradient.tangential
        alpha, shares = self._coefficients()
        flat = self._flat
        run(_lbfgs_first_loop, g=flat(g), Y=self._Y, alpha=tuple(alpha.tolist()), out=flat(d))
        run(_lbfgs_project, r=d, m=m)
        self.magnet.preconditioner(at)(d, z)
        yz = run(_lbfgs_dots, Y=self._Y, z=flat(z))
        run(_lbfgs_second_loop, z=flat(z), S=self._S, yz=yz, shares=tuple(shares.ravel().tolist()))
        run(_lbfgs_direction, z=z, m=m, g=g, d=d, totals=self._along)

    def _search(
        self, at: Evaluation, d: Array, pair: dict[str, Array], wanted: float, error: float
    ) -> _Trial:
        """Move along d, shortening the step while it would raise the energy."""
        run = self.run
        cap = self.settings.max_rotation
        step = 0.0
        run(_lbfgs_try, **pair, d=d, along=self._along, wanted=wanted, max_rotation=cap)
        for attempt in range(_BACKTRACKS):
            if attempt:
                run(_lbfgs_backtrack, old_m=pair["old_m"], step=step, d=d, out=at.m)
            at = self.magnet.evaluate(at.m, error, at.gradient)
            run(_lbfgs_slopes, **pair, w=self.w, totals=self._slopes)
            run(_lbfgs_dots, Y=self._S, z=self._flat(pair["g"]), totals=self._dots)
            _, length, before, after, mean, largest, *sg = self._sums.read().tolist()
            if not math.isfinite(mean):
                _ = at.state  # raises, and names the cause
            step = step or min(wanted, cap / math.sqrt(length or 1))
            if after <= -0.9 * before or before >= 0:
                break
            step *= max(before / (before - after), 0.01)
        torques = math.sqrt(mean / self.magnet.volume), math.sqrt(largest)
        return _Trial(at, step, before, after, np.array(sg), *torques)

    def _learn(self, trial: _Trial, pair: dict[str, Array]) -> None:
        before, after = trial.before, trial.after
        sg = trial.sg
        if not before < 0:
            self._slots.clear()
        elif after - before > -1e-3 * before:
            free = [slot for slot in range(self._depth) if slot not in self._slots]
            slot = free[0] if free else self._slots.pop(0)
            flat = {name: self._flat(array) for name, array in pair.items()}
            self.run(_lbfgs_remember, **flat, s=self._S[slot], y=self._Y[slot])
            self._sy[:, slot] = sg - self._sg
            self._sy[slot, slot] = after - before
            sg[slot] = after
            self._slots.append(slot)
        self._sg = sg

    def relax(self, at: Evaluation, budget: int, watch: Watch) -> Evaluation:
        last_step = self.steps + budget
        boost = 1.0
        torque, rms_torque = at.state.torque, at.state.rms_torque
        self._restart_from(at)
        with self.magnet.work.borrow(3, 3, 3, 3) as (old_m, old_g, d, z):
            pair = {"m": at.m, "old_m": old_m, "g": at.gradient.tangential, "old_g": old_g}
            while torque > self.goal and self.steps < last_step:
                self.steps += 1
                self._find_direction(at, d, z)
                # Where accuracy is cheap it is kept, since noise breaks a state's symmetry.
                error = 0.01 * max(rms_torque, 0.03 * self.goal) * (not self.magnet.is_exact)
                trial = self._search(at, d, pair, boost, error)
                self._learn(trial, pair)
                # Where the energy curves down there is no model to trust, so lengthen the steps.
                boost = 3 * trial.step if trial.after < 0.999 * trial.before < 0 else 1.0
                at = trial.at
                torque, rms_torque = trial.torque, trial.rms_torque
                if torque <= self.goal:
                    if not self.magnet.is_exact:
                        at = self.accurately(at.m, at.gradient)
                        self._restart_from(at)
                    torque, rms_torque = at.state.torque, at.state.rms_torque
                watch(at)
        return at
