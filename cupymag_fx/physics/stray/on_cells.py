"""The stray field of any mesh, by a precorrected FFT, with no air around it.

The charges are those of form (a): a constant one in each tetrahedron, and a linear one wherever Ms
jumps. They are spread over a uniform grid, and near pairs take their true energy instead.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.protocol import Backend
from cupymag_fx.linalg.coulomb import POINT, Coulomb, Piece
from cupymag_fx.linalg.precorrected import Precorrected, Spectral
from cupymag_fx.mesh.facing import picking
from cupymag_fx.mesh.layout import Layout
from cupymag_fx.mesh.mesh import MAGNET
from cupymag_fx.mesh.ordering import morton_codes
from cupymag_fx.parallel.collectives import anywhere, extremes
from cupymag_fx.parallel.meeting import numbered
from cupymag_fx.parallel.shards import Shard
from cupymag_fx.physics.recovery import Load
from cupymag_fx.physics.stray.elements import Simplices, Spread, spread
from cupymag_fx.physics.stray.in_air import as_tetrahedra
from cupymag_fx.physics.stray.lattice import cheapest, frame_of
from cupymag_fx.physics.stray.near_field import NearField
from cupymag_fx.physics.stray.potentials import Entries, Potential, between_charges
from cupymag_fx.physics.stray.sheets import by_node, sheets_of
from cupymag_fx.physics.stray.sources import Sources, with_neighbours

_SHARPEST = 3.5  # 1/r is then 4/g at the origin, which suits the splines
_MOST_POINTS = 4000  # of the transform for each node, beyond which air is cheaper
_SMALL = 4e6  # points, which are never too many


class Charges:
    """A mesh's, with the grid that suits them. Nothing large is computed yet."""

    def __init__(self, layout: Layout, Ms: np.ndarray) -> None:
        """`Ms` is each phase's."""
        self.layout = layout
        comm = layout.comm
        mesh, self.from_nodes = as_tetrahedra(layout)
        self.frame = (
            np.eye(3) if any(mesh.periodic) else frame_of(comm, mesh.points[mesh.is_own_node])
        )
        points = mesh.points @ self.frame
        lower, upper = extremes(comm, points)
        piece = mesh.piece and replace(mesh.piece, lower=np.zeros(3), upper=upper - lower)
        self.mesh = mesh = replace(mesh, points=points - lower, piece=piece)
        is_inverted = mesh.jacobians() < 0
        self.cells = np.where(is_inverted[:, None], mesh.cells[:, [0, 2, 1, 3]], mesh.cells)
        self.values = np.unique(Ms[Ms > 0])
        self.Ms = np.repeat(Ms[layout.phases.of_cell], 12 if layout.mesh.is_hex else 1)
        magnetic = np.flatnonzero(self.Ms)
        codes = morton_codes(mesh.centroids()[magnetic], comm)
        order = np.argsort(codes, kind="stable")
        self.magnetic = magnetic[order]
        own = self.magnetic[is_own := mesh.is_own[self.magnetic]]
        self.solids = Simplices(mesh.points[self.cells[own]])
        self.places = np.arange(len(own))  # of its own among all
        if mesh.piece:
            self.places = numbered(comm, codes[order][is_own], mesh.cell_numbers[own])
        self.lattice = cheapest(comm, self.solids, self.places, mesh.box, mesh.periodic)
        if layout.split_axis is not None:
            first = int(np.abs(self.frame[layout.split_axis]).argmax())
            self.lattice = replace(self.lattice, first=first)

    @property
    def is_affordable(self) -> bool:
        return math.prod(self.lattice.sizes) < max(_SMALL, _MOST_POINTS * self.layout.all.total)


def _as_held(shard: Shard, parts: list[sparse.csr_array]) -> tuple[Shard, list[sparse.csr_array]]:
    """With only the columns that this rank needs of all ranks'."""
    if shard.comm.size == 1:
        return shard, parts
    shard, places = shard.around(np.concatenate([own.indices for own in parts]))
    columns = np.split(places, np.cumsum([own.nnz for own in parts]))
    return shard, [
        sparse.csr_array((own.data, new, own.indptr), (own.shape[0], shard.held))
        for own, new in zip(parts, columns)
    ]


