"""Converge to a saddle with one unstable mode: Newton's steps up that mode, and down all others."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from cupymag_fx.config.schema import Solver
from cupymag_fx.errors import RunError
from cupymag_fx.kernels import Array, Real, Results, Sum, Vector, dot, pointwise, tangent_part
from cupymag_fx.linalg import vectors
from cupymag_fx.physics import Evaluation, Gradient, Measurement
from cupymag_fx.solvers.altered import Deflated, Tethered
from cupymag_fx.solvers.landscape import Landscape, Method, Watch
from cupymag_fx.solvers.minimizer import Minimizer
from cupymag_fx.solvers.sphere import extent, largest_gap, overlap, turn
from cupymag_fx.solvers.stability import Rigour, StabilityCheck

_ROUGH = Rigour(margin=1.0, settled=3e-3)
_SHARP = Rigour(margin=1.0, settled=1e-5)
_MAX_CLIMBS = 400
_REACH = 0.3  # of a node in one step up
_FLAT = 1e-3  # of the unstable mode's curvature: a second one above that costs nothing


class SaddleNotFound(RunError):
    """A climb ended on no saddle, which a closer start may still find."""


class _OutOfReach(Exception):
    pass


@dataclass(frozen=True)
class Saddle:
    state: Measurement
    curvature: float  # of its unstable mode, which on a plateau is zero
    next_curvature: float  # about that of its softest other mode


@pointwise
def _onto_tangents(v: Vector, m: Vector, w: Real, free: Real) -> Results:
    v = free * tangent_part(v, m)
    return {"v": v, "squared": Sum(w * dot(v, v))}


@pointwise
def _away(m: Vector, valley: Vector) -> Vector:
    return m - valley


@pointwise
def _scale(v: Vector, factor: Real) -> Results:
    return {"v": factor * v}


class Climber(Method):
    def __init__(self, magnet: Landscape, settings: Solver) -> None:
        super().__init__(magnet, settings)
        self._tethered: Any = Tethered(magnet)
        self._deflated: Any = Deflated(magnet)
        self._minimizer = Minimizer(self._tethered, settings)
        self._check = StabilityCheck(magnet, settings)
        self._check_of_rest = StabilityCheck(self._deflated, settings)
        self.direction = self._tethered.direction  # a guess of the mode, and then the mode

    @property
    def steps(self) -> int:
        return self._minimizer.steps

    def _aim(self, at: Evaluation) -> tuple[float, float]:
        """Make the direction a unit tangent. Returns the slope along it, and its largest length."""
        v = self.direction
        sums = self.run(_onto_tangents, v=v, m=at.m, w=self.w, free=self.magnet.free.value)
        self.run(_scale, v=v, factor=float(sums.read()[0] or 1) ** -0.5)
        slope, squared = self.run(extent, direction=v, g=at.gradient.tangential).read().tolist()
        return slope, math.sqrt(squared) or 1.0

    def _stiffness(self, at: Evaluation) -> float:
        field = math.hypot(*at.state.field) / self.magnet.Ms
        return self.magnet.local_stiffness + field + at.state.torque + 1e3 * self.goal

    def _gap(self, one: Array, other: Array) -> float:
        return math.sqrt(self.run(largest_gap, x=one, y=other).read()[0])

    def _descend_across(
        self, m: Array, into: Gradient, reach: float, budget: int, watch: Watch
    ) -> None:
        """Within reach, since the spring holds only while its direction is the unstable one."""
        anchor = self._tethered.anchor

        def watching(at: Evaluation) -> None:
            watch(at)
            if self._gap(m, anchor) > reach:
                raise _OutOfReach

        self.run(vectors.copy, x=m, out=anchor)
        self._minimizer.settings = self.settings.model_copy(update={"max_rotation": reach / 2})
        self._minimizer.reset()
        with suppress(_OutOfReach):
            self._minimizer.relax(self._minimizer.accurately(m, into), budget, watching)

    def settle(self, at: Evaluation, budget: int, watch: Watch, reach: float = _REACH) -> None:
        """Some steps downhill across the direction."""
        self._tethered.slope = self._aim(at)[0]
        self._tethered.stiffness = 4 * self._stiffness(at)
        self._minimizer.goal = max(self.goal / 2, at.state.torque / 30)
        self._descend_across(at.m, at.gradient, reach, budget, watch)

    def _kick(self, at: Evaluation, mode: Array, valley: Array, size: float) -> None:
        """Downhill if there is a real slope, or else towards the valley."""
        slope, squared = self.run(extent, direction=mode, g=at.gradient.tangential).read().tolist()
        if at.state.torque <= self.goal:
            slope = -float(self.run(overlap, x=mode, y=valley, w=self.w).read()[0])
        self.run(turn, m=at.m, step=math.copysign(size / squared**0.5, -slope), direction=mode)

    def _second_mode(
        self, at: Evaluation, value: float, mode: Array, watch: Watch
    ) -> tuple[float, bool]:
        """Find the softest mode besides the direction, which is left in `mode`.

        Return its curvature, and whether it was proved that no such mode is unstable.
        """
        check = self._check_of_rest
        self._deflated.modes = [self.direction]
        self._deflated.shift = 2 * abs(value) + self._stiffness(at)
        # A kick along a flatter mode would leave less than the torque, so nothing could descend it.
        check.threshold = max(3 / _REACH * self._check.threshold, _FLAT * abs(value))
        second = check.softest(at, mode, watch, _ROUGH)
        second, floor = check.proved(at, mode, watch, _ROUGH, second)
        return second, floor is not None

    def _adopt(self, mode: Array, cosine: float) -> None:
        self.run(
            vectors.add_to, y=self.direction, x=mode, keep=0.0, factor=math.copysign(1, cosine)
        )

    def climb(self, m: Array, valley: Array, watch: Watch) -> Saddle:
        """Where no mode is unstable, the way up is that away from a state in the `valley`."""
        check = self._check
        reach = _REACH
        last_slope = 0.0
        with self.magnet.work.borrow(3, 3, 1) as (mode, *arrays):
            gradient = Gradient(*arrays)
            for climbs in range(_MAX_CLIMBS):
                at = self.accurately(m, gradient)
                state = at.state
                farthest = min(_REACH, max(0.02, self._gap(m, valley) / 2))
                is_level = state.torque <= self.goal
                self._aim(at)
                value = check.tracked(
                    at, mode, watch, _SHARP if is_level else _ROUGH, self.direction
                )
                cosine = float(self.run(overlap, x=mode, y=self.direction, w=self.w).read()[0])
                is_unstable = value < -check.threshold
                is_along = is_unstable and (is_level or abs(cosine) > 0.3)
                if is_along:
                    self._adopt(mode, cosine)
                elif climbs and not is_level:
                    self.run(_away, m=m, valley=valley, out=self.direction)
                slope, longest = self._aim(at)

                if is_level and value <= 3 * check.threshold:
                    second, is_stable = self._second_mode(at, value, mode, watch)
                    if is_stable:
                        return Saddle(state, value, second)
                    self._kick(at, mode, valley, farthest / 2)
                    self.settle(self.accurately(m, gradient), 60, watch, farthest)
                    continue
                reach = min(farthest, reach / 2 if slope * last_slope < 0 else 1.5 * reach)
                last_slope = slope
                step = math.copysign(reach / longest, 1.0 if is_level else slope)
                curvature = value if is_along else 0.0
                if is_newton := abs(slope) < abs(curvature * step):
                    step = -slope / curvature
                    reach = _REACH if abs(step * longest) < 0.02 else reach
                if is_unstable and not is_along:
                    self._kick(at, mode, valley, farthest / 3)
                self._tethered.slope = slope + curvature * step
                self._tethered.stiffness = 4 * abs(value) * is_unstable + self._stiffness(at)
                self._minimizer.goal = max(self.goal / 3, state.torque / 30)
                self.run(turn, m=m, step=step, direction=self.direction)
                self._descend_across(m, gradient, farthest, 100 if is_newton else 25, watch)
        torque = state.torque * self.magnet.Ms
        raise SaddleNotFound(
            f"no saddle was found in {_MAX_CLIMBS} steps; the torque is {torque:.3g} A/m"
        )
