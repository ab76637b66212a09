"""From a mesh file's contents to corner nodes and regions."""

from typing import Any

import numpy as np

from cupymag_fx.config.geometry import MeshSpec
from cupymag_fx.errors import InputError, suggestion
from cupymag_fx.mesh import checks, formats
from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.mesh.shapes import regions_by_centroid

_TAG_ARRAYS = ("gmsh:physical", "nastran:ref", "gmsh:geometrical")


def _solid_blocks(data: Any) -> tuple[list[int], int]:
    """The indices of the blocks of solid cells, and the number of their corners."""
    solids = [index for index, block in enumerate(data.cells) if block.dim == 3]
    kinds = {data.cells[index].type.rstrip("0123456789") for index in solids}
    if kinds not in ({"tetra"}, {"hexahedron"}):
        found = " and ".join(sorted(kinds)) or "no solid"
        raise InputError(f"it has {found} cells; mesh it with tetrahedra only or hexahedra only")
    return solids, 4 if kinds == {"tetra"} else 8


def _tags(data: Any, solids: list[int]) -> np.ndarray:
    arrays = {
        name: np.concatenate([np.ravel(blocks[index]) for index in solids])
        for name, blocks in data.cell_data.items()
    }
    for name in _TAG_ARRAYS:
        if name in arrays and arrays[name].any():
            return arrays[name]
    whole = {name: array for name, array in arrays.items() if array.dtype.kind in "iu"}
    if len(whole) != 1:
        raise InputError(
            f"mesh.defect_tags: numbers need one integer cell array, and the file has {list(whole)}"
        )
    return next(iter(whole.values()))


def _tagged(data: Any, solids: list[int], tag: int | str) -> np.ndarray:
    """Whether each solid cell carries a tag or a name."""
    if isinstance(tag, int):
        tags = _tags(data, solids)
        if tag not in tags:
            found = ", ".join(str(t) for t in np.unique(tags)[:20])
            raise InputError(f"mesh.defect_tags: {tag} covers no cell; the file has tags {found}")
        return tags == tag
    sets = {name.lower(): s for name, s in data.cell_sets.items() if not name.startswith("gmsh:")}
    physical = {
        name.lower(): v[0] for name, v in data.field_data.items() if np.size(v) == 2 and v[1] == 3
    }
    if tag.lower() in sets:
        members: list[Any] = [*sets[tag.lower()], *[[]] * len(data.cells)]
        inside = [np.isin(np.arange(len(data.cells[i])), members[i]) for i in solids]
        if not any(block.any() for block in inside):
            raise InputError(f"mesh.defect_tags: '{tag}' covers no solid cell")
        return np.concatenate(inside)
    if tag.lower() in physical:
        return _tagged(data, solids, int(physical[tag.lower()]))
    hint = suggestion(tag, sets | physical) if sets or physical else "it has no names; use a number"
    raise InputError(f"mesh.defect_tags: the file has no region '{tag}'; {hint}")


def read(spec: MeshSpec) -> Mesh:
    assert spec.file and spec.unit
    try:
        data = formats.load(spec.file)
        solids, corners = _solid_blocks(data)
        cells = np.concatenate([data.cells[index].data[:, :corners] for index in solids])
        if cells.min() < 0 or cells.max() >= len(data.points):
            raise InputError("a cell refers to a node that the file does not define")
        # Gmsh 2.2 repeats a cell for each physical group that holds it.
        _, first, copy_of = np.unique(
            np.sort(cells, axis=1), axis=0, return_index=True, return_inverse=True
        )
        used, renumbered = np.unique(cells[np.sort(first)], return_inverse=True)
        regions = np.zeros(len(first), dtype=np.int32)
        points = np.asarray(data.points[used], dtype=float)
        mesh = checks.checked(Mesh(points, renumbered.astype(np.int32), regions))
    except InputError as error:
        raise InputError(f"mesh.file: {spec.file}: {error}") from None
    mesh = Mesh(mesh.points * spec.unit, mesh.cells, regions)
    regions = regions_by_centroid(spec, mesh)
    position = np.argsort(np.argsort(first))[copy_of.ravel()]
    for index, tag in enumerate(spec.defect_tags):
        regions[position[_tagged(data, solids, tag)]] = len(spec.defects) + index + 1
    return Mesh(mesh.points, mesh.cells, regions)
