"""A study's results on disk. Each row's fields go first, then the row, then the checkpoint."""

import copy
import itertools
import json
import math
import platform
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from cupymag_fx.config.loading import Case
from cupymag_fx.errors import RunError
from cupymag_fx.files import write_atomically
from cupymag_fx.mesh.edges import Edges
from cupymag_fx.messages import Logger
from cupymag_fx.output import checkpoint, fields, folder, grains, table
from cupymag_fx.output.checkpoint import Checkpoint, Journal, Record
from cupymag_fx.output.table import Row
from cupymag_fx.output.writer import Writer
from cupymag_fx.ranks import on_first_rank
from cupymag_fx.report import page
from cupymag_fx.solvers.equilibrium import Equilibrium
from cupymag_fx.studies import resuming, settings
from cupymag_fx.studies.cautions import of_steep_turns
from cupymag_fx.studies.study import Study

log = Logger(__name__)

_WORTH_A_THREAD = 5000  # nodes
_BRIEF = 0.25  # seconds of dynamics, whose rows can come faster than a checkpoint is written
_STRAINS = ["exx", "eyy", "ezz", "eyz", "exz", "exy"]


def versions() -> dict[str, str]:
    import dolfinx
    import ufl

    found = {
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "ufl": ufl.__version__,
    }
    for name in ("cupymag-fx", "numpy", "scipy", "gmsh", "cupy-cuda12x", "cupy-cuda13x"):
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


