"""Sparse products as generated kernels, for the backends that run kernels on local arrays."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.protocol import Backend, Operator
from cupymag_fx.backends.row_code import LOOKAHEAD, choice_of_input, line_product, row_product
from cupymag_fx.backends.stencils import ABSENT, Matrix, StencilMatrix
from cupymag_fx.kernels.arguments import Array, Start
from cupymag_fx.kernels.kernel import Kernel
from cupymag_fx.mesh.phases import compact

WORTH_UNROLLING = 2000  # rows with one stencil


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
    ends = np.r_[0, np.cumsum(widths * lanes)]
    row = np.arange(len(lengths))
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
    own = np.arange(matrix.rows)
    lengths = np.diff(matrix.starts)
    middle = matrix.starts[matrix.rows // 2 :][:2000]
    sample = {
        matrix.values[a:b].astype(np.float32).tobytes() for a, b in itertools.pairwise(middle)
    }
    if not matrix.values.size or len(sample) > len(middle) / 4 or matrix.values.itemsize < 8:
        return own
    rounding = 1e-13 * np.abs(matrix.values).max()
    rng = np.random.default_rng(0)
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


@dataclass(frozen=True)
class Storage:
    arrays: dict[str, Array]
    shape: tuple[int, int]  # in blocks
    streams: bool
    stencils: list[np.ndarray] | None = None  # the commonest, if columns are relative
    offsets: np.ndarray | None = None  # those columns, which each operator scales to its blocks

    @classmethod
    def of(cls, backend: Backend, matrix: Matrix) -> "Storage":
        # A GPU reads many different stencils faster if they are interleaved.
        if isinstance(matrix, StencilMatrix) and (
            backend.lanes == 1 or len(matrix.stencils[0]) < 100 + matrix.rows / 4
        ):
            return cls._of_stencils(backend, matrix)
        return cls._of_rows(backend, matrix.expanded())

    @classmethod
    def _of_stencils(cls, backend: Backend, matrix: StencilMatrix) -> "Storage":
        values, of_row = matrix.stencils
        reach = matrix.grid.reach(matrix.row_nodes, matrix.column_nodes)
        is_entry = values.any(2)
        pattern, some = compact(of_row * np.int64(len(reach.offsets)) + reach.pattern)
        own = of_row[some]
        counts = np.bincount(of_row)
        offsets = reach.offsets[reach.pattern[some]]
        number = np.zeros(len(values), int)
        common = []
        for k in np.flatnonzero(counts > max(WORTH_UNROLLING, matrix.rows / 4)):
            lines = np.repeat(is_entry[k].reshape(9, 3).any(axis=1), 3)
            if lines.any() and not (offsets[own == k][:, lines] == ABSENT).any():
                common.append(values[k][lines].reshape(-1, 3, values.shape[2]))
                is_entry[k] = lines
                number[k] = len(common)
        columns = offsets[is_entry[own]]
        lengths = is_entry.sum(axis=1)
        assert not (columns == ABSENT).any()
        follows = matrix.grid.follows(matrix.row_nodes) & (np.diff(of_row, prepend=-1) == 0)
        starts = np.cumsum(lengths[own]) - lengths[own], (np.cumsum(lengths) - lengths)[own]
        arrays = {
            "rows": backend.indices(np.column_stack([reach.last, 2 * pattern + follows])),
            "patterns": backend.indices(np.column_stack([*starts, lengths[own], number[own]])),
            "values": backend.upload(
                values.reshape(-1, values.shape[2]).compress(is_entry.flat, 0)
            ),
        }
        return cls(arrays, (matrix.rows, matrix.width), False, common, np.r_[columns, 0])

    @classmethod
    def _of_rows(cls, backend: Backend, matrix: BlockMatrix) -> "Storage":
        lengths = np.diff(matrix.starts)
        twins = _twin_rows(matrix)
        is_stored = twins == np.arange(matrix.rows)
        values = matrix.values if is_stored.all() else matrix.values[np.repeat(is_stored, lengths)]
        value_starts, values = _interleaved(lengths[is_stored], values, backend.lanes)
        column_starts, columns = _interleaved(lengths, matrix.columns, backend.lanes)
        rows = np.column_stack(
            [column_starts, value_starts[np.cumsum(is_stored)[twins] - 1], lengths]
        )
        dtype = np.float32 if values.dtype == np.float32 else None
        arrays = {"rows": backend.indices(rows), "values": backend.upload(values, dtype)}
        arrays["columns"] = backend.indices(np.pad(columns, (0, LOOKAHEAD)))
        return cls(arrays, (matrix.rows, matrix.width), bool(is_stored.all()))


class KernelOperator(Operator):
    def __init__(self, backend: Backend, storage: Storage, mixing: np.ndarray) -> None:
        (rows, columns) = storage.shape
        (_, height, width) = mixing.shape
        super().__init__(backend, (columns, width), (rows, height))
        self._storage = storage
        self._mixing = mixing
        lanes = backend.lanes
        self._arrays = storage.arrays
        if storage.offsets is not None:
            lanes = 1
            self._arrays = storage.arrays | {"columns": backend.indices(width * storage.offsets)}
        self._carried, self._code, factors = row_product(
            mixing, lanes, storage.streams, storage.stencils
        )
        if storage.arrays["values"].dtype != backend.real:
            self._code = self._code.replace("const real* value", "const float* value")
        self._factors = backend.upload(np.array(factors or [0.0]))

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self._arrays.values())

    def for_components(self, count: int) -> "KernelOperator":
        return KernelOperator(self._backend, self._storage, self._mixing * np.eye(count))

    def prepare(self, x: Array, kernel: Kernel, arrays: Sequence[Array]) -> Start:
        return self._fused({"x": x}, "", "tile_end", kernel, arrays)

    def prepare_split(
        self, own: Array, held: Array, inner: Array, kernel: Kernel, arrays: Sequence[Array]
    ) -> Start:
        """Rows from inner[0] to inner[1] read `own`, which stands for `held` from inner[2] on."""
        inputs = {"direct": own, "held": held, "inner": inner}
        return self._fused(inputs, *choice_of_input(self.input_shape[1]), kernel, arrays)

    def _fused(
        self, inputs: dict[str, Array], head: str, end: str, kernel: Kernel, arrays: Sequence[Array]
    ) -> Start:
        own = self._arrays | {"factors": self._factors} | inputs
        line = line_product(self._mixing, self._storage.stencils, end)
        names = {np.dtype(np.int32): "int", np.dtype(np.float32): "float"}
        names[np.dtype(self._backend.real)] = "real"
        types = tuple((f"const {names[array.dtype]}", name) for name, array in own.items())
        fused = replace(
            kernel,
            arrays=types + kernel.arrays,
            prologue=f"{self._carried}\n{kernel.prologue}",
            row=f"{head}{self._code}",
            line=line and f"{{ {head}{line} }}",
            row_width=self.output_shape[1],
        )
        return self._backend.prepare(fused, self.rows, [*own.values(), *arrays])
