"""VTK files through meshio, with the spellings of other writers that it does not know."""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import meshio
from meshio import _vtk_common

from cupymag_fx.errors import InputError
from cupymag_fx.files import read_bytes

_VOXEL = 11
_VOXEL_CORNERS = [0, 1, 3, 2, 4, 5, 7, 6]
_SOLIDS = {"VTK_LAGRANGE_TETRAHEDRON": ("tetra", 4), "VTK_LAGRANGE_HEXAHEDRON": ("hexahedron", 8)}
# meshio has no voxel. It takes this stand-in's width from the file, as it does for any order.
_vtk_common.vtk_to_meshio_type.setdefault(_VOXEL, _STAND_IN := "VTK_LAGRANGE_PYRAMID")


def _in_known_version(data: bytes) -> bytes:
    """Later versions changed only how legacy files list cells, which grids do not."""
    head = data[:1000]
    head = re.sub(rb"""(<VTKFile[^>]*\sversion=["'])2\.\d""", rb"\g<1>1.0", head, count=1)
    if re.search(rb"DATASET\s+(RECTILINEAR|STRUCTURED)_", head, re.IGNORECASE):
        head = re.sub(rb"(DataFile Version )5\.\d", rb"\g<1>4.2", head, count=1)
    return head + data[1000:]


def _plain(block: Any) -> Any:
    if block.type == _STAND_IN and block.data.shape[1] == len(_VOXEL_CORNERS):
        return meshio.CellBlock("hexahedron", block.data[:, _VOXEL_CORNERS])
    if block.type in _SOLIDS:
        kind, corners = _SOLIDS[block.type]
        return meshio.CellBlock(kind, block.data[:, :corners])
    return block


def read(path: Path) -> Any:
    kind = path.suffix.lower()[1:]
    contents = _in_known_version(read_bytes(path))
    with contextlib.redirect_stderr(io.StringIO()), tempfile.NamedTemporaryFile() as copy:
        Path(copy.name).write_bytes(contents)
        try:
            data = getattr(meshio, kind).read(copy.name)
        except Exception as error:  # meshio fails on a damaged file in many ways
            cause = f"{type(error).__name__}: {error}".strip(": ").replace(copy.name, path.name)
            raise InputError(f"it is not a valid VTK file ({cause[:200]})") from None
    data.cells = [_plain(block) for block in data.cells]
    return data
