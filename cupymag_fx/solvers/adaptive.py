"""Dynamics by embedded Runge-Kutta pairs, with error control and dense output.

Where the exchange between small cells limits the step, a pair that is stable for longer takes over,
and then one on a field whose fastest parts system (c) has slowed. docs/solvers.md gives all three.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from cupymag_fx.config.schema import Solver
from cupymag_fx.errors import RunError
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
)
from cupymag_fx.linalg import vectors
from cupymag_fx.linalg.chebyshev import Plan
from cupymag_fx.messages import Logger
from cupymag_fx.physics import Evaluation, Gradient
from cupymag_fx.solvers.landscape import Landscape
from cupymag_fx.solvers.motion import Course, Integrator, combination, landau_lifshitz, next_stage
from cupymag_fx.solvers.pairs import BOGACKI_SHAMPINE, DORMAND_PRINCE, RUNGE_KUTTA, Pair
from cupymag_fx.solvers.timeline import smooth_stretch

log = Logger(__name__)

_SMALLEST_MOTION = 1e-3  # the tolerance shrinks with the motion's amplitude, down to this share
_FILTER_PASSES = 3
_FILTER_LENGTH = 2.0  # no exchange mode then turns by more than 3/2 in a step
_FIRST_PATIENCE = 20  # steps before another scheme is tried


@dataclass(frozen=True)
class _Scheme:
    name: str
    pair: Pair
    is_filtered: bool


EXPLICIT = _Scheme("Dormand-Prince 5(4)", DORMAND_PRINCE, False)
CLASSICAL = _Scheme("Runge-Kutta 4(3)", RUNGE_KUTTA, False)
FILTERED = _Scheme("Bogacki-Shampine 3(2) with filtered exchange", BOGACKI_SHAMPINE, True)


@pointwise
def _last_stage(
    stage: Vector,
    origin: Vector,
    g: Vector,
    slopes: Values,
    shares: Values,
    w: Real,
    alpha: Real,
    rate: Real,
) -> Results:
    slope = rate * landau_lifshitz(stage, -g / w, alpha)
    error = shares @ np.array([*slopes, slope])
    change = slope - slopes[0]
    sizes = [dot(v, v) for v in (error, slope, change, stage - origin)]
    return {"slope": slope, "any_nan": Sum(sizes[0]), "squares": Max(sizes)}


@pointwise
def _filter_pass(
    filtered: Vector, smooth: Vector, g: Vector, w: Real, speed: Real, is_first: bool
) -> Results:
    """Adds B times what is left of the field to its filtered part, which is kept as a gradient."""
    filtered = w * smooth if is_first else filtered + w * smooth
    return {
        "filtered": filtered,
        "left": g - filtered,
        "squared": Max(speed**2 * dot(smooth, smooth)),
    }


@pointwise
def _accept(stage: Vector, last: Vector) -> Results:
    return {"start": stage, "m": stage, "first": last}


@pointwise
def _exchange_power(Lv: Vector, w: Real, speed: Real, scale: Real) -> Results:
    out = scale * speed / w * Lv
    return {"out": out, "squared": Sum(w / speed * dot(out, out))}


def _stable_turn(alpha: float, scheme: _Scheme) -> float:
    """The most that a damped mode may turn in an explicit step, if it is not to grow.

    Undamped, Dormand and Prince's lets it grow from a turn of 1, but to 1.5 by under 1e-3 a step.
    """
    turns = np.arange(1.5, 3.4, 0.01)
    z = turns * (1j - alpha) / math.hypot(1, alpha)
    growth = sum(z**k / math.factorial(k) for k in range(5))
    growth += (z**5 / 120 + z**6 / 600) * (scheme is EXPLICIT)
    return float(turns[np.argmax(np.abs(growth) > 1)])


@dataclass(frozen=True)
class _Arrays:
    origin: Array  # m when the call began
    start: Array
    stage: Array
    gradient: Gradient
    slopes: list[Array]


class Adaptive(Integrator):
    def __init__(self, magnet: Landscape, settings: Solver) -> None:
        super().__init__(magnet, settings)
        self._sizes = Shared(magnet.backend, 6)
        self._of_step, self._of_filter = self._sizes.split(5, 1)
        self._stable = dict[_Scheme, float]()
        self._reach = 0.0
        rounding = 30 * magnet.backend.epsilon
        self._least_allowed = max(_SMALLEST_MOTION * settings.tolerance, rounding)
        self._scheme = EXPLICIT
        self._allowed = self._least_allowed
        self._last_error = 1.0
        self._patience = dict.fromkeys((CLASSICAL, FILTERED), _FIRST_PATIENCE)
        self._wait = {CLASSICAL: _FIRST_PATIENCE // 2, FILTERED: _FIRST_PATIENCE}
        self._announced = set[str]()

    def _longest_explicit_steps(self, m: Array) -> dict[_Scheme, float]:
        """Error control alone would find it too, but keep the shortest waves ringing to do so."""
        magnet = self.magnet
        L = self.magnet.diffusion.operators[3]
        growth = 1.0
        unit = magnet.speed.largest
        speed = magnet.speed.value
        with magnet.work.borrow(3, 3) as (v, other):
            magnet.random_load(m, v)
            for _ in range(30):
                squared = self.run(
                    _exchange_power,
                    Lv=L @ v,
                    w=self.w,
                    speed=speed,
                    scale=1 / (growth * unit),
                    out=other,
                )
                growth = math.sqrt(squared.read()[0] * unit) or 1.0
                (v, other) = (other, v)
        fastest = min(1.06 * growth * unit, magnet.diffusion.fastest(magnet.speed)) + unit
        alphas = magnet.alpha.least, magnet.alpha.largest
        return {s: min(_stable_turn(a, s) for a in alphas) / fastest for s in (EXPLICIT, CLASSICAL)}

    def _plan(self, h: float) -> Plan:
        return self.magnet.diffusion.plan(1, _FILTER_LENGTH * h, self.magnet.speed, 1e-2)

    def _filter(self, g: Array, plan: Plan, filtered: Array) -> None:
        """1 - (1 - B)³, whose last term is the error of 1 - (1 - B)²."""
        with self.magnet.work.borrow(3, 3) as (smooth, left):
            for index in range(_FILTER_PASSES):
                self.magnet.diffusion.solve(plan, left if index else g, smooth)
                self.run(
                    _filter_pass,
                    filtered=filtered,
                    smooth=smooth,
                    g=g,
                    w=self.w,
                    left=left,
                    speed=self.magnet.speed.value,
                    is_first=index == 0,
                    totals=self._of_filter,
                )

    def _attempt(
        self, arrays: _Arrays, course: Course, t: float, end: float, has_first: bool
    ) -> Evaluation:
        """Leaves the new m in `stage`, and the sizes of its errors on the backend."""
        run = self.run
        magnet = self.magnet
        pair = self._scheme.pair
        h = end - t
        stage = arrays.stage
        k = arrays.slopes
        count = pair.stages
        times = pair.times.tolist()
        error = max(0.03 * self._allowed / (h * magnet.speed.largest), magnet.backend.epsilon / 10)
        plan = self._plan(h) if self._scheme.is_filtered else None
        shares = h * pair.A[1:]
        g = arrays.gradient.tangential
        if has_first:
            run(combination, start=arrays.start, slopes=k[:1], shares=(shares[0, 0],), out=stage)
        else:
            run(vectors.copy, x=arrays.start, out=stage)
        for s in range(has_first, count + 1):
            course.drive.apply(t + times[s] * h if times[s] < 1 else end)
            at = magnet.evaluate(stage, error, arrays.gradient)
            if plan:
                self._filter(arrays.gradient.tangential, plan, g := k[-1])
            given = {"stage": stage, "g": g, "slopes": k[:s], "slope": k[s], **self.constants()}
            if s < count:
                run(next_stage, **given, start=arrays.start, shares=tuple(shares[s, : s + 1]))
            else:
                run(
                    _last_stage,
                    **given,
                    origin=arrays.origin,
                    shares=tuple(h * pair.errors),
                    totals=self._of_step,
                )
        return at

    def _error(self, at: Evaluation, h: float) -> float:
        """As a share of what is allowed."""
        any_nan, *squares = self._sizes.read()
        if not math.isfinite(any_nan):
            _ = at.state  # raises, and names the cause
            raise RunError("a term or a torque gave NaN or infinity within a time step")
        error, speed, change, distance, filtered = np.sqrt(squares).tolist()
        # The radius of the fastest node's path, which fast ripples shrink, or how far m has come.
        self._reach = max(self._reach, distance)
        amplitude = max(h * speed**2 / change if change else float(speed > 0), self._reach)
        self._allowed = max(self.settings.tolerance * min(1, 10 * amplitude), self._least_allowed)
        return max(error, h * filtered * self._scheme.is_filtered) / self._allowed

    def _next_step(self, h: float, error: float) -> float:
        """A proportional-integral controller, which stays calm at the limit of stability."""
        exponent = 1 / (self._scheme.pair.error_order + 1)
        error = max(error, 1e-6)
        if error > 1:
            return h * max(0.2, 0.9 * error**-exponent)
        factor = 0.9 * error ** -(0.85 * exponent) * self._last_error ** (0.2 * exponent)
        self._last_error = max(error, 1e-4)
        return h * min(5, factor)

    def _gain(self, h: float) -> float:
        """Of filtered steps over explicit ones, by counts, since a clock would not repeat."""
        products = _FILTER_PASSES * len(self._plan(h).gains)
        cost = 4 * (1 + products * (0.15 if self.magnet.is_exact else 0.03))
        return h / cost / (self._stable[CLASSICAL] / 4)

    def _choose_scheme(self, h: float) -> float:
        """Returns the step to try."""
        scheme = self._scheme
        stable = self._stable
        if scheme.is_filtered and self._gain(h) >= 1.1:
            return h
        if scheme.is_filtered or (scheme is CLASSICAL and h / 4 < stable[EXPLICIT] / 6):
            self._wait[scheme] = self._patience[scheme] = min(2 * self._patience[scheme], 1000)
            self._scheme = EXPLICIT
            return stable[EXPLICIT]
        self._wait = {other: steps - 1 for other, steps in self._wait.items()}
        if h >= stable[scheme] and self._wait[FILTERED] <= 0:
            self._scheme = FILTERED
            h = stable[EXPLICIT]
            while self._gain(h) < 1.4:
                h *= 1.5
            return h
        if h >= stable[scheme] and self._wait[CLASSICAL] <= 0:
            self._scheme = CLASSICAL
        return min(h, stable[self._scheme])

    def _announce(self, t: float) -> None:
        if self._scheme.name not in self._announced:
            self._announced.add(self._scheme.name)
            log.info("time stepping from t = %.3g s: %s", t, self._scheme.name)

    def _interpolate(self, arrays: _Arrays, h: float, share: float, m: Array) -> None:
        shares = h * self._scheme.pair.dense(share)
        self.run(
            combination,
            start=arrays.start,
            slopes=arrays.slopes[: len(shares)],
            shares=tuple(shares),
            out=m,
        )

    def samples(self, m: Array, course: Course, times: Iterable[float]) -> Iterator[None]:
        magnet = self.magnet
        clock = course.clock
        pending = iter(times)
        t = clock.time
        wanted = next(pending, math.inf)
        has_first = False
        self._reach = 0.0
        self._stable = self._stable or self._longest_explicit_steps(m)
        clock.step = clock.step or self._stable[EXPLICIT] / 4
        with magnet.work.borrow(3, 3, 3, 3, 1, *[3] * 7) as (
            origin,
            start,
            stage,
            g,
            normal,
            *slopes,
        ):
            arrays = _Arrays(origin, start, stage, Gradient(g, normal), slopes)
            for array in (origin, start):
                self.run(vectors.copy, x=m, out=array)
            while wanted < math.inf:
                if wanted <= t:
                    clock.time = wanted
                    yield
                    wanted = next(pending, math.inf)
                    continue
                h = min(clock.step, self.settings.dt or math.inf)
                area = 0.1 * self._allowed * magnet.Ms / magnet.speed.largest
                reach = course.until if t + 1.01 * h > course.until else t + h
                degree = 3 if self._scheme is CLASSICAL else 4
                end, resume, _ = smooth_stretch(course.drive, t, reach, area, degree)
                if end == t == resume or h * magnet.speed.largest < 1e-12:
                    raise RunError(f"the field is too large for any time step at t = {t:g} s")
                if end == t:
                    t = resume
                    has_first = False
                    continue
                at = self._attempt(arrays, course, t, end, has_first)
                error = self._error(at, end - t)
                scheme = self._scheme
                proposed = self._next_step(end - t, error)
                if error <= 1:
                    self._announce(t)
                    clock.count(scheme.name)
                    is_latest = wanted >= end
                    while wanted < end:
                        self._interpolate(arrays, end - t, (wanted - t) / (end - t), m)
                        clock.time = wanted
                        yield
                        wanted = next(pending, math.inf)
                    self.run(
                        _accept,
                        stage=stage,
                        last=slopes[scheme.pair.stages],
                        start=start,
                        m=m,
                        first=slopes[0],
                    )
                    # A step that was cut short says little about the next.
                    proposed = max(proposed, h) if end - t < 0.99 * h else proposed
                    t = resume
                    clock.time = min(resume, wanted)
                    if is_latest:
                        course.watch(at)
                clock.step = self._choose_scheme(min(proposed, self.settings.dt or math.inf))
                # The filter depends on the step, so its first slope is never reused.
                is_explicit = not (scheme.is_filtered or self._scheme.is_filtered)
                has_first = is_explicit and (error > 1 or resume == end)
