"""The Landau-Lifshitz-Gilbert equation, and what its integrators share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from cupymag_fx.errors import RunError
from cupymag_fx.kernels import (
    Array,
    Real,
    Results,
    Sum,
    Values,
    Vector,
    cross,
    dot,
    pointwise,
    tangent_part,
    unit,
)
from cupymag_fx.physics import Evaluation
from cupymag_fx.solvers.landscape import Method, Watch


@pointwise
def landau_lifshitz(m: Vector, H: Vector, alpha: Real) -> Vector:
    """dm/dτ, where τ = γ μ0 Ms t / (1 + α²)."""
    turn = cross(m, H)
    return -(turn + alpha * cross(m, turn))


@pointwise
def combination(start: Vector, slopes: Values, shares: Values) -> Vector:
    return unit(start + np.ravel(shares) @ slopes)


@pointwise
def next_stage(
    stage: Vector,
    g: Vector,
    start: Vector,
    slopes: Values,
    shares: Values,
    w: Real,
    alpha: Real,
    rate: Real,
) -> Results:
    """A Runge-Kutta stage's dm/dt, and from it and the earlier ones the next stage's m."""
    slope = rate * landau_lifshitz(stage, -g / w, alpha)
    return {"slope": slope, "stage": combination(start, np.array([*slopes, slope]), shares)}


@pointwise
def _explicit_part(Hv: Vector, Lv: Vector, m: Vector, w: Real, scale: Real) -> Results:
    out = tangent_part(scale * (Hv - Lv) / w, m)
    return {"out": out, "squared": Sum(w * dot(out, out))}


class Drive(Protocol):
    """The applied field and the torques, as they change with time."""

    breaks: list[float]  # where the user says that they jump
    is_steady: bool

    def apply(self, time: float) -> None: ...

    def sample(self, times: Sequence[float]) -> np.ndarray:
        """A row of telling values for each time, in A/m, without evaluating the magnet."""


@dataclass
class Clock:
    """All that an integrator carries from one call to the next, and a checkpoint keeps."""

    time: float = 0.0
    step: float = 0.0  # the next one to try
    thermal_step: float = 0.0
    kicks: int = 0  # of the thermal noise
    steps: dict[str, int] = field(default_factory=dict)  # by scheme

    def count(self, scheme: str, steps: int = 1) -> None:
        self.steps[scheme] = self.steps.get(scheme, 0) + steps


@dataclass(frozen=True)
class Course:
    """One stretch of dynamics."""

    clock: Clock
    until: float
    drive: Drive
    watch: Watch  # while it is called, m is that of the clock's time
    temperature: float = 0.0
    key: tuple[int, int] = (0, 0)  # of the noise: the seed and the stage


class Integrator(Method, ABC):
    @abstractmethod
    def samples(self, m: Array, course: Course, times: Iterable[float]) -> Iterator[None]:
        """Pauses with m at each of the times, which ascend and end at `course.until`."""

    def constants(self) -> dict[str, Array | float]:
        return {"w": self.w, "alpha": self.magnet.alpha.value, "rate": self.magnet.rate.value}

    def stiffness(self, at: Evaluation) -> float:
        """The largest curvature of all but exchange, by power iteration."""
        magnet = self.magnet
        L = self.magnet.diffusion.operators[3]
        growth = 1.0
        with magnet.work.borrow(3, 3, 3) as (v, other, Hv):
            magnet.random_load(at.m, v)
            for _ in range(8):
                magnet.curvature(at, v, Hv)
                squared = self.run(
                    _explicit_part, Hv=Hv, Lv=L @ v, m=at.m, w=self.w, scale=1 / growth, out=other
                )
                growth = math.sqrt(squared.read()[0]) or 1.0
                v, other = other, v
        if not math.isfinite(growth):
            raise RunError("a term's second derivative is NaN, so no stable time step is known")
        # The demagnetising field reaches 1 on any mesh, and the iteration approaches from below.
        return max(1.0, 1.1 * growth)
