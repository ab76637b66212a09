"""Tighten the solver on the coarsest mesh, where that is cheap, and then refine the mesh."""

import json
import math
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from cupymag_fx.backends.protocol import Backend
from cupymag_fx.config.geometry import LINEAR, QUADRATIC
from cupymag_fx.config.loading import Case
from cupymag_fx.config.studies import Dynamics
from cupymag_fx.convergence import knobs, outcomes, staircase
from cupymag_fx.convergence.extrapolation import Limit, limit
from cupymag_fx.convergence.knobs import Settings
from cupymag_fx.convergence.outcomes import Outcome, Result
from cupymag_fx.errors import InputError, Interrupted, RunError, TooLarge
from cupymag_fx.files import write_atomically
from cupymag_fx.messages import Logger
from cupymag_fx.output import checkpoint, fields, folder, levels, table
from cupymag_fx.ranks import on_first_rank
from cupymag_fx.report import page
from cupymag_fx.studies import resuming, runner, stages
from cupymag_fx.studies.engine import Engine

log = Logger(__name__)

_FIRST = "first.h5"
_MOST_TURNS = 4
_SWING = 0.8  # radians from row to row, so that rows cannot alias a precession
_MOST_ROWS = 5000
_SOLVER_SHARE = 0.1  # of the error that is asked for, for each knob but the mesh
_RESOLVED = 60.0  # degrees between neighbours, above which levels can agree by pinning alike


class OtherCase(InputError):
    pass


