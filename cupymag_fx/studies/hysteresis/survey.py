"""The equilibria between two rows while they are being found, and whether they fit those rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cupymag_fx.studies.hysteresis.points import Point, Stretch
from cupymag_fx.studies.hysteresis.walk import Walk

_LONG_STEP = 2.5  # widths of a bracket
_OVERSHOOT = 0.1  # of the mean m


@dataclass
class Survey:
    """The stretch before the last row, while it is being probed."""

    points: list[Point]  # from the row before, to that row
    reached: int  # which of them the follower has
    is_proved: bool  # both rows are, so the follower can go back to the first
    is_wary: bool = False  # it had to, and now proves each probe
    origin: int = 0  # the point from which the row was found
    lags_behind_row: bool = False  # the probes came to the row's field without its reversal
    walk_before: Walk | None = None  # the row, to go back to if that must be found again
    is_row_cut: bool = False  # from the table, until it has been found again

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Survey":
        """Rebuild one from a checkpoint."""
        points = [Point(**point) for point in data["points"]]
        walk = Walk.from_data(data["walk_before"]) if data.get("walk_before") else None
        return replace(cls(**data), points=points, walk_before=walk)

    @property
    def bracket(self) -> Stretch:
        """The stretch just ahead of the follower."""
        return Stretch(*self.points[self.reached : self.reached + 2])

    @property
    def ends_at_row(self) -> bool:
        """Whether the bracket's far end is the last row itself."""
        return self.reached + 2 == len(self.points)

    @property
    def far_end_took_long_step(self) -> bool:
        """Whether the bracket's far end was reached from much farther back than its near end.

        A long step can carry a magnet through a switch that a slow sweep comes to only later.
        """
        far = self.points[self.reached + 1]
        # A probe halves a bracket, so its step was as long as its gap to the next point.
        other = self.points[self.origin if self.ends_at_row else self.reached + 2]
        return abs(far.place - other.place) > _LONG_STEP * self.bracket.width

    def contradicts_row(self, axis: np.ndarray) -> bool:
        """Say whether the probes lie on another branch than the step that found the row."""
        first, *probes, last = self.points[self.origin :]
        way = np.subtract(last.field, first.field) / (last.place - first.place or 1)
        row_reverses = Stretch(first, last).reversed_parts(axis)

        def overtakes_row(probe: Point) -> bool:
            rest = Stretch(probe, last)
            has_reversed = bool(Stretch(first, probe).reversed_parts(axis) - row_reverses)
            return has_reversed or rest.change @ way < -_OVERSHOOT or rest.gains_energy

        return self.lags_behind_row or any(map(overtakes_row, probes))
