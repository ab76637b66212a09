"""Smaller tetrahedra for the potential around a body's sharp edges, where the field is singular."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from cupymag_fx.mesh import surfaces
from cupymag_fx.mesh.edges import TET_EDGES, ends_of, keys_of
from cupymag_fx.mesh.mesh import Mesh

_SHARP = np.cos(np.radians(30))  # between a facet's normal and the mean one at its corner
_AT_RIM = 0.6  # the longest edge, in sizes of the rim's facets
_GROWTH = 0.8  # and by distance
_ENDS = np.array(TET_EDGES)


@dataclass(frozen=True, eq=False)
class Split:
    mesh: Mesh
    parents: np.ndarray  # for each cell, the old one that holds it
    spread: sparse.csr_array  # from values at the old nodes to the new


def _rim(mesh: Mesh, skin: surfaces.Surface) -> tuple[np.ndarray, np.ndarray]:
    """Its nodes, and the size of the facets at each."""
    areas = np.linalg.norm(skin.areas, axis=1)
    corners = skin.facets.ravel()
    normals = skin.areas / areas[:, None]
    mean = np.zeros(mesh.points.shape)
    np.add.at(mean, skin.facets, normals[:, None])
    around = mean[skin.facets]
    is_sharp = np.einsum("fcx,fx->fc", around, normals) <= _SHARP * np.linalg.norm(around, axis=2)
    nodes = np.unique(skin.facets[is_sharp])
    mean_areas = np.bincount(corners, areas.repeat(3))[nodes] / np.bincount(corners)[nodes]
    return nodes, surfaces.triangle_edge(mean_areas)


def _halved(mesh: Mesh, edges: np.ndarray) -> Split:
    """Every cell halves the edges that it has in the given order, so neighbours agree."""
    # A last key that no edge has keeps the search within the array.
    keys = np.r_[keys_of(edges), np.iinfo(np.int64).max]
    count = len(mesh.points)
    order = np.argsort(keys)
    cells = mesh.cells
    owners = np.arange(len(mesh.cells))
    done = []
    while len(cells):
        own = keys_of(cells[:, _ENDS])
        found = order[np.searchsorted(keys, own, sorter=order)]
        ranks = np.where(keys[found] == own, found, len(edges))
        first = ranks.min(axis=1)
        ends = _ENDS[ranks.argmin(axis=1)]
        is_cut = first < len(edges)
        done.append((cells[~is_cut], owners[~is_cut]))
        cells, owners = (np.repeat(array[is_cut], 2, axis=0) for array in (cells, owners))
        cells[np.arange(len(cells)), ends[is_cut].ravel()] = count + first[is_cut].repeat(2)
    cells, owners = (np.concatenate(parts) for parts in zip(*done))
    where = np.arange(len(edges)).repeat(2), edges.ravel()
    middles = sparse.csr_array((np.full(edges.size, 0.5), where), (len(edges), count))
    spread = sparse.vstack([sparse.eye_array(count), middles], "csr")
    finer = replace(mesh, points=spread @ mesh.points, cells=cells, regions=mesh.regions[owners])
    return Split(finer, owners, spread)


def sharpened(mesh: Mesh, skin: surfaces.Surface) -> Split:
    """Edges within a periodic face are kept, so that it still matches its image."""
    nodes, sizes = _rim(mesh, skin)
    if not len(nodes):
        return _halved(mesh, np.zeros((0, 2), np.int64))
    edges = ends_of(mesh.cells).T
    ends = mesh.points[edges]
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    distances, nearest = KDTree(mesh.points[nodes]).query(ends.mean(axis=1))
    is_long = lengths > np.maximum(_AT_RIM * sizes[nearest], _GROWTH * distances)
    for axis in np.flatnonzero(mesh.periodic).tolist():
        for position in (mesh.lower[axis], mesh.upper[axis]):
            is_long &= ~surfaces.on_plane(mesh, edges, axis, position)
    return _halved(mesh, edges[is_long][np.argsort(-lengths[is_long], kind="stable")])