def _empty(height: int, width: int) -> sparse.csr_array:
    return sparse.csr_array((height, width), dtype=np.float32)


def _stacked(parts: list[sparse.csr_array], first: int, height: int) -> sparse.csr_array:
    """From that row on, among empty ones."""
    width = parts[0].shape[1]
    matrix = sparse.vstack([_empty(first, width), *parts], "csr")
    matrix.resize(height, width)
    return matrix


def _half(
    field: NearField,
    sources: list[Sources],
    counts: list[int],
    maps: list[sparse.csr_array],
    held: Shard,
) -> sparse.csr_array:
    """Of the correction, from the first `counts` elements, which are this rank's own."""

    def rows(one: int, other: int) -> list[sparse.csr_array]:
        return list(field.half(one, other, counts[one], maps[other], sources[other].places))

    half = _stacked(rows(0, 0), held.own.start, held.held)
    for other in range(len(maps)) if maps[1:] else ():
        of_sheets = maps[1][: 3 * counts[1]].T @ sparse.vstack(rows(1, other), "csr")
        half = half + of_sheets.tocsr().astype(np.float32)
    return half


class CellPotential(Potential):
    """Its charges are the tetrahedra's, the surfaces', and then probes at the other nodes."""

    def __init__(self, charges: Charges, backend: Backend) -> None:
        super().__init__(charges.layout)
        mesh = self._mesh = charges.mesh
        lattice = charges.lattice
        self._charges = charges
        from_nodes = charges.from_nodes
        of_m = from_nodes.indices[from_nodes.indptr[:-1]]
        layout = self._layout
        comm = layout.comm
        merged = layout.node_of_side[of_m]
        sheets = sheets_of(mesh, charges.Ms, charges.values, of_m, merged, layout.is_matching)
        self._nodes, self._directions, densities = by_node(sheets, mesh.is_inner)
        is_outside = mesh.is_own_node
        is_outside[mesh.cells[mesh.regions == MAGNET]] = False
        self._probes = np.flatnonzero(is_outside[: len(layout.mesh.points)])
        self._shard, self._numbers = self._numbered()
        of_solids, of_nodes, _ = self._numbers
        own = picking(of_solids[mesh.is_own[charges.magnetic]], self._shard.total)
        sources = [Sources(charges.solids, own, charges.places)]
        if anywhere(comm, len(self._nodes)):
            own = densities[np.repeat(sheets.is_own, 3)]
            own = sparse.csr_array(
                (own.data, of_nodes[own.indices], own.indptr), (own.shape[0], self._shard.total)
            )
            facets = Simplices(mesh.points[sheets.leading[sheets.is_own]])
            sources.append(Sources(facets, own, Shard.of_own(comm, len(facets)).numbers))
        counts = [len(own.elements) for own in sources]
        if (axis := layout.split_axis) is not None:
            period = mesh.box[axis] * mesh.periodic[axis]
            sources = with_neighbours(
                comm, sources, charges.frame[axis], period, lattice.spacing.max()
            )
        held, maps = _as_held(self._shard, [own.charges for own in sources])
        sets = [Spread.of(own.elements, lattice.spacing) for own in sources]
        coulomb = Coulomb(lattice.spacing, lattice.sizes, mesh.periodic, _SHARPEST)
        half = _half(NearField(sets, coulomb), sources, counts, maps, held)
        near = between_charges(half + half.T, held, held)
        del half
        # Rounding is relative to the potential, which grows with the body's thickness.
        noise = (
            3e-8
            * max(1, lattice.filled.min() / 2)
            * math.sqrt(comm.allreduce(charges.solids.measures.sum()))
        )
        spectral = Spectral(
            tuple(lattice.sizes[axis] for axis in lattice.order),
            tuple(lattice.filled[lattice.order].tolist()),
            partial(coulomb.symbol, [[Piece(POINT)]], lattice.order),
            1,
            noise,
        )
        interpolation = self._interpolation(sets, counts, maps, held, spectral.slabs(comm))
        del sets, sources, maps
        self.system = Precorrected(
            backend, "precorrected FFT", spectral, self._shard, [near], interpolation
        )

    def _numbered(self) -> tuple[Shard, list[np.ndarray]]:
        """And the numbers of the three kinds of charges that this rank's cells and nodes have."""
        mesh = self._mesh
        cells = self._charges.magnetic
        turns = np.arange(len(self._nodes)) - np.searchsorted(self._nodes, self._nodes)
        probes = np.repeat(self._probes, 3)
        ranks = np.r_[mesh.cell_ranks[cells], mesh.node_ranks[np.r_[self._nodes, probes]]]
        keys = np.r_[
            8 * mesh.cell_numbers[cells],
            8 * mesh.node_numbers[self._nodes] + 1 + turns,
            8 * mesh.node_numbers[probes] + 4 + np.arange(len(probes)) % 3,
        ]
        order = np.argsort(ranks, kind="stable")
        shard = Shard.by_keys(mesh.comm, ranks[order], keys[order])
        numbers = np.empty(len(order), np.int32 if shard.total < 2**31 else np.int64)
        numbers[order] = shard.numbers
        kinds = np.split(numbers, np.cumsum([len(cells), len(self._nodes)]))
        return Shard(mesh.comm, shard.starts), kinds

    def _interpolation(
        self,
        sets: list[Spread],
        counts: list[int],
        maps: list[sparse.csr_array],
        held: Shard,
        slabs: Shard,
    ) -> BlockMatrix:
        """From the transform's places to this rank's charges."""
        lattice = self._charges.lattice
        parts = [lattice.interpolation(s.lowest[:n], s.weights[:n]) for s, n in zip(sets, counts)]
        count = len(self._probes)
        dipoles = np.broadcast_to(self._charges.frame, (count, 3, 3))
        moments = np.zeros((count, 3)), dipoles, np.zeros((count, 3, 3, 3))
        lowest, weights = spread(self._mesh.points[self._probes], *moments, lattice.spacing)
        parts.append(lattice.interpolation(lowest, weights.astype(np.float32)))
        places, (of_solids, *of_sheets, of_probes) = _as_held(slabs, parts)
        of_nodes = _empty(held.count - counts[0] - 3 * count, places.held)
        matrix = _stacked([of_solids, of_nodes, of_probes], held.own.start, held.held)
        for own in of_sheets:
            matrix = matrix + (maps[1][: 3 * counts[1]].T @ own).tocsr().astype(np.float32)
        return between_charges(matrix, held, places)

    def _of_the_magnet(self) -> list[Entries]:
        charges = self._charges
        cells = charges.cells[charges.magnetic]
        edges = self._mesh.points[cells[:, 1:]] - self._mesh.points[cells[:, :1]]
        # A corner's share of the divergence, times the volume.
        slopes = np.cross(edges[:, [1, 2, 0]], edges[:, [2, 0, 1]]) / 6
        slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
        slopes *= -charges.Ms[charges.magnetic, None, None]
        of_solids, of_nodes, _ = self._numbers
        back = charges.frame.T
        return [
            Entries(np.repeat(of_solids, 4), cells.ravel(), slopes.reshape(-1, 3) @ back),
            Entries(of_nodes, self._nodes, self._directions @ back),
        ]

    def _of_probes(self, is_within: np.ndarray) -> list[Entries]:
        """Outside the magnet the field is read off the grid, and weighed as a charge would be."""
        mesh = self._layout.mesh
        shares = mesh.volumes()[is_within] / self._layout.length**3 / mesh.cells.shape[1]
        shares = np.repeat(shares, mesh.cells.shape[1])
        volumes = np.bincount(mesh.cells[is_within].ravel(), shares, len(mesh.points))
        values = (volumes[self._probes, None, None] * np.eye(3)).reshape(-1, 3)
        return [Entries(self._numbers[2], np.repeat(self._probes, 3), values)]

    def charges(self, Ms: np.ndarray) -> Load:
        phases = self._layout.phases
        is_magnet = Ms[phases.is_magnetic].any()
        parts = self._of_the_magnet() if is_magnet else self._of_probes(Ms[phases.of_cell] > 0)
        from_nodes = self._charges.from_nodes
        merged = []
        for rows, columns, values in parts:
            shares = from_nodes[columns].tocoo()
            merged.append(
                Entries(rows[shares.row], shares.col, values[shares.row] * shares.data[:, None])
            )
        return self._from_entries(merged, self._shard)
