"""One config over many values. Each case is an ordinary run in a process of its own."""

import csv
import functools
import io
import itertools
import json
import os
import queue
import subprocess
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from cupymag_fx import processes, ranks
from cupymag_fx.backends.selection import gpu_count
from cupymag_fx.config import loading
from cupymag_fx.config.quantities import to_si
from cupymag_fx.config.studies import Dynamics
from cupymag_fx.errors import InputError, RunError
from cupymag_fx.files import write_atomically, writing
from cupymag_fx.messages import Logger
from cupymag_fx.output import checkpoint, folder, table
from cupymag_fx.report import page
from cupymag_fx.studies.settings import is_looser, outdated
from cupymag_fx.studies.sweep_cases import Values, folder_name

log = Logger(__name__)

TABLE = folder.SWEEP
PLOT = "sweep.png"
LOG = "run.log"
_BOUNDS = ("coercivity_low", "coercivity_high")
_COLUMNS = ("coercivity", "remanence", "steps", "field_evaluations")
_IF_ASKED = ("barrier", "thermal_coercivity", "activation_volume")
_SHIFTS = ("loop_shift_x", "loop_shift_y", "loop_shift_z")

# This process's free places for a case: the environment that gives each its cores and its GPU.
_places: queue.Queue[dict[str, str]] = queue.Queue()


@dataclass(frozen=True)
class Job:
    config: Path
    assignments: tuple[str, ...]
    backend: str
    folder: Path


def _place(index: int, threads: int, gpus: int) -> dict[str, str]:
    environment = processes.environment(processes.asked_threads() or max(1, threads))
    if gpus:
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        devices = visible.split(",") if visible else list(map(str, range(gpus)))
        environment["CUDA_VISIBLE_DEVICES"] = devices[index % gpus]
    return environment


def _run(job: Job) -> str | None:
    """Returns why the case failed, if it did."""
    command = [*processes.python_module("cupymag_fx"), "run", str(job.config), "--resume"]
    command += ["-o", str(job.folder), "--backend", job.backend]
    command += [f"--set={assignment}" for assignment in job.assignments]
    place = _places.get()
    try:
        with writing(job.folder):
            job.folder.mkdir(exist_ok=True)
            with (job.folder / LOG).open("a", encoding="utf-8") as stream:
                start = stream.tell()
                streams: Any = {"stdin": subprocess.DEVNULL, "stdout": stream, "stderr": stream}
                code = subprocess.run(command, env=place, **streams).returncode
    except RunError as error:
        return str(error)
    finally:
        _places.put(place)
    _, found, message = (job.folder / LOG).read_bytes()[start:].decode().rpartition("error: ")
    return (
        None if code == 0 else " ".join(message.split()) if found else f"it ended with code {code}"
    )


