"""The field series for ParaView: one XDMF index over one HDF5 file for each frame.

A kill can damage an HDF5 file that is being extended, so only the index ever is.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from cupymag_fx.files import replace_tail, write_atomically, writing
from cupymag_fx.interchange import hdf5
from cupymag_fx.mesh import pieces
from cupymag_fx.mesh.mesh import LAYER, MAGNET, Mesh
from cupymag_fx.parallel.rows import rows_of
from cupymag_fx.ranks import on_first_rank

INDEX = "fields.xdmf"
FOLDER = "fields"
MESH = "mesh.h5"
FRAMES = "[0-9]" * 6 + "*.h5"
_HEAD = (
    '<?xml version="1.0"?>\n<Xdmf Version="3.0"><Domain>\n'
    '<Grid Name="fields" GridType="Collection" CollectionType="Temporal">\n'
)
_TAIL = "</Grid></Domain></Xdmf>\n"
# Readers disagree on the order of six components, so each also stands alone under its name.
_STRAINS = [f"strain_{pair}" for pair in ("xx", "yy", "zz", "yz", "xz", "xy")]
_KINDS = {1: "Scalar", 3: "Vector", 6: "Tensor6"}
_XDMF_ORDER = [0, 5, 4, 1, 3, 2]  # xx xy xz yy yz zz, from Voigt's


def _item(file: str, name: str, shape: tuple[int, ...], kind: str, size: int) -> str:
    return (
        f'<DataItem Dimensions="{" ".join(map(str, shape))}" DataType="{kind}" Precision="{size}" '
        f'Format="HDF">{FOLDER}/{file}:/{name}</DataItem>'
    )


def _frame(folder: Path, row: int) -> Path:
    return folder / FOLDER / f"{row:06d}.h5"


def rows_with_frames(folder: Path) -> list[int]:
    return sorted(int(p.stem) for p in (folder / FOLDER).glob(FRAMES) if p.stem.isdecimal())


@contextmanager
def stored_magnetisation(folder: Path, row: int) -> Iterator[Any]:
    with hdf5.reading(_frame(folder, row)) as file:
        yield file["m"]


def magnetisation(folder: Path, row: int, nodes: np.ndarray) -> np.ndarray:
    with stored_magnetisation(folder, row) as m:
        return rows_of(m, nodes)


def cell_labels(mesh: Mesh, material_numbers: Sequence[int]) -> dict[str, np.ndarray]:
    """A material is -1, and a grain 0, where the cell is not magnetic. So is a layer's grain."""
    labels = {}
    is_magnetic = mesh.regions == MAGNET
    if mesh.materials is not None:
        labels["material"] = np.where(is_magnetic, np.take(material_numbers, mesh.materials), -1)
    if mesh.grain_numbers is not None:
        labels["grain"] = mesh.grain_numbers[mesh.grains] * is_magnetic
        labels["grain"][mesh.marks.get(LAYER, [])] = 0
    return {name: values.astype(np.int32) for name, values in labels.items()}


class FieldSeries:
    """Every rank that has a piece of the mesh calls each method."""

    def __init__(
        self, folder: Path, mesh: Mesh, with_strain: bool, labels: Mapping[str, np.ndarray]
    ) -> None:
        """`labels` are whole numbers for each cell, besides its region."""
        self._folder = folder
        self._mesh = mesh
        self._labels = {"region": mesh.regions, **labels}
        self._widths = {"m": 3, "H_d": 3}
        if with_strain:
            self._widths |= {"strain": 6} | dict.fromkeys(_STRAINS, 1)

    def _path(self, row: int) -> Path:
        return _frame(self._folder, row)

    def start(self, times: Sequence[float]) -> None:
        """Keep the frames of the rows so far, which have these times, and drop any others."""
        folder = self._folder / FOLDER
        mesh = self._mesh

        def make_folder() -> None:
            with writing(folder):
                folder.mkdir(exist_ok=True)

        on_first_rank(mesh.comm, make_folder)
        arrays = {"points": mesh.by_node(mesh.points), "cells": pieces.cell_table(mesh)}
        arrays |= {name: mesh.by_cell(labels) for name, labels in self._labels.items()}
        hdf5.write(folder / MESH, arrays)
        on_first_rank(mesh.comm, lambda: self._cut_back(times))

    def _cut_back(self, times: Sequence[float]) -> None:
        found = rows_with_frames(self._folder)
        rows = [row for row in found if row < len(times)]
        for row in rows if "strain" in self._widths else ():
            self._add_named_strains(row)
        grids = "".join(self._grid(row, times[row]) for row in rows)
        write_atomically(self._folder / INDEX, _HEAD + grids + _TAIL)
        for row in found[len(rows) :]:
            self._path(row).unlink()

    def _add_named_strains(self, row: int) -> None:
        """Frames that go with checkpoint format 1 lack them."""
        with hdf5.reading(self._path(row)) as file:
            arrays = {} if _STRAINS[0] in file else {name: file[name][()] for name in file}
        if arrays:
            voigt = arrays["strain"][:, np.argsort(_XDMF_ORDER)]
            hdf5.write(self._path(row), arrays | dict(zip(_STRAINS, voigt.T)))

    def add(self, row: int, time: float, fields: Mapping[str, np.ndarray]) -> None:
        arrays = {name: np.asarray(values, np.float32) for name, values in fields.items()}
        if "strain" in arrays:
            arrays |= dict(zip(_STRAINS, arrays["strain"].T))
            arrays["strain"] = arrays["strain"][:, _XDMF_ORDER]
        mesh = self._mesh
        tables = {name: mesh.by_node(values) for name, values in arrays.items()}
        hdf5.write(self._path(row), tables, checksums=False)
        tail = (self._grid(row, time) + _TAIL).encode()
        on_first_rank(mesh.comm, lambda: replace_tail(self._folder / INDEX, _TAIL.encode(), tail))

    def _grid(self, row: int, time: float) -> str:
        mesh = self._mesh
        geometry = (
            f'<Topology TopologyType="{mesh.cell_name.title()}" '
            f'NumberOfElements="{mesh.cell_count}">'
            f"{_item(MESH, 'cells', (mesh.cell_count, mesh.cells.shape[1]), 'Int', 4)}</Topology>\n"
            '<Geometry GeometryType="XYZ">'
            f"{_item(MESH, 'points', (mesh.node_count, 3), 'Float', 8)}</Geometry>"
        )
        lines = [f'<Grid Name="row {row}" GridType="Uniform"><Time Value="{time!r}"/>', geometry]
        lines += [
            f'<Attribute Name="{name}" AttributeType="Scalar" Center="Cell">'
            f"{_item(MESH, name, (mesh.cell_count,), 'Int', 4)}</Attribute>"
            for name in self._labels
        ]
        for name, width in self._widths.items():
            shape = (mesh.node_count, width) if width > 1 else (mesh.node_count,)
            lines.append(
                f'<Attribute Name="{name}" AttributeType="{_KINDS[width]}" Center="Node">'
                f"{_item(self._path(row).name, name, shape, 'Float', 4)}</Attribute>"
            )
        return "\n".join([*lines, "</Grid>\n"])
