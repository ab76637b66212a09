"""From a mesh file's contents to corner nodes, regions and grains."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cupymag_fx.config.geometry import MeshSpec
from cupymag_fx.config.microstructure import Grains
from cupymag_fx.errors import InputError, blaming, suggestion
from cupymag_fx.interchange import meshes as formats
from cupymag_fx.interchange.meshes import checks
from cupymag_fx.interchange.meshes.contents import Contents
from cupymag_fx.mesh.grains import orientations
from cupymag_fx.mesh.grains.microstructure import region_mark
from cupymag_fx.mesh.mesh import MAGNET, Mesh
from cupymag_fx.mesh.shapes import regions_by_centroid
from cupymag_fx.messages import Logger

log = Logger(__name__)


def _tagged(data: Contents, tag: int | str) -> np.ndarray:
    """The cells that carry a number or a name."""
    if isinstance(tag, int):
        if not data.numbers:
            raise InputError(f"the file has no tag {tag}: {data.why_no_numbers}")
        if tag not in data.numbers:
            found = ", ".join(map(str, sorted(data.numbers)[:20]))
            raise InputError(f"{tag} covers no cell; the file has tags {found}")
        return data.numbers[tag]
    if tag.lower() not in data.names:
        hint = suggestion(tag, data.names) if data.names else "it has no names; use a number"
        raise InputError(f"the file has no region '{tag}'; {hint}")
    if not len(data.names[tag.lower()]):
        raise InputError(f"'{tag}' covers no solid cell")
    return data.names[tag.lower()]


def _has_cells(data: Contents, tag: int | str) -> bool:
    return tag in data.numbers if isinstance(tag, int) else len(data.names.get(tag, ())) > 0


def _with_tagged_grains(mesh: Mesh, data: Contents, position: np.ndarray, spec: Grains) -> Mesh:
    """Each tag that holds magnetic cells is a grain. Abaqus' sets count from 1 in their order."""
    groups = data.numbers or dict(enumerate(data.names.values(), 1))
    cells = {tag: np.unique(position[groups[tag]]) for tag in sorted(groups)}
    cells = {tag: own for tag, own in cells.items() if (mesh.regions[own] == MAGNET).any()}
    if not data.numbers and len(cells) > 1:  # a set of all the cells is no grain
        cells = {tag: own for tag, own in cells.items() if len(own) < len(mesh.cells)}
    grains = np.zeros(len(mesh.cells), np.int32)
    held = np.zeros(len(mesh.cells), int)
    for index, own in enumerate(cells.values()):
        grains[own] = index
        held[own] = held[own] + 1
    if wrong := (held[mesh.regions == MAGNET] != 1).sum():
        raise InputError(f"{wrong} magnetic cells have no tag or several; or give a 'count'")
    mesh = replace(mesh, grains=grains, grain_numbers=np.array(list(cells)))
    if spec.orientations or not data.orientations:
        return mesh
    own_turns = orientations.from_neper(*data.orientations)
    if missing := cells.keys() - own_turns.keys():
        raise InputError(f"it has no orientation for grain {min(missing)}")
    return replace(mesh, orientations=np.array([own_turns[tag] for tag in cells]))


def read(spec: MeshSpec, places: Sequence[int | str] = ()) -> Mesh:
    assert spec.file and spec.unit
    try:
        data = formats.load(spec.file)
        cells = data.cells
        _, first, copy_of = np.unique(
            np.sort(cells, axis=1), axis=0, return_index=True, return_inverse=True
        )
        used, renumbered = np.unique(cells[np.sort(first)], return_inverse=True)
        regions = np.zeros(len(first), dtype=np.int32)
        points = np.asarray(data.points[used], dtype=float)
        mesh = checks.checked(Mesh(points, renumbered.astype(np.int32), regions, spec.is_periodic))
    except InputError as error:
        raise InputError(f"mesh.file: {spec.file}: {error}") from None
    mesh = replace(mesh, points=mesh.points * spec.unit)
    regions = regions_by_centroid(spec, mesh)
    position = np.argsort(np.argsort(first))[copy_of.ravel()]
    for index, tag in enumerate(spec.defect_tags):
        with blaming("mesh.defect_tags"):
            regions[position[_tagged(data, tag)]] = len(spec.defects) + index + 1
    marks = {}
    for tag in places:
        if tag in data.surfaces:
            facets = data.surfaces[tag][np.isin(data.surfaces[tag], used).all(axis=1)]
            marks[f"surface {tag}"] = np.searchsorted(used, facets)
        if _has_cells(data, tag):
            marks[f"volume {tag}"] = np.unique(position[_tagged(data, tag)])
    for index, region in enumerate(spec.regions):
        if region.tag is not None:
            with blaming(f"mesh.regions.{index}.tag"):
                marks[region_mark(index)] = position[_tagged(data, region.tag)]
    mesh = replace(mesh, regions=regions, marks=marks)
    if spec.grains and not spec.grains.count:
        with blaming(f"mesh.grains: {spec.file}"):
            return _with_tagged_grains(mesh, data, position, spec.grains)
    if data.orientations and not spec.grains:
        log.warning("%s has orientations, which only 'mesh.grains: {}' would use", spec.file.name)
    return mesh
