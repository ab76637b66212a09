"""The formats that meshio reads or writes rightly."""

import contextlib
import io
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from cupymag_fx.errors import InputError
from cupymag_fx.interchange import vtk
from cupymag_fx.interchange.meshes import contents
from cupymag_fx.mesh.mesh import MAGNET, Mesh


def _loaded(path: Path, kind: str) -> Any:
    if kind in ("vtu", "vtk"):
        return vtk.read(path)
    with contextlib.redirect_stderr(io.StringIO()):
        try:
            return getattr(meshio, kind).read(str(path))
        except Exception as error:  # meshio fails on a damaged file in many ways
            cause = f"{type(error).__name__}: {error}".strip(": ")
            raise InputError(f"it is not a valid {kind} file ({cause[:200]})") from None


def read(path: Path, kind: str) -> contents.Contents:
    data = _loaded(path, kind)
    solids = [index for index, block in enumerate(data.cells) if block.dim == 3]
    types = (data.cells[index].type for index in solids)
    corners = contents.corner_count({t.rstrip("0123456789") for t in types})
    cells = np.concatenate([data.cells[index].data[:, :corners] for index in solids])
    cells = contents.positions(np.arange(len(data.points)), cells)
    arrays = {
        name: np.concatenate([np.ravel(blocks[index]) for index in solids])
        for name, blocks in data.cell_data.items()
    }
    whole = {name: a for name, a in arrays.items() if a.dtype.kind in "iu" and len(a) == len(cells)}
    for name in ("gmsh:physical", "nastran:ref", "gmsh:geometrical"):
        if name in arrays and arrays[name].any():
            whole = {name: arrays[name]}
            break
    numbers = contents.groups(next(iter(whole.values()))) if len(whole) == 1 else {}
    physical = numbers if "gmsh:physical" in whole else {}
    names = {
        name.lower(): physical.get(int(value[0]), np.empty(0, int))
        for name, value in data.field_data.items()
        if np.size(value) == 2 and value[1] == 3
    }
    why = f"numbers need one integer cell array, and the file has {list(whole)}"
    return contents.Contents(data.points, cells, numbers, names, why, _surfaces(data, corners))


def _surfaces(data: Any, corners: int) -> dict[int | str, np.ndarray]:
    kind, count = ("triangle", 3) if corners == 4 else ("quad", 4)
    flat = [index for index, block in enumerate(data.cells) if block.type.startswith(kind)]
    if not flat or "gmsh:physical" not in data.cell_data:
        return {}
    facets = np.concatenate([data.cells[index].data[:, :count] for index in flat])
    tags = np.concatenate([data.cell_data["gmsh:physical"][index] for index in flat])
    found: dict[int | str, np.ndarray] = {
        t: facets[own] for t, own in contents.groups(tags).items()
    }
    named = ((name, value) for name, value in data.field_data.items() if np.size(value) == 2)
    return found | {n.lower(): found[int(v[0])] for n, v in named if v[1] == 2 and v[0] in found}


def write(mesh: Mesh, path: Path, kind: str) -> None:
    tags = mesh.regions + 1
    names = {("magnet" if t == MAGNET + 1 else f"defect{t - 1}"): t for t in np.unique(tags)}
    data = meshio.Mesh(mesh.points, [("hexahedron" if mesh.is_hex else "tetra", mesh.cells)])
    options: dict[str, Any] = {}
    if kind == "abaqus":
        data.cell_sets = {name: [np.flatnonzero(tags == tag)] for name, tag in names.items()}
    elif kind == "gmsh":
        data.cell_data = {"gmsh:physical": [tags], "gmsh:geometrical": [tags]}
        data.field_data = {name: np.array([tag, 3]) for name, tag in names.items()}
        options = {"fmt_version": "2.2", "binary": False}
    else:
        data.cell_data = {"tag": [tags]}
    getattr(meshio, kind).write(str(path), data, **options)
