"""DOLFINx's matrices on chunks of cells, summed into one over merged nodes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cupymag_fx.assembly.chunks import Chunk, basix_order
from cupymag_fx.assembly.symbols import Symbols
from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.mesh.phases import compact

_CHUNK_ENTRIES = 500_000  # of element matrices: a chunk's arrays then stay in the cache
# Each DOLFINx mesh takes about ten MPI communicators, of which a process has 2048.
_LIVE_CHUNKS = 64


@dataclass(eq=False)
class _Piece:
    chunk: Chunk
    rows: sparse.coo_array  # from merged rows to the chunk's points
    entries: np.ndarray  # as row * width + column, and later as places in the whole pattern
    merge: sparse.csr_array  # sums the chunk's entries into those


def _piece(chunk: Chunk, left: sparse.csr_array, right: sparse.csr_array) -> _Piece:
    (count, corners) = chunk.cells.shape
    size = len(chunk.points)
    starts = np.arange(0, count * corners + 1, corners)
    incidence = sparse.csr_array((np.ones(starts[-1], bool), chunk.cells.ravel(), starts))
    pattern = sparse.csr_array(incidence.T) @ incidence
    pattern.sort_indices()
    rows = left[np.repeat(np.arange(size), np.diff(pattern.indptr))].tocoo()
    columns = right[pattern.indices[rows.row]].tocoo()
    keys = rows.col[columns.row].astype(np.int64) * right.shape[1] + columns.col
    order = np.argsort(keys, kind="stable")
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1, append=-1))
    weights = (rows.data[columns.row] * columns.data)[order]
    sources = rows.row[columns.row][order]
    merge = sparse.csr_array((weights, sources, firsts), (len(firsts) - 1, pattern.nnz))
    return _Piece(chunk, left.tocoo(), keys[order[firsts[:-1]]], merge)


class MergedCells:
    """Gives LᵀKR, where L and R take the merged rows and columns to the points."""

    def __init__(
        self,
        points: np.ndarray,
        cells: np.ndarray,
        phases: np.ndarray,
        by_region: Mapping[int, np.ndarray],
        prolongations: tuple[sparse.csr_array, sparse.csr_array],
        symbols: Symbols,
    ) -> None:
        self._height, self._width = (P.shape[1] for P in prolongations)
        total = sum(map(len, by_region.values()))
        step = max(_CHUNK_ENTRIES // cells.shape[1] ** 2, 2 * total // _LIVE_CHUNKS)
        self._pieces: dict[int, list[_Piece]] = {region: [] for region in by_region}
        merged = prolongations[0].indices[prolongations[0].indptr[:-1]]
        for region, own in by_region.items():
            for part in (own[i : i + step] for i in range(0, len(own), step)):
                corners = basix_order(cells[part])
                # In the order of the merged rows, which leaves the entries nearly sorted.
                local, some = compact(merged[corners] * np.int64(len(points)) + corners)
                nodes = corners.ravel()[some]
                chunk = Chunk(points[nodes], local, phases[part], symbols)
                self._pieces[region].append(_piece(chunk, *(P[nodes] for P in prolongations)))
        pieces = [piece for own in self._pieces.values() for piece in own]
        self._transient = set(pieces[_LIVE_CHUNKS:])
        keys = np.sort(np.concatenate([np.empty(0, np.int64), *(p.entries for p in pieces)]))
        keys = keys[np.diff(keys, prepend=-1) > 0]
        for piece in pieces:
            piece.entries = np.searchsorted(keys, piece.entries).astype(np.int32)
        self._starts = np.searchsorted(keys, np.arange(self._height + 1) * self._width)
        self._columns = (keys % self._width).astype(np.int32)

    def _each(self, compiled: Mapping[int, Any]) -> Iterator[tuple[_Piece, Any]]:
        for region, form in compiled.items():
            for piece in self._pieces[region]:
                yield piece, form
                if piece in self._transient:
                    piece.chunk.release()

    def values(self, compiled: Mapping[int, Any], start: np.ndarray | int) -> np.ndarray:
        """Flattened blocks of this size, or added to these."""
        values = np.zeros((len(self._columns), start)) if isinstance(start, int) else start
        for piece, form in self._each(compiled):
            entries = piece.merge @ piece.chunk.matrix(form)
            entries += values.take(piece.entries, axis=0)
            values[piece.entries] = entries
        return values

    def matrix(self, values: np.ndarray, mixing: np.ndarray) -> BlockMatrix:
        return BlockMatrix(self._starts, self._columns, values, mixing, self._width)

    def vector(self, compiled: Mapping[int, Any], components: int) -> np.ndarray:
        total = np.zeros((self._height, components))
        for piece, form in self._each(compiled):
            P = piece.rows
            np.add.at(total, P.col, P.data[:, None] * piece.chunk.vector(form)[P.row])
        return total
