"""A chain of equilibria along a path of applied fields."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from cupymag_fx.config import studies
from cupymag_fx.errors import InputError, RunError
from cupymag_fx.forms import MU0
from cupymag_fx.kernels import Array
from cupymag_fx.messages import Logger
from cupymag_fx.output import table
from cupymag_fx.output.table import Row
from cupymag_fx.physics import Measurement
from cupymag_fx.solvers.equilibrium import Equilibrium
from cupymag_fx.solvers.follower import Follower
from cupymag_fx.solvers.landscape import Reversed, Watch, until_reversed
from cupymag_fx.studies.engine import Engine
from cupymag_fx.studies.hysteresis import stored, summary
from cupymag_fx.studies.hysteresis.branch import Branch
from cupymag_fx.studies.hysteresis.figures import Figures
from cupymag_fx.studies.hysteresis.path import FieldPath
from cupymag_fx.studies.hysteresis.points import Bulk, Point, Stretch
from cupymag_fx.studies.hysteresis.probing import ProbeRule
from cupymag_fx.studies.hysteresis.survey import Survey
from cupymag_fx.studies.hysteresis.surveyor import Surveyor
from cupymag_fx.studies.hysteresis.switches import Switches
from cupymag_fx.studies.hysteresis.walk import LARGEST_LEAP, Walk
from cupymag_fx.studies.study import Findings, Revision, Study

log = Logger(__name__)

_CLEARLY_REVERSED = 0.3  # of the mean m


class Hysteresis(Study):
    def __init__(self, engine: Engine, spec: studies.Hysteresis) -> None:
        super().__init__(engine, spec)
        self.spec = spec
        self._solver = engine.case.config.solver
        self._follower = Follower(self.model, self._solver, engine.equilibrator, engine.m)
        self._walk = Walk()
        self._proved_walk = Walk()  # as it was after the last proved row
        self._row_place = 0.0  # of the row that is being found
        self._wary_until = -1.0  # the place up to which rows are redone, each with a proof
        self._survey: Survey | None = None
        self._probes: list[Point] = []
        self._switches = Switches(self.model.backend, engine.m.shape)
        self._is_asked_why = bool(spec.sensitivities or spec.thermal)
        self.progress |= {"has_all_rows": False, "causes": {}, "disagreements": []}
        self._material_columns = table.material_columns(self.readout.material_means.names)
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
        if rows and "leg" not in rows[0]:  # a table of format 3 or earlier has no materials' means
            self._material_columns = {}
        if "walk" not in progress:
            points = self._points(rows)
            self._path = self._path_for(Walk(turn=stored.turn(progress, points, self._path)))
            progress, renamed = stored.migrated(progress, points, self._rule)
        self.progress |= {key: progress[key] for key in self.progress if key in progress}
        self._take_up(Walk.from_data(progress["walk"]))
        self._proved_walk = Walk.from_data(progress["proved_walk"])
        self._wary_until = progress["wary_until"]
        if survey := progress["survey"]:
            self._survey = Survey.from_data(survey)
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

    @property
    def columns(self) -> dict[str, float]:
        return {"leg": self._path.leg(self._row_place)}

    def find(self, watch: Watch) -> Equilibrium:
        return self._follower.correct(watch)

    def has_reversed(self, state: Measurement) -> bool:
        return self.spec.stop_below is not None and state.mean_m @ self.axis < self.spec.stop_below

    def point(self, place: float, result: Equilibrium) -> Point:
        """Return the few numbers that stand for an equilibrium at a place of the path."""
        state = result.at.state
        energy = state.total * self.model.Ms / self.model.volume
        materials = self.readout.material_means.of(result.at.m) if self._material_columns else {}
        return Point(place, self._path.field(place), state.mean_m.tolist(), energy, materials)

    def until_reversed(self, watch: Watch, before: Point) -> Watch:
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
        reverses = bool(stretch.reversed_parts(self.axis))
        return stretch.is_jump or reverses or self._follower.has_leapt()

    def _next_row(self, watch: Watch) -> Generator[Equilibrium | Revision, None, bool]:
        """One attempt at it, which may end in a shorter one, or in going back. False if failed."""
        walk = self._walk
        follower = self._follower
        place = self._row_place = walk.next_place(self._path, self.spec.refine)
        follower.aim(self._path.field(place))
        if_reversed = walk.shortened(place, self.spec.refine, True)
        try:
            result = self.find(
                self.until_reversed(watch, walk.last) if if_reversed and walk.last else watch
            )
        except Reversed:
            assert if_reversed
            self._walk = if_reversed
            return True
        if self.has_curvature and not result.failure:
            if shorter := self._shortened(self.point(place, result)):
                self._walk = shorter
                return True
            is_switch = self._is_switch(self.point(place, result))
            is_due = is_switch or place <= self._wary_until or self._is_end(place, result.at.state)
            if not (is_switch and follower.owes_proof):
                result = follower.examine(result, watch, is_due)
        if follower.owes_proof and (result.failure or result.curvature is None):
            yield self._settle_debt(place, watch)
        elif result.failure:
            yield result
            return False
        elif shorter := self._shortened(point := self.point(place, result)):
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
            last = self._walk.last.place
            self._probes = [probe for probe in self._probes if probe.place < last]
            known = self.progress["disagreements"]
            self.progress["disagreements"] = [places for places in known if places[0] < last]
        return Revision(self._walk.rows)

    def _stride(self, stretch: Stretch, curvature: float | None) -> int:
        if not self.spec.max_step or curvature is None:
            return 1
        allowed = self._walk.longest_stride(stretch, float(stretch.change @ self.axis), curvature)
        return max(1, int(min(allowed, self.spec.max_step) / self.spec.step + 1e-6))

    def _accept(self, point: Point, result: Equilibrium, probes: Sequence[Point] = ()) -> None:
        """Make a row of a state that was found from the last row, or from the last of `probes`."""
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
        points = [before.last, *probes, point] if before.last else [point]
        origin = len(probes)
        tally = self._rule.tally_of(points[:-1], walk.tally)
        if self._rule.first_probe(points[origin:], tally):
            is_proved = result.is_proved and not self._follower.owes_proof
            self._survey = Survey(points, origin, is_proved, origin=origin, walk_before=before)
            self._follower.set_aside(result)
        else:
            self.leave(points[origin:])
            self._follower.advance(result)
            self._close(points)

    def leave(self, points: list[Point]) -> None:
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

    def _cut_row(self, survey: Survey) -> Revision:
        """Take the last row back, since the slower sweep of its probes is the truer one."""
        assert survey.walk_before
        log.info("a slower sweep contradicts row %d, which is redone", survey.walk_before.rows)
        survey.is_row_cut = True
        self._take_up(survey.walk_before)
        self.progress["has_all_rows"] = False
        self._follower.drop_aside()
        return Revision(self._walk.rows, is_proved=False)

    def _redo_row(self, survey: Survey, watch: Watch) -> Equilibrium:
        """Find the row that was cut, from the last probe before it."""
        _, *probes, row = survey.points
        self._row_place = row.place
        self._follower.aim(row.field)
        result = self.find(watch)
        if self.has_curvature and not result.failure:
            result = self._follower.examine(result, watch, True)
        if not result.failure:
            self._survey = None
            self._accept(self.point(row.place, result), result, probes)
        return result

    def _end_survey(self, survey: Survey) -> None:
        """Go on from the last row. The figures take the probes only if they agree with the rows."""
        points = survey.points
        self.leave(points[survey.reached :])
        self._follower.take_up()
        if survey.contradicts_row(self.axis):
            points = [points[0], points[-1]]
            self.progress["disagreements"].append([point.place for point in points])
        self._close(points)
        self._survey = None

    def results(self, watch: Watch) -> Iterator[Equilibrium | Revision]:
        while self._survey or not self.has_all_rows:
            if (survey := self._survey) is None:
                if not (yield from self._next_row(watch)):
                    return
            elif survey.is_row_cut:
                yield (result := self._redo_row(survey, watch))
                if result.failure:
                    return
            else:
                surveyor = Surveyor(survey, self._rule, self._walk.tally, self._follower, self)
                if surveyor.probe(watch):
                    continue
                if survey.ends_at_row and surveyor.must_redo_row:
                    yield self._cut_row(survey)
                else:
                    self._end_survey(survey)

    @property
    def is_probing(self) -> bool:
        return self._survey is not None

    def _points(self, rows: list[Row]) -> list[Point]:
        per_joule = self.model.Ms / (self.model.volume * self.model.energy_unit)
        return stored.points_of(rows, per_joule, self._material_columns)

    def _all_points(self, rows: list[Row]) -> list[Point]:
        probes = self._probes + (self._survey.points[1:-1] if self._survey else [])
        return sorted(self._points(rows) + probes, key=lambda point: point.place)

    def _figures(self, points: list[Point]) -> Figures:
        has_turned_early = (self._walk.turn or np.inf) < self.spec.legs[0]
        return Figures(self._path, points, has_turned_early, self._solver.torque)

    def conclude(self, rows: list[Row], path: Path, watch: Watch) -> None:
        if not self.progress["finished"]:
            from cupymag_fx.studies.hysteresis.causes import Causes

            figures = self._figures(self._all_points(rows))
            causes = Causes(self.engine, figures, self._switches, self.axis, path)
            self.progress |= {"causes": causes.of(self.spec, watch), "finished": True}

    def _disagreement(self, places: list[float]) -> str:
        first, last = (self.axis @ self._path.field(place) for place in places)
        return (
            f"between the rows at {first:.4g} and {last:.4g} A/m, a slower sweep takes another "
            "branch than the table does. The figures rest on those rows alone there, so their "
            "bounds are wide and may not hold for a slow sweep: use a smaller study.step"
        )

    def findings(self, rows: list[Row]) -> Findings:
        points = self._all_points(rows)
        figures = self._figures(points)
        density = MU0 * self.readout.mean_Ms if self.model.has_energy else None
        by_material = {
            name: self._figures([point.of(name) for point in points])
            for name in self._material_columns
        }
        parts = [
            self.progress["causes"],
            summary.of_magnet(figures, density, self._bulk),
            summary.of_materials(by_material),
        ]
        found = {key: value for part in parts for key, value in part.items()}
        found["undefined"] = {k: v for part in parts for k, v in part.get("undefined", {}).items()}
        if self.readout.material_means.names and not by_material:
            found["undefined"]["coercivities"] = "the run began before tables had the materials' m"
        found["cautions"] = [
            *summary.cautions(figures, by_material),
            *map(self._disagreement, self.progress["disagreements"]),
            *found.get("cautions", ()),
        ]
        return Findings(**found)

    def pictured_rows(self, rows: list[Row]) -> list[int]:
        points = self._points(rows)
        branches = [Branch(self._path.line[k], self._path, points) for k in self._path.main_major]
        if not (branches := [branch for branch in branches if branch.points]):
            return [0]
        for branch in branches:
            if (switch := branch.crossing(branch.m)) is not None:
                before = points.index(branch.points[switch])
                return [0, before, before + 1]
        return [0, points.index(branches[-1].points[-1])]

    def plot(self, path: Path, rows: list[Row]) -> None:
        from cupymag_fx.output import plots

        points = self._all_points(rows)
        H = [self.axis @ point.field for point in points]
        m = [self.axis @ point.m for point in points]
        coercivity = self.findings(rows).coercivity
        title = "no coercivity" if coercivity is None else f"coercivity {coercivity:.4g} A/m"
        along = f"along ({', '.join(f'{x + 0.0:.3g}' for x in self.axis)})"
        plots.lines(path, {"": (H, m)}, f"H {along} (A/m)", f"mean m {along}", title)
