"""The points at which an interface's density is taken, each with an m on either side."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy import sparse

from cupymag_fx.config.shapes import Shape
from cupymag_fx.mesh import cutting, faces, surfaces
from cupymag_fx.mesh.cutting import Between
from cupymag_fx.mesh.faces import Faces
from cupymag_fx.mesh.mesh import MAGNET, Mesh
from cupymag_fx.mesh.shapes import Box
from cupymag_fx.mesh.surfaces import Surface
from cupymag_fx.mesh.true_surface import on_true_shapes
from cupymag_fx.parallel.collectives import anywhere

_INSET = 1e-4  # of a ray from its facet's corner, so that it meets no edge
_OPPOSED = -0.5  # the cosine between the normals of facets that face each other
_CHUNK = 5000


@dataclass(frozen=True, eq=False)
class Pairs:
    sides: tuple[sparse.csr_array, sparse.csr_array]  # from the cut mesh's nodes to m1 and m2
    areas: np.ndarray  # (points, 3): each one's weight times the normal from side 1 to side 2
    cells: np.ndarray  # (2, points)

    def __len__(self) -> int:
        return len(self.areas)

    def __getitem__(self, chosen: np.ndarray) -> "Pairs":
        first, second = self.sides
        return Pairs((first[chosen], second[chosen]), self.areas[chosen], self.cells[:, chosen])

    @property
    def weights(self) -> np.ndarray:
        return np.linalg.norm(self.areas, axis=1)

    def turned(self) -> "Pairs":
        return Pairs((self.sides[1], self.sides[0]), -self.areas, self.cells[::-1])


def _joined(parts: Sequence[Pairs]) -> Pairs:
    first, second = (sparse.vstack([part.sides[k] for part in parts], "csr") for k in (0, 1))
    areas = np.concatenate([part.areas for part in parts])
    return Pairs((first, second), areas, np.hstack([part.cells for part in parts]))


def picking(nodes: np.ndarray, count: int) -> sparse.csr_array:
    starts = np.arange(nodes.size + 1)
    return sparse.csr_array((np.ones(nodes.size), nodes.ravel(), starts), (nodes.size, count))


def in_contact(mesh: Mesh, touching: Faces) -> Pairs:
    """A point for each pair of nodes, and each way that their faces look."""
    corners = touching.corners.shape[2]
    nodes = touching.at_corners(mesh.cells).reshape(2, -1)
    areas = np.repeat(touching.areas / corners, corners, axis=0)
    normals = np.rint(1e6 * areas / np.linalg.norm(areas, axis=1, keepdims=True))
    keys = np.column_stack([*nodes, normals])
    _, some, points = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    sums = np.column_stack([np.bincount(points.ravel(), part) for part in areas.T])
    first, second = (picking(own[some], len(mesh.points)) for own in nodes)
    return Pairs((first, second), sums.reshape(-1, 3), touching.cells[:, some // corners])


def touching(
    mesh: Mesh, merged: np.ndarray, between: Between, shapes: Sequence[Shape] | None, box: Box
) -> Faces:
    """`shapes` are those that a grid's materials round, or None if they have no known shape."""
    labels = mesh.grains if between is None else mesh.materials
    found = faces.between_labels(mesh, merged, mesh.regions if labels is None else labels)
    found = found[cutting.parted(mesh, between, found)]
    found = found.turned(~cutting.is_between(mesh, between, found.cells))
    if not (mesh.grid and anywhere(mesh.comm, len(found))) or labels is None:
        return found
    if between is None or shapes is None:
        keys = mesh.piece.nodes.merged if mesh.piece else merged
        return faces.on_smooth_boundaries(found, mesh, keys, labels)
    rounded = Surface(found.at_corners(mesh.cells)[0], found.areas, found.cells[0])
    found = replace(found, areas=on_true_shapes(rounded, mesh, shapes, box, False).areas)
    return found[found.areas.any(axis=1)]


