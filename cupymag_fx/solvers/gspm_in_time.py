"""Dynamics by GSPM with a refreshed field. It has no error control, so it estimates and warns."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from cupymag_fx.config.schema import Solver
from cupymag_fx.errors import RunError
from cupymag_fx.kernels import Array, Max, Vector, dot, pointwise
from cupymag_fx.linalg import vectors
from cupymag_fx.messages import Logger
from cupymag_fx.physics import Evaluation, Gradient
from cupymag_fx.solvers import thermal
from cupymag_fx.solvers.gspm import Stepper
from cupymag_fx.solvers.landscape import Landscape
from cupymag_fx.solvers.motion import Course, Integrator
from cupymag_fx.solvers.timeline import midpoint_error

log = Logger(__name__)

NAME = "GSPM"
_STABLE = 1.0
_DEFAULT = 0.2  # Δτ times the explicit field's stiffness
_LARGEST_TURN = 0.3
_CHECK_EVERY = 10
_ESTIMATE_EVERY = 100
_STIFFNESS_EVERY = 500
_WORTH_A_WARNING = 0.02
_ADVICE = "Shorten solver.dt, or leave out both it and solver.method for steps with error control"


@pointwise
def _distance(a: Vector, b: Vector) -> Max:
    return Max(dot(a - b, a - b))


class GspmInTime(Integrator):
    def __init__(self, magnet: Landscape, settings: Solver) -> None:
        super().__init__(magnet, settings)
        self._stepper = Stepper(magnet, settings)
        self._warned = set[str]()
        self._path = self._drift = self._missed = self._error_share = 0.0
        self._since_estimate = _ESTIMATE_EVERY

    def _warn(self, message: str, *values: object) -> None:
        if message not in self._warned:
            self._warned.add(message)
            log.warning(message, *values)

    def _shorten(self, dt: float) -> None:
        self._warn("solver.dt is past the stability limit, so steps of %.3g s are taken", dt)

    def _longest_step(self, at: Evaluation, course: Course) -> float:
        if course.temperature and course.clock.thermal_step:
            return course.clock.thermal_step
        magnet = self.magnet
        wanted = self.settings.dt
        unit = 1 / (magnet.rate.largest * self.stiffness(at))
        limit = _STABLE * unit / max(1.0, magnet.alpha.largest)
        if wanted and wanted > limit:
            self._shorten(limit)
        dt = min(wanted or _DEFAULT * unit, limit)
        if course.temperature:
            dt = course.clock.thermal_step = min(dt, thermal.longest_kick(self, course.temperature))
            if (turn := dt * magnet.diffusion.fastest(magnet.speed)) > 5 * _WORTH_A_WARNING:
                message = "GSPM's step is too long for thermal motion: the shortest waves turn by "
                self._warn(
                    message + "%.2g rad in it, and their heat is off by as large a share. %s",
                    turn,
                    _ADVICE,
                )
        return dt

    def samples(self, m: Array, course: Course, times: Iterable[float]) -> Iterator[None]:
        for wanted in times:
            marks = [mark for mark in course.drive.breaks if course.clock.time < mark < wanted]
            for until in (*marks, wanted):
                self._advance(m, course, until)
            yield

    def _advance(self, m: Array, course: Course, until: float) -> None:
        clock = course.clock
        ceiling = math.inf
        while clock.time < until:
            course.drive.apply(clock.time)
            with self.evaluated(m) as at:
                rms_torque = at.state.rms_torque
                dt = min(self._longest_step(at, course), ceiling)
                count = math.ceil((until - clock.time) / dt * (1 - 1e-9))
                times = (
                    np.linspace(clock.time, until, count + 1)
                    if count <= _STIFFNESS_EVERY
                    else clock.time + (until - clock.time) / count * np.arange(_STIFFNESS_EVERY + 1)
                )
                if self._run(at, rms_torque, times, course):
                    continue
            ceiling = dt / 2
            self._shorten(ceiling)
            if ceiling * self.magnet.rate.largest < 1e-9:
                raise RunError(f"the field is too large for any time step at t = {clock.time:g} s")

    def _step(
        self, m: Array, course: Course, time: float, error: float, into: Gradient
    ) -> Evaluation:
        course.drive.apply(time)
        return self._stepper.step(self.magnet.evaluate(m, error, into), error)

    def _estimate(
        self, start: Array, course: Course, dt: float, error: float, into: Gradient
    ) -> None:
        """The error of a step as a share of its change, from two half steps."""
        with self.magnet.work.borrow(3, 3) as (halves, whole):
            for m, count in ((halves, 2), (whole, 1)):
                self.run(vectors.copy, x=start, out=m)
                self._stepper.configure(dt / count, None)
                for _ in range(count):
                    self._step(m, course, course.clock.time + dt / 2, error, into)
            difference = math.sqrt(self.run(_distance, a=halves, b=whole).read()[0])
        self._error_share = 2 * difference / (self._stepper.last_change()[1] or math.inf)
        self._since_estimate = 0

    def _judge(self, course: Course, window: np.ndarray, turned: float) -> None:
        self._path = self._path + turned
        self._drift = self._drift + self._error_share * turned
        self._missed += (
            midpoint_error(course.drive, window) * self.magnet.speed.largest / self.magnet.Ms
        )
        worth = _WORTH_A_WARNING * min(1.0, max(self._path, 1e-4))
        for cause, error in (("field", self._missed), ("motion", self._drift)):
            if error > worth:
                message = f"GSPM's step is too long for the {cause}: by t = %.3g s, m may be off by"
                self._warn(
                    message + " %.2g, on a way of %.2g. %s", window[-1], error, self._path, _ADVICE
                )

    def _run(self, at: Evaluation, rms_torque: float, times: np.ndarray, course: Course) -> bool:
        """Step through the times. False means that m turned too fast, and was put back."""
        m = at.m
        clock = course.clock
        dt = float(times[1] - times[0])
        self._stepper.configure(dt, None)
        with self.magnet.work.borrow(3) as (saved,):
            for first in range(0, len(times) - 1, _CHECK_EVERY):
                window = times[first : first + _CHECK_EVERY + 1]
                turned = 0.0
                error = max(1e-4 * rms_torque * (not course.temperature), 1e-3 * self.goal)
                self.run(vectors.copy, x=m, out=saved)
                if self._since_estimate >= _ESTIMATE_EVERY and not course.temperature:
                    self._estimate(m, course, dt, error, at.gradient)
                for midpoint in (window[1:] + window[:-1]) / 2:
                    if course.temperature:
                        thermal.kick(self, m, course, dt)
                    at = self._step(m, course, float(midpoint), error, at.gradient)
                    if (turn := self._stepper.last_change()[1]) > _LARGEST_TURN:
                        self.run(vectors.copy, x=saved, out=m)
                        return False
                    turned += turn
                clock.time = float(window[-1])
                rms_torque = at.state.rms_torque
                clock.count(NAME, len(window) - 1)
                # A state at rest says nothing of the error once it moves.
                self._since_estimate += (
                    len(window) - 1 if self._error_share else _ESTIMATE_EVERY // 3
                )
                self._judge(course, window, turned)
                course.watch(at)
        return True
