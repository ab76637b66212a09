"""Saved states of m, ours and other codes', as something that can be sampled anywhere."""

from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from cupymag_fx.errors import InputError, blaming
from cupymag_fx.files import read_bytes
from cupymag_fx.interchange import ovf, vtu
from cupymag_fx.mesh import pieces
from cupymag_fx.mesh.locating import Locator
from cupymag_fx.mesh.mesh import MAGNET, Mesh
from cupymag_fx.output import checkpoint
from cupymag_fx.ranks import on_first_rank

OVF = (".ovf", ".omf", ".ohf", ".oef", ".obf")
VTK = (".vtu", ".vtk")
_NAMES = ("m", "magnetization", "magnetisation", "mag", "field")


def unit_or_zero(vectors: np.ndarray) -> np.ndarray:
    lengths = np.hypot.reduce(vectors, axis=-1, keepdims=True)
    return np.divide(vectors, lengths, np.zeros(vectors.shape), where=lengths > 0)


class State(ABC):
    lower: np.ndarray
    upper: np.ndarray
    cell_size: float

    @abstractmethod
    def sample(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """m in or near its magnet, and each point's distance from that magnet."""


class OnGrid(State):
    def __init__(self, grid: ovf.CellValues) -> None:
        self._steps = grid.steps
        self._m = unit_or_zero(grid.values)
        self.lower = grid.lower
        self.upper = grid.lower + grid.steps * self._m.shape[:3]
        self.cell_size = grid.steps.max()
        if not self._m.any():
            raise InputError("it is zero everywhere")

    def sample(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = (points - self.lower) / self._steps - 0.5
        parts = np.moveaxis(self._m, 3, 0)
        m = np.array(
            [scipy.ndimage.map_coordinates(p, places.T, order=1, mode="nearest") for p in parts]
        ).T
        cells = np.argwhere(self._m.any(axis=3))
        nearest = cells[scipy.spatial.KDTree(cells * self._steps).query(places * self._steps)[1]]
        # Between opposite cells, or among empty ones, the mean has no direction.
        is_lost = np.linalg.norm(m, axis=1) < 1e-6
        m[is_lost] = self._m[tuple(nearest[is_lost].T)]
        outside = np.maximum(np.abs(places - nearest) - 0.5, 0) * self._steps
        return unit_or_zero(m), np.linalg.norm(outside, axis=1)


class OnCells(State):
    """Cells are magnetic where the mesh's region says so."""

    def __init__(self, mesh: Mesh, m: np.ndarray) -> None:
        self.mesh = mesh
        self.m = m
        self.lower = mesh.lower
        self.upper = mesh.upper
        if not (mesh.regions == MAGNET).any():
            raise InputError("it is zero everywhere")
        self.cell_size = mesh.cell_size()

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.mesh.points, self.mesh.cells[self.mesh.regions == MAGNET])

    def sample(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        try:
            matrix, gaps = self._locator.interpolation(points)
        except np.linalg.LinAlgError:
            raise InputError("it has flat cells") from None
        m = matrix @ self.m
        is_lost = np.linalg.norm(m, axis=1) < 1e-6
        m[is_lost] = self.m[matrix[np.flatnonzero(is_lost)].argmax(axis=1)] if is_lost.any() else 0
        return unit_or_zero(m), gaps


def _vector(data: Any, solids: list[int]) -> tuple[np.ndarray, bool]:
    """The array that holds m, and whether it is by cell."""
    found = {name: (values, False) for name, values in data.point_data.items()}
    for name, blocks in data.cell_data.items():
        found.setdefault(name, (np.concatenate([blocks[k] for k in solids]), True))
    found = {name: own for name, own in found.items() if np.shape(own[0])[1:] == (3,)}
    by_name = {name.lower(): own for name, own in sorted(found.items())}
    chosen = [by_name[name] for name in _NAMES if name in by_name][:1] or list(found.values())
    if len(chosen) != 1:
        raise InputError(f"it needs one vector, or one named m, and it has {list(found)}")
    if not np.isfinite(chosen[0][0]).all():
        raise InputError("it holds NaN or infinity")
    return unit_or_zero(np.asarray(chosen[0][0], dtype=float)), chosen[0][1]


def _from_vtk(path: Path, unit: float) -> State:
    from cupymag_fx.interchange import vtk
    from cupymag_fx.interchange.meshes import contents

    data = vtk.read(path)
    solids = [index for index, block in enumerate(data.cells) if block.dim == 3]
    corners = contents.corner_count({data.cells[k].type.rstrip("0123456789") for k in solids})
    cells = np.concatenate([data.cells[index].data[:, :corners] for index in solids])
    cells = contents.positions(np.arange(len(data.points)), cells)
    (m, is_by_cell) = _vector(data, solids)
    points = unit * np.asarray(data.points, dtype=float)
    is_empty = ~m.any(axis=1) if is_by_cell else ~m.any(axis=1)[cells].all(axis=1)
    mesh = Mesh(points, cells, is_empty.astype(np.int32), (False,) * 3)
    if not is_by_cell:
        return OnCells(mesh, m)
    if grid := mesh.lattice(1e-5 * mesh.box.max()):
        values = np.zeros((*grid[0], 3))
        values[tuple(grid[1][cells].min(axis=1).T)] = m
        return OnGrid(ovf.CellValues(mesh.lower, mesh.box / grid[0], values))
    nodal = np.zeros(points.shape)
    np.add.at(nodal, cells, (mesh.volumes()[:, None] * m)[:, None])
    return OnCells(mesh, unit_or_zero(nodal))


def read(path: Path, unit: float = 1.0) -> State:
    """`unit` is that of a VTK file, which names none."""
    if path.suffix.lower() not in (*OVF, *VTK):
        saved = checkpoint.load(path, with_rows=False)
        return OnCells(saved.mesh(), saved.state("m"))
    data = read_bytes(path)
    with blaming(str(path)):
        return OnGrid(ovf.parse(data)) if path.suffix.lower() in OVF else _from_vtk(path, unit)


def probe(mesh: Mesh, m: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Zero outside the magnet."""
    places = np.where(mesh.periodic, mesh.lower + (points - mesh.lower) % mesh.box, points)
    found, gaps = OnCells(mesh, m).sample(places)
    return found * (gaps <= 1e-7 * mesh.box.max())[:, None]


def _at_cell_centres(mesh: Mesh, m: np.ndarray) -> ovf.CellValues:
    counts = mesh.grid[0] if mesh.grid else np.ceil(1.5 * mesh.box / mesh.cell_size()).astype(int)
    steps = mesh.box / counts
    centres = mesh.lower + (np.indices(counts.tolist()).reshape(3, -1).T + 0.5) * steps
    return ovf.CellValues(mesh.lower, steps, probe(mesh, m, centres).reshape(*counts, 3))


def write(path: Path, mesh: Mesh, m: np.ndarray) -> None:
    """Every rank that has a piece of the mesh calls it."""
    if path.suffix.lower() in OVF:
        whole = pieces.whole(mesh)
        values = mesh.by_node(m)[:]
        on_first_rank(mesh.comm, lambda: ovf.write(path, _at_cell_centres(whole, values)))
    elif path.suffix.lower() == ".vtu":
        vtu.write(path, mesh, {"m": m})
    elif path.suffix.lower() != ".h5":
        raise InputError(f"{path.name}: the extension must be .ovf, .omf, .vtu or .h5")
    elif path.name == checkpoint.NAME:
        raise InputError(f"{path.name} is the name of a run's own file; choose another")
    else:
        checkpoint.save(path, mesh, {"m": m}, checkpoint.Record([], {}, {}, {}))
