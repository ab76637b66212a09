"""Values on the mesh as one file for ParaView, written and read back a block of rows at a time.

The layout is that of VTK's XML formats, with inline base64 and zlib.
"""

import base64
import itertools
import math
import re
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

from cupymag_fx.errors import InputError
from cupymag_fx.files import replacing
from cupymag_fx.mesh import pieces
from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.parallel import rows
from cupymag_fx.parallel.rows import BLOCK, Blocks, Table

_TYPES = {4: 10, 8: 12}  # VTK's numbers of the cells, by their corners
_KINDS = {"f": "Float", "i": "Int", "u": "UInt"}
_HEAD = (
    '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="0.1" '
    'byte_order="LittleEndian" compressor="vtkZLibDataCompressor">\n<UnstructuredGrid>\n'
)
_TAG = re.compile(
    rb'<DataArray type="(\w+)" Name="([^"]*)"(?: NumberOfComponents="(\d+)")?[^>]*>\s*'
)


def _write_array(stream: BinaryIO, name: str, array: Table, blocks: Blocks) -> None:
    width = math.prod(array.shape[1:])
    kind = f"{_KINDS[array.dtype.kind]}{8 * array.dtype.itemsize}"
    components = f' NumberOfComponents="{width}"' * (width > 1 and name != "connectivity")
    stream.write(f'<DataArray type="{kind}" Name="{name}"{components} format="binary">\n'.encode())
    full, last = divmod(array.shape[0] - 1, BLOCK)
    header = [full + 1, *(width * array.dtype.itemsize * n for n in (BLOCK, last + 1))]
    start = stream.tell()
    stream.write(base64.b64encode(bytes(4 * (full + 4))))  # the sizes are not known yet
    left = b""
    for _, _, block in itertools.islice(blocks, full + 1):
        packed = zlib.compress(np.ascontiguousarray(block).tobytes(), 1)
        header.append(len(packed))
        packed = left + packed
        whole = len(packed) - len(packed) % 3
        stream.write(base64.b64encode(packed[:whole]))
        left = packed[whole:]
    stream.write(base64.b64encode(left) + b"\n</DataArray>\n")
    stream.seek(start)
    stream.write(base64.b64encode(np.array(header, "<u4").tobytes()))
    stream.seek(0, 2)


def write(
    path: Path,
    mesh: Mesh,
    data: Mapping[str, np.ndarray],
    unit: float = 1.0,
    by_cell: Mapping[str, np.ndarray] | None = None,
) -> None:
    """Every rank that has a piece of the mesh calls it."""
    corners = mesh.cells.shape[1]
    sections = {
        "Points": {"Points": mesh.by_node(mesh.points / unit)},
        "Cells": {
            "connectivity": pieces.cell_table(mesh),
            "offsets": mesh.by_cell(corners * (mesh.cell_numbers + 1)),
            "types": mesh.by_cell(np.full(len(mesh.cells), _TYPES[corners], np.uint8)),
        },
        "PointData": {name: mesh.by_node(values) for name, values in data.items()},
        "CellData": {name: mesh.by_cell(values) for name, values in (by_cell or {}).items()},
    }

    def to_disk(blocks: Blocks) -> None:
        with replacing(path) as stream:
            counts = f'NumberOfPoints="{mesh.node_count}" NumberOfCells="{mesh.cell_count}"'
            stream.write(f"{_HEAD}<Piece {counts}>\n".encode())
            for section, arrays in sections.items():
                stream.write(f"<{section}>\n".encode())
                for name, array in arrays.items():
                    _write_array(stream, name, array, blocks)
                stream.write(f"</{section}>\n".encode())
            stream.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")

    named = {f"{key}/{name}": own[name] for key, own in sections.items() for name in own}
    rows.stream(named, to_disk)


def _decoded(stream: BinaryIO, start: int, first: int, count: int) -> bytes:
    """Some bytes of the base64 that begins at `start`."""
    stream.seek(start + 4 * (first // 3))
    text = stream.read(4 * math.ceil((first % 3 + count) / 3))
    return base64.b64decode(text)[first % 3 :][:count]


def _tag_of(stream: BinaryIO, name: str) -> tuple[re.Match[bytes], int]:
    """And where its data begin."""
    for start in itertools.count(0, BLOCK):
        stream.seek(start)
        if not (text := stream.read(BLOCK + 500)):
            break
        for tag in _TAG.finditer(text):
            if tag[2] == name.encode() and tag.start() < BLOCK:
                return tag, start + tag.end()
    raise ValueError(f"it has no array '{name}'")


def blocks_of(path: Path, name: str) -> Iterator[np.ndarray]:
    """Of an array in a file that `write` made."""
    try:
        with path.open("rb") as stream:
            tag, start = _tag_of(stream, name)
            count = int.from_bytes(_decoded(stream, start, 0, 4), "little")
            sizes = np.frombuffer(_decoded(stream, start, 12, 4 * count), "<u4").tolist()
            start += 4 * math.ceil(4 * (count + 3) / 3)
            dtype = np.dtype(tag[1].decode().lower())
            left = b""
            row = dtype.itemsize * int(tag[3] or 1)
            for first, size in zip(itertools.accumulate([0, *sizes]), sizes):
                data = left + zlib.decompress(_decoded(stream, start, first, size))
                whole = len(data) - len(data) % row
                left = data[whole:]
                yield np.frombuffer(data[:whole], dtype).reshape(whole // row, -1)
    except (OSError, ValueError, TypeError, zlib.error) as error:
        raise InputError(f"{path} is damaged ({error})") from None
