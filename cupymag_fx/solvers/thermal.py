"""The stochastic equation, split into random turns and the deterministic flow between them.

The noise alone diffuses m on its sphere, which is the Stratonovich sense. Half a step of it comes
before and after a step of the classical Runge-Kutta method.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import scipy

from cupymag_fx.kernels import Array, Real, Results, Values, Vector, tangent_part, unit
from cupymag_fx.kernels.random import normal_vector
from cupymag_fx.kernels.scalars import apply
from cupymag_fx.kernels.tracing import Pointwise
from cupymag_fx.linalg import vectors
from cupymag_fx.messages import Logger
from cupymag_fx.physics import Evaluation, Gradient
from cupymag_fx.solvers.landscape import Method
from cupymag_fx.solvers.motion import Course, Integrator, next_stage
from cupymag_fx.solvers.timeline import smooth_stretch

log = Logger(__name__)

NAME = "Runge-Kutta 4 between thermal kicks"
_SHARES = ((0.5,), (0, 0.5), (0, 0, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6))
_LARGEST_VARIANCE = 0.04  # of a node's turn in one step, in rad²


def _thermal_kick(
    m: Vector, node: Real, w: Real, free: Real, damping_rate: Real, heat: Real, counters: Values
) -> Results:
    """Brown's field turns m with this variance in each direction, where heat is kB T Δt."""
    variance = 2 * free * damping_rate * heat / w
    # Normalising shortens the turn, and the second factor makes up for that to second order.
    size = apply("sqrt", variance * (1 + 2.5 * variance))
    return {"m": unit(m + size * tangent_part(normal_vector(*counters, node), m))}


_KICK = Pointwise(_thermal_kick, {"node": np.float64}, is_wide=True)


def kick(method: Method, m: Array, course: Course, duration: float) -> None:
    magnet = method.magnet
    clock = course.clock
    method.run(
        _KICK,
        m=m,
        node=magnet.node_numbers,
        w=method.w,
        free=magnet.free.value,
        damping_rate=magnet.damping_rate.value,
        heat=scipy.constants.Boltzmann * course.temperature / magnet.energy_unit * float(duration),
        counters=tuple(map(float, (*course.key, clock.kicks))),
    )
    clock.kicks += 1


def longest_kick(method: Method, temperature: float) -> float:
    magnet = method.magnet
    heat = scipy.constants.Boltzmann * temperature / magnet.energy_unit
    return _LARGEST_VARIANCE * magnet.weights.least / (2 * magnet.damping_rate.largest * heat)


class Thermal(Integrator):
    """Steps depend on the time alone, so that a seed gives one path however the run is cut up."""

    def _turn(self) -> float:
        """Of the fastest mode in a step, which keeps the error in that mode's heat below 1%."""
        alpha = self.magnet.alpha
        return min(
            1.0, (0.7 * max(alpha.least, 1e-4)) ** 0.2, 0.15 * math.hypot(1, 1 / alpha.largest)
        )

    def _longest_step(self, at: Evaluation) -> float:
        magnet = self.magnet
        fastest = magnet.speed.largest * (2 * at.state.torque + self.stiffness(at))
        step = self._turn() / (fastest + magnet.diffusion.fastest(magnet.speed))
        return float(f"{step:.2g}")  # so that rounding on another backend does not change it

    def _flow(self, m: Array, course: Course, end: float, gradient: Gradient) -> Evaluation:
        magnet = self.magnet
        t = course.clock.time
        h = end - t
        error = max(1e-4 * self.settings.tolerance, magnet.backend.epsilon / 10)
        with magnet.work.borrow(*[3] * 5) as (start, *k):
            self.run(vectors.copy, x=m, out=start)
            for s, time in enumerate((t, t + h / 2, t + h / 2, end)):
                course.drive.apply(time)
                at = magnet.evaluate(m, error, gradient)
                self.run(
                    next_stage,
                    stage=m,
                    g=gradient.tangential,
                    start=start,
                    slopes=k[:s],
                    slope=k[s],
                    shares=tuple(h * share for share in _SHARES[s]),
                    **self.constants(),
                )
        return at

    def _stretch(self, course: Course, wanted: float) -> tuple[float, float]:
        magnet = self.magnet
        t = course.clock.time
        h = min(
            course.clock.thermal_step,
            longest_kick(self, course.temperature),
            self.settings.dt or math.inf,
        )
        count = math.ceil((wanted - t) / h * (1 - 1e-9))
        per_field = magnet.speed.largest / magnet.Ms
        end = wanted if count <= 1 else t + (wanted - t) / count
        end, resume, field = smooth_stretch(
            course.drive, t, end, self.settings.tolerance / per_field
        )
        if field * per_field * (end - t) > self._turn() / 2:
            end = resume = t + self._turn() / (2 * field * per_field)
        return end, resume

    def samples(self, m: Array, course: Course, times: Iterable[float]) -> Iterator[None]:
        clock = course.clock
        course.drive.apply(clock.time)
        with self.evaluated(m) as at:
            clock.thermal_step = clock.thermal_step or self._longest_step(at)
            if NAME not in clock.steps:
                log.info("time stepping: %s, of %.2g s at most", NAME, clock.thermal_step)
            for wanted in times:
                while clock.time < wanted:
                    end, resume = self._stretch(course, wanted)
                    kick(self, m, course, (end - clock.time) / 2)
                    at = self._flow(m, course, end, at.gradient)
                    kick(self, m, course, (end - clock.time) / 2)
                    _ = at.state  # a NaN must not reach a checkpoint
                    clock.time = resume
                    clock.count(NAME)
                    course.watch(at)
                yield
