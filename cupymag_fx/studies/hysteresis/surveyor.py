"""Find the equilibria between two rows that the figures need, by a slower sweep over the gap."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from cupymag_fx.messages import Logger
from cupymag_fx.solvers.equilibrium import Equilibrium
from cupymag_fx.solvers.follower import Follower
from cupymag_fx.solvers.landscape import Reversed, Watch
from cupymag_fx.studies.hysteresis.points import Point, Stretch
from cupymag_fx.studies.hysteresis.probing import ProbeRule, Tally
from cupymag_fx.studies.hysteresis.survey import Survey

log = Logger(__name__)


class Curve(Protocol):
    """What a survey needs of the study whose rows it lies between."""

    has_curvature: bool
    meets_torque: bool

    def find(self, watch: Watch) -> Equilibrium:
        """Relax in the field at which the follower aims."""

    def point(self, place: float, result: Equilibrium) -> Point:
        """Return the few numbers that stand for an equilibrium."""

    def until_reversed(self, watch: Watch, before: Point) -> Watch:
        """Return a watch that raises `Reversed` once m has clearly left the sign it had."""

    def leave(self, points: list[Point]) -> None:
        """Note that the follower is about to go from the first of these to the last."""


@dataclass(frozen=True)
class Surveyor:
    """`tally` is that of the curve before the survey's first point."""

    survey: Survey
    rule: ProbeRule
    tally: Tally
    follower: Follower
    curve: Curve

    @property
    def _axis(self) -> np.ndarray:
        return self.rule.path.axis

    @property
    def _is_checked(self) -> bool:
        return self.survey.is_proved and self.curve.has_curvature

    @property
    def must_redo_row(self) -> bool:
        """Whether the probes contradict the last row, and it can be found again from them."""
        can_redo = self.curve.meets_torque and self.survey.walk_before is not None
        is_sound = self.survey.is_proved or not self.curve.has_curvature
        return can_redo and is_sound and self.survey.contradicts_row(self._axis)

    def _is_sound(self, watch: Watch) -> bool:
        """Prove the near side of a switch. If that fails, the survey starts again."""
        survey = self.survey
        follower = self.follower
        if not (survey.is_proved and follower.owes_proof) or follower.prove_last(watch):
            return True
        follower.retreat()
        proved = follower.last_field
        survey.reached = [list(point.field) for point in survey.points].index(list(proved))
        survey.points = [*survey.points[: survey.reached + 1], survey.points[-1]]
        survey.is_wary = True
        return False

    def _pass(self, result: Equilibrium) -> None:
        """Advance the follower to the next of the survey's points, whose state is in m."""
        survey = self.survey
        self.curve.leave(survey.points[survey.reached : survey.reached + 2])
        self.follower.advance(result)
        survey.reached += 1

    def _outlives_bracket(self, watch: Watch) -> bool:
        """Check a reversal that a long step found, from the near end of its bracket.

        If the branch goes on beyond the bracket after all, so does the survey, unless that ends
        at the row. It then notes that it lags behind the row.
        """
        survey = self.survey
        curve = self.curve
        bracket = survey.bracket
        near = bracket.first
        parts = bracket.reversed_parts(self._axis)
        if not (parts and bracket.is_jump and survey.far_end_took_long_step):
            return False
        # At the far end itself the branch may be just ending, as far as the torque can tell.
        place = near.place + 1.5 * bracket.width
        field = (near.field + 1.5 * bracket.field_step).tolist()

        def stays(found: Equilibrium) -> bool:
            reversed_parts = Stretch(near, curve.point(place, found)).reversed_parts(self._axis)
            return not found.failure and not parts <= reversed_parts

        self.follower.aim(field)
        try:
            result = curve.find(watch if near.materials else curve.until_reversed(watch, near))
        except Reversed:
            return False
        if self._is_checked and stays(result):
            result = self.follower.examine(result, watch, True, covers_more=False)
        if not stays(result):
            return False
        if survey.ends_at_row:
            survey.lags_behind_row = True
            return False
        survey.points[survey.reached + 1] = replace(curve.point(place, result), field=field)
        self._pass(result)
        return True

    def _find_point(self, place: float, is_new: bool, tally: Tally, watch: Watch) -> bool:
        """Relax at a place, which is that of the next point unless it `is_new`. False if failed."""
        survey = self.survey
        follower = self.follower
        curve = self.curve
        behind = survey.points[: survey.reached + 1]
        ahead = survey.points[survey.reached + 1 + (not is_new) :]
        must_pass = not is_new and self.must_redo_row

        def is_passed(point: Point) -> bool:
            if following := self.rule.first_probe([behind[-1], point, *ahead], tally):
                return must_pass or following[0] > 0
            return must_pass or not Stretch(behind[-1], point).reversed_parts(self._axis)

        field = self.rule.path.field(place)
        follower.aim(field)
        stretch = Stretch(behind[-1], ahead[0])
        is_for_sign = is_new and place == stretch.middle and not self.rule.counts_loss
        is_for_sign = is_for_sign and stretch.is_jump and stretch.reverses(self._axis)
        is_for_sign = is_for_sign and not stretch.first.materials
        try:
            result = curve.find(curve.until_reversed(watch, behind[-1]) if is_for_sign else watch)
        except Reversed:
            energy = ahead[0].energy + float(np.subtract(ahead[0].field, field) @ ahead[0].m)
            survey.points = [*behind, Point(place, field, ahead[0].m, energy), *ahead]
            return True
        if self._is_checked and not result.failure and is_passed(curve.point(place, result)):
            is_due = survey.is_wary or follower.proves_all or follower.has_leapt()
            if is_due and follower.owes_proof:
                self._is_sound(watch)
                return True
            if is_due:
                result = follower.examine(result, watch, True, covers_more=False)
        if result.failure:
            log.warning("between rows, at %g A/m: %s", self._axis @ field, result.failure)
            return False
        watch(result.at)  # a search of no steps would never look for a signal
        point = curve.point(place, result)
        survey.points = [*behind, point, *ahead]
        if is_passed(point):
            self._pass(result)
        return True

    def probe(self, watch: Watch) -> bool:
        """Find one more equilibrium that the table does not get. False if none is due, or found."""
        survey = self.survey
        tally = self.rule.tally_of(survey.points[: survey.reached + 1], self.tally)
        wanted = self.rule.first_probe(survey.points[survey.reached :], tally)
        if wanted and wanted[0] == 0:
            return self._find_point(wanted[1], True, tally, watch)
        bracket = survey.bracket
        if wanted or (self.must_redo_row and not survey.ends_at_row):
            # The follower must first pass what is already narrow enough.
            if not self._is_sound(watch):
                return True
            return self._find_point(bracket.last.place, False, tally, watch)
        loses = self.rule.counts_loss and bracket.is_jump
        if loses or bracket.reversed_parts(self._axis) or self.must_redo_row:
            return not self._is_sound(watch) or self._outlives_bracket(watch)
        return False