class Convergence:
    def __init__(self, case: Case, backend: Backend, path: Path, share: float) -> None:
        self._case = case
        self._backend = backend
        self._path = path
        self._share = share
        self._levels: list[tuple[Settings, Outcome]] = []
        self._changes: dict[str, dict[str, float]] = {}  # by knob and result

    def _is_done(self, case: Case, path: Path) -> bool:
        summary = path / folder.SUMMARY
        if not summary.exists() or json.loads(summary.read_text())["status"] != "finished":
            return False
        try:
            for run, own in resuming.runs_of(case, path):
                resuming.require_same_case(checkpoint.load(own / checkpoint.NAME), run, own)
            asked = case.config.solver.model_dump(mode="json", exclude_none=True)
            if json.loads(summary.read_text())["config"]["solver"] != asked:
                raise InputError("its solver section differs")
        except InputError as error:
            raise OtherCase(
                f"{path} is of another case, so choose another folder: {error}"
            ) from None
        return True

    def _first_state(self, settings: Settings) -> Path:
        """The first equilibrium of a run."""
        run = self._path / settings.name
        own = resuming.runs_of(self._case, run)[0][1]

        def write() -> None:
            saved = checkpoint.load(own / checkpoint.NAME, with_rows=False)
            with fields.stored_magnetisation(own, 0) as m:
                saved.save_with(run / _FIRST, m)

        on_first_rank(self._backend.comm, write)
        return (run / _FIRST).resolve()

    def _run(self, settings: Settings, start: Path | None = None) -> Outcome:
        case = settings.applied_to(self._case, start)
        path = self._path / settings.name
        backend = self._backend
        if not on_first_rank(backend.comm, lambda: self._is_done(case, path)):
            stages.run(case, backend, partial(Engine, case, backend), path, resume=True)
        found = on_first_rank(backend.comm, lambda: outcomes.read(case, path))
        shown = (f"{name} {r.value:.5g}" for name, r in list(found.results.items())[:3])
        log.info("%s: %d nodes, %s", settings.name, found.summary["nodes"], ", ".join(shown))
        return found

    def _on_true_geometry(self, settings: Settings, outcome: Outcome) -> Outcome:
        results = dict(outcome.results)
        for group in staircase.groups(knobs.mesh_at(self._case.config.mesh, settings.level)):
            runs = {"": outcome}
            for name, spec in group.variants.items():
                if not group.volumes[name] or group.volumes[name] == group.volumes[""]:
                    continue
                with suppress(InputError):  # a smaller shape may cover no cell
                    runs[name] = self._run(
                        replace(settings, rounding=(f"{group.name}-{name}", spec))
                    )
            for name, result in results.items():
                values = {
                    key: run.results[name].value for key, run in runs.items() if name in run.results
                }
                if name in ("mx", "my", "mz"):  # a mirror image is the same state
                    values = {key: math.copysign(x, values[""]) for key, x in values.items()}
                found = group.correction(values)
                if found is None or result.rounding is None:
                    results[name] = replace(result, rounding=None)
                else:
                    error = result.rounding + found[1]
                    results[name] = replace(result, value=result.value + found[0], rounding=error)
        return replace(outcome, results=results)

    def _next_level(self) -> tuple[Settings, Outcome]:
        """A coarse mesh can lose a texture or a part of a shape, so few hand their state on."""
        before, outcome = self._levels[-1]
        config = self._case.config
        settings = replace(before, level=before.level + 1)
        start = None
        if not isinstance(config.stages[0], Dynamics):
            is_sound = isinstance(config.initial, tuple) and outcome.max_angle <= _RESOLVED
            is_sound = is_sound and not staircase.groups(knobs.mesh_at(config.mesh, before.level))
            start = self._first_state(before) if is_sound else None
            settings = replace(settings, is_afresh=not is_sound)
        return settings, self._on_true_geometry(settings, self._run(settings, start))

    def _keep_potential(self) -> None:
        """A folder that was begun under another default goes on with that."""
        first = resuming.runs_of(self._case, self._path / Settings().name)[0][1] / checkpoint.NAME
        config = self._case.config
        if config.mesh.potential or not config.demag or not first.exists():
            return
        if (potential := resuming.potential_of(checkpoint.load(first, False))) in (
            LINEAR,
            QUADRATIC,
        ):
            mesh = config.mesh.model_copy(update={"potential": potential})
            self._case = replace(self._case, config=config.model_copy(update={"mesh": mesh}))

    def _allowed(self, result: Result) -> float:
        return self._share * (result.scale or abs(result.value))

    def _tighten_solver(self) -> None:
        settings = Settings()
        outcome = self._run(Settings())
        while outcome.swing > _SWING and outcome.rows < _MOST_ROWS:
            wanted = min(outcome.swing / _SWING, _MOST_ROWS / outcome.rows)
            settings = replace(settings, splits=settings.splits + math.ceil(math.log2(wanted)))
            outcome = self._run(settings)
        if found := outcome.results.get("coercivity"):
            settings = replace(
                settings, width=float(f"{0.3 * _SOLVER_SHARE * self._allowed(found):.1g}")
            )
            outcome = self._run(settings)
        for knob in knobs.knobs_of(self._case):
            for _ in range(_MOST_TURNS):
                tighter = self._run(settings.tighter(knob))
                # At first order, halving a step removes half of its error.
                changes = self._changes[knob] = {
                    name: 2 * abs(tighter.results[name].value - result.value)
                    for name, result in outcome.results.items()
                    if name in tighter.results
                }
                if outcome.headlines.keys() == tighter.headlines.keys() and all(
                    changes[name] + result.uncertainty <= 2 * _SOLVER_SHARE * self._allowed(result)
                    for name, result in outcome.headlines.items()
                ):
                    break
                settings = settings.tighter(knob)
                outcome = tighter
        self._levels.append((settings, self._on_true_geometry(settings, outcome)))

    def _doubt(self, name: str) -> str | None:
        last = [outcome for _, outcome in self._levels[-3:]]
        if len(last) < 3:
            return "it takes three meshes to tell an error"
        if not all(name in outcome.results for outcome in last):
            return "the last three meshes take different branches, and not all of them have it"
        if last[1].parts_from(last[2]) or last[0].parts_from(last[1]):
            return "the last three meshes take different branches"
        if last[2].max_angle > _RESOLVED:
            return f"m still turns by {last[2].max_angle:.0f}° between neighbouring nodes"
        if name == "first_zero" and last[2].swing > 2 * _SWING:
            return "m precesses faster than its rows can follow; shorten study.duration"
        if last[2].results[name].rounding is None:
            return "the grid rounds a shape, and what that changes could not be measured"
        if last[2].is_uniform and self._may_lose_texture():
            return "the initial state became uniform, on cells that may be too large to hold it"
        return None

    def _may_lose_texture(self) -> bool:
        config = self._case.config
        if isinstance(config.initial, tuple) or isinstance(config.stages[0], Dynamics):
            return False
        summary = self._levels[-1][1].summary
        size = (summary["volumes"]["magnet"] / summary["nodes"]) ** (1 / 3)
        if config.mesh.size:
            size = max(config.mesh.size) / knobs.fineness(config.mesh, self._levels[-1][0].level)
        lengths = [m.wall_length for m in config.in_mesh]
        lengths += [m.exchange_length for m in config.in_mesh if config.demag]
        return bool(size > min(lengths) / 2)

    def _judge(self, name: str, result: Result) -> dict[str, Any]:
        own = [(s.level, o.results[name]) for s, o in self._levels if name in o.results]
        ratios = [knobs.fineness(self._case.config.mesh, level) for level, _ in own]
        noise = max(r.uncertainty for _, r in own[-3:])
        found = Limit(result.value, None)
        if not (doubt := self._doubt(name)):
            found = limit(ratios, [r.value for _, r in own], noise, self._allowed(result) / 8)
            doubt = "it does not converge with the mesh" if found.error is None else None
        errors = {knob: changes.get(name, 0.0) for knob, changes in self._changes.items()}
        errors[knobs.MESH] = found.error or 0.0
        if result.rounding:
            errors[knobs.GEOMETRY] = result.rounding
        error = None if doubt else sum(errors.values())
        return {
            "value": found.value,
            "error": error,
            "unit": result.unit,
            "is_reached": error is not None
            and error <= self._share * (result.scale or abs(found.value)),
            "order": found.order,
            "knob": knobs.MESH if doubt else max(errors, key=errors.__getitem__),
            "errors": None if doubt else errors,
            "doubt": doubt,
        }

    def _write(self) -> dict[str, dict[str, Any]]:
        judged = {name: self._judge(name, r) for name, r in self._levels[-1][1].results.items()}
        meshes = [
            {
                "folder": settings.name,
                "fineness": knobs.fineness(self._case.config.mesh, settings.level),
            }
            | {
                "nodes": outcome.summary["nodes"],
                "seconds": sum(outcome.summary["seconds"].values()),
            }
            | {"results": {name: result.value for name, result in outcome.results.items()}}
            for settings, outcome in self._levels
        ]
        if self._backend.comm.rank == 0:
            for name, data in ((folder.LEVELS, meshes), (folder.CONVERGED, judged)):
                write_atomically(self._path / name, json.dumps(data, indent=2) + "\n")
        return judged

    def refine(self, most_levels: int) -> tuple[dict[str, dict[str, Any]], str | None]:
        """Each result, and why the work ended short of the share, if it did."""
        self._keep_potential()
        self._tighten_solver()
        while True:
            judged = self._write()
            if all(judged[name]["is_reached"] for name in self._levels[-1][1].headlines):
                return judged, None
            if len(self._levels) >= most_levels:
                return judged, f"{most_levels} meshes were not enough; allow more with --levels"
            try:
                self._levels.append(self._next_level())
            except (Interrupted, OtherCase):
                raise
            except TooLarge as error:
                return judged, f"the next mesh will not fit in memory ({error})"
            except (InputError, RunError) as error:
                return judged, f"the next mesh failed ({error})"


def converge(case: Case, backend: Backend, path: Path, share: float, most_levels: int) -> None:
    knobs.require_refinable(case)

    def claim() -> None:
        stack.enter_context(folder.exclusive(path))
        if (path / table.NAME).exists() or (path / folder.SWEEP).exists():
            raise InputError(f"{path} holds a run or a sweep; choose another folder with -o")

    with ExitStack() as stack:
        on_first_rank(backend.comm, claim)
        judged, shortfall = Convergence(case, backend, path, share).refine(most_levels)
        for name, result in judged.items():
            log.info("%s: %s", name, levels.verdict(result))
        if backend.comm.rank == 0 and case.config.output.pictures:
            with runner.drawing():
                levels.draw(path)
                page.write(path)
    log.info("results are in %s", path)
    if shortfall:
        raise RunError(f"an error of {share:g} was not reached: {shortfall}")
