"""The equilibria of one sweep, and what can be read from them alone."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cupymag_fx.studies.hysteresis.path import FieldPath, Sweep
from cupymag_fx.studies.hysteresis.points import Point, Stretch

_STEEPEST = 3.0  # times its neighbours' slopes, for a stretch that counts as smooth
_ZERO = 1e-11  # of a sweep's largest field


class Undefined(Exception):
    """Why the path, or what was found on it, gives no such figure."""


@dataclass(frozen=True)
class Estimate:
    value: float
    low: float
    high: float

    def size(self) -> "Estimate":
        low, high = sorted((abs(self.low), abs(self.high)))
        return Estimate(abs(self.value), 0.0 if self.low < 0 < self.high else low, high)

    def half_gap_to(self, other: "Estimate") -> "Estimate":
        gaps = other.value - self.value, other.low - self.high, other.high - self.low
        return Estimate(*(gap / 2 for gap in gaps))


class Branch:
    """The equilibria of one sweep, with H and m along the path's axis."""

    def __init__(self, sweep: Sweep, path: FieldPath, points: Sequence[Point]) -> None:
        slack = 1e-9 * path.length
        self.points = [p for p in points if sweep.first - slack <= p.place <= sweep.last + slack]
        self.H = np.reshape([point.field for point in self.points], (-1, 3)) @ path.axis
        self.m = np.reshape([point.m for point in self.points], (-1, 3)) @ path.axis
        self.sense = float(np.sign(sweep.direction @ path.axis))

    def crossing(self, values: np.ndarray) -> int | None:
        """The point before the values first follow the field through zero."""
        x = -self.sense * values
        falls = np.flatnonzero(((x[:-1] > 0) & (x[1:] <= 0)) | ((x[:-1] == 0) & (x[1:] < 0)))
        return int(falls[0]) if len(falls) else None

    def is_smooth_after(self, index: int) -> bool:
        with np.errstate(all="ignore"):
            slopes = np.abs(np.diff(self.m) / np.diff(self.H))
        around = [slopes[k] for k in (index - 1, index + 1) if 0 <= k < len(slopes)]
        return bool(around and slopes[index] <= _STEEPEST * min(around) + 1e-6 / np.ptp(self.H))

    def reversal(self) -> Estimate | None:
        if (index := self.crossing(self.m)) is None:
            return None
        first, second = self.H[index : index + 2].tolist()
        before, after = self.m[index : index + 2].tolist()
        share = before / (before - after) if self.is_smooth_after(index) else 0.5
        return Estimate(first + share * (second - first), *sorted((first, second)))

    def m_at(self, H: float) -> float:
        return float(np.interp(self.sense * H, self.sense * self.H, self.m))

    @property
    def starts_at_zero(self) -> bool:
        """Whether there is no field at its first point."""
        return bool(abs(self.H[0]) <= _ZERO * np.abs(self.H).max())

    def remanence(self) -> float | None:
        """Return the mean m against the sweep in zero field, or None if it has no such field."""
        if len(at_zero := np.flatnonzero(np.abs(self.H) <= _ZERO * np.abs(self.H).max())):
            return -self.sense * float(self.m[at_zero[0]])
        if (index := self.crossing(self.H)) is None:
            return None
        if not self.is_smooth_after(index):
            raise Undefined("zero field lies within a jump, and no equilibrium was found there")
        return -self.sense * self.m_at(0.0)

    def stretches(self, low: float = -np.inf, high: float = np.inf) -> list[Stretch]:
        middles = (self.H[1:] + self.H[:-1]) / 2
        each = map(Stretch, self.points, self.points[1:])
        return [stretch for stretch, H in zip(each, middles) if low < H < high]


class MajorBranch:
    """The branches of one major sweep, each from the field at which the one before it turned."""

    def __init__(self, branches: Sequence[Branch]) -> None:
        self.branches = [branch for branch in branches if len(branch.points) > 1]

    def m_at(self, H: float) -> float:
        """Return the mean m when the field first comes to H."""
        reaching = (own for own in self.branches if own.sense * (own.H[-1] - H) >= 0)
        return next(reaching, self.branches[-1]).m_at(H)

    def largest_gap(self) -> float:
        """Return how far m is from where it was, at most, when a recoil has been retraced."""
        pairs = itertools.pairwise(self.branches)
        return max((abs(later.m_at(own.H[-1]) - own.m[-1]) for own, later in pairs), default=0.0)

    def stretches(self, low: float, high: float) -> list[Stretch]:
        """Return those between two fields, without what the recoils retrace."""
        found = []
        for branch in self.branches:
            found += branch.stretches(low, high)
            if branch.sense > 0:
                low = max(low, branch.H[-1])
            else:
                high = min(high, branch.H[-1])
        return found
