"""Grains that nearly meet at a point leave tiny edges, whose cells would be absurdly stiff."""

import itertools
from dataclasses import replace

import numpy as np

from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.mesh.surfaces import components

_HARMFUL = 2e-3  # of the cell size
_REACHES = (0.03, 0.01, _HARMFUL)
_EDGES = list(itertools.combinations(range(4), 2))


def _collapsed(mesh: Mesh, edges: np.ndarray) -> tuple[Mesh, np.ndarray]:
    groups = components(edges, len(mesh.points))
    is_on_face = (mesh.points == mesh.lower) | (mesh.points == mesh.upper)
    # Nodes on the most faces of the box stay on them, so that periodic images move alike.
    ranks = is_on_face.sum(axis=1)
    highest = np.zeros(groups.max() + 1, int)
    np.maximum.at(highest, groups, ranks)
    leads = ranks == highest[groups]
    points = np.column_stack([np.bincount(groups, leads * x) for x in mesh.points.T])
    points /= np.bincount(groups, leads)[:, None]
    nodes, axes = np.nonzero(is_on_face)
    points[groups[nodes], axes] = mesh.points[nodes, axes]
    cells = groups[mesh.cells]
    is_kept = np.diff(np.sort(cells, axis=1)).all(axis=1)
    used, cells = np.unique(cells[is_kept], return_inverse=True)
    return replace(mesh, points=points[used], cells=cells.astype(np.int32)), is_kept


def without_slivers(mesh: Mesh, size: float) -> Mesh:
    """With the ends of each such edge made one node, as far as that turns no cell over."""
    edges = mesh.cells[:, _EDGES].reshape(-1, 2)
    lengths = np.linalg.norm(mesh.points[edges[:, 0]] - mesh.points[edges[:, 1]], axis=1) / size
    for reach in _REACHES if lengths.min() < _HARMFUL else ():
        found, is_kept = _collapsed(mesh, edges[lengths < reach])
        if (found.jacobians() / mesh.jacobians()[is_kept] > 0.02).all():
            numbers = np.cumsum(is_kept) - 1
            marks = {name: numbers[own[is_kept[own]]] for name, own in mesh.marks.items()}
            return replace(found, regions=mesh.regions[is_kept], marks=marks)
    return mesh
