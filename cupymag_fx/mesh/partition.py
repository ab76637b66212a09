"""Which rank has each cell: a slab, as in the transforms, so that little passes between the two."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cupymag_fx.mesh import ordering, pieces
from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.mesh.periodic import Pairing, pair
from cupymag_fx.mesh.piece import OfNodes, Piece
from cupymag_fx.parallel.shards import bounds, ranks_of
from cupymag_fx.ranks import from_first_rank


def grid_axis(counts: np.ndarray, periodic: Sequence[bool], uniform: int | None, ranks: int) -> int:
    """x, unless it is too short. A periodic grid's nodes are its transform's, which splits x."""
    counts = counts * (np.arange(3) != uniform)
    return 0 if all(periodic) or counts[0] >= 4 * ranks else int(counts.argmax())


def _slabs(pairing: Pairing, ranks: int) -> tuple[int, np.ndarray, np.ndarray]:
    """The axis that is cut, and the rank of each cell and of each node."""
    mesh = pairing.mesh
    if mesh.grid:
        counts, positions = mesh.grid
        axis = grid_axis(counts, mesh.periodic, mesh.uniform_along, ranks)
        starts = bounds(counts[axis], ranks)
        lowest = np.minimum(*positions[mesh.cells.T[[0, 6]], axis])
        return axis, ranks_of(starts, lowest), ranks_of(starts, positions[:, axis])
    axis = 0 if mesh.box[0] > mesh.box.max() / 2 else int(mesh.box.argmax())
    places = np.argsort(np.argsort(mesh.centroids()[:, axis], kind="stable"))
    cell_ranks = ranks_of(bounds(len(places), ranks), places)
    node_ranks = np.zeros(len(mesh.points), np.int32)
    for rank in range(1, ranks):
        node_ranks[mesh.cells[cell_ranks == rank]] = rank
    return axis, cell_ranks, node_ranks


def _as_one_piece(mesh: Mesh, ranks: int) -> Mesh:
    pairing = pair(mesh.uncut, is_quiet=True)
    axis, cell_ranks, node_ranks = _slabs(pairing, ranks)
    P = pairing.prolongation
    merged = P.indices[P.indptr[:-1]].astype(np.int64)
    grid = pairing.mesh.grid
    nodes = OfNodes(
        numbers=np.arange(len(merged)),
        ranks=node_ranks[pairing.kept][merged],
        merged=merged,
        is_inner=np.ones(len(merged), bool),
        positions=grid[1] if grid else None,
        places=None if grid else ordering.places(pairing)[merged],
        paired=None if pairing.mesh is mesh.uncut else pairing.mesh.points,
    )[mesh.uncut_nodes]
    piece = Piece(
        comm=None,
        lower=mesh.lower,
        upper=mesh.upper,
        axis=axis,
        nodes=replace(nodes, numbers=np.arange(len(mesh.points)), sides=mesh.sides),
        cells=np.arange(len(mesh.cells)),
        cell_ranks=cell_ranks,
        node_count=len(mesh.points),
        merged_count=len(pairing.kept),
        cell_count=len(mesh.cells),
        counts=grid[0] if grid else None,
        starts=bounds(grid[0][axis], ranks) if grid else None,
        is_matching=pairing.is_matching,
    )
    return replace(mesh, piece=piece)


def _needed_by(mesh: Mesh, rank: int, gap: float) -> np.ndarray:
    piece = mesh.piece
    assert piece
    if not piece.is_matching or gap >= mesh.box[piece.axis]:
        return np.ones(len(mesh.cells), bool)
    merged = piece.nodes.merged

    def around(is_chosen: np.ndarray) -> np.ndarray:
        is_touched = np.zeros(piece.merged_count, bool)
        is_touched[merged[mesh.cells[is_chosen]]] = True
        is_touched[merged[piece.nodes.ranks == rank]] = True
        return is_touched[merged][mesh.cells].any(axis=1)

    is_needed = around(piece.cell_ranks == rank)
    if not (gap and is_needed.any()):
        return is_needed
    heights = mesh.points[mesh.cells, piece.axis]
    known = np.unique(heights[is_needed])
    if mesh.periodic[piece.axis]:
        known = np.concatenate([known + turn * mesh.box[piece.axis] for turn in (-1, 0, 1)])
    reach = 1.001 * gap + np.ptp(heights[is_needed], axis=1).max() / 2
    first = np.searchsorted(known, heights.min(axis=1) - reach)
    return around(first < np.searchsorted(known, heights.max(axis=1) + reach))


def scattered(comm: Any, make: Callable[[], Mesh], gap: float = 0.0) -> Mesh:
    """The first rank makes a mesh, and each gets its piece, with the cells within `gap` of it."""
    if comm.size == 1:
        return make()

    def divide() -> Callable[[int], Mesh]:
        mesh = _as_one_piece(make(), comm.size)
        return lambda rank: pieces.trimmed(mesh, _needed_by(mesh, rank, gap))

    mesh = from_first_rank(comm, divide, comm.rank)
    assert mesh.piece
    return replace(mesh, piece=replace(mesh.piece, comm=comm))
