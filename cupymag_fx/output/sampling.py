"""A state of m that can be sampled anywhere. Of one in a file, only the nearby part is read."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from cupymag_fx.errors import InputError
from cupymag_fx.interchange import hdf5
from cupymag_fx.interchange.ovf import CellValues
from cupymag_fx.mesh.locating import Locator
from cupymag_fx.mesh.mesh import MAGNET, TYPICAL_CELLS, Mesh
from cupymag_fx.parallel.rows import in_blocks, rows_among, rows_of

type Samples = tuple[np.ndarray, np.ndarray]  # m in or near the magnet, and the distance from it


def unit_or_zero(vectors: np.ndarray) -> np.ndarray:
    lengths = np.hypot.reduce(vectors, axis=-1, keepdims=True)
    return np.divide(vectors, lengths, np.zeros(vectors.shape), where=lengths > 0)


def has_no_direction(means: np.ndarray) -> np.ndarray:
    """As between opposite vectors, or among empty cells."""
    return np.linalg.norm(means, axis=1) < 1e-6


def _reach(ascending: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Whether each interval holds any of these coordinates."""
    return np.searchsorted(ascending, lower) < np.searchsorted(ascending, upper, "right")


def _outwards(
    within: Callable[[np.ndarray, float], Samples | None], points: np.ndarray, margin: float
) -> Samples:
    """Widen the part that is read until no cell outside it can be the nearest."""
    if not len(points):
        return np.empty((0, 3)), np.empty(0)
    while not (found := within(points, margin)) or found[1].max() > margin:
        margin *= 4
    return found


class State(ABC):
    lower: np.ndarray
    upper: np.ndarray
    cell_size: float

    @abstractmethod
    def sample(self, points: np.ndarray) -> Samples: ...


class OnGrid(State):
    def __init__(self, grid: CellValues) -> None:
        self._steps = grid.steps
        self._values = grid.values
        self.lower = grid.lower
        self.upper = grid.lower + grid.steps * grid.values.shape[:3]
        self.cell_size = grid.steps.max()
        if not grid.values.any():
            raise InputError("it is zero everywhere")

    def _within(self, points: np.ndarray, margin: float) -> Samples | None:
        places = (points - self.lower) / self._steps - 0.5
        spans = (margin + 2 * self.cell_size) / self._steps
        kept = [
            np.flatnonzero(_reach(np.unique(own), np.arange(count) - span, np.arange(count) + span))
            for own, count, span in zip(places.T, self._values.shape, spans)
        ]
        values = unit_or_zero(self._values[np.ix_(*kept)].astype(float))
        if not len(cells := np.argwhere(values.any(axis=3))):
            return None
        among_kept = [np.interp(own, k, np.arange(len(k))) for own, k in zip(places.T, kept)]
        parts = np.moveaxis(values, 3, 0)
        m = np.array(
            [scipy.ndimage.map_coordinates(p, among_kept, order=1, mode="nearest") for p in parts]
        ).T
        centres = np.column_stack([k[own] for k, own in zip(kept, cells.T)])
        nearest = scipy.spatial.KDTree(centres * self._steps).query(places * self._steps)[1]
        is_lost = has_no_direction(m)
        m[is_lost] = values[tuple(cells[nearest[is_lost]].T)]
        outside = np.maximum(np.abs(places - centres[nearest]) - 0.5, 0) * self._steps
        return unit_or_zero(m), np.linalg.norm(outside, axis=1)

    def sample(self, points: np.ndarray) -> Samples:
        return _outwards(self._within, points, self.cell_size)


class OnCells(State):
    """Cells are magnetic where the mesh's region says so."""

    def __init__(self, mesh: Mesh, m: np.ndarray) -> None:
        self.mesh = mesh
        self.m = m
        self.node_count = len(m)
        self.lower = mesh.lower
        self.upper = mesh.upper
        if not (mesh.regions == MAGNET).any():
            raise InputError("it is zero everywhere")
        self.cell_size = mesh.cell_size()

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.mesh.points, self.mesh.cells[self.mesh.regions == MAGNET])

    def sample(self, points: np.ndarray) -> Samples:
        try:
            matrix, gaps = self._locator.interpolation(points)
        except np.linalg.LinAlgError:
            raise InputError("it has flat cells") from None
        m = matrix @ self.m
        is_lost = has_no_direction(m)
        m[is_lost] = self.m[matrix[np.flatnonzero(is_lost)].argmax(axis=1)] if is_lost.any() else 0
        return unit_or_zero(m), gaps


def on_magnetic_cells(points: np.ndarray, cells: np.ndarray, m: np.ndarray) -> OnCells:
    return OnCells(Mesh(points, cells, np.full(len(cells), MAGNET), (False,) * 3), m)


def _magnetic_cells(file: Any) -> Iterator[np.ndarray]:
    for first, cells in in_blocks(file["mesh/cells"]):
        yield cells[file["mesh/regions"][first : first + len(cells)] == MAGNET]


def _on_some(file: Any, cells: np.ndarray) -> OnCells:
    nodes, own_cells = np.unique(cells, return_inverse=True)
    points, m = (
        rows_among((block for _, block in in_blocks(file[name])), nodes)
        for name in ("mesh/points", "states/m")
    )
    return on_magnetic_cells(points, own_cells, m)


class InCheckpoint(State):
    def __init__(self, path: Path) -> None:
        self._path = path
        with hdf5.reading(path) as file:
            self.node_count: int = len(file["mesh/points"])
            ends = [(own.min(axis=0), own.max(axis=0)) for _, own in in_blocks(file["mesh/points"])]
            if not (count := sum(map(len, _magnetic_cells(file)))):
                raise InputError("it is zero everywhere")
            typical = np.arange(0, count, 1 + count // TYPICAL_CELLS)
            self.cell_size = _on_some(file, rows_among(_magnetic_cells(file), typical)).cell_size
        self.lower = np.min(ends, axis=(0, 1))
        self.upper = np.max(ends, axis=(0, 1))

    def _within(self, points: np.ndarray, margin: float) -> Samples | None:
        coordinates = [np.unique(own) for own in points.T]
        kept = []
        with hdf5.reading(self._path) as file:
            for cells in _magnetic_cells(file):
                corners = rows_of(file["mesh/points"], cells.T)
                ends = corners.min(axis=0).T - margin, corners.max(axis=0).T + margin
                kept.append(cells[np.all([*map(_reach, coordinates, *ends)], axis=0)])
            part = _on_some(file, np.concatenate(kept)) if any(map(len, kept)) else None
        return part.sample(points) if part else None

    def sample(self, points: np.ndarray) -> Samples:
        return _outwards(self._within, points, self.cell_size)
