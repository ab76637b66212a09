"""XDMF. DOLFINx writes each set of mesh tags as a further grid, which meshio does not read."""

from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from cupymag_fx.errors import InputError
from cupymag_fx.files import read_bytes
from cupymag_fx.interchange.meshes import contents, through_meshio

_KINDS = {"tetrahedron": "tetra", "hexahedron": "hexahedron", "wedge": "wedge"}


def _array(parent: ElementTree.Element | None, folder: Path, dtype: type) -> np.ndarray:
    if parent is None or (item := parent.find("DataItem")) is None:
        raise ValueError("a DataItem is missing")
    text = (item.text or "").strip()
    rows = int(item.attrib["Dimensions"].split()[0])
    if item.get("Format", "XML") == "XML":
        return np.array(text.split(), dtype=float).astype(dtype).reshape(rows, -1)
    file, _, name = text.rpartition(":")
    with (folder / file).open("rb") as stream, h5py.File(stream) as heavy:
        return np.array(heavy[name], dtype=dtype).reshape(rows, -1)


def _kind(grid: ElementTree.Element) -> str | None:
    topology = grid.find("Topology")
    name = "" if topology is None else topology.get("TopologyType", topology.get("Type", ""))
    return _KINDS.get(name.lower().partition("_")[0])


def _grids(solids: list[ElementTree.Element], folder: Path) -> contents.Contents:
    corners = contents.corner_count({str(_kind(grid)) for grid in solids})
    if any(grid.find("Geometry/DataItem") is not None for grid in solids[1:]):
        raise InputError("it holds several meshes; write one to a file")
    points = _array(solids[0].find("Geometry"), folder, float)
    blocks = [_array(grid.find("Topology"), folder, int)[:, :corners] for grid in solids]
    starts = np.cumsum([0, *map(len, blocks)])
    tags = {
        attribute.get("Name"): (start, _array(attribute, folder, int).ravel())
        for grid, start in zip(solids[1:], starts[1:])
        for attribute in grid.findall("Attribute[@Center='Cell']")
    }
    numbers = {}
    if len(tags) == 1:
        ((start, values),) = tags.values()
        numbers = {tag: start + own for tag, own in contents.groups(values).items()}
    cells = contents.positions(np.arange(len(points)), np.concatenate(blocks))
    why = f"numbers need one set of cell tags, and the file has {list(tags)}"
    return contents.Contents(points, cells, numbers, why_no_numbers=why)


def read(path: Path) -> contents.Contents:
    try:
        grids = ElementTree.fromstring(read_bytes(path)).findall("Domain/Grid")
        if len(grids) > 1:
            return _grids([grid for grid in grids if _kind(grid)], path.parent)
    except InputError:
        raise
    except (ElementTree.ParseError, OSError, KeyError, ValueError) as error:
        raise InputError(f"it is not a valid xdmf file ({error})") from None
    return through_meshio.read(path, "xdmf")
