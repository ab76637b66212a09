"""Mesh files, as their writers and Windows editors leave them."""

import tempfile
from pathlib import Path

from cupymag_fx.errors import InputError
from cupymag_fx.files import read_bytes, write_atomically, writing
from cupymag_fx.interchange.meshes import abaqus, msh, nastran, through_meshio, xdmf
from cupymag_fx.interchange.meshes.contents import Contents
from cupymag_fx.mesh.mesh import Mesh

FORMATS = {
    **dict.fromkeys((".nas", ".bdf", ".nastran", ".fem", ".dat"), "nastran"),
    **dict.fromkeys((".xdmf", ".xmf"), "xdmf"),
    ".msh": "gmsh",
    ".inp": "abaqus",
    ".vtu": "vtu",
    ".vtk": "vtk",
}
_READERS = {"nastran": nastran.read, "abaqus": abaqus.read, "gmsh": msh.read, "xdmf": xdmf.read}


def format_of(path: Path) -> str:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path.name}: the extension must be one of {', '.join(FORMATS)}")
    return FORMATS[path.suffix.lower()]


def load(path: Path) -> Contents:
    kind = format_of(path)
    if not read_bytes(path).strip():
        raise InputError("it is empty")
    return _READERS[kind](path) if kind in _READERS else through_meshio.read(path, kind)


def files_of(path: Path) -> list[Path]:
    """All that `write` makes."""
    return [path.with_suffix(".h5"), path] if format_of(path) == "xdmf" else [path]


def write(mesh: Mesh, path: Path, unit: float) -> None:
    """Tag 1 is the magnet, and the defects follow from 2."""
    kind = format_of(path)
    mesh = Mesh(mesh.points / unit, mesh.cells, mesh.regions)
    if kind == "nastran":
        write_atomically(path, nastran.text_of(mesh))
        return
    with writing(path), tempfile.TemporaryDirectory() as folder:
        through_meshio.write(mesh, Path(folder) / path.name, kind)
        for file in files_of(path):
            write_atomically(file, (Path(folder) / file.name).read_bytes())
