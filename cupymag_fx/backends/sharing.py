"""How ranks share a range of items, and matrices whose rows they hold."""

from dataclasses import replace
from typing import Any

import numpy as np

from cupymag_fx.backends.blocks import BlockMatrix


def bounds(count: int, ranks: int) -> np.ndarray:
    """Where each rank's even share starts, and where the last ends."""
    return count * np.arange(ranks + 1, dtype=np.int64) // ranks


def bounds_of(owned: slice, comm: Any) -> np.ndarray:
    return np.array([0, *comm.allgather(owned.stop)])


def own(starts: np.ndarray, rank: int, each: int = 1) -> slice:
    return slice(int(each * starts[rank]), int(each * starts[rank + 1]))


def transposed(matrix: BlockMatrix, rows: slice, comm: Any) -> BlockMatrix:
    """This rank's rows of the transpose, given its own `rows` of the matrix."""
    if matrix.owned is None:
        return matrix.transposed()
    flipped = matrix.transposed()
    starts = bounds_of(matrix.owned, comm)
    ends = flipped.starts[starts]
    entries = flipped.row_of_entry, flipped.columns + rows.start, flipped.values
    pieces = [[part[own(ends, rank)] for part in entries] for rank in range(comm.size)]
    places, columns, values = map(np.concatenate, zip(*comm.alltoall(pieces)))
    order = np.argsort(places, kind="stable")
    firsts = np.searchsorted(places[order], np.arange(matrix.owned.start, matrix.owned.stop + 1))
    width = max(comm.allgather(rows.stop))
    return BlockMatrix(firsts, columns[order], values[order], flipped.mixing, width, rows)


def whole(matrix: BlockMatrix, comm: Any) -> BlockMatrix:
    """Every rank's rows, on every rank."""
    if comm.size == 1:
        return matrix
    matrix = matrix.alike_on(comm)
    own_rows = np.diff(matrix.starts), matrix.columns, matrix.values
    lengths, columns, values = map(np.concatenate, zip(*comm.allgather(own_rows)))
    starts = np.r_[0, np.cumsum(lengths)]
    return replace(matrix, starts=starts, columns=columns, values=values, owned=None)
