"""The surfaces of a mesh and of its magnet."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
from scipy import sparse

from cupymag_fx.mesh.mesh import MAGNET, Mesh
from cupymag_fx.parallel.collectives import joined
from cupymag_fx.parallel.meeting import Meeting
from cupymag_fx.parallel.shards import Shard


@dataclass(frozen=True, eq=False)
class Surface:
    facets: np.ndarray  # (facets, 3 or 4)
    areas: np.ndarray  # (facets, 3): each one's area times its outward normal
    owners: np.ndarray  # which of the cells has each

    def __getitem__(self, chosen: np.ndarray) -> "Surface":
        return Surface(self.facets[chosen], self.areas[chosen], self.owners[chosen])


def triangle_edge(area: np.ndarray) -> np.ndarray:
    """Of an equilateral triangle."""
    return np.sqrt(2.3 * area)


def components(groups: np.ndarray, nodes: int) -> np.ndarray:
    """Label nodes by the connected part that they are in, given groups that are joined."""
    first = np.repeat(groups[:, 0], groups.shape[1])
    graph = sparse.coo_array((np.ones(first.size, bool), (first, groups.ravel())), (nodes, nodes))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]


def joint_components(comm: Any, groups: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """A label for each group, alike on all ranks, which know the groups' nodes by these `keys`."""
    labels = components(groups, len(keys))
    if comm.size == 1:
        return labels[groups[:, 0]]
    used = np.flatnonzero(np.bincount(groups.ravel()))
    distinct, own = np.unique(labels[used], return_inverse=True)
    shard = Shard.of_own(comm, len(distinct))
    own += shard.first
    links = np.unique(np.column_stack([own, Meeting(comm, keys[used]).least(own)]), axis=0)
    together = components(joined(comm, links), shard.total)
    return together[shard.first + np.searchsorted(distinct, labels[groups[:, 0]])]


def oriented(mesh: Mesh, facets: np.ndarray, cells: np.ndarray, owners: np.ndarray) -> Surface:
    corners = mesh.points[facets]
    areas = np.cross(corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1]) / 2
    outward = corners.mean(axis=1) - mesh.points[cells[owners]].mean(axis=1)
    return Surface(facets, areas * np.sign((areas * outward).sum(axis=1, keepdims=True)), owners)


def boundary(mesh: Mesh, cells: np.ndarray) -> Surface:
    """The facets that only one of the cells has."""
    facets = mesh.facets(cells)
    keys = np.sort(facets, axis=1)
    order = np.lexsort(keys.T)
    differs = np.r_[True, np.diff(keys[order], axis=0).any(axis=1), True]
    alone = order[(differs[:-1] & differs[1:])[: len(order)]]
    alone = alone[mesh.is_inner[facets[alone]].any(axis=1)]  # or a piece merely ends there
    return oriented(mesh, facets[alone], cells, alone // (6 if mesh.is_hex else 4))


def on_plane(mesh: Mesh, facets: np.ndarray, axis: int, position: float) -> np.ndarray:
    return (np.abs(mesh.points[facets, axis] - position) <= 1e-9 * mesh.box.max()).all(axis=1)


def free(mesh: Mesh, cells: np.ndarray) -> Surface:
    """Their boundary, less where they go on across a periodic face."""
    surface = boundary(mesh, cells)
    is_free = np.ones(len(surface.facets), bool)
    centres = mesh.points[surface.facets].mean(axis=1)
    for axis in np.flatnonzero(mesh.periodic).tolist():
        for here, there in ((mesh.lower, mesh.upper), (mesh.upper, mesh.lower)):
            own = np.flatnonzero(on_plane(mesh, surface.facets, axis, here[axis]))
            if not len(own):
                continue
            opposite = mesh.face(axis, there[axis])
            known = set(
                map(
                    frozenset,
                    surface.facets[on_plane(mesh, surface.facets, axis, there[axis])].tolist(),
                )
            )
            nearest = scipy.spatial.KDTree(mesh.points[opposite].mean(axis=1)).query(
                centres[own] + (there - here) * np.eye(3)[axis]
            )[1]
            is_free[own] = [frozenset(facet) not in known for facet in opposite[nearest].tolist()]
    return surface[is_free]


def pinches(mesh: Mesh, cells: np.ndarray) -> np.ndarray:
    """The nodes that join bodies which share no facet."""
    keys = np.sort(mesh.facets(cells), axis=1)
    order = np.lexsort(keys.T)
    is_pair = ~np.diff(keys[order], axis=0).any(axis=1)
    pairs = np.column_stack([order[:-1], order[1:]])[is_pair] // (len(keys) // len(cells))
    bodies = components(pairs, len(cells))[:, None]
    some_body = np.zeros(len(mesh.points), int)
    some_body[cells] = bodies
    return np.unique(cells[some_body[cells] != bodies])


def cavities(mesh: Mesh) -> tuple[np.ndarray, float]:
    """The nodes on the walls of holes that the cells enclose, and the holes' volume."""
    surface = free(mesh, mesh.cells)
    shells = joint_components(mesh.comm, surface.facets, mesh.node_numbers)
    areas = surface.areas * mesh.is_own[surface.owners, None]
    arms = mesh.points[surface.facets].mean(axis=1) - mesh.lower
    volumes = (arms * areas).sum(axis=1) / 3
    parts = np.column_stack([volumes, np.linalg.norm(areas, axis=1), areas])
    enclosed, sizes, *net = Meeting(mesh.comm, shells).sums(parts).T
    is_wall = (enclosed < 0) & (np.linalg.norm(net, axis=0) < 1e-6 * sizes)
    return np.unique(surface.facets[is_wall]), -mesh.comm.allreduce(float(volumes[is_wall].sum()))


def of_magnet(mesh: Mesh, facets: np.ndarray | None = None) -> Surface:
    """Its whole surface, or those of the given facets that a magnetic cell has, each once."""
    cells = np.flatnonzero(mesh.regions == MAGNET)
    if facets is None:
        surface = free(mesh, mesh.cells[cells])
        return replace(surface, owners=cells[surface.owners])
    cells = cells[np.isin(mesh.cells[cells], facets).sum(axis=1) >= 3]
    own = mesh.facets(mesh.cells[cells])
    wanted = set(map(frozenset, facets.tolist()))
    found = {key: k for k, facet in enumerate(own.tolist()) if (key := frozenset(facet)) in wanted}
    chosen = np.array(list(found.values()), dtype=int)
    return oriented(mesh, own[chosen], mesh.cells, cells[chosen // (6 if mesh.is_hex else 4)])
