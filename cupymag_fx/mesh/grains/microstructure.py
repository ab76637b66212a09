"""Give a mesh's cells their materials and their grains."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from cupymag_fx.config.geometry import MeshSpec
from cupymag_fx.config.microstructure import NOT_MAGNETIC, RANDOM, Fibre, Grains
from cupymag_fx.errors import InputError, blaming
from cupymag_fx.mesh.grains import orientations
from cupymag_fx.mesh.grains.voronoi import Voronoi
from cupymag_fx.mesh.mesh import LAYER, MAGNET, Mesh
from cupymag_fx.mesh.periodic import pair
from cupymag_fx.mesh.shapes import Box, contains
from cupymag_fx.messages import Logger
from cupymag_fx.parallel.collectives import anywhere

log = Logger(__name__)


def region_mark(index: int) -> str:
    """The mark under which a reader or a mesher hands over the cells of one of `mesh.regions`."""
    return f"region {index}"


def _materials(spec: MeshSpec, mesh: Mesh) -> np.ndarray:
    materials = np.zeros(len(mesh.cells), np.int32) if mesh.materials is None else mesh.materials
    box = Box.of(spec, mesh)
    centroids = mesh.centroids() if spec.regions else mesh.points
    for index, region in enumerate(spec.regions):
        cells = mesh.marks.get(region_mark(index))
        cells = contains(region, centroids, box) if cells is None else cells
        if not anywhere(mesh.comm, mesh.regions[cells] == MAGNET):
            raise InputError(
                f"mesh.regions.{index}: holds no cell of the magnet; enlarge it or refine the mesh"
            )
        materials[cells] = spec.material_names.index(region.material)
    return materials


def rotations(spec: Grains, numbers: np.ndarray | None, known: np.ndarray | None) -> np.ndarray:
    """Of the grains with these numbers. A mesh file's orientations are `known`."""
    assert numbers is not None
    given = spec.orientations
    count = len(numbers)
    rng = np.random.default_rng([spec.seed, 1])
    if isinstance(given, Path):
        with blaming(f"mesh.grains.orientations: {given}"):
            return orientations.from_csv(given, numbers)
    if isinstance(given, Fibre):
        return orientations.fibre(given, count, rng)
    if given == RANDOM or known is None:
        return orientations.random(count, rng)
    return known


def _warn_of_gaps(mesh: Mesh, in_layer: np.ndarray, thickness: float) -> None:
    assert mesh.grains is not None
    is_core = ~in_layer & (mesh.regions == MAGNET)
    P = pair(mesh, is_quiet=True).prolongation
    nodes = P.indices[P.indptr[:-1]][mesh.cells[is_core]]
    grains = mesh.grains[is_core, None]
    some_grain = np.zeros(P.shape[1], int)
    some_grain[nodes] = grains
    is_shared = (some_grain[nodes] != grains) & mesh.is_own_node[mesh.cells[is_core]]
    if touching := mesh.comm.allreduce(len(np.unique(nodes[is_shared]))):
        has_none = not anywhere(mesh.comm, in_layer)
        log.warning(
            "mesh.grains.boundary: a layer of %.3g m is too thin for cells of %.3g m, so grains "
            "still touch at %d nodes%s. Use cells under 0.57 of its thickness, or 'cell: tet'",
            *(thickness, mesh.cell_size(), touching, ", and it has no cell" * has_none),
        )


def _with_voronoi_grains(spec: MeshSpec, mesh: Mesh) -> Mesh:
    assert spec.grains and mesh.materials is not None
    cells = Voronoi(spec.grains, Box.of(spec, mesh))
    grains, in_layer = cells.locate(mesh.centroids())
    numbers = np.arange(cells.count) + 1
    is_magnetic = mesh.regions == MAGNET
    mesh = replace(mesh, grains=grains.astype(np.int32), grain_numbers=numbers, orientations=None)
    if layer := spec.grains.boundary:
        if not anywhere(mesh.comm, is_magnetic & ~in_layer):
            raise InputError("mesh.grains.boundary: it is so thick that no grain is left")
        _warn_of_gaps(mesh, in_layer, layer.thickness)
        own = np.flatnonzero(in_layer & is_magnetic)
        if layer.material == NOT_MAGNETIC:
            mesh.regions[own] = spec.boundary_region
        else:
            mesh.materials[own] = spec.material_names.index(layer.material)  # type: ignore[index]
            mesh.marks[LAYER] = own
    filled = mesh.comm.allreduce(mesh.own_volumes()[is_magnetic].sum())
    has_cells = mesh.comm.allreduce(np.bincount(grains[~in_layer], minlength=cells.count)) > 0
    if np.isclose(filled / mesh.box.prod(), 1, 1e-9) and (empty := int((~has_cells).sum())):
        log.warning("mesh.grains: %d of the %d grains hold no cell", empty, cells.count)
    return mesh


def added_to(spec: MeshSpec, mesh: Mesh) -> Mesh:
    marks = {name: mark for name, mark in mesh.marks.items() if not name.startswith("region ")}
    mesh = replace(mesh, materials=_materials(spec, mesh), marks=marks)
    if spec.grains and spec.grains.count:
        mesh = _with_voronoi_grains(spec, mesh)
    return (
        replace(mesh, orientations=rotations(spec.grains, mesh.grain_numbers, mesh.orientations))
        if spec.grains and not spec.map
        else mesh
    )
