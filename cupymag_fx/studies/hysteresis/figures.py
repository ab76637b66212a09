"""The figures of a curve, read from its equilibria."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cupymag_fx.studies.hysteresis.branch import Branch, Estimate, MajorBranch, Undefined
from cupymag_fx.studies.hysteresis.path import FieldPath
from cupymag_fx.studies.hysteresis.points import Bulk, Point, Stretch
from cupymag_fx.studies.hysteresis.probing import hides_loss

_CLOSED = 0.02  # the gap in m that a cycle may leave, as a share of its height
_MIRRORED = 0.1  # in m
_WORST_AREA = 0.05
_DEMAGNETISED = 0.1  # of the largest mean m


class TurnedEarly(Undefined):
    """A loop that `stop_below` sent back is no whole one."""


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

    def _first_m(self, sweep: int) -> float:
        """Return the mean m against a sweep at its start, as a share of the largest on the line."""
        branch = self._branches[sweep]
        largest = max(np.abs(own.m).max(initial=1e-30) for own in self._branches)
        return float(-branch.sense * branch.m[0] / largest) if len(branch.m) else 0.0

    def _starts_magnetised(self, major: list[int]) -> bool:
        return self._first_m(major[0]) > 0.5

    def _switch(self) -> Reversal:
        """Return the longest sweep's reversal, or else the first on the same line of fields."""
        _ = self._main
        majors = [self._path.main_major, *filter(self._starts_magnetised, self._path.majors)]
        if found := next(filter(None, map(self._reversal, majors)), None):
            return found
        raise Undefined("the magnet did not reverse between start and stop")

    def _ways_back(self, sweep: int) -> list[list[int]]:
        """Return the sweeps that may close a loop with the given one, the likeliest first."""
        majors = self._path.majors
        (place,) = (k for k, major in enumerate(majors) if sweep in major)
        following = majors[place + 1 : place + 2]
        preceding = filter(self._starts_magnetised, majors[max(0, place - 1) : place])
        # A recoil makes a minor loop, unless the magnet had already reversed as far as it would.
        ends = {k: self._branches[k].m[-1] for k in majors[place] if len(self._branches[k].m)}
        *turns, last = ends
        recoils = [[k + 1] for k in turns if abs(ends[k] - ends[last]) < _MIRRORED]
        return [*following, *preceding, *recoils]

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
            raise TurnedEarly("the loop never opened: it turned at stop_below, before its jump")
        if abs(main.m_at(out.field.value + back.field.value - main.H[-1]) + main.m[-1]) > _MIRRORED:
            raise TurnedEarly("the loop turned at stop_below, before the magnet was reversed")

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

    @property
    def is_inverted_loop(self) -> bool:
        """Whether the path holds a loop, and its coercivity is negative."""
        try:
            return self._is_inverted(*self._both_switches())
        except Undefined:
            return False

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

    def jumps_before_switch(self, offset: int, H: float) -> bool:
        """Say whether m jumps between a field and the reversal of the sweep at an offset."""
        branch = self._branches[self._index + offset]
        leading_up = branch.stretches()[: branch.crossing(branch.m)]
        return any(
            stretch.is_jump and branch.sense * (end - H) > 0
            for stretch, end in zip(leading_up, branch.H[1:])
        )

    def _caution_of_one_way(self) -> str | None:
        try:
            sweep, field = self._switch()
        except Undefined:
            return None
        if self._branches[sweep].starts_at_zero and self._first_m(sweep) < _DEMAGNETISED:
            return (
                "the sweep starts in zero field with hardly any mean m. If that state is "
                "demagnetised, its coercivity and its energy product mean nothing"
            )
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
        except TurnedEarly as reason:
            return f"{reason}. The coercivity is that of the way out alone"
        except Undefined:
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
        own = next((m for m in map(Branch.remanence, main) if m is not None), None)
        if own is not None and not main[0].starts_at_zero:
            return own
        # A sweep from zero field may start in a remanent state, or a first magnetisation curve.
        candidates = [own] if own is not None and own >= 0 else []
        for branch in (self._branches[major[0]] for major in self._path.majors):
            comes_from_field = len(branch.H) > 1 and not branch.starts_at_zero
            if comes_from_field and (m := branch.remanence()) is not None:
                candidates.append(m)
        if candidates:
            return max(candidates)
        if own is None:
            raise Undefined("the longest sweep does not pass zero field")
        raise Undefined("the field rises from zero along m, and does not come back")

    def _closed_cycle(self) -> list[Stretch]:
        """Return the way out and back that ends as it began, and is nearest the longest sweep."""
        _ = self._main
        groups = self._path.majors
        if len(groups) == 1:  # then only a recoil can close a cycle
            groups = [[index] for index in range(len(self._branches))]
        main = next((k for k, group in enumerate(groups) if self._index in group), 0)
        majors = [MajorBranch([self._branches[index] for index in group]) for group in groups]
        # The longest sweep is tried as the way out, then as the way back, and then the others.
        for first in sorted(range(len(majors) - 1), key=lambda k: abs(k + 0.25 - main)):
            out, back = majors[first : first + 2]
            if not (out.branches and back.branches):
                continue
            turn = out.branches[-1].H[-1]
            end = min(out.branches[0].H[0], back.branches[-1].H[-1], key=lambda H: abs(H - turn))
            height = abs(out.m_at(end) - out.m_at(turn))
            gaps = abs(out.m_at(end) - back.m_at(end)), out.largest_gap(), back.largest_gap()
            if max(gaps) <= _CLOSED * height + 1e-4:
                low, high = sorted((turn, end))
                return out.stretches(low, high) + back.stretches(low, high)
        raise Undefined("the path holds no closed cycle on one line of fields")

    def loss(self) -> Estimate:
        """In one cycle, as the sum of the energy's drops at the jumps, in the points' unit."""
        stretches = self._closed_cycle()
        try:
            self._both_switches()
        except TurnedEarly:
            raise
        except Undefined:
            pass  # a minor loop has a loss too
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
