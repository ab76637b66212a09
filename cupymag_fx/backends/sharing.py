"""Matrices whose rows lie on several ranks, on the host."""

from dataclasses import replace

import numpy as np

from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.parallel.collectives import Delivery, joined
from cupymag_fx.parallel.shards import Shard, ranks_of


def _with_columns(matrix: BlockMatrix, numbers: np.ndarray) -> tuple[BlockMatrix, np.ndarray]:
    """It holds these columns too, at the places that come second."""
    assert matrix.shard
    shard, places = matrix.shard.around(np.r_[matrix.shard.numbers, numbers])
    wider = replace(matrix, columns=places[matrix.columns], width=shard.held, shard=shard)
    return wider, places[matrix.width :]


def at_owners(matrix: BlockMatrix, rows: Shard) -> BlockMatrix:
    """This rank's rows, given a part of each row that it holds. An entry may then stand twice."""
    if rows.comm.size == 1:
        return matrix
    assert matrix.shard
    columns = matrix.shard.numbers
    matrix = matrix.alike_on(rows.comm)
    copies = matrix.some_rows(np.r_[: rows.own.start, rows.own.stop : rows.held])
    numbers = rows.copies[copies.row_of_entry]
    delivery = Delivery(rows.comm, ranks_of(rows.starts, numbers))
    places = delivery.there(numbers) - rows.first
    order = np.argsort(places, kind="stable")
    values = delivery.there(copies.values)[order]
    numbers = delivery.there(columns[copies.columns])[order]
    own, columns = _with_columns(matrix.run_of_rows(rows.own), numbers)
    ends = own.starts[places[order] + 1]
    return replace(
        own,
        starts=own.starts + np.searchsorted(places[order], np.arange(own.rows + 1)),
        columns=np.insert(own.columns, ends, columns),
        values=np.insert(own.values, ends, values, axis=0),
    )


def with_copies(matrix: BlockMatrix, rows: Shard) -> BlockMatrix:
    """All the rows that this rank holds, given its own. The mixing is alike on all ranks."""
    assert matrix.shard
    to_owners = rows.to_owners()
    asked = to_owners.there(rows.copies) - rows.first
    askers = to_owners.there(np.full(len(rows.copies), rows.comm.rank))
    lengths = np.diff(matrix.starts)
    sent = lengths[asked]
    entries = np.repeat(matrix.starts[asked] - (np.cumsum(sent) - sent), sent)
    entries = entries + np.arange(len(entries))
    delivery = Delivery(rows.comm, np.repeat(askers, sent))
    values = delivery.there(matrix.values[entries])
    matrix, columns = _with_columns(
        matrix, delivery.there(matrix.shard.numbers[matrix.columns[entries]])
    )
    lengths = rows.filled(lengths)
    before = lengths[: rows.own.start].sum()
    return replace(
        matrix,
        starts=np.r_[0, np.cumsum(lengths)],
        columns=np.concatenate([columns[:before], matrix.columns, columns[before:]]),
        values=np.concatenate([values[:before], matrix.values, values[before:]]),
    )


def transposed(matrix: BlockMatrix, rows: Shard) -> BlockMatrix:
    """This rank's rows of the transpose, given its own `rows` of the matrix."""
    if matrix.shard is None:
        return matrix.transposed()
    flipped = replace(matrix.transposed(), shard=Shard(rows.comm, rows.starts))
    return at_owners(flipped, matrix.shard)


def whole(matrix: BlockMatrix) -> BlockMatrix:
    """Every rank's rows, on every rank."""
    shard = matrix.shard
    assert shard
    matrix = matrix.alike_on(shard.comm)
    own = np.diff(matrix.starts), shard.numbers[matrix.columns].astype(np.int32), matrix.values
    lengths, columns, values = (joined(shard.comm, part) for part in own)
    return BlockMatrix(np.r_[0, np.cumsum(lengths)], columns, values, matrix.mixing, shard.total)
