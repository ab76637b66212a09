"""Uniform grids of hexahedra."""

import numpy as np

from cupymag_fx.config.geometry import MeshSpec
from cupymag_fx.mesh import staircase
from cupymag_fx.mesh.mesh import HEX_CORNERS, Mesh
from cupymag_fx.mesh.shapes import regions_by_centroid


def cell_counts(spec: MeshSpec) -> np.ndarray:
    return np.maximum(1, np.rint(np.array(spec.box) / np.array(spec.size)))


def generate(spec: MeshSpec) -> Mesh:
    """Nodes run z fastest, then y, then x."""
    counts = cell_counts(spec).astype(int)
    lines = [np.linspace(0, edge, n + 1) for edge, n in zip(np.array(spec.box), counts)]
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, 3)
    nodes = np.arange(len(points), dtype=np.int32).reshape(counts + 1)
    cells = nodes[:-1, :-1, :-1].reshape(-1, 1) + nodes[tuple(HEX_CORNERS.T)]
    mesh = Mesh(points, cells, np.zeros(len(cells), dtype=np.int32), spec.is_periodic)
    mesh.regions[:] = regions_by_centroid(spec, mesh)
    if spec.defects or spec.particles[1:]:
        staircase.part_bodies(mesh, counts, spec.shapes, bool(spec.particles))
    if spec.particles[1:]:
        staircase.warn_of_bridged_gaps(mesh, counts, spec.particles)
    return mesh
