"""Block CSR matrices on the host, stored by the few numbers that differ from block to block."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from cupymag_fx.errors import InputError
from cupymag_fx.parallel.shards import Shard

_SKETCH_ROWS = 509
_ROUNDING = 1e-12


def independent_columns(values: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Some columns, and the mixing that gives all of them from those."""
    count = len(values)
    signs = np.random.default_rng(0).uniform(-1, 1, count)
    where = np.arange(count, dtype=np.int32) % _SKETCH_ROWS, np.arange(count + 1)
    sketch = sparse.csc_array((signs, *where), shape=(_SKETCH_ROWS, count)) @ values
    if not np.isfinite(sketch).all():
        raise InputError("it gives NaN in part of the mesh")
    rest = sketch.copy()
    chosen = []
    floor = _ROUNDING * np.linalg.norm(sketch, axis=0).max()
    while (norms := np.linalg.norm(rest, axis=0)).max() > floor:
        # The first large column, not the largest: rounding must not change the kernel's source.
        chosen.append(int(np.argmax(norms > 0.1 * norms.max())))
        direction = rest[:, chosen[-1]] / norms[chosen[-1]]
        rest -= np.outer(direction, direction @ rest)
    chosen = sorted(chosen) or [0]
    mixing = np.linalg.lstsq(sketch[:, chosen], sketch)[0]
    mixing[np.abs(mixing) < _ROUNDING] = 0
    return chosen, np.where(np.abs(np.abs(mixing) - 1) < _ROUNDING, np.sign(mixing), mixing)


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """The block of entry e is the sum over channels p of values[e, p] * mixing[p].

    A vector Laplacian thus stores one number an entry, and the two right sides three between them.
    """

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray  # (entries, channels)
    mixing: np.ndarray  # (channels, block height, block width)
    width: int  # in blocks
    shard: Shard | None = None  # holds the columns, where they are spread over ranks

    @classmethod
    def from_blocks(
        cls, starts: np.ndarray, columns: np.ndarray, blocks: np.ndarray, width: int
    ) -> Self:
        size = blocks.shape[1] * blocks.shape[2]
        mixing = np.eye(size).reshape(size, *blocks.shape[1:])
        return cls(starts, columns, blocks.reshape(-1, size), mixing, width).compressed()

    @classmethod
    def from_scipy(cls, matrix: sparse.sparray, block: tuple[int, int] = (1, 1)) -> Self:
        bsr = sparse.bsr_array(matrix, blocksize=block)
        return cls.from_blocks(bsr.indptr, bsr.indices, bsr.data, bsr.shape[1] // block[1])

    @classmethod
    def of_scalars(cls, matrix: sparse.csr_array) -> Self:
        """Values in single precision stay so on a backend that runs our kernels."""
        values = matrix.data[:, None]
        return cls(matrix.indptr, matrix.indices, values, np.ones((1, 1, 1)), matrix.shape[1])

    @property
    def rows(self) -> int:
        return len(self.starts) - 1

    @property
    def block(self) -> tuple[int, int]:
        return self.mixing.shape[1], self.mixing.shape[2]

    @property
    def row_of_entry(self) -> np.ndarray:
        return np.repeat(np.arange(self.rows, dtype=np.int32), np.diff(self.starts))

    def compressed(self) -> Self:
        chosen, mixing = independent_columns(self.values)
        values = (
            self.values if len(chosen) == len(self.mixing) else self.values.take(chosen, axis=1)
        )
        return replace(self, values=values, mixing=np.tensordot(mixing, self.mixing, 1))

    def scaled(self, factor: float) -> Self:
        return replace(self, values=self.values * factor)

    def padded(self, before: Iterable[int], after: Iterable[int]) -> Self:
        """With so many rows and columns of zeros around each block."""
        return replace(self, mixing=np.pad(self.mixing, [(0, 0), *zip(before, after)]))

    def for_components(self, count: int) -> Self:
        return replace(self, mixing=self.mixing * np.eye(count))

    def expanded(self) -> Self:
        return self

    def transposed(self) -> Self:
        places = np.arange(len(self.columns), dtype=np.int32)
        flipped = sparse.csr_array((places, self.columns, self.starts), (self.rows, self.width))
        flipped = flipped.tocsc()
        mixing = self.mixing.transpose(0, 2, 1)
        values = self.values.take(flipped.data, axis=0)
        return type(self)(flipped.indptr, flipped.indices, values, mixing, self.rows)

    def take(self, rows: np.ndarray, columns: np.ndarray, shard: Shard | None = None) -> Self:
        """Some rows and columns, both ascending, without the entries that are zero to rounding."""
        is_row = np.zeros(self.rows, bool)
        new_column = np.full(self.width, -1, dtype=np.int32)
        is_row[rows] = True
        new_column[columns] = np.arange(len(columns))
        size = np.abs(self.values) @ np.ones(len(self.mixing))
        renumbered = new_column[self.columns]
        is_kept = np.repeat(is_row, np.diff(self.starts)) & (renumbered >= 0)
        kept = np.flatnonzero(is_kept & (size > 1e-14 * size.max(initial=0)))
        starts = np.r_[np.searchsorted(kept, self.starts[rows]), len(kept)]
        values = self.values if len(kept) == len(size) else self.values.take(kept, axis=0)
        return type(self)(starts, renumbered[kept], values, self.mixing, len(columns), shard)

    def some_rows(self, rows: np.ndarray) -> Self:
        """Which ascend."""
        lengths = np.diff(self.starts)
        is_row = np.zeros(self.rows, bool)
        is_row[rows] = True
        is_kept = np.repeat(is_row, lengths)
        starts = np.r_[0, np.cumsum(lengths[rows])]
        return replace(
            self, starts=starts, columns=self.columns[is_kept], values=self.values[is_kept]
        )

    def run_of_rows(self, rows: slice) -> Self:
        starts = self.starts[rows.start : rows.stop + 1]
        own = slice(starts[0], starts[-1])
        return replace(
            self, starts=starts - starts[0], columns=self.columns[own], values=self.values[own]
        )

    def alike_on(self, comm: Any) -> Self:
        """With one mixing on all ranks, each of which has found its channels from its own rows."""
        if all(np.array_equal(own, self.mixing) for own in comm.allgather(self.mixing)):
            return self
        size = self.block[0] * self.block[1]
        values = self.values @ self.mixing.reshape(-1, size)
        return replace(self, values=values, mixing=np.eye(size).reshape(size, *self.block))

    def read_columns(self, rows: slice) -> np.ndarray:
        is_read = np.zeros(self.width, bool)
        is_read[self.columns[self.starts[rows.start] : self.starts[rows.stop]]] = True
        return is_read

    def rows_outside(self, columns: slice) -> np.ndarray:
        """Those that read any other column, in order."""
        entries = np.flatnonzero((self.columns < columns.start) | (self.columns >= columns.stop))
        return np.searchsorted(self.starts, entries, "right") - 1

    def within(self, columns: np.ndarray) -> Self:
        """For one process, with only these columns, which ascend and hold all its entries."""
        numbers = np.zeros(self.width, np.int32)
        numbers[columns] = np.arange(len(columns))
        return replace(self, columns=numbers[self.columns], width=len(columns), shard=None)

    def summed(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Self:
        """With each row and each column added into the one that these name."""
        keys = rows[self.row_of_entry] * np.int64(shape[1]) + columns[self.columns]
        keys, places = np.unique(keys, return_inverse=True)
        values = np.column_stack([np.bincount(places, own, len(keys)) for own in self.values.T])
        values[np.abs(values) < 1e-13 * np.abs(self.values).max(initial=0)] = 0
        starts = np.searchsorted(keys, np.arange(shape[0] + 1) * shape[1])
        return type(self)(starts, (keys % shape[1]).astype(np.int32), values, self.mixing, shape[1])

    def row_sums(self) -> np.ndarray:
        """Of the sizes of a scalar matrix's entries."""
        return np.bincount(self.row_of_entry, np.abs(self.values[:, 0]), self.rows)

    def total(self) -> np.ndarray:
        """The sum of all its blocks."""
        return np.tensordot(np.ones(len(self.values)) @ self.values, self.mixing, 1)

    def diagonal(self) -> np.ndarray:
        """(rows, components) of a square matrix."""
        row = self.row_of_entry
        on_diagonal = self.columns == row + (self.shard.own.start if self.shard else 0)
        result = np.zeros((self.rows, self.block[0]))
        result[row[on_diagonal]] = self.values[on_diagonal] @ np.einsum("paa->pa", self.mixing)
        return result

    def dot(self, x: np.ndarray) -> np.ndarray:
        """The product with (width, block width) values, on the host."""
        total = np.zeros((self.rows, self.block[0]))
        for values, mixing in zip(self.values.T, self.mixing):
            channel = sparse.csr_array((values, self.columns, self.starts), (self.rows, self.width))
            total += channel @ x @ mixing.T
        return total

    def to_scipy(self) -> sparse.csr_array:
        """With only those places of a block that are ever nonzero."""
        (height, width) = self.block
        used = self.mixing.any(axis=0)
        row = self.row_of_entry
        starts = np.r_[0, np.cumsum(np.outer(np.diff(self.starts), used.sum(axis=1)))]
        index = np.int32 if max(starts[-1], self.width * width) < 2**31 else np.int64
        data = np.empty(starts[-1])
        columns = np.empty(starts[-1], index)
        offset = np.arange(len(row)) - self.starts[row]
        for a in range(height):
            first = starts[a:-1:height][row] + offset * used[a].sum()
            for k, b in enumerate(np.flatnonzero(used[a])):
                data[first + k] = self.values @ self.mixing[:, a, b]
                columns[first + k] = self.columns * width + b
        shape = self.rows * height, self.width * width
        matrix = sparse.csr_array((data, columns, starts.astype(index)), shape)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def premixed(self) -> tuple[Self, np.ndarray]:
        """A = B Z, with Z acting node by node and B on whole SIMD vectors: returns B and Z."""
        channels = len(self.mixing)
        (height, width) = self.block
        selection = np.eye(channels * height).reshape(channels, height, -1)
        return replace(self, mixing=selection), self.mixing.reshape(-1, width)


def _on_one_pattern(matrices: Sequence[BlockMatrix]) -> list[BlockMatrix]:
    keys = [m.row_of_entry * np.int64(m.width) + m.columns for m in matrices]
    union = np.unique(np.concatenate(keys))
    first = matrices[0]
    found = []
    starts = np.searchsorted(union, np.arange(first.rows + 1) * first.width)
    columns = (union % first.width).astype(np.int32)
    for matrix, own in zip(matrices, keys):
        values = np.zeros((len(union), len(matrix.mixing)))
        values[np.searchsorted(union, own)] = matrix.values
        found.append(replace(matrix, starts=starts, columns=columns, values=values))
    return found


def added(matrices: Sequence[BlockMatrix]) -> BlockMatrix:
    if len(matrices) == 1:
        return matrices[0]
    if not all(matrix.columns is matrices[0].columns for matrix in matrices):
        matrices = _on_one_pattern(matrices)
    values = np.hstack([matrix.values for matrix in matrices])
    mixing = np.concatenate([matrix.mixing for matrix in matrices])
    return replace(matrices[0], values=values, mixing=mixing).compressed()


def side_by_side(matrices: Sequence[BlockMatrix]) -> BlockMatrix:
    """Their outputs in turn, from one input. Unlike `stacked` it keeps a channel for each."""
    if len(matrices) == 1:
        return matrices[0]
    matrices = _on_one_pattern(matrices)
    ends = np.cumsum([matrix.block[0] for matrix in matrices])
    mixings = [
        matrix.padded((end - matrix.block[0], 0), (ends[-1] - end, 0)).mixing
        for matrix, end in zip(matrices, ends)
    ]
    values = np.hstack([matrix.values for matrix in matrices])
    return replace(matrices[0], values=values, mixing=np.concatenate(mixings))


def stacked(matrices: Sequence[BlockMatrix], shared_input: bool) -> BlockMatrix:
    ends = np.cumsum([matrix.block for matrix in matrices], axis=0)
    keep = np.array([1, not shared_input])
    return added(
        [
            matrix.padded(keep * (end - matrix.block), keep * (ends[-1] - end))
            for matrix, end in zip(matrices, ends)
        ]
    )
