"""An equilibrium, and then its lowest eigenmodes."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cupymag_fx.config import studies
from cupymag_fx.output import modes
from cupymag_fx.output.table import Row
from cupymag_fx.ranks import on_first_rank
from cupymag_fx.solvers.equilibrium import Equilibrium
from cupymag_fx.solvers.landscape import Watch
from cupymag_fx.studies.engine import Engine
from cupymag_fx.studies.study import Findings, Study


class Modes(Study):
    def __init__(self, engine: Engine, spec: studies.Modes, folder: Path) -> None:
        super().__init__(engine, spec)
        self._count = spec.count
        self._folder = folder
        self.progress |= {"has_relaxed": False, "frequencies": None}

    @property
    def has_all_rows(self) -> bool:
        return bool(self.progress["has_relaxed"])

    def results(self, watch: Watch) -> Iterator[Equilibrium]:
        engine = self.engine
        model = self.model
        progress = self.progress
        if not progress["has_relaxed"]:
            result = engine.equilibrator.find(engine.m, watch)
            progress["has_relaxed"] = not result.failure
            yield result
        if progress["finished"]:
            return
        spectrum = engine.spectrum(self._count, watch)
        m = self.readout.on_mesh(engine.m)
        parts = np.stack([spectrum.shapes.real, spectrum.shapes.imag]).transpose(3, 0, 1, 2)
        real, imaginary = self.readout.spread(parts).transpose(1, 2, 0, 3)
        found = spectrum.frequencies, real + 1j * imaginary

        def write() -> None:
            modes.write(self._folder, engine.mesh, m, *found)
            if self.config.output.pictures:
                modes.draw(self._folder, engine.mesh, *found)

        on_first_rank(model.backend.comm, write)
        progress |= {"frequencies": spectrum.frequencies.tolist(), "finished": True}

    def findings(self, rows: list[Row]) -> Findings:
        return Findings(frequencies=self.progress["frequencies"])
