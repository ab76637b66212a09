"""Arrays whose rows lie on several ranks, and their way to a file, a block at a time."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cupymag_fx.parallel.collectives import ALONE
from cupymag_fx.ranks import on_first_rank

BLOCK = 1 << 16  # rows

type Blocks = Iterator[tuple[str, int, np.ndarray]]  # an array's name, a first row, and the rows


@dataclass(frozen=True, eq=False)
class Rows:
    """Each row is one rank's, or else zero."""

    comm: Any
    values: np.ndarray
    numbers: np.ndarray  # which rows those are, ascending
    total: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.total, *self.values.shape[1:]

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def _collected(self, places: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
        parts = self.comm.gather((places, values))
        found = np.zeros((count if parts else 0, *self.shape[1:]), self.dtype)
        for own_places, own in parts or ():
            found[own_places] = own
        return found

    def __getitem__(self, rows: slice) -> np.ndarray:
        """The first rank gets them, and the others none."""
        first, end, _ = rows.indices(self.total)
        own = slice(*np.searchsorted(self.numbers, (first, end)))
        return self._collected(self.numbers[own] - first, self.values[own], end - first)

    def at(self, rows: np.ndarray) -> np.ndarray:
        """Likewise."""
        places = np.flatnonzero(np.isin(rows, self.numbers))
        own = self.values[np.searchsorted(self.numbers, rows[places])]
        return self._collected(places, own, len(rows))


type Table = np.ndarray | Rows


def picked(table: Table, rows: np.ndarray) -> np.ndarray:
    """On the first rank."""
    return table.at(rows) if isinstance(table, Rows) else table[rows]


def in_blocks(array: Any) -> Iterator[tuple[int, np.ndarray]]:
    """Of a table, or of an array in a file."""
    for first in range(0, array.shape[0], BLOCK):
        yield first, array[first : first + BLOCK]


def rows_of(array: Any, rows: np.ndarray, column: int | None = None) -> np.ndarray:
    """Of an array in a file, of which only the blocks that hold them are read."""
    numbers, places = np.divmod(rows, BLOCK)
    present = np.flatnonzero(np.bincount(numbers.ravel()))
    parts = [array[k * BLOCK : (k + 1) * BLOCK] for k in present.tolist()]
    starts = np.zeros(present.max(initial=0) + 1, np.int64)
    starts[present] = BLOCK * np.arange(len(present))
    found = np.concatenate(parts or [array[:0]])
    return (found if column is None else found[:, column]).take(starts[numbers] + places, axis=0)


def rows_among(blocks: Iterable[np.ndarray], rows: np.ndarray) -> np.ndarray:
    """Some rows of an array that comes a block at a time."""
    order = np.argsort(rows, kind="stable")
    ascending = rows[order]
    found = []
    first = 0
    for block in blocks:
        own = slice(*np.searchsorted(ascending, (first, first + len(block))))
        found.append(block[ascending[own] - first])
        first += len(block)
    values = np.concatenate(found)
    ordered = np.empty_like(values)
    ordered[order] = values
    return ordered


def drawn(draw: Callable[[int], np.ndarray], rows: np.ndarray, total: int) -> np.ndarray:
    """Some rows of `draw(total)`, for a random generator's method."""
    return rows_among((draw(min(BLOCK, total - k)) for k in range(0, total or 1, BLOCK)), rows)


def stream(arrays: Mapping[str, Table], write: Callable[[Blocks], None]) -> None:
    """The first rank writes, and the others hand it their rows, and share its error."""
    comm = next((array.comm for array in arrays.values() if isinstance(array, Rows)), ALONE)
    blocks = ((name, *block) for name, array in arrays.items() for block in in_blocks(array))

    def write_all() -> None:
        try:
            write(blocks)
        finally:
            deque(blocks, 0)  # the others go on to the end

    if comm.rank:
        deque(blocks, 0)
    on_first_rank(comm, write_all)
