"""CuPyMag's own files: `hysteresis.txt`, `field_*.vtu` and `last_m.h5`."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import scipy

from cupymag_fx.errors import InputError
from cupymag_fx.files import append, write_atomically
from cupymag_fx.interchange import hdf5, vtu
from cupymag_fx.mesh.mesh import MAGNET, Mesh

type Row = Mapping[str, float]

CURVE = "hysteresis.txt"
STATE = "last_m.h5"
FIELDS = "field_*_*.vtu"


def _rows(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Each node's row in `last_m.h5`, and whether each row is outside every defect cell."""
    wrapped = np.where(mesh.points == mesh.upper, mesh.lower, mesh.points)
    on_face = np.flatnonzero((wrapped == mesh.lower).any(axis=1))
    reach = min(2e-5 * np.abs(mesh.points).max(), 0.01 * mesh.cell_size())
    first = np.arange(len(wrapped))
    twins = scipy.spatial.KDTree(wrapped[on_face]).query_ball_point(wrapped[on_face], 2 * reach)
    first[on_face] = [on_face[min(group)] for group in twins]
    rows = np.unique(first, return_inverse=True)[1]
    is_magnetic = np.ones(rows.max() + 1, dtype=bool)
    is_magnetic[rows[mesh.cells[mesh.regions != MAGNET]]] = False
    return rows, is_magnetic


def write_state(folder: Path, mesh: Mesh, m: np.ndarray) -> None:
    """Of a whole mesh."""
    rows, is_magnetic = _rows(mesh)
    data = np.zeros((len(is_magnetic), 3))
    data[rows] = m
    hdf5.write(folder / STATE, {"data": data * is_magnetic[:, None]})


def read_state(path: Path, mesh: Mesh) -> np.ndarray:
    """m on the mesh's nodes. Interface nodes, which the file has as zero, copy their neighbours."""
    rows, is_magnetic = _rows(mesh)
    with hdf5.reading(path) as file:
        data = np.array(file["data"], dtype=float)
    if data.shape != (len(is_magnetic), 3):
        raise InputError(
            f"{path} has the shape {data.shape}; this mesh needs ({len(is_magnetic)}, 3)"
        )
    if not np.isfinite(data).all() or not data[is_magnetic].any(axis=1).all() or not data.any():
        raise InputError(f"{path} is zero or NaN inside the magnet, so it is from another defect")
    m = data[rows]
    is_known = m.any(axis=1)
    places = (mesh.points - mesh.lower) % mesh.box
    nearest = scipy.spatial.KDTree(places[is_known], boxsize=mesh.box).query(places[~is_known])[1]
    m[~is_known] = m[is_known][nearest]
    return m


def _line(row: Row, magnetic_fraction: float) -> str:
    values = [row[f"H{a}"] for a in "xyz"] + [magnetic_fraction * row[f"m{a}"] for a in "xyz"]
    return "\t".join(f"{value:.10g}" for value in values) + "\n"


def start_curve(folder: Path, rows: Sequence[Row], magnetic_fraction: float) -> None:
    header = "\t".join(f"{name}{k}" for name in ("Hext", "avg_m") for k in (1, 2, 3))
    lines = "".join(_line(row, magnetic_fraction) for row in rows)
    write_atomically(folder / CURVE, f"{header}\n{lines}")


def extend_curve(folder: Path, row: Row, magnetic_fraction: float) -> None:
    append(folder / CURVE, _line(row, magnetic_fraction))


def write_fields(
    path: Path, mesh: Mesh, fields: Mapping[str, np.ndarray], unit: float, Ms: float
) -> None:
    strain = fields.get("strain", np.zeros((len(mesh.points), 6))) * [1, 1, 1, 2, 2, 2]
    data = dict(zip(("E11", "E22", "E33", "E23", "E13", "E12"), strain.T))
    for k in range(3):
        data |= {f"m{k + 1}": fields["m"][:, k], f"Htilde{k + 1}": fields["H_d"][:, k] / Ms}
    vtu.write(path, mesh, data, unit)