class Recorder:
    """Every rank calls every method; the first rank alone writes."""

    def __init__(
        self,
        study: Study,
        case: Case,
        path: Path,
        saved: Checkpoint | None,
        stored: np.ndarray | None,
        warnings: list[str],
    ) -> None:
        """`stored` are this rank's magnetic nodes in the checkpoint."""
        self._study = study
        self._model = study.model
        self._readout = study.readout
        self._path = path
        self._writes = study.model.backend.comm.rank == 0
        self._mesh = study.engine.mesh
        self._warnings = warnings
        config = case.config
        numbers = [list(config.by_name).index(name) for name in config.mesh.material_names]
        labels = fields.cell_labels(self._mesh, numbers)
        self._series = fields.FieldSeries(path, self._mesh, config.coupled, labels)
        self._edges = Edges(self._mesh)
        self._writer = Writer(not self._mesh.piece and len(self._mesh.points) > _WORTH_A_THREAD)
        self._case = case
        self._physics = case.physics()
        self._unsaved: Callable[[Journal | None], None] | None = None
        self.saved_at = time.monotonic()
        self.rows: list[Row] = list(saved.rows) if saved else []
        self._fingerprints = study.fingerprints | (
            saved.fingerprints if saved else resuming.initial_fingerprints(case, path)
        )
        solver = config.solver.model_dump(mode="json", exclude_none=True)
        self._settings = settings.continued(saved.settings if saved else [], len(self.rows), solver)
        energies = [f"E_{name}" for name in ("total", *self._readout.names)]
        self._columns = ["t", "Hx", "Hy", "Hz", "mx", "my", "mz", *energies, "torque", "converged"]
        self._material_columns = table.material_columns(self._readout.material_means.names)
        if self.rows:
            self._columns = list(self.rows[0])
        else:
            self._columns += ["curvature"] * study.has_curvature
            self._columns += ["max_angle", *_STRAINS * config.coupled]
            self._columns += ["proved"] * study.meets_torque + list(study.columns)
            self._columns += itertools.chain(*self._material_columns.values())
        if saved:
            renamed = study.resume(saved.study, self.rows)
            for name, array in study.states.items():
                if saved.has_state(name := renamed.get(name, name)):  # format 1 has no `mode`
                    self._model.backend.write(array, saved.state(name, stored))
        # A Simulation may have worked before, and its set-up belongs to its first run alone.
        earlier = saved.counters if saved else {}
        self._origins = {key: now - earlier.get(key, 0) for key, now in self._readings().items()}
        self._setup = earlier.get("setup", 0) + study.engine.setup_seconds
        study.engine.setup_seconds = 0.0
        self._journal: Journal | None = None
        self._on_first_rank(self._start_journal)
        self.save()
        self._on_first_rank(lambda: (path / folder.SUMMARY).unlink(missing_ok=True))
        self._rewrite()

    def _on_first_rank(self, work: Callable[[], None]) -> None:
        on_first_rank(self._mesh.comm, work)

    def _start_journal(self) -> None:
        self._journal = Journal(self._path, self.rows)

    def _rewrite_table(self) -> None:
        table.rewrite(self._path / table.NAME, self._columns, self.rows)

    def _rewrite(self) -> None:
        """Cut every file back to the rows."""

        def others() -> None:
            self._study.on_start(self.rows)
            if self._mesh.grain_numbers is not None:
                grains.start(self._path, self._mesh, len(self.rows))

        self._on_first_rank(self._rewrite_table)
        self._series.start([self._time(index) for index in range(len(self.rows))])
        self._on_first_rank(others)

    def revise(self, count: int, is_proved: bool) -> None:
        """Keep so many rows, and mark the last of them if it is proved."""
        self._writer.wait()
        progress = self._study.progress
        is_cut = count < len(self.rows)
        self.rows = self.rows[:count]
        if is_proved:
            if is_cut:
                progress["steepest"] = progress["steepest_proved"]
            progress["steepest_proved"] = progress["steepest"]
            self.rows[-1] = self.rows[-1] | {"proved": 1.0}
        self._settings = settings.continued(self._settings, count, self._settings[-1]["solver"])
        # The checkpoint must stand alone before the journal that it named is replaced.
        self._journal = None
        self.save()
        self._on_first_rank(self._start_journal)
        if is_cut:
            self._rewrite()
        else:
            self._on_first_rank(self._rewrite_table)

    def _time(self, index: int) -> float:
        return self.rows[index]["t"] if self._study.has_time else index

    def _readings(self) -> dict[str, float]:
        return {
            "steps": self._study.steps,
            "field_evaluations": self._readout.evaluations,
            "solve": time.perf_counter(),
        }

    def _counters(self) -> dict[str, float]:
        counted = {key: now - self._origins[key] for key, now in self._readings().items()}
        return counted | {"setup": self._setup}

    def _steepest(self, m: np.ndarray) -> float:
        angle, where = self._edges.steepest(m)
        if angle > (self._study.progress["steepest"] or [-1])[0]:
            self._study.progress["steepest"] = [angle, len(self.rows), where]
        return float(angle)

    def _row(self, result: Equilibrium, m: np.ndarray) -> Row:
        state = result.at.state
        readout = self._readout
        values = {
            "t": self._study.time,
            **dict(zip(("Hx", "Hy", "Hz", "mx", "my", "mz"), (*state.field, *state.mean_m))),
            **{f"E_{name}": energy for name, energy in readout.energies(state).items()},
            "torque": readout.torque(state),
            "converged": not result.failure,
            "max_angle": self._steepest(m),
            "proved": result.is_proved,
            **self._study.columns,
            "curvature": math.nan
            if result.curvature is None
            else result.curvature * readout.units.field,
        }
        if _STRAINS[0] in self._columns:
            values |= dict(zip(_STRAINS, self._readout.mean_strain(result.at)))
        for name, mean in readout.material_means.of(self._study.engine.m).items():
            values |= zip(self._material_columns[name], mean)
        return {name: float(values[name]) for name in self._columns}

    def record(self, result: Equilibrium) -> None:
        if result.failure:
            # Saved without its row, so that a resumed run carries on from here and replaces it.
            self.save()
        readout = self._readout
        index = len(self.rows)
        every = self._case.config.output.fields_every
        m = readout.on_mesh(self._study.engine.m)
        frame = None
        row = self._row(result, m)
        if result.is_proved:
            self._study.progress["steepest_proved"] = self._study.progress["steepest"]
        if self._study.has_all_rows or result.failure or (every and index % every == 0):
            frame = {"m": m} | readout.fields(result.at)
        means = None if self._mesh.grain_numbers is None else readout.grain_means(result.at.m)
        self._writer.wait()  # it reads the rows
        self.rows.append(row)
        state = None if result.failure else self._checkpoint(m)
        brief = min(_BRIEF, self._case.config.output.checkpoint_every)
        if self._study.has_time and self._mesh.comm.bcast(time.monotonic() - self.saved_at < brief):
            # A run that fails writes it, unless that would need the other ranks.
            self._unsaved = None if self._mesh.piece else state
            state = None
        else:
            self._unsaved = None
            self.saved_at = time.monotonic()

        def append() -> None:
            assert self._journal
            if means is not None:
                grains.append(self._path, self._mesh, index, means)
            table.append(self._path / table.NAME, row)
            self._study.on_row(row)
            self._journal.append(row)

        def write() -> None:
            if frame:
                self._series.add(index, self._time(index), frame)
            self._on_first_rank(append)
            if state:
                state(self._journal)

        self._writer.submit(write)

    def _checkpoint(self, m: np.ndarray) -> Callable[[Journal | None], None]:
        """What saves the present state."""
        states = {name: self._readout.on_mesh(array) for name, array in self._study.states.items()}
        record = Record(
            self.rows,
            self._physics,
            copy.deepcopy(self._study.saved_progress()),
            self._counters(),
            self._settings,
            self._fingerprints,
            self._study.engine.potential,
        )
        path = self._path / checkpoint.NAME
        return partial(checkpoint.save, path, self._mesh, {"m": m} | states, record)

    def save(self) -> None:
        """It is on the disk when this returns, with every row before it."""
        state = self._checkpoint(self._readout.on_mesh(self._study.engine.m))
        self._writer.wait()
        state(self._journal)
        self._unsaved = None
        self.saved_at = time.monotonic()

    def close(self) -> None:
        if self._writes:
            if self._unsaved:
                self._unsaved(None)
            checkpoint.seal(self._path)

    def draw(self) -> None:
        if not (self._writes and self.rows and self._case.config.output.pictures):
            return
        from cupymag_fx.output import domains

        self._study.plot(self._path / folder.CURVE, self.rows)
        panels = {}
        saved = checkpoint.load(self._path / checkpoint.NAME, with_rows=False)
        with saved.sections(self._mesh.periodic) as sections:
            section = sections.at()
        frames = fields.rows_with_frames(self._path)
        for wanted in (*self._study.pictured_rows(self.rows), len(self.rows) - 1):
            index = min(frames, key=lambda frame: abs(frame - wanted), default=0)
            row = self.rows[index]
            title = f"H = ({row['Hx']:.4g}, {row['Hy']:.4g}, {row['Hz']:.4g}) A/m"
            if frames:
                when = f"t = {1e9 * row['t']:.3g} ns" if self._study.has_time else title
                panels[f"row {index}: {when}"] = fields.magnetisation(
                    self._path, index, section.nodes
                )
        if panels:
            domains.draw(self._path / folder.DOMAINS, section, panels)
        page.write(self._path)

    def summarise(self, status: str, message: str | None = None) -> dict[str, Any]:
        with suppress(RunError):  # the run has failed already, or a `save` has waited for it
            self._writer.wait()
        model = self._model
        counters = self._counters()
        steepest = self._study.progress["steepest"]
        cautions = []
        if steepest and not getattr(self._case.config.study, "temperature", 0):
            angle, row, where = steepest
            cautions += of_steep_turns(angle, f"row {row}", where)
        config = self._case.config.model_dump(mode="json", exclude_none=True)
        if self._study.meets_torque:
            config["solver"] = settings.loosest(self._settings, self.rows)
        findings = asdict(self._study.findings(self.rows))
        for caution in (*cautions, *findings.pop("cautions")):
            log.warning("%s", caution)
        saddle_angle = findings.pop("saddle_angle")
        summary = {
            "status": status,
            "message": message,
            **findings,
            "backend": model.backend.name,
            "hardware": model.backend.hardware,
            "nodes": self._readout.all_nodes.total,
            "steps": counters["steps"],
            "field_evaluations": counters["field_evaluations"],
            "iterations_per_solve": self._study.engine.iterations_per_solve(),
            "seconds": {"setup": counters["setup"], "solve": counters["solve"]},
            "versions": versions(),
            "volumes": self._study.engine.volumes,
            "settings": settings.by_rows(self._settings, len(self.rows)),
            "config": config,
            "max_angle": steepest and max(steepest[0], saddle_angle),
            "warnings": self._warnings,
            "potential": self._study.engine.potential,
        }
        if self._writes:
            write_atomically(self._path / folder.SUMMARY, json.dumps(summary, indent=2) + "\n")
        return summary
