"""Mesh files through meshio, as their writers and Windows editors leave them."""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from cupymag_fx.errors import InputError
from cupymag_fx.files import decode, read_bytes, writing
from cupymag_fx.mesh.mesh import MAGNET, Mesh

FORMATS = {
    **dict.fromkeys((".nas", ".bdf", ".nastran", ".fem", ".dat"), "nastran"),
    **dict.fromkeys((".xdmf", ".xmf"), "xdmf"),
    ".msh": "gmsh",
    ".inp": "abaqus",
    ".vtu": "vtu",
}


def format_of(path: Path) -> str:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path.name}: the extension must be one of {', '.join(FORMATS)}")
    return FORMATS[path.suffix.lower()]


def _plain_text(data: bytes, kind: str) -> str | None:
    """The text in the one spelling that meshio reads, or None for binary and XML files."""
    if kind in ("xdmf", "vtu") or re.match(rb"\$MeshFormat\s+\S+ 1 ", data):
        return None
    lines = [line.rstrip() for line in decode(data).split("\n") if line.strip()]
    if kind == "nastran":
        lines = [line.expandtabs(8).upper() for line in lines]
        if "ENDDATA" not in (line.strip()[:7] for line in lines):
            raise InputError("it does not end with ENDDATA, so it may be cut short")
        if not any("BEGIN BULK" in line for line in lines):
            lines.insert(0, "BEGIN BULK")
        for line in lines:
            if line.startswith("GRID,") and len(line.rstrip(",").split(",")) > 7:
                raise InputError(f"'{line}' has too many fields; write decimal points, not commas")
    text = "\n".join(lines) + "\n"
    decimal_comma = re.search(r"^[^\"$\n]*\d,\d.*", text, re.MULTILINE) if kind == "gmsh" else None
    if decimal_comma:
        raise InputError(f"'{decimal_comma[0]}' has a comma; write decimal points")
    return text


def load(path: Path) -> Any:
    kind, data = format_of(path), read_bytes(path)
    if not data.strip():
        raise InputError("it is empty")
    text = _plain_text(data, kind)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        if text is not None:
            path = Path(folder) / path.name
            # meshio reads Gmsh's names as UTF-8, and the other formats in the locale's encoding.
            path.write_text(text, "utf-8" if kind == "gmsh" else None, errors="replace")
        try:
            return getattr(meshio, kind).read(str(path))
        except Exception as error:  # meshio fails on a damaged file in many ways
            cause = f"{type(error).__name__}: {error}".strip(": ")
            raise InputError(f"it is not a valid {kind} file ({cause[:200]})") from None


def write(mesh: Mesh, path: Path, unit: float) -> None:
    """Tag 1 is the magnet, and the defects follow from 2."""
    kind, tags = format_of(path), mesh.regions + 1
    cell_type = "hexahedron" if mesh.is_hex else "tetra"
    names = {("magnet" if t == MAGNET + 1 else f"defect{t - 1}"): t for t in np.unique(tags)}
    data = meshio.Mesh(mesh.points / unit, [(cell_type, mesh.cells)])
    options: dict[str, Any] = {}
    if kind == "abaqus":
        data.cell_sets = {name: [np.flatnonzero(tags == tag)] for name, tag in names.items()}
    elif kind == "gmsh":
        data.cell_data = {"gmsh:physical": [tags], "gmsh:geometrical": [tags]}
        data.field_data = {name: np.array([tag, 3]) for name, tag in names.items()}
        options = {"fmt_version": "2.2", "binary": False}
    else:
        data.cell_data = {"nastran:ref" if kind == "nastran" else "tag": [tags]}
    with writing(path):
        getattr(meshio, kind).write(str(path), data, **options)