def _shares_of_corners(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """At points in the facets' planes. Outside a facet, one of them is negative."""
    edges = corners[:, [1, -1]] - corners[:, :1]
    u, v = np.linalg.solve(edges @ edges.mT, edges @ (points - corners[:, 0])[..., None])[..., 0].T
    if corners.shape[1] == 3:
        return np.column_stack([1 - u - v, u, v])
    return np.column_stack([(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v])


class _Rays:
    """From each corner of some facets along their normal, to the first facet that they meet."""

    def __init__(self, mesh: Mesh, surface: Surface, gap: float) -> None:
        self._mesh = mesh
        self._surface = surface
        self._gap = gap * (1 + 1e-6)
        self._corners = mesh.points[surface.facets]
        self._centres = self._corners.mean(axis=1)
        self._normals = surface.areas / np.linalg.norm(surface.areas, axis=1, keepdims=True)
        self._radii = np.linalg.norm(self._corners - self._centres[:, None], axis=2).max(axis=1)
        self._period = np.where(mesh.periodic, mesh.box, 4 * (mesh.box.max() + gap))
        self._tree = scipy.spatial.KDTree(self._wrapped(self._centres), boxsize=self._period)

    def _wrapped(self, points: np.ndarray) -> np.ndarray:
        return (points - self._mesh.lower) % self._period % self._period

    def _hits(self, facets: np.ndarray, corner: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The facets whose ray ends, the facets that it meets, and the shares of their corners."""
        starts = (1 - _INSET) * self._corners[facets, corner] + _INSET * self._centres[facets]
        middles = starts + self._gap / 2 * self._normals[facets]
        near = self._tree.query_ball_point(
            self._wrapped(middles), self._gap / 2 + self._radii.max(initial=0)
        )
        rays = np.repeat(np.arange(len(facets)), [len(own) for own in near])
        met = np.concatenate([[], *near]).astype(int)
        cosines = (self._normals[facets[rays]] * self._normals[met]).sum(axis=1)
        rays, met, cosines = (part[cosines < _OPPOSED] for part in (rays, met, cosines))
        shift = np.rint((self._centres[met] - middles[rays]) / self._period) * self._period
        origins = starts[rays] + shift
        ways = ((self._centres[met] - origins) * self._normals[met]).sum(axis=1) / cosines
        ends = origins + ways[:, None] * self._normals[facets[rays]]
        shares = _shares_of_corners(self._corners[met], ends)
        is_hit = (ways > -1e-6 * self._radii[met]) & (ways <= self._gap)
        hits = np.flatnonzero(is_hit & (shares.min(axis=1) > -1e-9))
        hits = hits[np.lexsort((ways[hits], rays[hits]))]
        hits = hits[np.diff(rays[hits], prepend=-1) > 0]
        hits = hits[ways[hits] > 1e-6 * self._radii[met[hits]]]  # the rest are in contact
        shares = shares[hits] * (shares[hits] > 2 * _INSET)
        return facets[rays[hits]], met[hits], shares / shares.sum(axis=1, keepdims=True)

    def cast(self) -> tuple[Pairs, np.ndarray]:
        """And the facet that each starts from."""
        surface = self._surface
        count, corners = surface.facets.shape
        nodes = len(self._mesh.points)
        parts = []
        sources = []
        for chunk in np.array_split(np.arange(count), 1 + count // _CHUNK):
            for corner in range(corners):
                own, met, shares = self._hits(chunk, corner)
                starts = corners * np.arange(len(own) + 1)
                ends = (shares.ravel(), surface.facets[met].ravel(), starts)
                far = sparse.csr_array(ends, (len(own), nodes))
                far.eliminate_zeros()
                sides = picking(surface.facets[own, corner], nodes), far
                parts.append(Pairs(sides, surface.areas[own] / corners, surface.owners[[own, met]]))
                sources.append(own)
        return _joined(parts), np.concatenate(sources)


def _outlines(mesh: Mesh, between: Between) -> Surface:
    is_magnetic = mesh.regions == MAGNET
    groups = [is_magnetic]
    if between and mesh.materials is not None:
        groups = [is_magnetic & (mesh.materials == number) for number in sorted(set(between))]
    parts = []
    for cells in map(np.flatnonzero, groups):
        own = surfaces.boundary(mesh, mesh.cells[cells])
        parts.append((own.facets, own.areas, cells[own.owners]))
    return Surface(*map(np.concatenate, zip(*parts)))


def across_gap(mesh: Mesh, between: Between, gap: float) -> Pairs:
    """Rays from both sides count half. But a side that the other covers in part would count its
    rim's cells wrongly, so it then leaves it all to the other."""
    surface = _outlines(mesh, between)
    found, sources = _Rays(mesh, surface, gap).cast()
    if between and between[0] == between[1]:
        return replace(found, areas=found.areas / 2)
    ways = []
    rims = []
    for cells in (found.cells, found.cells[::-1]):
        is_own = cutting.is_between(mesh, between, cells)
        is_rim = np.bincount(sources[is_own])[sources[is_own]] < surface.facets.shape[1]
        ways.append(found[is_own])
        is_rim &= mesh.is_own[ways[-1].cells[0]]
        rims.append(mesh.comm.allreduce(ways[-1].weights[is_rim].sum()))
    ways[1] = ways[1].turned()
    if min(rims) < max(rims) / 4:
        return ways[int(np.argmin(rims))]
    both = _joined(ways)
    return replace(both, areas=both.areas / 2)


def pairs(mesh: Mesh, touching: Faces, between: Between, gap: float) -> Pairs | None:
    parts = [in_contact(mesh, touching)]
    parts += [across_gap(mesh, between, gap)] if gap else []
    return _joined(parts) if anywhere(mesh.comm, sum(map(len, parts))) else None
