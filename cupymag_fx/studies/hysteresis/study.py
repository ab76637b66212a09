"""A chain of equilibria along a path of applied fields."""

import copy
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cupymag_fx.config import studies
from cupymag_fx.errors import InputError, RunError
from cupymag_fx.forms import MU0
from cupymag_fx.kernels import Array
from cupymag_fx.messages import Logger
from cupymag_fx.output.table import Row
from cupymag_fx.physics import Measurement
from cupymag_fx.solvers.equilibrium import Equilibrium
from cupymag_fx.solvers.follower import Follower
from cupymag_fx.solvers.landscape import Reversed, Watch, until_reversed
from cupymag_fx.studies.engine import Engine
from cupymag_fx.studies.hysteresis import stored
from cupymag_fx.studies.hysteresis.figures import Branch, Estimate, Figures, Undefined
from cupymag_fx.studies.hysteresis.path import FieldPath
from cupymag_fx.studies.hysteresis.points import Bulk, Point, Stretch
from cupymag_fx.studies.hysteresis.probing import ProbeRule
from cupymag_fx.studies.hysteresis.switches import Switches
from cupymag_fx.studies.hysteresis.walk import LARGEST_LEAP, Walk
from cupymag_fx.studies.study import Findings, Revision, Study

log = Logger(__name__)

_CLEARLY_REVERSED = 0.3  # of the mean m


@dataclass
class _Survey:
    """The stretch before the last row, while it is being probed."""

    points: list[Point]  # from the row before, to that row
    reached: int  # which of them the follower has
    is_proved: bool  # both rows are, so the follower can go back to the first
    is_wary: bool = False  # it had to, and now proves each probe


