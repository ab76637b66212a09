"""Motion in time, with a row at even intervals."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from cupymag_fx.config import studies
from cupymag_fx.output.table import Row
from cupymag_fx.solvers.equilibrium import Equilibrium
from cupymag_fx.solvers.landscape import Watch
from cupymag_fx.solvers.motion import Clock
from cupymag_fx.studies.engine import Engine
from cupymag_fx.studies.study import Findings, Study


class Dynamics(Study):
    has_time = True
    meets_torque = False

    def __init__(self, engine: Engine, spec: studies.Dynamics, stage: int) -> None:
        super().__init__(engine, spec)
        self._spec = spec
        self._stage = stage
        self.progress["samples"] = 0
        self.fingerprints |= engine.functions.fingerprints_in_time(spec.field, spec.duration)

    def saved_progress(self) -> dict[str, Any]:
        return self.progress | asdict(self.engine.clock)

    def resume(self, progress: dict[str, Any], rows: list[Row]) -> dict[str, str]:
        self.engine.clock = Clock(**{k: v for k, v in progress.items() if k not in self.progress})
        self.progress |= {key: progress[key] for key in self.progress if key in progress}
        return {}

    @property
    def steps(self) -> int:
        return sum(self.engine.clock.steps.values())

    @property
    def time(self) -> float:
        return min(self.engine.clock.time, self._spec.duration)

    def results(self, watch: Watch) -> Iterator[Equilibrium]:
        spec = self._spec
        progress = self.progress
        every = spec.every or spec.duration / 100
        last = math.ceil(spec.duration / every - 1e-9)
        times = (
            spec.duration if k == last else float(f"{k * every:.15g}")
            for k in range(progress["samples"], last + 1)
        )
        for _ in self.engine.samples(spec, spec.duration, times, watch, self._stage):
            at = self.engine.measure()
            progress |= {
                "samples": progress["samples"] + 1,
                "finished": progress["samples"] == last,
            }
            yield Equilibrium(at)

    def findings(self, rows: list[Row]) -> Findings:
        return Findings(integrators=self.engine.clock.steps)

    def pictured_rows(self, rows: list[Row]) -> list[int]:
        return [0, len(rows) // 3, 2 * len(rows) // 3]

    def plot(self, path: Path, rows: list[Row]) -> None:
        from cupymag_fx.output import plots

        t = [1e9 * row["t"] for row in rows]
        series = {name: (t, [row[name] for row in rows]) for name in ("mx", "my", "mz")}
        plots.lines(path, series, "t (ns)", "mean m")
