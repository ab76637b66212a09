"""Read and write states of m, in our files and in other codes'."""

from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from cupymag_fx.errors import InputError, blaming
from cupymag_fx.files import mapped
from cupymag_fx.interchange import ovf, vtu
from cupymag_fx.mesh import pieces
from cupymag_fx.mesh.mesh import MAGNET, Mesh
from cupymag_fx.output import checkpoint
from cupymag_fx.output.sampling import (
    InCheckpoint,
    OnCells,
    OnGrid,
    State,
    has_no_direction,
    on_magnetic_cells,
    unit_or_zero,
)
from cupymag_fx.parallel.rows import Rows
from cupymag_fx.ranks import on_first_rank

OVF = (".ovf", ".omf", ".ohf", ".oef", ".obf")
VTK = (".vtu", ".vtk")
_NAMES = ("m", "magnetization", "magnetisation", "mag", "field")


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
    """A checkpoint must have been loaded, which checks it. `unit` is that of a VTK file."""
    if path.suffix.lower() not in (*OVF, *VTK):
        return InCheckpoint(path)
    data = mapped(path)
    with blaming(str(path)):
        return OnGrid(ovf.parse(data)) if path.suffix.lower() in OVF else _from_vtk(path, unit)


def probe(mesh: Mesh, m: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Zero outside the magnet. Each rank looks in its own cells."""
    places = np.where(mesh.periodic, mesh.lower + (points - mesh.lower) % mesh.box, points)
    own = np.zeros(points.shape), np.full(len(points), np.inf)
    if len(cells := mesh.cells[(mesh.regions == MAGNET) & mesh.is_own]):
        own = on_magnetic_cells(mesh.points, cells, m).sample(places)
    found, gaps = map(np.array, zip(*mesh.comm.allgather(own)))
    nearest = found[gaps.argmin(axis=0), np.arange(len(points))]
    return nearest * (gaps.min(axis=0) <= 1e-7 * mesh.box.max())[:, None]


def _write_grid_as_ovf(path: Path, mesh: Mesh, m: np.ndarray) -> None:
    assert mesh.grid
    counts, positions = mesh.grid
    cells = mesh.cells[(mesh.regions == MAGNET) & mesh.is_own]
    lowest = reduce(np.minimum, (positions[corner] for corner in cells.T))
    numbers = np.ravel_multi_index(tuple(lowest.T), counts.tolist(), order="F")
    order = np.argsort(numbers)
    means = reduce(np.add, (m[corner] for corner in cells.T)) / 8
    is_lost = has_no_direction(means)
    means[is_lost] = m[cells[is_lost, 0]]
    values = Rows(mesh.comm, unit_or_zero(means[order]), numbers[order], int(counts.prod()))
    ovf.write(path, mesh.lower, mesh.box / counts, counts, values)


def _write_resampled_as_ovf(path: Path, mesh: Mesh, m: np.ndarray) -> None:
    counts = np.ceil(1.5 * mesh.box / mesh.cell_size()).astype(int)
    steps = mesh.box / counts
    centres = mesh.lower + (np.indices(counts.tolist()).T.reshape(-1, 3) + 0.5) * steps
    ovf.write(path, mesh.lower, steps, counts, probe(mesh, m, centres))


def write(path: Path, mesh: Mesh, m: np.ndarray) -> None:
    """Every rank that has a piece of the mesh calls it."""
    if path.suffix.lower() in OVF and mesh.grid:
        _write_grid_as_ovf(path, mesh, m)
    elif path.suffix.lower() in OVF:
        whole = pieces.whole(mesh)
        values = mesh.by_node(m)[:]
        on_first_rank(mesh.comm, lambda: _write_resampled_as_ovf(path, whole, values))
    elif path.suffix.lower() == ".vtu":
        vtu.write(path, mesh, {"m": m})
    elif path.suffix.lower() != ".h5":
        raise InputError(f"{path.name}: the extension must be .ovf, .omf, .vtu or .h5")
    elif path.name == checkpoint.NAME:
        raise InputError(f"{path.name} is the name of a run's own file; choose another")
    else:
        checkpoint.save(path, mesh, {"m": m}, checkpoint.NO_RUN)
