"""One level of smoothed aggregation over ranks. Each groups its own nodes, with PyAMG."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from cupymag_fx.backends import sharing
from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.parallel.shards import Shard

WEAK = 0.02  # of the diagonal: such entries join no nodes
OMEGA = 1.6
_SMALL = 1500  # rows, of which every rank can afford a copy


@dataclass(frozen=True, eq=False)
class Level:
    """This rank's rows of each."""

    prolong: BlockMatrix
    matrix: BlockMatrix
    motions: np.ndarray


def _plain(matrix: BlockMatrix) -> sparse.bsr_array:
    blocks = np.tensordot(matrix.values, matrix.mixing, 1)
    shape = matrix.rows * matrix.block[0], matrix.width * matrix.block[1]
    where = (own.astype(np.int32) for own in (matrix.columns, matrix.starts))
    return sparse.bsr_array((blocks, *where), shape)


def _shared(matrix: sparse.bsr_array, columns: Shard | None) -> BlockMatrix:
    assert columns
    size = matrix.blocksize[0] * matrix.blocksize[1]
    mixing = np.eye(size).reshape(size, *matrix.blocksize)
    values = matrix.data.reshape(-1, size)
    return BlockMatrix(matrix.indptr, matrix.indices, values, mixing, columns.held, columns)


def _times(left: sparse.bsr_array, columns: Shard, right: BlockMatrix) -> BlockMatrix:
    right = sharing.with_copies(right, columns)
    return _shared(left @ _plain(right), right.shard)


def _tentative(matrix: BlockMatrix, motions: np.ndarray) -> tuple[BlockMatrix, np.ndarray]:
    """The motions on each group of nodes, and what those motions are on the groups."""
    from pyamg import aggregation, strength

    assert matrix.shard
    comm = matrix.shard.comm
    _, height, width = motions.shape
    prolong = sparse.bsr_array((0, 0), blocksize=(height, width))
    coarse = np.empty((0, width))
    if matrix.rows:
        own = np.arange(matrix.rows)
        inner = _plain(matrix.take(own, own + matrix.shard.own.start))
        inner.sort_indices()
        joins = strength.symmetric_strength_of_connection(inner, WEAK)
        held = motions.reshape(-1, width) * (matrix.diagonal().reshape(-1, 1) > 0)
        prolong, coarse = aggregation.fit_candidates(
            aggregation.standard_aggregation(joins)[0], held
        )
    columns = Shard.of_own(comm, len(coarse) // width)
    return _shared(prolong, columns), coarse.reshape(-1, width, width)


def coarser(matrix: BlockMatrix, motions: np.ndarray) -> Level | None:
    """None if the matrix is small already, or its nodes form no groups."""
    nodes = matrix.shard
    assert nodes
    if nodes.total < _SMALL:
        return None
    tentative, coarse_motions = _tentative(matrix, motions)
    assert tentative.shard
    if tentative.shard.total > 0.8 * nodes.total:
        return None
    A = _plain(matrix)
    sums = abs(A) @ np.ones(A.shape[1])
    factors = np.divide(-OMEGA, sums, np.zeros_like(sums), where=sums > 0)
    moved = _times(A, nodes, tentative)
    groups = moved.shard
    assert groups
    change = _plain(moved)
    change.data *= factors.reshape(-1, matrix.block[0], 1)[moved.row_of_entry]
    kept = replace(tentative, columns=tentative.columns + groups.own.start, width=groups.held)
    P = _plain(kept) + change
    prolong = _shared(P, groups)
    loads = _times(A, nodes, prolong)
    summed = sharing.at_owners(_shared(P.T @ _plain(loads), loads.shard), groups)
    coarse = _plain(summed)
    coarse.sum_duplicates()
    return Level(prolong, _shared(coarse, summed.shard), coarse_motions)
