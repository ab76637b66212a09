"""Sparse products as generated kernels, for the backends that run kernels on local arrays."""

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.kernel import Kernel, unrolled
from cupymag_fx.backends.protocol import Array, Backend

_STORAGE = "const int* starts, const int* lengths, const int* columns, const real* values"


def store(height: int) -> Kernel:
    return Kernel("product", "real* out", unrolled(height, f"out[{height} * i + #] = y[#];"))


def _positions(matrix: BlockMatrix, lanes: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Where each row starts and each entry goes, with `lanes` rows interleaved, and the size.

    Threads of one GPU warp then read neighbouring entries. One lane is plain CSR.
    """
    lengths = np.pad(np.diff(matrix.starts), (0, -matrix.rows % lanes))
    ends = np.cumsum(lengths.reshape(-1, lanes).max(axis=1) * lanes)
    row = np.arange(matrix.rows)
    starts = np.r_[0, ends][row // lanes] + row % lanes
    offsets = np.repeat(starts - lanes * matrix.starts[:-1], np.diff(matrix.starts))
    return starts, offsets + lanes * np.arange(len(offsets)), int(ends.max(initial=0))


def _row_product(mixing: np.ndarray, lanes: int) -> tuple[str, list[float]]:
    """C that leaves row i of the product in y, and the mixing's factors other than ±1."""
    channels, height, width = mixing.shape
    used = np.argwhere(mixing.any(axis=1))
    factors: list[float] = []

    def term(p: int, a: int, b: int) -> str:
        if abs(mixing[p, a, b]) == 1:
            return f" {'+' if mixing[p, a, b] > 0 else '-'} s{p}_{b}"
        factors.append(mixing[p, a, b])
        return f" + factors[{len(factors) - 1}] * s{p}_{b}"

    lines = [f"real s{p}_{b} = 0;" for p, b in used]
    lines += [
        "for (int k = 0; k < lengths[i]; ++k) {",
        f"const long entry = starts[i] + (long)k * {lanes};",
        f"const real* value = values + entry * {channels};",
        f"const real* input = x + (long)columns[entry] * {width};",
        *(f"s{p}_{b} += value[{p}] * input[{b}];" for p, b in used),
        f"}}\nreal y[{height}];",
    ]
    for a in range(height):
        terms = "".join(term(p, a, b) for p, b in np.argwhere(mixing[:, a]))
        lines.append(f"y[{a}] = {terms.removeprefix(' + ') or 0};")
    return "\n".join(lines), factors


class KernelOperator:
    def __init__(self, backend: Backend, matrix: BlockMatrix) -> None:
        self._backend, self.rows = backend, matrix.rows
        starts, positions, size = _positions(matrix, backend.lanes)
        columns, values = (
            np.zeros(size, np.int32),
            np.zeros((size, len(matrix.mixing)), backend.real),
        )
        columns[positions], values[positions] = matrix.columns, matrix.values
        indices = (starts, np.diff(matrix.starts), columns)
        self._storage = (*(backend.upload(a, np.int32) for a in indices), backend.upload(values))
        self._set_mixing(matrix.mixing)

    def _set_mixing(self, mixing: np.ndarray) -> None:
        self._mixing, self._store = mixing, store(mixing.shape[1])
        self._code, factors = _row_product(mixing, self._backend.lanes)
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
                parameters=f"{_STORAGE}, const real* factors, const real* x, {kernel.parameters}",
                body=f"{self._code}\n{kernel.body}",
                is_sparse=True,
            )
        self._backend.launch(
            self._fused[kernel], self.rows, *self._storage, self._factors, x, *arguments
        )
