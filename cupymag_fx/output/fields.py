"""The field series for ParaView: one XDMF index over one HDF5 file for each frame.

A killed run can damage a file that is being appended to, so nothing here is.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cupymag_fx.files import write_atomically, writing
from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.output import hdf5

INDEX = "fields.xdmf"
FOLDER = "fields"
_XDMF_ORDER = [0, 5, 4, 1, 3, 2]  # xx xy xz yy yz zz, from Voigt's


def _item(file: str, name: str, shape: tuple[int, ...], kind: str, size: int) -> str:
    return (
        f'<DataItem Dimensions="{" ".join(map(str, shape))}" DataType="{kind}" Precision="{size}" '
        f'Format="HDF">{FOLDER}/{file}:/{name}</DataItem>'
    )


class FieldSeries:
    def __init__(self, folder: Path, mesh: Mesh, with_strain: bool) -> None:
        self._folder, self._mesh = folder, mesh
        self._widths = {"m": 3, "H_d": 3} | ({"strain": 6} if with_strain else {})

    def _path(self, row: int) -> Path:
        return self._folder / FOLDER / f"{row:06d}.h5"

    def start(self, times: Mapping[int, float]) -> None:
        """Keep the frames of the given rows and drop any others."""
        folder, mesh = self._folder / FOLDER, self._mesh
        with writing(folder):
            folder.mkdir(exist_ok=True)
        arrays = {"points": mesh.points, "cells": mesh.cells, "region": mesh.regions}
        hdf5.write(folder / "mesh.h5", arrays)
        self.index(times)
        for path in folder.glob("[0-9]" * 6 + ".h5"):
            if int(path.stem) not in times:
                path.unlink()

    def write(self, row: int, fields: Mapping[str, np.ndarray]) -> None:
        arrays = {name: values.astype(np.float32) for name, values in fields.items()}
        if "strain" in arrays:
            arrays["strain"] = arrays["strain"][:, _XDMF_ORDER]
        hdf5.write(self._path(row), arrays)

    def magnetisation(self, row: int) -> np.ndarray | None:
        if not self._path(row).exists():
            return None
        with hdf5.reading(self._path(row)) as file:
            return file["m"][()]

    def index(self, times: Mapping[int, float]) -> None:
        mesh = self._mesh
        geometry = (
            f'<Topology TopologyType="{mesh.cell_name.title()}" '
            f'NumberOfElements="{len(mesh.cells)}">'
            f"{_item('mesh.h5', 'cells', mesh.cells.shape, 'Int', 4)}</Topology>\n"
            '<Geometry GeometryType="XYZ">'
            f"{_item('mesh.h5', 'points', mesh.points.shape, 'Float', 8)}</Geometry>\n"
            '<Attribute Name="region" AttributeType="Scalar" Center="Cell">'
            f"{_item('mesh.h5', 'region', mesh.regions.shape, 'Int', 4)}</Attribute>"
        )
        lines = ['<?xml version="1.0"?>', '<Xdmf Version="3.0"><Domain>']
        lines.append('<Grid Name="fields" GridType="Collection" CollectionType="Temporal">')
        for row, time in times.items():
            lines += [
                f'<Grid Name="row {row}" GridType="Uniform"><Time Value="{time!r}"/>',
                geometry,
            ]
            for name, width in self._widths.items():
                data = _item(self._path(row).name, name, (len(mesh.points), width), "Float", 4)
                kind = "Vector" if width == 3 else "Tensor6"
                lines.append(
                    f'<Attribute Name="{name}" AttributeType="{kind}" Center="Node">'
                    f"{data}</Attribute>"
                )
            lines.append("</Grid>")
        write_atomically(self._folder / INDEX, "\n".join([*lines, "</Grid></Domain></Xdmf>\n"]))
