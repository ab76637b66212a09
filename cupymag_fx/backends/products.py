"""Sparse products as generated kernels, for the backends that run kernels on local arrays."""

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.kernel import Kernel, unrolled
from cupymag_fx.backends.protocol import Array, Backend
from cupymag_fx.backends.row_code import LOOKAHEAD, PARAMETERS, row_product


def _interleaved(
    lengths: np.ndarray, entries: np.ndarray, lanes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Where each row starts, and the entries, with `lanes` rows interleaved.

    Threads of one GPU warp then read neighbouring entries. One lane is plain CSR.
    """
    plain_starts = np.cumsum(lengths) - lengths
    if lanes == 1:
        return plain_starts, entries
    widths = np.pad(lengths, (0, -len(lengths) % lanes)).reshape(-1, lanes).max(axis=1)
    ends, row = np.r_[0, np.cumsum(widths * lanes)], np.arange(len(lengths))
    starts = ends[row // lanes] + row % lanes
    stored = np.zeros((ends[-1], *entries.shape[1:]), entries.dtype)
    stored[np.repeat(starts - lanes * plain_starts, lengths) + lanes * np.arange(len(entries))] = (
        entries
    )
    return starts, stored


def _twin_rows(matrix: BlockMatrix) -> np.ndarray:
    """For each row, the first with the same values to rounding.

    A uniform grid has a few hundred different rows, whose values then stay in the cache.
    """
    own, lengths = np.arange(matrix.rows), np.diff(matrix.starts)
    if not matrix.values.size:
        return own
    rounding, rng = 1e-13 * np.abs(matrix.values).max(), np.random.default_rng(0)
    row = matrix.row_of_entry
    offset = np.arange(len(row)) - matrix.starts[row]
    marks = matrix.values @ rng.uniform(1, 2, len(matrix.mixing))
    marks = np.bincount(row, marks * rng.uniform(1, 2, lengths.max())[offset], matrix.rows)
    order = np.lexsort((marks, lengths))
    is_new = np.r_[True, (np.diff(marks[order]) > 100 * rounding) | (np.diff(lengths[order]) > 0)]
    if is_new.sum() > matrix.rows / 2:
        return own
    twins = np.empty_like(own)
    twins[order] = np.minimum.reduceat(order, np.flatnonzero(is_new))[np.cumsum(is_new) - 1]
    for channel in matrix.values.T:
        differing = row[np.abs(channel - channel[matrix.starts[twins[row]] + offset]) > rounding]
        twins[differing] = differing
    return twins


class KernelOperator:
    def __init__(self, backend: Backend, matrix: BlockMatrix) -> None:
        self._backend, self.rows, self._width = backend, matrix.rows, matrix.width
        lengths, twins = np.diff(matrix.starts), _twin_rows(matrix)
        is_stored = twins == np.arange(self.rows)
        values = matrix.values if is_stored.all() else matrix.values[np.repeat(is_stored, lengths)]
        value_starts, values = _interleaved(lengths[is_stored], values, backend.lanes)
        column_starts, columns = _interleaved(lengths, matrix.columns, backend.lanes)
        rows = np.column_stack(
            [column_starts, value_starts[np.cumsum(is_stored)[twins] - 1], lengths]
        )
        self._streams, columns = bool(is_stored.all()), np.pad(columns, (0, LOOKAHEAD))
        self._storage = backend.indices(rows), backend.indices(columns), backend.upload(values)
        self._set_mixing(matrix.mixing)

    def _set_mixing(self, mixing: np.ndarray) -> None:
        self._mixing, height = mixing, mixing.shape[1]
        self.input_shape, self.output_shape = (self._width, mixing.shape[2]), (self.rows, height)
        self._store = Kernel(
            "product", "real* out", unrolled(height, f"out[{height} * i + #] = y[#];")
        )
        self._code, factors = row_product(mixing, self._backend.lanes, self._streams)
        self._factors = self._backend.upload(np.array(factors or [0.0]))
        self._fused: dict[Kernel, Kernel] = {}

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self._storage)

    def for_components(self, count: int) -> Self:
        other = copy.copy(self)
        other._set_mixing(self._mixing * np.eye(count))
        return other

    def apply(self, x: Array, y: Array) -> None:
        self.apply_then(x, self._store, y)

    def apply_then(self, x: Array, kernel: Kernel, *arguments: Any) -> None:
        if kernel not in self._fused:
            self._fused[kernel] = replace(
                kernel,
                parameters=f"{PARAMETERS}, const real* x, {kernel.parameters}",
                body=f"{self._code}\n{kernel.body}",
                is_sparse=True,
            )
        self._backend.launch(
            self._fused[kernel], self.rows, *self._storage, self._factors, x, *arguments
        )
