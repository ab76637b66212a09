"""Values at the mesh's nodes as one file for ParaView."""

import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cupymag_fx.files import write_atomically, writing
from cupymag_fx.mesh.mesh import Mesh


def write(
    path: Path,
    mesh: Mesh,
    data: Mapping[str, np.ndarray],
    unit: float = 1.0,
    by_cell: Mapping[str, np.ndarray] | None = None,
) -> None:
    import meshio

    cells = [("hexahedron" if mesh.is_hex else "tetra", mesh.cells)]
    cell_data = {name: [values] for name, values in (by_cell or {}).items()}
    with writing(path), tempfile.NamedTemporaryFile(suffix=".vtu") as scratch:
        meshio.vtu.write(scratch.name, meshio.Mesh(mesh.points / unit, cells, data, cell_data))
        write_atomically(path, Path(scratch.name).read_bytes())
