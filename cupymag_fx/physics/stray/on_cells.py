"""The stray field of any mesh, by a precorrected FFT, with no air around it.

The charges are those of form (a): a constant one in each tetrahedron, and a linear one wherever Ms
jumps. They are spread over a uniform grid, and near pairs take their true energy instead.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.protocol import Backend
from cupymag_fx.linalg.coulomb import POINT, Coulomb, Piece
from cupymag_fx.linalg.precorrected import Precorrected, Spectral
from cupymag_fx.linalg.sizes import fast, padded
from cupymag_fx.mesh import surfaces
from cupymag_fx.mesh.layout import Layout, morton_order
from cupymag_fx.mesh.mesh import MAGNET, Mesh
from cupymag_fx.physics.stray.elements import WINDOW, Simplices, Spread, spread
from cupymag_fx.physics.stray.in_air import as_tetrahedra
from cupymag_fx.physics.stray.near_field import NearField
from cupymag_fx.physics.stray.potentials import Entries, Summed

_SHARPEST = 3.5  # 1/r is then 4/g at the origin, which suits the splines
_NEAR_COST = 0.4  # of a near pair, against one point of a transform; it counts set-up too
_MOST_POINTS = 4000  # of the transform for each node, beyond which air is cheaper
_SMALL = 4e6  # points, which are never too many


@dataclass(frozen=True)
class _Sheets:
    """Facets across which Ms or m changes."""

    facets: np.ndarray
    jumps: np.ndarray  # (facets, 3): the density is m times this
    # The two sides of a cut have one sheet: the facets that stand for all, and for each corner of
    # any facet, its place among theirs.
    leading: np.ndarray
    corners: np.ndarray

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


def _sheets(mesh: Mesh, Ms: np.ndarray, of_m: np.ndarray, merged: np.ndarray) -> _Sheets:
    """Each node has its side `of_m`, and its `merged` node."""
    values = np.unique(Ms[Ms > 0])
    sides = [surfaces.boundary(mesh, mesh.cells[Ms == value]) for value in values]
    facets = np.concatenate([side.facets for side in sides])
    areas = np.concatenate([side.areas for side in sides])
    sizes = np.linalg.norm(areas, axis=1, keepdims=True)
    jumps = np.repeat(values, [len(side.facets) for side in sides])[:, None] * areas / sizes
    # The two sides of a facet become one, across a periodic face too.
    box = np.where(mesh.periodic, 1, 3) * mesh.box
    centres = (mesh.points[facets].mean(axis=1) - mesh.lower) % box % box
    tree = KDTree(centres, boxsize=box)
    first, second = tree.query_pairs(1e-6 * math.sqrt(sizes.min()), output_type="ndarray").T
    nodes = np.sort(merged[facets], axis=1)
    is_twin = (nodes[first] == nodes[second]).all(axis=1)
    first, second = first[is_twin], second[is_twin]
    is_same = (np.sort(of_m[facets[first]]) == np.sort(of_m[facets[second]])).all(axis=1)
    jumps[first[is_same]] += jumps[second[is_same]]
    jumps[second[is_same]] = 0
    is_alone = np.ones(len(facets), bool)
    is_alone[first] = is_alone[second] = False
    jumps[is_alone] *= _shares_of_jumps(mesh, Ms, facets[is_alone], jumps[is_alone])[:, None]
    is_kept = np.linalg.norm(jumps, axis=1) > 1e-6 * values[0]
    first, second = first[~is_same], second[~is_same]
    is_leading = is_kept.copy()
    is_leading[second] = False
    corners = 3 * (np.cumsum(is_leading) - 1)[:, None] + np.arange(3)
    arms = mesh.points[facets] - mesh.points[facets].mean(axis=1, keepdims=True)
    twins = np.abs(arms[second, :, None] - arms[first, None]).sum(axis=3).argmin(axis=2)
    corners[second] = np.take_along_axis(corners[first], twins, axis=1)
    return _Sheets(facets[is_kept], jumps[is_kept], facets[is_leading], corners[is_kept])


def _by_node(sheets: _Sheets) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """A charge for each node and each direction that its facets face: m along that direction.

    Returns their nodes and directions, and the densities at the facets' corners from them.
    """
    nodes, corners = np.unique(sheets.facets.ravel(), return_inverse=True)
    jumps = np.repeat(sheets.jumps, 3, axis=0)
    around = np.zeros((len(nodes), 3, 3))
    np.add.at(around, corners, jumps[:, :, None] * jumps[:, None])
    sizes, directions = np.linalg.eigh(around)
    is_used = sizes > 1e-12 * sizes[:, 2:]
    numbers = np.cumsum(is_used).reshape(is_used.shape) - 1
    rows, slots = np.nonzero(is_used[corners])
    values = np.einsum("nx,nx->n", jumps[rows], directions[corners[rows], :, slots])
    where = rows, numbers[corners[rows], slots]
    densities = sparse.csr_array((values, where), (len(jumps), int(is_used.sum())))
    return nodes[np.nonzero(is_used)[0]], directions.mT[is_used], sheets.folded(densities)


def _frame(points: np.ndarray, is_open: bool) -> np.ndarray:
    """The box's axes, or the body's own if the grid is much smaller in those."""
    if not is_open:
        return np.eye(3)
    axes = np.linalg.eigh(np.cov(points.T))[1]
    axes *= np.linalg.det(axes)
    slack = np.ptp(points, axis=0).max() / len(points) ** 0.5
    own, plain = ((np.ptp(p, axis=0) + slack).prod() for p in (points @ axes, points))
    return axes if own < 0.7 * plain else np.eye(3)


@dataclass(frozen=True)
class _Lattice:
    spacing: np.ndarray
    filled: np.ndarray
    periodic: tuple[bool, ...]
    first: int | None = None  # the axis that ranks split

    @classmethod
    def of(cls, box: np.ndarray, periodic: tuple[bool, ...], wanted: float) -> "_Lattice":
        counts = [fast(math.ceil(0.97 * edge / wanted)) for edge in box]
        spacing = np.where(periodic, box / counts, wanted)
        filled = np.where(periodic, counts, np.rint(box / wanted + 1e-6) + 3).astype(int)
        return cls(spacing, filled, periodic)

    @property
    def sizes(self) -> list[int]:
        return [n if wraps else padded(n) for n, wraps in zip(self.filled.tolist(), self.periodic)]

    @property
    def order(self) -> list[int]:
        return sorted(range(3), key=lambda axis: (axis != self.first, self.filled[axis]))

    def interpolation(self, lowest: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
        """A row for each charge. Open axes start one place below zero."""
        count, charges, width = weights.shape
        columns = np.zeros((count, width), np.int32)
        for axis in self.order:
            line = lowest[:, axis, None] + np.arange(3, dtype=np.int32) + (not self.periodic[axis])
            columns *= self.filled[axis]
            columns += (line % int(self.filled[axis]))[:, WINDOW[:, axis]]
        columns = columns if charges == 1 else np.repeat(columns, charges, axis=0)
        starts = np.arange(0, weights.size + 1, width, dtype=np.int32)
        shape = count * charges, int(self.filled.prod())
        return sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape)


def _cheapest(solids: Simplices, box: np.ndarray, periodic: tuple[bool, ...]) -> _Lattice:
    """From half the median edge up: a coarser grid is cheaper, and has more near pairs."""
    some = slice(None, None, 1 + len(solids) // 400)
    sample = Simplices(solids.corners[some])
    edges = np.linalg.norm(sample.corners - np.roll(sample.corners, 1, axis=1), axis=2)
    tree = KDTree(solids.centres, balanced_tree=False)
    best = None
    for step in range(200):
        lattice = _Lattice.of(box, periodic, float(np.median(edges)) / 2 * 1.19**step)
        reach = 2 * sample.reach(lattice.spacing.max())
        pairs = tree.query_ball_point(sample.centres, reach, return_length=True).mean()
        near = _NEAR_COST * pairs * len(solids)
        if best is None or near + math.prod(lattice.sizes) < 0.9 * best[0]:
            best = near + math.prod(lattice.sizes), lattice
        if near > best[0] or (lattice.spacing > box / 2).any(where=periodic):
            break
        if math.prod(lattice.sizes) < 0.1 * best[0]:
            break
    assert best
    return best[1]


class Charges:
    """A mesh's, with the grid that suits them. Nothing large is computed yet."""

    def __init__(self, layout: Layout, Ms: np.ndarray) -> None:
        self.layout = layout
        mesh, self.from_nodes = as_tetrahedra(layout)
        self.frame = _frame(mesh.points, not any(mesh.periodic))
        points = mesh.points @ self.frame
        self.mesh = mesh = replace(mesh, points=points - points.min(axis=0))
        is_inverted = mesh.jacobians() < 0
        self.cells = np.where(is_inverted[:, None], mesh.cells[:, [0, 2, 1, 3]], mesh.cells)
        self.Ms = np.repeat(Ms, len(mesh.cells) // len(Ms))
        magnetic = np.flatnonzero(self.Ms)
        self.magnetic = magnetic[morton_order(mesh.centroids()[magnetic])]
        self.solids = Simplices(mesh.points[self.cells[self.magnetic]])
        self.lattice = _cheapest(self.solids, mesh.box, mesh.periodic)
        if layout.split_axis is not None:
            first = int(np.abs(self.frame[layout.split_axis]).argmax())
            self.lattice = replace(self.lattice, first=first)

    @property
    def is_affordable(self) -> bool:
        return math.prod(self.lattice.sizes) < max(_SMALL, _MOST_POINTS * self.layout.all.total)


class CellPotential(Summed):
    """Its charges are the tetrahedra's, the surfaces', and then probes at the other nodes."""

    def __init__(self, charges: Charges, backend: Backend) -> None:
        super().__init__(charges.layout)
        mesh = self._mesh = charges.mesh
        lattice = charges.lattice
        self._charges = charges
        from_nodes = charges.from_nodes
        of_m = from_nodes.indices[from_nodes.indptr[:-1]]
        self._sheets = _sheets(mesh, charges.Ms, of_m, self._layout.node_of_side[of_m])
        self._nodes, self._directions, densities = _by_node(self._sheets)
        is_outside = np.ones(len(mesh.points), bool)
        is_outside[mesh.cells[mesh.regions == MAGNET]] = False
        self._probes = np.flatnonzero(is_outside[: len(self._layout.mesh.points)])
        solids = len(charges.solids)
        self._count = solids + len(self._nodes) + 3 * len(self._probes)
        sets = [Spread.of(charges.solids, lattice.spacing)]
        maps = [sparse.eye_array(solids, self._count, format="csr")]
        if len(self._nodes):
            sets.append(Spread.of(Simplices(mesh.points[self._sheets.leading]), lattice.spacing))
            maps.append(
                densities @ sparse.eye_array(len(self._nodes), self._count, k=solids, format="csr")
            )
        coulomb = Coulomb(lattice.spacing, lattice.sizes, mesh.periodic, _SHARPEST)
        near = self._near(NearField(sets, coulomb), maps)
        interpolation = self._interpolation(sets, densities)
        del sets
        # Rounding is relative to the potential, which grows with the body's thickness.
        noise = 3e-8 * max(1, lattice.filled.min() / 2) * math.sqrt(charges.solids.measures.sum())
        spectral = Spectral(
            tuple(lattice.sizes[axis] for axis in lattice.order),
            tuple(lattice.filled[lattice.order].tolist()),
            partial(coulomb.symbol, [[Piece(POINT)]], lattice.order),
            1,
            noise,
        )
        self.system = Precorrected(backend, "precorrected FFT", spectral, [near], interpolation)

    def _near(self, field: NearField, maps: list[sparse.csr_array]) -> BlockMatrix:
        half = sparse.vstack(list(field.half(0, 0, maps[0])), "csr")
        half.resize(self._count, self._count)
        for other in range(len(maps)) if maps[1:] else ():
            rows = sparse.vstack(list(field.half(1, other, maps[other])), "csr")
            half = half + (maps[1].T @ rows).tocsr().astype(np.float32)
        return BlockMatrix.of_scalars(half + half.T)

    def _interpolation(self, sets: list[Spread], densities: sparse.csr_array) -> BlockMatrix:
        lattice = self._charges.lattice
        parts = [lattice.interpolation(own.lowest, own.weights) for own in sets]
        if parts[1:]:
            parts[1] = (densities.T @ parts[1]).tocsr().astype(np.float32)
        count = len(self._probes)
        dipoles = np.broadcast_to(self._charges.frame, (count, 3, 3))
        moments = np.zeros((count, 3)), dipoles, np.zeros((count, 3, 3, 3))
        lowest, weights = spread(self._mesh.points[self._probes], *moments, lattice.spacing)
        parts.append(lattice.interpolation(lowest, weights.astype(np.float32)))
        return BlockMatrix.of_scalars(sparse.vstack(parts, "csr"))

    def _of_the_magnet(self) -> list[Entries]:
        charges = self._charges
        cells = charges.cells[charges.magnetic]
        edges = charges.solids.corners[:, 1:] - charges.solids.corners[:, :1]
        # A corner's share of the divergence, times the volume.
        slopes = np.cross(edges[:, [1, 2, 0]], edges[:, [2, 0, 1]]) / 6
        slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
        slopes *= -charges.Ms[charges.magnetic, None, None]
        rows = np.arange(len(cells) + len(self._nodes), dtype=np.int32)
        back = charges.frame.T
        return [
            Entries(np.repeat(rows[: len(cells)], 4), cells.ravel(), slopes.reshape(-1, 3) @ back),
            Entries(rows[len(cells) :], self._nodes, self._directions @ back),
        ]

    def _of_probes(self, is_within: np.ndarray) -> list[Entries]:
        """Outside the magnet the field is read off the grid, and weighed as a charge would be."""
        mesh = self._layout.mesh
        shares = mesh.volumes()[is_within] / self._layout.length**3 / mesh.cells.shape[1]
        shares = np.repeat(shares, mesh.cells.shape[1])
        volumes = np.bincount(mesh.cells[is_within].ravel(), shares, len(mesh.points))
        rows = np.arange(self._count - 3 * len(self._probes), self._count)
        values = (volumes[self._probes, None, None] * np.eye(3)).reshape(-1, 3)
        return [Entries(rows, np.repeat(self._probes, 3), values)]

    def charges(self, Ms: np.ndarray) -> BlockMatrix:
        is_magnet = Ms[self._layout.mesh.regions == MAGNET].any()
        parts = self._of_the_magnet() if is_magnet else self._of_probes(Ms > 0)
        from_nodes = self._charges.from_nodes
        merged = []
        for rows, columns, values in parts:
            shares = from_nodes[columns].tocoo()
            merged.append(
                Entries(rows[shares.row], shares.col, values[shares.row] * shares.data[:, None])
            )
        return self._from_entries(merged, self._count)
