"""The lowest path between two stable states, with a row for each state along it."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cupymag_fx.config import studies
from cupymag_fx.config.schema import Solver
from cupymag_fx.errors import RunError, blaming
from cupymag_fx.interchange import vtu
from cupymag_fx.kernels import Array
from cupymag_fx.output import folder
from cupymag_fx.output.table import Row
from cupymag_fx.physics import fingerprint
from cupymag_fx.solvers.barrier import BarrierFinder, Search, highest_saddle
from cupymag_fx.solvers.chain import Image
from cupymag_fx.solvers.equilibrium import Equilibrium
from cupymag_fx.solvers.landscape import Watch
from cupymag_fx.studies import saddle_checks
from cupymag_fx.studies.engine import Engine
from cupymag_fx.studies.study import Findings, Study


@dataclass(frozen=True)
class LowestPath:
    energy: float  # of the saddle above the first state, in joules
    energies: np.ndarray  # likewise along the path
    saddle: np.ndarray  # m, (3, nodes)


def barrier_finder(engine: Engine, settings: Solver) -> BarrierFinder:
    """Return a search for paths whose first guesses have walls as wide as this magnet's."""
    config = engine.case.config
    lengths = [own.wall_length for own in config.in_mesh]
    if config.demag:
        lengths = [min(own.wall_length, 3 * own.exchange_length) for own in config.in_mesh]
    wall = math.pi * max(min(lengths), 0.6 * engine.mesh.cell_size())
    settings = settings.model_copy(update={"method": "minimize"})
    return BarrierFinder(engine.model, settings, engine.readout.nodes.own_points, wall)


class Barrier(Study):
    meets_torque = False

    def __init__(
        self,
        engine: Engine,
        spec: studies.Barrier,
        path: Path | None = None,
        to: np.ndarray | None = None,
    ) -> None:
        """`to` is m at this rank's nodes, in place of the config's."""
        super().__init__(engine, spec)
        self.has_curvature = False
        self._folder = path
        self._finder = barrier_finder(engine, self.config.solver)
        with blaming("study.to"):
            self._to = engine.unit_state(engine.on_nodes(spec.to) if to is None else to)
        cloud = self.readout.nodes.cloud
        places = 3 * cloud.places[:, None] + np.arange(3)
        self.fingerprints["study.to"] = fingerprint(self._to, places, cloud.comm)
        self._search: Search | None = None
        self._stored: dict[str, Array] = {}
        self.progress |= {"rows": 0, "barrier": None, "place": 0.0, "cautions": []}

    @property
    def steps(self) -> int:
        return super().steps + self._finder.chain.steps

    @property
    def has_all_rows(self) -> bool:
        return True  # so that each gets its fields

    @property
    def columns(self) -> dict[str, float]:
        return {"path": self.progress["place"]}

    @property
    def states(self) -> dict[str, Array]:
        images = self._search.path if self._search else ()
        upload = self.model.backend.upload
        return self._stored or {f"image{k}": upload(image.m) for k, image in enumerate(images)}

    def saved_progress(self) -> dict[str, Any]:
        if not (search := self._search):
            return self.progress
        images = [[image.energy, image.is_fixed] for image in search.path]
        return self.progress | {"images": images, "tried": search.tried, "is_done": search.is_done}

    def resume(self, progress: dict[str, Any], rows: list[Row]) -> dict[str, str]:
        self.progress |= {key: progress[key] for key in self.progress if key in progress}
        if images := progress.get("images"):
            shape = self.engine.m.shape
            path = [Image(np.empty(0), *image) for image in images]
            self._search = Search(path, progress["tried"], progress["is_done"])
            self._stored = {f"image{k}": self.model.backend.zeros(shape) for k in range(len(path))}
        return {}

    def _relaxed(self, m: Array, name: str, watch: Watch) -> np.ndarray:
        if failure := self.engine.equilibrator.find(m, watch).failure:
            raise RunError(f"the {name} state: {failure}")
        return self.model.backend.download(m)

    def _searched(self, watch: Watch) -> Search:
        backend = self.model.backend
        if self._search is None:
            first = self._relaxed(self.engine.m, "first", watch)
            last = np.where(np.c_[self.model.free.host], self._to, first)
            last = self._relaxed(backend.upload(last), "last", watch)
            self._search = self._finder.begin(first, last)
        for image, stored in zip(self._search.path, self._stored.values()):
            image.m = backend.download(stored)
        self._stored = {}
        if not self._search.is_done:
            self._finder.find(self._search, watch)
        return self._search

    def lowest_path(self, watch: Watch) -> LowestPath:
        """With the saddle at this rank's nodes."""
        path = self._searched(watch).path
        saddle = highest_saddle(path)
        energies = np.array([image.energy - path[0].energy for image in path])
        barrier = max(saddle.energy - path[0].energy, energies[-1], 0.0)
        unit = self.model.energy_unit
        return LowestPath(barrier * unit, energies * unit, saddle.m.T)

    def doubts(self, watch: Watch, with_angles: bool) -> list[str]:
        """Return the warnings about the saddle. A table's rows have their angles checked anyway."""
        path = self._searched(watch).path
        mesh = self.engine.mesh
        saddle, minimum = (self.readout.spread(own.m) for own in (highest_saddle(path), path[0]))
        steep = saddle_checks.of_angles(mesh, saddle)[1] if with_angles else []
        return steep + saddle_checks.of_period(mesh, saddle, minimum)

    def results(self, watch: Watch) -> Iterator[Equilibrium]:
        if (progress := self.progress)["finished"]:
            return
        engine = self.engine
        write = self.model.backend.write
        found = self.lowest_path(watch)
        progress["cautions"] = self.doubts(watch, with_angles=False)
        data = {"m": self.readout.spread(found.saddle.T)}
        file = (self._folder or Path()) / folder.SADDLE
        vtu.write(file, engine.mesh, data)
        path = self._searched(watch).path
        places = np.cumsum(
            [0, *itertools.starmap(self._finder.chain.distance, itertools.pairwise(path))]
        )
        for index in range(progress["rows"], len(path)):
            write(engine.m, path[index].m)
            progress |= {"rows": index + 1, "place": float(places[index] / places[-1])}
            yield Equilibrium(engine.measure())
        write(engine.m, path[0].m)
        self._search = None
        progress |= {"barrier": float(found.energy), "finished": True}

    def findings(self, rows: list[Row]) -> Findings:
        return Findings(barrier=self.progress["barrier"], cautions=self.progress["cautions"])

    def pictured_rows(self, rows: list[Row]) -> list[int]:
        return [0, int(np.argmax([row["E_total"] for row in rows]))]

    def plot(self, path: Path, rows: list[Row]) -> None:
        from cupymag_fx.output import plots

        line = [row["path"] for row in rows], [row["E_total"] - rows[0]["E_total"] for row in rows]
        plots.lines(path, {"": line}, "share of the path", "energy above the first state (J)")
