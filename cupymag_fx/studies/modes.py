"""An equilibrium, and then its lowest eigenmodes."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cupymag_fx.config import studies
from cupymag_fx.output import checkpoint, modes
from cupymag_fx.output.section import Section
from cupymag_fx.output.table import Row
from cupymag_fx.parallel.rows import picked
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

        modes.write(self._folder, engine.mesh, m, spectrum.frequencies, real + 1j * imaginary)
        if self.config.output.pictures:
            self._draw(spectrum.frequencies, real)
        progress |= {"frequencies": spectrum.frequencies.tolist(), "finished": True}

    def _draw(self, frequencies: np.ndarray, shapes: np.ndarray) -> None:
        mesh = self.engine.mesh

        def read() -> Section:
            saved = checkpoint.load(self._folder / checkpoint.NAME, with_rows=False)
            with saved.sections(mesh.periodic) as sections:
                return sections.at()

        section = on_first_rank(mesh.comm, read)
        own = np.array([picked(mesh.by_node(shape), section.nodes) for shape in shapes])
        on_first_rank(mesh.comm, lambda: modes.draw(self._folder, section, frequencies, own))

    def findings(self, rows: list[Row]) -> Findings:
        return Findings(frequencies=self.progress["frequencies"])
