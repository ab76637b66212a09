"""Matrices on a uniform grid, stored as each phase's element matrix and never node by node."""

import hashlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from cupymag_fx.backends import blocks
from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.mesh.phases import compact
from cupymag_fx.parallel.shards import Shard

CORNERS = np.arange(8)[:, None] >> np.arange(3) & 1  # in Basix's order
STEPS = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
CENTRE = 13
ABSENT = 1  # offsets count from a row's last column, so none is positive
_MIXERS = np.random.default_rng(0).integers(2**63, size=27, dtype=np.uint64) * 2 + 1
_CHUNK = 8192


def _hashed(rows: np.ndarray) -> np.ndarray:
    """Two different rows of small whole numbers agree with a chance of about 2^-60."""
    return rows.astype(np.uint64) @ _MIXERS[: rows.shape[1]]


def _distinct(hashes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each one's number, in order of appearance, and where each number first stands."""
    starts = np.flatnonzero(np.r_[len(hashes) > 0, hashes[1:] != hashes[:-1]])
    _, first, numbers = np.unique(hashes[starts], return_index=True, return_inverse=True)
    ranks = np.argsort(np.argsort(first)).astype(np.int32)
    return np.repeat(ranks[numbers], np.diff(starts, append=len(hashes))), starts[np.sort(first)]


@dataclass(frozen=True, eq=False)
class Reach:
    """Row i meets the columns last[i] + offsets[pattern[i]], step by step."""

    last: np.ndarray
    pattern: np.ndarray
    offsets: np.ndarray


class CellGrid:
    def __init__(
        self,
        phases: np.ndarray,
        periodic: Sequence[bool],
        positions: np.ndarray,
        axes: list[int],
        cell_counts: np.ndarray,
    ) -> None:
        """`phases` is -1 where there is no cell. The nodes run fastest along the last of `axes`.
        `cell_counts` are by phase, over all ranks."""
        self.periodic = periodic
        ids = phases + 1
        table = np.arange(-1, ids.max())[:, None]
        for axis, wraps in enumerate(periodic):
            table = np.vstack([table, np.full(table.shape[1], -1)])
            if not wraps:
                outside = np.full_like(ids.take([0], axis), len(table) - 1)
                ids = np.concatenate([ids, outside], axis)
            codes = ids * np.int64(len(table)) + np.roll(ids, 1, axis)
            ids, some = compact(codes)
            table = np.hstack([table[k] for k in np.divmod(codes.ravel()[some], len(table))])
        self.shape = ids.shape
        self.cell_counts = cell_counts
        # The phase of the cell whose k-th corner a node is, for each kind of node.
        self.surroundings = table
        self.kind_of_node = ids[tuple(positions.T)]
        padded = np.add(self.shape, 2)
        self._strides = np.array([padded[1] * padded[2], padded[2], 1])
        self._places = (positions + 1) @ self._strides
        self._steps = STEPS @ self._strides[axes]
        self._reaches: dict[bytes, Reach] = {}
        # Across one or two periodic cells, several steps lead to one node.
        steps = CORNERS - CORNERS[:, None]
        sizes = np.where(periodic, self.shape, 3)
        self.step_between = (np.where(sizes > 2, steps, steps % sizes) + 1)[..., axes] @ (9, 3, 1)

    def around(self, rows: np.ndarray, only: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Some surroundings, and each row's among them. `only` is the one phase that it sees."""
        kinds = self.kind_of_node[rows]
        if only is None:
            numbers, some = compact(kinds)
            return self.surroundings[kinds[some]], numbers
        numbers, some = compact(kinds * np.int64(only.max(initial=0) + 1) + only)
        phases = self.surroundings[kinds[some]]
        return np.where(phases == only[some, None], phases, -1), numbers

    def summed(self, elements: np.ndarray, rows: np.ndarray, only: Any = None) -> np.ndarray:
        """Element vectors (phases, 8, components), added up at some nodes."""
        (phases, numbers) = self.around(rows, only)
        elements = np.r_[elements, 0 * elements[:1]]
        return np.take(sum(elements[phases[:, k], k] for k in range(8)), numbers, axis=0)

    def follows(self, rows: np.ndarray) -> np.ndarray:
        """Whether each is one step on from the row before it."""
        return np.diff(self._places[rows], prepend=-2) == self._steps[CENTRE + 1]

    def reach(self, rows: np.ndarray, columns: np.ndarray) -> Reach:
        key = hashlib.sha1(rows).digest() + hashlib.sha1(columns).digest()
        if key in self._reaches:
            return self._reaches[key]
        column_at = np.full(np.add(self.shape, 2), -1, np.int32)
        column_at.ravel()[self._places[columns]] = np.arange(len(columns))
        for axis in np.flatnonzero(self.periodic).tolist():
            layers = column_at.swapaxes(0, axis)
            layers[0], layers[-1] = layers[-2], layers[1]

        def relative(some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found = column_at.take(self._places[some] + self._steps[:, None])
            last = found.max(axis=0, initial=0)
            return last, np.where(found >= 0, found - last, ABSENT).T

        last = np.empty(len(rows), np.int32)
        hashes = np.empty(len(rows), np.uint64)
        for part in (slice(k, k + _CHUNK) for k in range(0, len(rows), _CHUNK)):
            last[part], offsets = relative(rows[part])
            hashes[part] = _hashed(offsets)
        pattern, some = _distinct(hashes)
        return self._reaches.setdefault(key, Reach(last, pattern, relative(rows[some])[1]))


@dataclass(frozen=True, eq=False)
class StencilMatrix:
    """It does what a `BlockMatrix` does, on its `elements`, each of 8 x 8 blocks."""

    grid: CellGrid
    elements: BlockMatrix
    row_nodes: np.ndarray
    column_nodes: np.ndarray
    shard: Shard | None = None
    only: np.ndarray | None = None  # the one phase whose cells each row takes
    # Among many phases there are only a few elements. Each phase then names one, or mixes them.
    recipes: np.ndarray | None = None

    @property
    def rows(self) -> int:
        return len(self.row_nodes)

    @property
    def width(self) -> int:
        return len(self.column_nodes)

    @property
    def mixing(self) -> np.ndarray:
        return self.elements.mixing

    @property
    def block(self) -> tuple[int, int]:
        return self.elements.block

    @property
    def by_element(self) -> np.ndarray:
        return self.elements.values.reshape(-1, 8, 8, len(self.mixing))

    def mean_element(self) -> tuple[np.ndarray, float]:
        """Over the cells, and about how far any lies from it."""
        counts = self.grid.cell_counts
        if self.recipes is None or self.recipes.ndim == 1:
            weights: Any = counts if self.recipes is None else np.bincount(self.recipes, counts)
            mean = np.average(self.by_element, axis=0, weights=weights)
            return mean, np.abs(self.by_element - mean).max()
        recipe = np.average(self.recipes, axis=0, weights=counts)
        spread = np.abs(self.recipes - recipe).max() * np.abs(self.by_element).max()
        return np.tensordot(recipe, self.by_element, 1), spread

    def scaled(self, factor: float) -> Self:
        return replace(self, elements=self.elements.scaled(factor))

    def premixed(self) -> tuple[Self, np.ndarray]:
        elements, mixing = self.elements.premixed()
        return replace(self, elements=elements), mixing

    def transposed(self) -> "Matrix":
        if self.only is not None:
            return self.expanded().transposed()
        elements = self.elements.transposed()
        return StencilMatrix(
            self.grid, elements, self.column_nodes, self.row_nodes, recipes=self.recipes
        )

    def take(self, rows: np.ndarray, columns: np.ndarray, shard: Shard | None = None) -> Self:
        """Before it is used, no entry of its rows may lie outside its columns."""
        only = None if self.only is None else self.only[rows]
        nodes = self.row_nodes[rows], self.column_nodes[columns]
        return type(self)(self.grid, self.elements, *nodes, shard, only, self.recipes)

    def read_columns(self, rows: slice) -> np.ndarray:
        reach = self.grid.reach(self.row_nodes, self.column_nodes)
        is_read = np.zeros(self.width, bool)
        for offsets in reach.offsets.T:
            own = offsets[reach.pattern[rows]]
            is_read[(reach.last[rows] + own)[own != ABSENT]] = True
        return is_read

    def rows_outside(self, columns: slice) -> np.ndarray:
        reach = self.grid.reach(self.row_nodes, self.column_nodes)
        first = reach.last + reach.offsets.min(axis=1, initial=0)[reach.pattern]
        return np.flatnonzero((first < columns.start) | (reach.last >= columns.stop))

    def within(self, columns: np.ndarray) -> Self:
        return replace(self, column_nodes=self.column_nodes[columns], shard=None)

    @cached_property
    def stencils(self) -> tuple[np.ndarray, np.ndarray]:
        """The different stencils, (any, 27, channels), and each row's among them."""
        phases, numbers = self.grid.around(self.row_nodes, self.only)
        if self.recipes is not None and self.recipes.ndim == 2:
            recipes = np.vstack([self.recipes, 0 * self.recipes[0]])
            spread = self._by_step(self.by_element).swapaxes(0, 1).reshape(8 * recipes.shape[1], -1)
            return self._rounded(recipes[phases].reshape(len(phases), -1) @ spread), numbers
        elements = np.r_[self.by_element, 0 * self.by_element[:1]]
        elements, kind = np.unique(elements, axis=0, return_inverse=True)
        kind = kind.ravel() if self.recipes is None else kind.ravel()[np.r_[self.recipes, -1]]
        hashes = _hashed(kinds := kind[phases])
        of_row, some = _distinct(hashes[numbers])
        picks = (8 * kinds[numbers[some]] + np.arange(8)).ravel()
        cells = sparse.csr_array(
            (np.ones(len(picks)), picks, np.arange(0, len(picks) + 1, 8)),
            (len(some), 8 * len(elements)),
        )
        return self._rounded(cells @ self._by_step(elements).reshape(8 * len(elements), -1)), of_row

    def _by_step(self, elements: np.ndarray) -> np.ndarray:
        spread = np.zeros((len(elements), 8, 27, len(self.mixing)))
        for i, j in np.ndindex(8, 8):
            spread[:, i, self.grid.step_between[i, j]] += elements[:, i, j]
        return spread

    def _rounded(self, values: np.ndarray) -> np.ndarray:
        rounding = 1e-14 * np.abs(self.by_element).max()
        for part in np.array_split(values, 1 + len(values) // 256):  # which stay in the cache
            part[np.abs(part) <= rounding] = 0
        return values.reshape(len(values), 27, len(self.mixing))

    def diagonal(self) -> np.ndarray:
        values, of_row = self.stencils
        return (values[:, CENTRE] @ np.einsum("paa->pa", self.mixing))[of_row]

    def row_sums(self) -> np.ndarray:
        values, of_row = self.stencils
        return np.abs(values[..., 0]).sum(axis=1)[of_row]

    def total(self) -> np.ndarray:
        values, of_row = self.stencils
        return np.tensordot(np.bincount(of_row) @ values.sum(axis=1), self.mixing, 1)

    def expanded(self) -> BlockMatrix:
        (values, of_row) = self.stencils
        reach = self.grid.reach(self.row_nodes, self.column_nodes)
        is_entry = values.any(axis=2)[of_row]
        lengths = is_entry.sum(axis=1)
        places = (np.flatnonzero(is_entry) % 27).astype(np.int32)
        offsets = reach.offsets.ravel()[np.repeat(27 * reach.pattern, lengths) + places]
        assert not (offsets == ABSENT).any()
        entries = values.reshape(-1, len(self.mixing))
        entries = entries.take(np.repeat(np.int64(27) * of_row, lengths) + places, axis=0)
        starts = np.r_[0, np.cumsum(lengths)]
        columns = np.repeat(reach.last, lengths) + offsets
        return BlockMatrix(starts, columns, entries, self.mixing, self.width, self.shard)


type Matrix = BlockMatrix | StencilMatrix


def stacked(matrices: Sequence[Matrix], shared_input: bool) -> Matrix:
    """One pass for operators between the same nodes. Outputs follow each other, and inputs may."""
    stencils = [m for m in matrices if isinstance(m, StencilMatrix)]
    is_alike = all(np.array_equal(m.recipes, stencils[0].recipes) for m in stencils)  # type: ignore[arg-type]
    if len(stencils) < len(matrices) or not is_alike:
        return blocks.stacked([matrix.expanded() for matrix in matrices], shared_input)
    elements = blocks.stacked([stencil.elements for stencil in stencils], shared_input)
    return replace(stencils[0], elements=elements)