class Hysteresis(Study):
    def __init__(self, engine: Engine, spec: studies.Hysteresis) -> None:
        super().__init__(engine, spec)
        self.spec = spec
        self._solver = engine.case.config.solver
        self._follower = Follower(self.model, self._solver, engine.equilibrator, engine.m)
        self._walk = Walk()
        self._proved_walk = Walk()  # as it was after the last proved row
        self._wary_until = -1.0  # the place up to which rows are redone, each with a proof
        self._survey: _Survey | None = None
        self._probes: list[Point] = []
        self._switches = Switches(self.model.backend, engine.m.shape)
        self._is_asked_why = bool(spec.sensitivities or spec.thermal)
        self.progress |= {"has_all_rows": False, "causes": {}}
        self._path = self._path_for(self._walk)
        self.axis = self._path.axis
        self._bulk = self._bulk_along_axis()

    def _path_for(self, walk: Walk) -> FieldPath:
        turn = walk.turn or (self.spec.legs[0] if self.spec.loop else None)
        return FieldPath(self.spec.corners, self.spec.step, turn)

    def _bulk_along_axis(self) -> Bulk | None:
        if self.meets_torque and self.model.has_energy:
            with suppress(InputError, RunError):  # a term may be NaN in that state
                return Bulk(*self.engine.saturated(self.axis))
        return None

    @property
    def _rule(self) -> ProbeRule:
        return ProbeRule(
            self._path,
            self._solver.torque,
            self.spec.refine,
            self._bulk,
            self.model.has_energy,
            self.engine.case.config.may_be_biased,
            self.meets_torque,
        )

    @property
    def states(self) -> dict[str, Array]:
        return self._follower.states | self._switches.states

    def saved_progress(self) -> dict[str, Any]:
        return self.progress | {
            "walk": asdict(self._walk),
            "proved_walk": asdict(self._proved_walk),
            "wary_until": self._wary_until,
            "survey": self._survey and asdict(self._survey),
            "probes": list(map(asdict, self._probes)),
            "follower": self._follower.saved(),
            "switches": self._switches.fields,
        }

    def resume(self, progress: dict[str, Any], rows: list[Row]) -> dict[str, str]:
        renamed: dict[str, str] = {}
        if "walk" not in progress:
            points = self._points(rows)
            self._path = self._path_for(Walk(turn=stored.turn(progress, points, self._path)))
            progress, renamed = stored.migrated(progress, points, self._rule)
        self.progress |= {key: progress[key] for key in self.progress if key in progress}
        self._take_up(Walk.from_data(progress["walk"]))
        self._proved_walk = Walk.from_data(progress["proved_walk"])
        self._wary_until = progress["wary_until"]
        if survey := progress["survey"]:
            self._survey = _Survey(**survey | {"points": [Point(**p) for p in survey["points"]]})
        self._probes = [Point(**probe) for probe in progress["probes"]]
        self._follower.resume(progress["follower"])
        self._switches.fields = progress.get("switches", {})
        if rows and "proved" not in rows[0]:  # such a table promises a proof in every row
            self._follower.proves_all = True
        return renamed

    def _take_up(self, walk: Walk) -> None:
        if walk.turn != self._walk.turn:
            self._path = self._path_for(walk)
        self._walk = walk

    @property
    def has_all_rows(self) -> bool:
        return bool(self.progress["has_all_rows"])

    def find(self, watch: Watch) -> Equilibrium:
        return self._follower.correct(watch)

    def has_reversed(self, state: Measurement) -> bool:
        return self.spec.stop_below is not None and state.mean_m @ self.axis < self.spec.stop_below

    def _point(self, place: float, result: Equilibrium) -> Point:
        state = result.at.state
        energy = state.total * self.model.Ms / self.model.volume
        return Point(place, self._path.field(place), state.mean_m.tolist(), energy)

    def _until_reversed(self, watch: Watch, before: Point) -> Watch:
        """Ends a descent of which only the sign is wanted. Precession could swing back."""
        if self._solver.method == "gspm" or self._follower.proves_all:
            return watch
        way = self.axis * (-1 if self.axis @ before.m > 0 else 1)
        return until_reversed(watch, lambda: self.steps, way, _CLEARLY_REVERSED)

    def _shortened(self, point: Point) -> Walk | None:
        if (last := self._walk.last) is None:
            return None
        stretch = Stretch(last, point)
        has_switched = stretch.reverses(self.axis)
        if not has_switched and abs(stretch.change @ self.axis) <= LARGEST_LEAP:
            return None
        return self._walk.shortened(point.place, self.spec.refine, has_switched)

    def _is_end(self, place: float, state: Measurement) -> bool:
        """Of the way out, or of the way back."""
        if self._walk.turn is not None:
            return place >= self._path.length
        return place >= (self._path.turn or self._path.length) or self.has_reversed(state)

    def _is_switch(self, point: Point) -> bool:
        if (last := self._walk.last) is None:
            return False
        stretch = Stretch(last, point)
        return stretch.is_jump or stretch.reverses(self.axis) or self._follower.has_leapt()

    def _next_row(self, watch: Watch) -> Generator[Equilibrium | Revision, None, bool]:
        """One attempt at it, which may end in a shorter one, or in going back. False if failed."""
        walk = self._walk
        follower = self._follower
        place = walk.next_place(self._path, self.spec.refine)
        follower.aim(self._path.field(place))
        if_reversed = walk.shortened(place, self.spec.refine, True)
        try:
            result = self.find(
                self._until_reversed(watch, walk.last) if if_reversed and walk.last else watch
            )
        except Reversed:
            assert if_reversed
            self._walk = if_reversed
            return True
        if self.has_curvature and not result.failure:
            if shorter := self._shortened(self._point(place, result)):
                self._walk = shorter
                return True
            is_switch = self._is_switch(self._point(place, result))
            is_due = is_switch or place <= self._wary_until or self._is_end(place, result.at.state)
            if not (is_switch and follower.owes_proof):
                result = follower.examine(result, watch, is_due)
        if follower.owes_proof and (result.failure or result.curvature is None):
            yield self._settle_debt(place, watch)
        elif result.failure:
            yield result
            return False
        elif shorter := self._shortened(point := self._point(place, result)):
            self._walk = shorter
        else:
            self._accept(point, result)
            yield result
        return True

    def _settle_debt(self, place: float, watch: Watch) -> Revision:
        """Prove the last row, or else go back to the last one that was."""
        if self._follower.prove_last(watch):
            self._proved_walk = self._walk
        else:
            log.info("a row lay on a saddle, so those after row %d are redone", self._walk.rows - 1)
            self._wary_until = place
            self._take_up(self._proved_walk)
            self._follower.retreat()
            assert self._walk.last
            self._probes = [p for p in self._probes if p.place < self._walk.last.place]
        return Revision(self._walk.rows)

    def _stride(self, stretch: Stretch, curvature: float | None) -> int:
        if not self.spec.max_step or curvature is None:
            return 1
        allowed = self._walk.longest_stride(stretch, float(stretch.change @ self.axis), curvature)
        return max(1, int(min(allowed, self.spec.max_step) / self.spec.step + 1e-6))

    def _accept(self, point: Point, result: Equilibrium) -> None:
        before = self._walk
        curvature = None if result.curvature is None else result.curvature * self.model.Ms
        walk = replace(before, rows=before.rows + 1, last=point, curvature=curvature)
        if before.last:
            stretch = Stretch(before.last, point)
            if stretch.reverses(self.axis) or point.place == before.switched_at:
                walk = replace(walk, switched_at=None)
            if walk.switched_at is None:
                walk = replace(walk, stride=self._stride(stretch, curvature))
        if self._is_end(point.place, result.at.state):
            if self.spec.loop and before.turn is None and point.place > 0:
                walk = replace(walk, turn=point.place, switched_at=None)
            else:
                self.progress["has_all_rows"] = True
        self._take_up(walk)
        points = [before.last, point] if before.last else [point]
        if self._rule.first_probe(points, walk.tally):
            is_proved = result.is_proved and not self._follower.owes_proof
            self._survey = _Survey(points, 0, is_proved)
            self._follower.set_aside(result)
        else:
            self._leave(points)
            self._follower.advance(result)
            self._close(points)

    def _leave(self, points: list[Point]) -> None:
        """The follower is about to go from the first of these to the last."""
        if self._is_asked_why and points[1:]:
            self._switches.note(self._follower.last, points, self._path)

    def _close(self, points: list[Point]) -> None:
        """The stretch up to the last row is now known."""
        self._probes += points[1:-1]
        self._walk = replace(self._walk, tally=self._rule.tally_of(points, self._walk.tally))
        if not self._follower.owes_proof:
            self._proved_walk = self._walk
        self.progress["finished"] = self.has_all_rows and not self._is_asked_why

    def _is_sound(self, survey: _Survey, watch: Watch) -> bool:
        """Prove the near side of a switch. If that fails, the survey starts again."""
        follower = self._follower
        if not (survey.is_proved and follower.owes_proof) or follower.prove_last(watch):
            return True
        follower.retreat()
        proved = follower.last_field
        survey.reached = [list(point.field) for point in survey.points].index(list(proved))
        survey.points = [*survey.points[: survey.reached + 1], survey.points[-1]]
        survey.is_wary = True
        return False

    def _probe(self, survey: _Survey, watch: Watch) -> bool:
        """One more equilibrium that the table does not get. False if none is needed, or found."""
        rule = self._rule
        behind = survey.points[: survey.reached + 1]
        tally = rule.tally_of(behind, self._walk.tally)
        if (wanted := rule.first_probe(survey.points[survey.reached :], tally)) is None:
            stretch = Stretch(*survey.points[survey.reached : survey.reached + 2])
            is_switch = stretch.reverses(self.axis) or (rule.counts_loss and stretch.is_jump)
            return is_switch and not self._is_sound(survey, watch)
        index, place = wanted
        is_new = index == 0
        if not is_new:  # the follower must first pass what is already narrow enough
            place = survey.points[survey.reached + 1].place
        ahead = survey.points[survey.reached + 1 + (not is_new) :]

        def is_passed(point: Point) -> bool:
            following = rule.first_probe([behind[-1], point, *ahead], tally)
            if following is None:
                return not Stretch(behind[-1], point).reverses(self.axis)
            return following[0] > 0

        if not is_new and not self._is_sound(survey, watch):
            return True
        self._follower.aim(self._path.field(place))
        stretch = Stretch(behind[-1], ahead[0])
        is_for_sign = is_new and place == stretch.middle and not rule.counts_loss
        is_for_sign = is_for_sign and stretch.is_jump and stretch.reverses(self.axis)
        try:
            result = self.find(self._until_reversed(watch, behind[-1]) if is_for_sign else watch)
        except Reversed:
            field = self._path.field(place)
            energy = ahead[0].energy + float(np.subtract(ahead[0].field, field) @ ahead[0].m)
            survey.points = [*behind, Point(place, field, ahead[0].m, energy), *ahead]
            return True
        is_checked = survey.is_proved and self.has_curvature and not result.failure
        if is_checked and is_passed(self._point(place, result)):
            is_due = survey.is_wary or self._follower.proves_all or self._follower.has_leapt()
            if is_due and self._follower.owes_proof:
                self._is_sound(survey, watch)
                return True
            if is_due:
                result = self._follower.examine(result, watch, True, covers_more=False)
        if result.failure:
            H = self.axis @ self._path.field(place)
            log.warning("between rows, at %g A/m: %s", H, result.failure)
            return False
        watch(result.at)  # a search of no steps would never look for a signal
        point = self._point(place, result)
        survey.points = [*behind, point, *ahead]
        if is_passed(point):
            self._leave([behind[-1], point])
            self._follower.advance(result)
            survey.reached += 1
        return True

    def results(self, watch: Watch) -> Iterator[Equilibrium | Revision]:
        while self._survey or not self.has_all_rows:
            if self._survey is None:
                if not (yield from self._next_row(watch)):
                    return
            elif not self._probe(self._survey, watch):
                self._leave(self._survey.points[self._survey.reached :])
                self._follower.take_up()
                self._close(self._survey.points)
                self._survey = None

    @property
    def is_probing(self) -> bool:
        return self._survey is not None

    def _points(self, rows: list[Row]) -> list[Point]:
        per_joule = self.model.Ms / (self.model.volume * self.model.energy_unit)
        return stored.points_of(rows, per_joule)

    def _all_points(self, rows: list[Row]) -> list[Point]:
        probes = self._probes + (self._survey.points[1:-1] if self._survey else [])
        return sorted(self._points(rows) + probes, key=lambda point: point.place)

    def _figures(self, rows: list[Row]) -> Figures:
        has_turned_early = (self._walk.turn or np.inf) < self.spec.legs[0]
        return Figures(self._path, self._all_points(rows), has_turned_early)

    def conclude(self, rows: list[Row], path: Path, watch: Watch) -> None:
        if not self.progress["finished"]:
            from cupymag_fx.studies.hysteresis.causes import Causes

            causes = Causes(self.engine, self._figures(rows), self._switches, self.axis, path)
            self.progress |= {"causes": causes.of(self.spec, watch), "finished": True}

    def findings(self, rows: list[Row]) -> Findings:
        figures = self._figures(rows)

        def area() -> Estimate:
            if not self.model.has_energy:
                raise Undefined("torques have no energy")
            density = MU0 * self.readout.mean_Ms
            return Estimate(*(density * part for part in asdict(figures.loss()).values()))

        def product() -> Estimate:
            if self._bulk is None:
                raise Undefined("the rows are no minima of an energy")
            return figures.product(self._bulk)

        readers: dict[str, Callable[[], Any]] = {
            "coercivity": figures.coercivity,
            "remanence": figures.remanence,
            "loop_shift": figures.shift,
            "loop_area": area,
            "energy_product": product,
        }
        found: dict[str, Any] = copy.deepcopy({"undefined": {}} | self.progress["causes"])
        for name, read in readers.items():
            try:
                found[name] = read()
            except Undefined as reason:
                found["undefined"][name] = str(reason)
            if isinstance(estimate := found.get(name), Estimate):
                found |= {name: estimate.value, f"{name}_bounds": [estimate.low, estimate.high]}
        return Findings(**found, caution=figures.caution())

    def pictured_rows(self, rows: list[Row]) -> list[int]:
        points = self._points(rows)
        main = Branch(self._path.main, self._path, points)
        if not main.points:
            return [0]
        first = points.index(main.points[0])
        if (switch := main.crossing(main.m)) is None:
            return [0, first + len(main.points) - 1]
        return [0, first + switch, first + switch + 1]

    def plot(self, path: Path, rows: list[Row]) -> None:
        from cupymag_fx.output import plots

        points = self._all_points(rows)
        H = [self.axis @ point.field for point in points]
        m = [self.axis @ point.m for point in points]
        coercivity = self.findings(rows).coercivity
        title = "no coercivity" if coercivity is None else f"coercivity {coercivity:.4g} A/m"
        along = f"along ({', '.join(f'{x + 0.0:.3g}' for x in self.axis)})"
        plots.lines(path, {"": (H, m)}, f"H {along} (A/m)", f"mean m {along}", title)
