"""The figures of a curve, read from its equilibria."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cupymag_fx.studies.hysteresis.path import FieldPath, Sweep
from cupymag_fx.studies.hysteresis.points import Bulk, Point, Stretch
from cupymag_fx.studies.hysteresis.probing import hides_loss

_STEEPEST = 3.0  # times its neighbours' slopes, for a stretch that counts as smooth
_CLOSED = 0.02  # the gap in m that a cycle may leave, as a share of its height
_MIRRORED = 0.1  # in m
_WORST_AREA = 0.05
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


class Reversal(NamedTuple):
    """Where the mean m passes zero, and on which sweep of the path's line."""

    sweep: int
    field: Estimate


class Figures:
    """Each raises `Undefined` if there is no such figure."""

    def __init__(
        self, path: FieldPath, points: Sequence[Point], has_turned_early: bool, noise: float = 0.0
    ) -> None:
        """`has_turned_early` is for a loop that `stop_below` sent back. Fields that differ by no
        more than `noise` count as equal."""
        self._path = path
        self._has_turned_early = has_turned_early
        self._noise = noise
        self._branches = [Branch(sweep, path, points) for sweep in path.line]
        self._index = path.line.index(path.main)

    @property
    def _main(self) -> list[Branch]:
        """The longest sweep, with those that it continues or that continue it across recoils."""
        if self._path.rotates:
            raise Undefined("the field turns around zero, and sweeps along no one axis")
        branches = [self._branches[index] for index in self._path.main_major]
        if len(branches[0].points) < 2:
            raise Undefined("the run has not come to its longest sweep")
        return [branch for branch in branches if len(branch.points) > 1]

    def _reversal(self, sweeps: Sequence[int]) -> Reversal | None:
        """Return the first on any of these sweeps."""
        found = ((index, self._branches[index].reversal()) for index in sweeps)
        return next((Reversal(index, field) for index, field in found if field), None)

    def _starts_magnetised(self, major: list[int]) -> bool:
        """Say whether m opposes a sweep at its start, as it does not when it is demagnetised."""
        branch = self._branches[major[0]]
        largest = max(np.abs(own.m).max(initial=0) for own in self._branches)
        return bool(len(branch.m) and -branch.sense * branch.m[0] > largest / 2)

    def _switch(self) -> Reversal:
        """Return the longest sweep's reversal, or else the first on the same line of fields."""
        _ = self._main
        majors = [self._path.main_major, *filter(self._starts_magnetised, self._path.majors)]
        if found := next(filter(None, map(self._reversal, majors)), None):
            return found
        raise Undefined("the magnet did not reverse between start and stop")

    def _ways_back(self, sweep: int) -> list[list[int]]:
        """Return the sweeps that may close a loop with the major one that holds a sweep."""
        majors = self._path.majors
        place = next((k for k, major in enumerate(majors) if sweep in major), len(majors))
        found = majors[place + 1 : place + 2]
        found += filter(self._starts_magnetised, majors[max(0, place - 1) : place])
        # A recoil makes a minor loop, unless the magnet had already reversed as far as it would.
        for major in majors[place : place + 1]:
            ends = [self._branches[k].m[-1] for k in major if len(self._branches[k].m)]
            found += [[k + 1] for k, m in zip(major[:-1], ends) if abs(m - ends[-1]) < _MIRRORED]
        return found

    def _half_width(self, out: Reversal, back: Reversal) -> Estimate:
        """Return half the distance between the two, which is negative in an inverted loop."""
        down, up = sorted((out, back), key=lambda own: self._branches[own.sweep].sense)
        return down.field.half_gap_to(up.field)

    def _is_inverted(self, out: Reversal, back: Reversal) -> bool:
        return self._half_width(out, back).high < -self._noise

    def _is_closed(self, out: Reversal, back: Reversal) -> bool:
        """Say whether m passes zero at one field both ways, and that field is not zero."""
        fields = out.field.low, out.field.high, back.field.low, back.field.high
        is_open = self._half_width(out, back).low > 0 or self._is_inverted(out, back)
        return not is_open and not min(fields) <= 0 <= max(fields)

    def _require_whole_loop(self, out: Reversal, back: Reversal) -> None:
        """A loop that turns at `stop_below` counts if it had by then mirrored its way out."""
        main = self._branches[out.sweep]
        if self._is_closed(out, back):
            raise Undefined("the loop never opened: it turned at stop_below, before its jump")
        if abs(main.m_at(out.field.value + back.field.value - main.H[-1]) + main.m[-1]) > _MIRRORED:
            raise Undefined("the loop turned at stop_below, before the magnet was reversed")

    def _both_switches(self) -> tuple[Reversal, Reversal]:
        out = self._switch()
        back = next(filter(None, map(self._reversal, self._ways_back(out.sweep))), None)
        if back is None:
            raise Undefined("the magnet does not reverse both ways on one line of fields")
        if self._has_turned_early:
            self._require_whole_loop(out, back)
        return out, back

    def coercivity(self) -> Estimate:
        """The size of the field at which m passes zero; for a loop, half its signed width."""
        try:
            out, back = self._both_switches()
        except Undefined:
            return self._switch().field.size()
        width = self._half_width(out, back)
        return width if self._is_inverted(out, back) else width.size()

    def switches(self) -> dict[int, float]:
        """Return the one or two sweeps that the coercivity is made of, by their offsets from the
        longest. Each has the coercivity's derivative by the way that its switch moves on."""
        try:
            return {own.sweep - self._index: 0.5 for own in self._both_switches()}
        except Undefined:
            sweep, field = self._switch()
            return {
                sweep - self._index: math.copysign(1, self._branches[sweep].sense * field.value)
            }

    def _caution_of_one_way(self) -> str | None:
        try:
            sweep, field = self._switch()
        except Undefined:
            return None
        sense = self._branches[sweep].sense
        if max(sense * field.low, sense * field.high) >= -self._noise:
            return None
        return (
            f"m passes zero at {abs(field.value):.4g} A/m, before the field opposes it, so the "
            "loop is shifted or inverted. The coercivity is that field's size: run the whole loop"
        )

    def caution(self) -> str | None:
        """What would mislead a reader of the coercivity."""
        try:
            out, back = self._both_switches()
        except Undefined as reason:
            if "stop_below" in str(reason):
                return f"{reason}. The coercivity is that of the way out alone"
            return self._caution_of_one_way()
        if self._is_inverted(out, back):
            return (
                "the loop is inverted: on its way back m passes zero before the field at which it "
                "did on its way out, so the coercivity is negative"
            )
        if self._is_closed(out, back):
            return f"the loop never opened: m passes zero at {out.field.value:.4g} A/m both ways"
        return None

    def shift(self) -> list[float]:
        out, back = self._both_switches()
        start = self._path.main.start
        axis = self._path.axis
        centre = start + ((out.field.value + back.field.value) / 2 - start @ axis) * axis
        return (np.where(np.abs(centre) < self._path.rounding, 0.0, centre)).tolist()

    def remanence(self) -> float:
        """The mean m in zero field, along the field that came before."""
        main = self._main
        for branch in main:
            if (found := branch.remanence()) is not None:
                if not main[0].starts_at_zero:
                    return found
                break
        # From zero field, the longest sweep may start a first magnetisation curve instead.
        others = (self._branches[major[0]] for major in self._path.majors)
        left = [own.remanence() for own in others if len(own.H) > 1 and not own.starts_at_zero]
        left += [found] if found is not None and found >= 0 else []
        if (largest := max((m for m in left if m is not None), default=None)) is not None:
            return largest
        if found is None:
            raise Undefined("the longest sweep does not pass zero field")
        raise Undefined("the field rises from zero along m, and does not come back")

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
        if self._has_turned_early and "stop_below" in (caution := self.caution() or ""):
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
        stretches = [stretch for branch in main for stretch in branch.stretches()]
        bounds = np.array([bulk.product_bounds(s, self._path.axis) for s in stretches])
        known, most = bounds.max(axis=0).tolist()
        start = main[0].H[0], main[0].m[0]
        end = main[-1].H[-1], main[-1].m[-1]
        first, last = (bulk.product([H] * 2, [m] * 2) for H, m in (start, end))
        if start[1] <= 0 or first >= known > 0 or bulk.inner(*start)[1] <= 0:
            raise Undefined("the longest sweep does not start before the largest product")
        if last >= known and bulk.inner(*end)[1] > 0:
            raise Undefined("the longest sweep ends before the largest product")
        return Estimate((known + most) / 2, known, most)