@contextmanager
def _executor(workers: int | None, cases: int, backend: str) -> Iterator[Executor | None]:
    """None on MPI's worker ranks, once their work is over."""
    processes.unbind_threads()
    gpus = gpu_count()[0] if backend in ("auto", "cuda") else 0
    comm = ranks.world()
    if comm:
        from mpi4py.futures import MPICommExecutor

        node = ranks.on_this_machine(comm)
        neighbours = [r for r in node.allgather((comm.rank, processes.ALLOWED_CORES)) if r[0]]
        if comm.rank:
            sharing = sum(bool(cpus & processes.ALLOWED_CORES) for _, cpus in neighbours)
            index = [rank for rank, _ in neighbours].index(comm.rank)
            _places.put(_place(index, processes.cores() // sharing, gpus))
        with MPICommExecutor(comm) as executor:
            yield cast(Executor | None, executor)
        return
    fitting = gpus or processes.cores() // (processes.asked_threads() or 1)
    count = max(1, min(workers or fitting, gpus or processes.cores(), cases))
    for index in range(count):
        _places.put(_place(index, processes.cores() // count, gpus))
    pool = ThreadPoolExecutor(count)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def _summary(job: Job) -> dict[str, Any]:
    path = job.folder / folder.SUMMARY
    return json.loads(path.read_text()) if path.exists() else {}


def _is_finished(job: Job) -> bool:
    """Raises InputError for a case that cannot run, or whose results are of other physics."""
    case = loading.from_file(job.config, job.assignments)
    if case.config.study is None:
        raise InputError("study: is required for a sweep")
    if _summary(job).get("status") != "finished":
        return False
    from cupymag_fx.studies.resuming import require_same_case, runs_of

    for run, path in runs_of(case, job.folder):
        if not (path / checkpoint.NAME).exists() and run.earlier:
            return False  # a stage has been added
        require_same_case(checkpoint.load(path / checkpoint.NAME), run, path)
    used = _summary(job)["config"]["solver"]
    asked = case.config.solver
    if is_looser(used, asked.model_dump()):
        raise InputError(
            f"it finished with solver.torque {used['torque']:g} and solver.stability_check "
            f"{used['stability_check']}, which is looser than is now asked; use another folder"
        )
    has_time = any(isinstance(stage, Dynamics) for stage in case.config.stages)
    if key := outdated(used, asked.model_dump(), has_time):
        raise InputError(
            f"it finished with solver.{key} {used.get(key, 'at its default')}, and "
            f"{getattr(asked, key) or 'the default'} is now asked; use another folder"
        )
    # With a stage deleted, a resume only writes the summary again.
    return len(_summary(job).get("stages") or [None]) == len(case.config.stages)


def _plot(path: Path, rows: list[dict[str, Any]], keys: list[str]) -> None:
    from cupymag_fx.output import plots

    varied = [key for key in keys if len({row[key] for row in rows}) > 1] or keys
    across = varied[0]
    series = dict[str, list[tuple[Any, float]]]()
    # Keys that only follow the first, as in a table of compositions, do not make a new line.
    others = [
        k
        for k in varied[1:]
        if len({(r[across], r[k]) for r in rows}) > len({r[across] for r in rows})
    ]
    try:
        places: list[Any] = [to_si(row[across], None) for row in rows]
    except ValueError:
        places = [row[across] for row in rows]
    is_barrier = "barrier" in rows[0] and all(row["coercivity"] is None for row in rows)
    name, unit = ("barrier", "J") if is_barrier else ("coercivity", "A/m")
    for place, row in zip(places, rows):
        if row[name] is not None:
            label = ", ".join(f"{key} = {row[key]}" for key in others)
            series.setdefault(label, []).append((place, row[name]))
    order = functools.partial(sorted, key=lambda p: p[0] if isinstance(p[0], float) else 0)
    lines: Any = {label: tuple(zip(*order(points))) for label, points in series.items()}
    plots.lines(path, lines, across, f"{name} ({unit})")


def _as_text(cell: Any) -> Any:
    """A spreadsheet runs what starts like a formula, unless an apostrophe comes first."""
    if not isinstance(cell, str) or not cell.lstrip().startswith(("=", "+", "-", "@")):
        return cell
    try:
        to_si(cell, None)
    except ValueError:
        return f"'{cell}"
    return cell


def _last_m(job: Job, summary: dict[str, Any]) -> dict[str, float | None]:
    own = job.folder / str(len(summary["stages"]) - 1) if summary.get("stages") else job.folder
    rows = table.read(own / table.NAME) if summary and (own / table.NAME).exists() else None
    return {name: float(rows[name][-1]) if rows else None for name in ("mx", "my", "mz")}


def _gather(output: Path, cases: list[Values], jobs: list[Job], failures: dict[Job, str]) -> None:
    rows = []
    frequencies = []
    further = []
    by_material = []
    for values, job in zip(cases, jobs):
        summary = {} if job in failures else _summary(job)
        outcome = {"status": summary.get("status", "failed"), "message": failures.get(job)}
        bounds = dict(zip(_BOUNDS, summary.get("coercivity_bounds") or (None, None)))
        results = {column: summary.get(column) for column in _COLUMNS}
        loop = dict(zip(_SHIFTS, summary.get("loop_shift") or [None] * 3))
        loop |= {column: summary.get(column) for column in ("loop_area", "energy_product")}
        rows.append(values | results | outcome | {"folder": job.folder.name} | bounds | loop)
        rows[-1] |= _last_m(job, summary) | {"potential": summary.get("potential")}
        asked = {key: summary[key] for key in _IF_ASKED if summary.get(key) is not None}
        slopes = summary.get("sensitivities") or {}
        further.append(asked | {f"dHc/d({key})": value for key, value in slopes.items()})
        layers = summary.get("coercivities") or {}
        by_material.append({f"coercivities.{name}": value for name, value in layers.items()})
        frequencies.append(summary.get("frequencies") or [])
    for row, own in zip(rows, zip(*itertools.zip_longest(*frequencies))):
        row |= {f"frequency{k}": frequency for k, frequency in enumerate(own)}
    for group in (further, by_material):
        for row, found in zip(rows, group):
            row |= dict.fromkeys(key for case in group for key in case) | found
    if len({row["potential"] for row in rows if row["status"] == "finished"}) > 1:
        log.warning("the cases differ in their potential; see that column, and mesh.potential")
    text = io.StringIO()
    lines = [rows[0], *(row.values() for row in rows)]
    csv.writer(text, lineterminator="\n").writerows(map(_as_text, line) for line in lines)
    write_atomically(output / TABLE, text.getvalue())
    _plot(output / PLOT, rows, list(cases[0]))
    page.write(output)


def sweep(
    config: Path,
    cases: list[Values],
    assignments: Sequence[str],
    output: Path,
    backend: str,
    workers: int | None,
) -> None:
    jobs = [
        Job(
            config.resolve(),
            (*assignments, *(f"{key}={text}" for key, text in values.items())),
            backend,
            output.resolve() / folder_name(values),
        )
        for values in cases
    ]
    failures: dict[Job, str] = {}
    missing = []
    for job in jobs:
        try:
            missing += [] if _is_finished(job) else [job]
        except InputError as error:
            failures[job] = " ".join(str(error).split())
    if len(failures) == len(jobs):
        raise InputError(failures[jobs[0]])
    with _executor(workers, len(missing), backend) as executor:
        if executor is None:
            return
        with folder.exclusive(output):
            finished = len(jobs) - len(missing) - len(failures)
            log.info("%d cases: %d finished before, %d to run", len(jobs), finished, len(missing))
            running = {executor.submit(_run, job): job for job in missing}
            for future in as_completed(running):
                if cause := future.result():
                    failures[running[future]] = cause
                log.info("%s: %s", running[future].folder.name, "failed" if cause else "finished")
            _gather(output, cases, jobs, failures)
    log.info("results are in %s", output / TABLE)
    if failures:
        causes = "".join(f"\n  {job.folder.name}: {cause}" for job, cause in failures.items())
        raise RunError(f"{len(failures)} of {len(jobs)} cases failed:{causes}")
