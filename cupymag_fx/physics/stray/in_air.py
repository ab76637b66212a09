"""Form (a) on linear or quadratic elements, with air around the open faces."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from cupymag_fx.assembly.potential import PotentialSpace
from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.protocol import Backend
from cupymag_fx.linalg.cycles import with_linear_part
from cupymag_fx.linalg.systems import IterativeSystem, multigrid_system
from cupymag_fx.mesh import pieces
from cupymag_fx.mesh.facing import picking
from cupymag_fx.mesh.generate import air
from cupymag_fx.mesh.layout import Layout
from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.mesh.piece import OfNodes, Piece
from cupymag_fx.parallel.collectives import extremes
from cupymag_fx.parallel.shards import Shard, bounds
from cupymag_fx.physics.recovery import Load
from cupymag_fx.physics.stray.potentials import Potential
from cupymag_fx.ranks import on_first_rank


def _with_centres(piece: Piece) -> Piece:
    """Of the twelve tetrahedra around each hexahedron's centre."""
    nodes = piece.nodes
    count = len(piece.cells)
    centres = OfNodes(
        numbers=np.r_[nodes.numbers, piece.node_count + piece.cells],
        ranks=np.r_[nodes.ranks, piece.cell_ranks],
        merged=np.r_[nodes.merged, piece.merged_count + piece.cells],
        is_inner=np.r_[nodes.is_inner, np.ones(count, bool)],
    )
    return replace(
        piece,
        nodes=centres,
        cells=(12 * piece.cells[:, None] + np.arange(12)).ravel(),
        cell_ranks=np.repeat(piece.cell_ranks, 12),
        node_count=piece.node_count + piece.cell_count,
        cell_count=12 * piece.cell_count,
    )


def as_tetrahedra(layout: Layout) -> tuple[Mesh, sparse.csr_array]:
    """In reduced lengths, with the map from the layout's sides to its own nodes."""
    cut = layout.cut
    mesh = Mesh(cut.points / layout.length, cut.cells, cut.regions, cut.periodic)
    merged = layout.node_of_side[layout.from_sides.indices[layout.from_sides.indptr[:-1]]]
    order = np.argsort(np.argsort(layout.places[merged], kind="stable"))
    body, spread = air.as_tetrahedra(mesh, order)
    if piece := cut.piece:
        piece = replace(piece, nodes=replace(piece.nodes, sides=None), counts=None)
        lower, upper = extremes(piece.comm, mesh.points)
        piece = replace(_with_centres(piece) if cut.is_hex else piece, lower=lower, upper=upper)
        body = replace(body, piece=piece)
    return body, sparse.csr_array(spread @ layout.from_sides)


def _side_by_side(components: list[sparse.csr_array]) -> BlockMatrix:
    """One matrix for each component of m as one matrix of 1 x 3 blocks."""
    parts = [matrix.tocoo() for matrix in components]
    where = (
        np.concatenate([p.row for p in parts]),
        np.concatenate([3 * p.col + k for k, p in enumerate(parts)]),
    )
    rows, columns = components[0].shape
    whole = sparse.csr_array((np.concatenate([p.data for p in parts]), where), (rows, 3 * columns))
    whole.data[np.abs(whole.data) < 1e-13 * np.abs(whole.data).max(initial=0)] = 0
    whole.eliminate_zeros()
    blocks = whole.tobsr((1, 3))
    return BlockMatrix(
        blocks.indptr, blocks.indices, blocks.data[:, 0], np.eye(3)[:, None], columns
    )


class ElementPotential(Potential):
    """Every rank meshes the air around the whole body, and keeps its share of the rows."""

    def __init__(self, layout: Layout, backend: Backend, degree: int) -> None:
        super().__init__(layout)
        comm = backend.comm
        mesh = layout.mesh
        body, from_nodes = as_tetrahedra(layout)
        phases = np.repeat(layout.phases.of_cell, 12 if mesh.is_hex else 1)
        from_nodes = picking(body.node_numbers, body.node_count).T @ from_nodes
        phases = comm.bcast(body.by_cell(phases)[:])
        body = pieces.whole(body)
        split = on_first_rank(comm, lambda: air.with_sharp_rims(body))
        self._from_nodes = split.spread[:, : from_nodes.shape[0]] @ from_nodes
        # Air counts as one more phase.
        self._phases = np.r_[phases, -1][np.minimum(split.parents, len(phases))]
        self._space = space = PotentialSpace(split.mesh, degree)
        self._rows, _ = Shard(comm, bounds(space.size, comm.size)).around(np.arange(space.size))
        whole = space.stiffness()
        own = whole[self._rows.own] if comm.size > 1 else whole
        matrix = BlockMatrix(
            own.indptr, own.indices, own.data[:, None], np.ones((1, 1, 1)), space.size, self._rows
        )
        if degree == 1 or backend.has_own_preconditioner or comm.size > 1:
            self.system = multigrid_system(backend, matrix, "magnetostatic")
            return
        self.system = system = IterativeSystem(backend, matrix, "magnetostatic", 0.0)
        system.use(
            "multigrid, on quadratic elements", with_linear_part(backend, whole, space.from_linear)
        )

    def charges(self, Ms: np.ndarray) -> Load:
        Ms = np.r_[Ms, 0][self._phases]
        width = self._from_nodes.shape[0]
        parts = [
            [value * part for part in self._space.charges(np.flatnonzero(Ms == value), width)]
            for value in np.unique(Ms[Ms > 0])
        ]
        sums = [sum(own[1:], own[0]) @ self._from_nodes for own in zip(*parts)]
        return Load(_side_by_side(sums), self._rows)
