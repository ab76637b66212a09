"""Which place on the path gets the next row."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from cupymag_fx.studies.hysteresis.path import FieldPath
from cupymag_fx.studies.hysteresis.points import Point, Stretch
from cupymag_fx.studies.hysteresis.probing import Tally

LARGEST_LEAP = 0.1  # of the mean m, in a stride of several steps


@dataclass(frozen=True)
class Walk:
    """How far the rows have come. To go back to a row is to take up its `Walk` again."""

    rows: int = 0
    last: Point | None = None
    curvature: float | None = None  # of the last row, in A/m
    stride: int = 1  # the steps to the next row
    switched_at: float | None = None  # the nearest place known to switch, while rows bisect
    turn: float | None = None  # where a loop went back
    tally: Tally = field(default_factory=Tally)

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Walk":
        last = data["last"] and Point(**data["last"])
        return replace(cls(**data), last=last, tally=Tally(**data["tally"]))

    def next_place(self, path: FieldPath, refine: float | None) -> float:
        if self.last is None:
            return 0.0
        if self.switched_at is None:
            return path.after(self.last.place, self.stride)
        if self.switched_at - self.last.place > (refine or math.inf):
            return (self.last.place + self.switched_at) / 2
        return self.switched_at

    def shortened(self, place: float, refine: float | None, has_switched: bool) -> "Walk | None":
        """After a leap to `place`: a single step, or half the way, or None if the leap stands."""
        if self.stride > 1:
            return replace(self, stride=1)
        if self.last and has_switched and place - self.last.place > (refine or math.inf):
            return replace(self, switched_at=place)
        return None

    def longest_stride(self, stretch: Stretch, change: float, curvature: float) -> float:
        """A third of the way to the end of the branch, near which curvature² falls linearly."""
        if self.curvature is None:
            return 0.0
        last = stretch.width
        allowed = min(2 * last, curvature, last * LARGEST_LEAP / 2 / (abs(change) + 1e-9))
        fall = self.curvature**2 - curvature**2
        return min(allowed, last * curvature**2 / fall / 3) if fall > 0 else allowed
