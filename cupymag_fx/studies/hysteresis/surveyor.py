"""Find the equilibria between two rows that the figures need, by a slower sweep over the gap."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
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

    def _note(
        self,
        place: float,
        result: Equilibrium,
        ahead: list[Point],
        is_passed: Callable[[Point], bool],
        watch: Watch,
    ) -> bool:
        """Put a state before the points `ahead`, and advance to it if it `is_passed`.

        Return False if it is no equilibrium.
        """
        survey = self.survey
        follower = self.follower
        if self._is_checked and not result.failure and is_passed(self.curve.point(place, result)):
            is_due = survey.is_wary or follower.proves_all or follower.has_leapt()
            if is_due and follower.owes_proof:  # the state is found again after that proof
                self._is_sound(watch)
                return True
            if is_due:
                result = follower.examine(result, watch, True, covers_more=False)
        if result.failure:
            H = self._axis @ self.rule.path.field(place)
            log.warning("between rows, at %g A/m: %s", H, result.failure)
            return False
        watch(result.at)  # a search of no steps would never look for a signal
        point = self.curve.point(place, result)
        survey.points = [*survey.points[: survey.reached + 1], point, *ahead]
        if is_passed(point):
            self._pass(result)
        return True

    def _leaves_nothing_behind(self, ahead: list[Point], tally: Tally, point: Point) -> bool:
        """Say whether the follower may advance to a point, as no figure needs the way there."""
        near = self.survey.bracket.first
        if following := self.rule.first_probe([near, point, *ahead], tally):
            return following[0] > 0
        return not Stretch(near, point).reversed_parts(self._axis)

    def _divide_bracket(self, place: float, tally: Tally, watch: Watch) -> bool:
        """Find the state at a place within the bracket. Return False if that fails."""
        survey = self.survey
        bracket = survey.bracket
        ahead = survey.points[survey.reached + 1 :]
        field = self.rule.path.field(place)
        self.follower.aim(field)
        is_switch = place == bracket.middle and bracket.is_jump and bracket.reverses(self._axis)
        needs_sign_alone = is_switch and not (self.rule.counts_loss or bracket.first.materials)
        watching = self.curve.until_reversed(watch, bracket.first) if needs_sign_alone else watch
        try:
            result = self.curve.find(watching)
        except Reversed:
            far = bracket.last
            energy = far.energy + float(np.subtract(far.field, field) @ far.m)
            survey.points.insert(survey.reached + 1, Point(place, field, far.m, energy))
            return True
        is_passed = partial(self._leaves_nothing_behind, ahead, tally)
        return self._note(place, result, ahead, is_passed, watch)

    def _cross_bracket(self, tally: Tally, watch: Watch) -> bool:
        """Find the bracket's far end again from its near one. Return False if that fails."""
        if not self._is_sound(watch):
            return True
        far, *ahead = self.survey.points[self.survey.reached + 1 :]
        must_go_on = self.must_redo_row

        def is_passed(point: Point) -> bool:
            return must_go_on or self._leaves_nothing_behind(ahead, tally, point)

        self.follower.aim(self.rule.path.field(far.place))
        return self._note(far.place, self.curve.find(watch), ahead, is_passed, watch)

    def probe(self, watch: Watch) -> bool:
        """Find one more equilibrium that the table does not get. False if none is due, or found."""
        survey = self.survey
        tally = self.rule.tally_of(survey.points[: survey.reached + 1], self.tally)
        wanted = self.rule.first_probe(survey.points[survey.reached :], tally)
        if wanted and wanted[0] == 0:
            return self._divide_bracket(wanted[1], tally, watch)
        if wanted or (self.must_redo_row and not survey.ends_at_row):
            return self._cross_bracket(tally, watch)
        bracket = survey.bracket
        loses = self.rule.counts_loss and bracket.is_jump
        if loses or bracket.reversed_parts(self._axis) or self.must_redo_row:
            return not self._is_sound(watch) or self._outlives_bracket(watch)
        return False
