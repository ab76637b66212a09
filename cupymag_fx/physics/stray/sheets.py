"""The charges on the facets of tetrahedra across which Ms or m changes."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from cupymag_fx.mesh import surfaces
from cupymag_fx.mesh.mesh import Mesh


@dataclass(frozen=True)
class Sheets:
    facets: np.ndarray
    jumps: np.ndarray  # (facets, 3): the density is m times this
    # The two sides of a cut have one sheet: the facets that stand for all, and for each corner of
    # any facet, its place among theirs.
    leading: np.ndarray
    corners: np.ndarray
    is_own: np.ndarray  # of the leading ones

    def folded(self, densities: sparse.csr_array) -> sparse.csr_array:
        where = self.corners.ravel(), np.arange(self.corners.size)
        shape = 3 * len(self.leading), self.corners.size
        return sparse.csr_array((np.ones(self.corners.size), where), shape) @ densities


def _shares_of_jumps(
    mesh: Mesh, Ms: np.ndarray, facets: np.ndarray, jumps: np.ndarray
) -> np.ndarray:
    """Where periodic faces do not match, a magnet on each side carries half of the net jump."""
    shares = np.ones(len(facets))
    for axis in np.flatnonzero(mesh.periodic).tolist():
        for here, there in ((mesh.lower, mesh.upper), (mesh.upper, mesh.lower)):
            own = surfaces.on_plane(mesh, facets, axis, here[axis])
            is_there = np.abs(mesh.points[:, axis] - there[axis]) <= 1e-9 * mesh.box.max()
            cells = np.flatnonzero(is_there[mesh.cells].sum(axis=1) == 3)
            if not own.any() or not len(cells):
                continue
            corners = mesh.cells[cells]
            opposite = mesh.points[corners[is_there[corners]].reshape(-1, 3)].mean(axis=1)
            across = mesh.points[facets[own]].mean(axis=1) + (there - here) * np.eye(3)[axis]
            beyond = Ms[cells[KDTree(opposite).query(across)[1]]]
            halves = (1 - beyond / np.linalg.norm(jumps[own], axis=1)) / 2
            shares[own] = np.where(beyond > 0, halves, 1)
    return shares


def sheets_of(
    mesh: Mesh,
    Ms: np.ndarray,
    values: np.ndarray,
    of_m: np.ndarray,
    merged: np.ndarray,
    is_matching: bool,
) -> Sheets:
    """`values` are all that Ms takes but zero. Each node has a side `of_m` and a `merged` node."""
    sides = [surfaces.boundary(mesh, mesh.cells[Ms == value]) for value in values]
    is_own = np.concatenate([mesh.is_own[Ms == v][side.owners] for v, side in zip(values, sides)])
    facets = np.concatenate([side.facets for side in sides])
    areas = np.concatenate([side.areas for side in sides])
    sizes = np.linalg.norm(areas, axis=1, keepdims=True)
    jumps = np.repeat(values, [len(side.facets) for side in sides])[:, None] * areas / sizes
    # The two sides of a facet become one, across a periodic face too.
    box = np.where(mesh.periodic, 1, 3) * mesh.box
    centres = (mesh.points[facets].mean(axis=1) - mesh.lower) % box % box
    tree = KDTree(centres, boxsize=box)
    first, second = tree.query_pairs(
        1e-6 * math.sqrt(sizes.min(initial=np.inf)), output_type="ndarray"
    ).T
    nodes = np.sort(merged[facets], axis=1)
    is_twin = (nodes[first] == nodes[second]).all(axis=1)
    first, second = first[is_twin], second[is_twin]
    is_same = (np.sort(of_m[facets[first]]) == np.sort(of_m[facets[second]])).all(axis=1)
    jumps[first[is_same]] += jumps[second[is_same]]
    jumps[second[is_same]] = 0
    is_alone = np.ones(len(facets), bool)
    is_alone[first] = is_alone[second] = False
    if not is_matching:
        jumps[is_alone] *= _shares_of_jumps(mesh, Ms, facets[is_alone], jumps[is_alone])[:, None]
    is_kept = np.linalg.norm(jumps, axis=1) > 1e-6 * values[0]
    first, second = first[~is_same], second[~is_same]
    is_leading = is_kept.copy()
    is_leading[second] = False
    corners = 3 * (np.cumsum(is_leading) - 1)[:, None] + np.arange(3)
    arms = mesh.points[facets] - mesh.points[facets].mean(axis=1, keepdims=True)
    twins = np.abs(arms[second, :, None] - arms[first, None]).sum(axis=3).argmin(axis=2)
    corners[second] = np.take_along_axis(corners[first], twins, axis=1)
    leading = facets[is_leading]
    return Sheets(facets[is_kept], jumps[is_kept], leading, corners[is_kept], is_own[is_leading])


def by_node(
    sheets: Sheets, is_inner: np.ndarray
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """A charge for each node and each direction that its facets face: m along that direction.

    Returns their nodes and directions, and the densities at the facets' corners from them.
    """
    nodes, corners = np.unique(sheets.facets.ravel(), return_inverse=True)
    jumps = np.repeat(sheets.jumps, 3, axis=0)
    around = np.zeros((len(nodes), 3, 3))
    np.add.at(around, corners, jumps[:, :, None] * jumps[:, None])
    sizes, directions = np.linalg.eigh(around)
    is_used = (sizes > 1e-12 * sizes[:, 2:]) & is_inner[nodes, None]
    numbers = np.cumsum(is_used).reshape(is_used.shape) - 1
    rows, slots = np.nonzero(is_used[corners])
    values = np.einsum("nx,nx->n", jumps[rows], directions[corners[rows], :, slots])
    where = rows, numbers[corners[rows], slots]
    densities = sparse.csr_array((values, where), (len(jumps), int(is_used.sum())))
    return nodes[np.nonzero(is_used)[0]], directions.mT[is_used], sheets.folded(densities)
