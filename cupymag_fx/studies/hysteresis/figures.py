"""The figures of a curve, read from its equilibria."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cupymag_fx.studies.hysteresis.path import FieldPath, Sweep
from cupymag_fx.studies.hysteresis.points import Bulk, Point, Stretch
from cupymag_fx.studies.hysteresis.probing import hides_loss

_STEEPEST = 3.0  # times its neighbours' slopes, for a stretch that counts as smooth
_CLOSED = 0.02  # the gap in m that a cycle may leave, as a share of its height
_MIRRORED = 0.1  # in m
_WORST_AREA = 0.05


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

    def stretches(self, low: float = -np.inf, high: float = np.inf) -> list[Stretch]:
        middles = (self.H[1:] + self.H[:-1]) / 2
        each = map(Stretch, self.points, self.points[1:])
        return [stretch for stretch, H in zip(each, middles) if low < H < high]


class Figures:
    """Each raises `Undefined` if there is no such figure."""

    def __init__(self, path: FieldPath, points: Sequence[Point], has_turned_early: bool) -> None:
        """`has_turned_early` is for a loop that `stop_below` sent back."""
        self._path = path
        self._has_turned_early = has_turned_early
        self._branches = [Branch(sweep, path, points) for sweep in path.line]
        self._index = path.line.index(path.main)

    @property
    def _main(self) -> Branch:
        if self._path.rotates:
            raise Undefined("the field turns around zero, and sweeps along no one axis")
        if len(self._branches[self._index].points) < 2:
            raise Undefined("the run has not come to its longest sweep")
        return self._branches[self._index]

    def _switch(self) -> Estimate:
        if (found := self._main.reversal()) is None:
            raise Undefined("the magnet did not reverse between start and stop")
        return found

    def _require_whole_loop(self, down: Estimate, up: Estimate) -> None:
        """A loop that turns at `stop_below` counts if it had by then mirrored its way out."""
        main = self._main
        if up.low <= down.high and not down.low <= 0 <= up.high:
            raise Undefined("the loop never opened: it turned at stop_below, before its jump")
        if abs(main.m_at(down.value + up.value - main.H[-1]) + main.m[-1]) > _MIRRORED:
            raise Undefined("the loop turned at stop_below, before the magnet was reversed")

    def _both_switches(self) -> tuple[Estimate, Estimate]:
        down = self._switch()
        others = self._branches[self._index + 1 : self._index + 2]
        # An earlier sweep counts unless it starts from a demagnetised state.
        if self._index and self._branches[self._index - 1].m[0] < self._main.m[-1] / 2:
            others.append(self._branches[self._index - 1])
        if (up := next(filter(None, (other.reversal() for other in others)), None)) is None:
            raise Undefined("the magnet does not reverse both ways on one line of fields")
        if self._has_turned_early:
            self._require_whole_loop(down, up)
        return down, up

    def coercivity(self) -> Estimate:
        """The field at which m passes zero; for a loop, half the distance between the two."""
        try:
            down, up = self._both_switches()
        except Undefined:
            return self._switch().size()
        return down.half_gap_to(up).size()

    def switches(self) -> list[Estimate]:
        """The one or two fields that the coercivity is made of, the main sweep's first."""
        try:
            return list(self._both_switches())
        except Undefined:
            return [self._switch()]

    def caution(self) -> str | None:
        """What would mislead a reader of the coercivity."""
        try:
            down, up = self._both_switches()
        except Undefined as reason:
            if "stop_below" in str(reason):
                return f"{reason}. The coercivity is that of the way out alone"
            return None
        if up.low <= down.high and not down.low <= 0 <= up.high:
            return f"the loop never opened: m passes zero at {down.value:.4g} A/m both ways"
        return None

    def shift(self) -> list[float]:
        down, up = self._both_switches()
        start = self._path.main.start
        axis = self._path.axis
        centre = start + ((down.value + up.value) / 2 - start @ axis) * axis
        return (np.where(np.abs(centre) < self._path.rounding, 0.0, centre)).tolist()

    def remanence(self) -> float:
        main = self._main
        if len(at_zero := np.flatnonzero(np.abs(main.H) <= 1e-11 * np.abs(main.H).max())):
            return float(main.m[at_zero[0]])
        if (index := main.crossing(main.H)) is None:
            raise Undefined("the longest sweep does not pass zero field")
        if not main.is_smooth_after(index):
            raise Undefined("zero field lies within a jump, and no equilibrium was found there")
        return main.m_at(0.0)

    def _closed_cycle(self) -> list[Stretch]:
        """The first way out and back that ends as it began, those of the main sweep first."""
        _ = self._main
        pairs = list(itertools.pairwise(self._branches))
        order = sorted(range(len(pairs)), key=lambda k: abs(k + 0.25 - self._index))
        for out, back in (pairs[k] for k in order):
            if min(len(out.H), len(back.H)) < 2:
                continue
            turn = out.H[-1]
            end = min(out.H[0], back.H[-1], key=lambda H: abs(H - turn))
            height = abs(out.m_at(end) - out.m[-1])
            if abs(out.m_at(end) - back.m_at(end)) <= _CLOSED * height + 1e-4:
                low, high = sorted((turn, end))
                return out.stretches(low, high) + back.stretches(low, high)
        raise Undefined("the path holds no closed cycle on one line of fields")

    def loss(self) -> Estimate:
        """In one cycle, as the sum of the energy's drops at the jumps, in the points' unit."""
        stretches = self._closed_cycle()
        if caution := self._has_turned_early and self.caution():
            raise Undefined(caution.partition(". ")[0])
        value = sum(stretch.excess for stretch in stretches if stretch.is_jump)
        doubt = sum(stretch.doubt for stretch in stretches if stretch.is_jump)
        unsure = [s for s in stretches if hides_loss(s) and not s.is_jump]
        hidden = sum(max(0.0, stretch.excess + stretch.doubt) for stretch in unsure)
        if doubt > _WORST_AREA * value or hidden > _WORST_AREA * value + 1e-3 * self._path.length:
            raise Undefined("the jumps were not bracketed narrowly enough")
        return Estimate(value, value - doubt, value + doubt + hidden)

    def product(self, bulk: Bulk) -> Estimate:
        """(BH)max in J/m³."""
        main = self._main
        bounds = np.array([bulk.product_bounds(s, self._path.axis) for s in main.stretches()])
        known, most = bounds.max(axis=0).tolist()
        first, last = (bulk.product([main.H[k]] * 2, [main.m[k]] * 2) for k in (0, -1))
        if main.m[0] <= 0 or first >= known > 0 or bulk.inner(main.H[0], main.m[0])[1] <= 0:
            raise Undefined("the longest sweep does not start before the largest product")
        if last >= known and bulk.inner(main.H[-1], main.m[-1])[1] > 0:
            raise Undefined("the longest sweep ends before the largest product")
        return Estimate((known + most) / 2, known, most)
