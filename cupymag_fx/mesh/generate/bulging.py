"""Facets cut the corners of a curved surface. Its nodes move out, to keep its volume."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.mesh.periodic import pair

_TRIANGLE = 2
_FINE_ENOUGH = 20_000  # facets on one surface, whose volume is then right to a part in 1,000


@dataclass(frozen=True, eq=False)
class Gaps:
    """Sums over the facets around each node."""

    areas: np.ndarray  # of the curved ones
    offsets: np.ndarray  # area times the mean way from the facet to the true surface
    planes: np.ndarray  # n nᵀ of the flat ones, which the node must not leave


def gaps(gmsh: Any, node_of_tag: np.ndarray, points: np.ndarray) -> Gaps:
    """`points` are in the Gmsh model's unit."""
    found = Gaps(*(np.zeros((len(points), *shape)) for shape in ((), (3,), (3, 3))))
    for _, tag in gmsh.model.getEntities(2):
        facets = node_of_tag[gmsh.model.mesh.getElementsByType(_TRIANGLE, tag)[1]].reshape(-1, 3)
        corners = points[facets]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        areas = np.linalg.norm(normals, axis=1)
        if not len(facets) or (facets < 0).any():
            continue
        normals /= areas[:, None]
        if np.abs(normals @ normals[0]).min() > 1 - 1e-10:
            found.planes[np.unique(facets)] += np.outer(normals[0], normals[0])
        elif len(facets) < _FINE_ENOUGH:
            # The edges' middles integrate the gap exactly, as far as it is quadratic.
            middles = (corners + np.roll(corners, 1, axis=1)) / 2
            nearest = gmsh.model.getClosestPoint(2, tag, middles.ravel())[0].reshape(middles.shape)
            heights = np.einsum("fkx,fx->f", nearest - middles, normals) / 3
            np.add.at(found.areas, facets, areas[:, None])
            np.add.at(found.offsets, facets, ((areas * heights)[:, None] * normals)[:, None])
    return found


def bulged(mesh: Mesh, found: Gaps, unit: float) -> Mesh:
    if not found.areas.any() or not (pairing := pair(mesh, is_quiet=True)).is_matching:
        return mesh
    P = pairing.prolongation
    sizes, axes = np.linalg.eigh((P.T @ found.planes.reshape(-1, 9)).reshape(-1, 3, 3))
    free = axes * (sizes < 1e-6)[:, None]
    offsets = P.T @ found.offsets
    moves = (
        np.einsum("nak,nbk,nb->na", free, free, offsets)
        / np.maximum(P.T @ found.areas, 1e-30)[:, None]
    )
    moves[np.abs(moves) < 1e-9] = 0
    before = mesh.jacobians()
    for attempt in range(12):
        moved = replace(mesh, points=mesh.points + unit * (P @ moves))
        if not (is_crushed := moved.jacobians() / before < 0.3).any():
            return moved
        moves[P.indices[mesh.cells[is_crushed]]] *= 0.5 if attempt < 6 else 0
    return mesh
