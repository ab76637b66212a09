"""Tables over a grid's cells or faces, of which each rank has its own planes."""

from collections.abc import Sequence

import numpy as np

from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.parallel.shards import Shard

type Lines = Sequence[np.ndarray]  # places along each axis, which may lie beyond its ends


def lines_around(places: np.ndarray, offsets: np.ndarray) -> list[np.ndarray]:
    if not (len(places) and len(offsets)):
        return [np.empty(0, int)] * 3
    pairs = zip(places.T, offsets.T)
    return [np.arange(own.min() + step.min(), own.max() + step.max() + 1) for own, step in pairs]


def picked(block: np.ndarray, lines: Lines, places: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """(places, offsets), from the block that holds the `lines_around` them."""
    if not block.size:
        return np.empty((len(places), len(offsets)), block.dtype)
    strides = np.array([block.shape[1] * block.shape[2], block.shape[2], 1])
    corner = strides @ [line[0] for line in lines]
    starts = sum(own * stride for own, stride in zip(places.T, strides)) - corner
    return block.take(starts[:, None] + offsets @ strides)


class Planes:
    """Places are those of the whole grid."""

    def __init__(self, mesh: Mesh) -> None:
        assert mesh.grid
        self.counts = mesh.grid[0]
        self.periodic = mesh.periodic
        self._comm = mesh.comm
        self._axis = 0
        self._starts = np.zeros(2, int)
        if mesh.piece and mesh.piece.starts is not None:
            self._axis = mesh.piece.axis
            self._starts = mesh.piece.starts

    def sizes(self, across: int | None = None) -> np.ndarray:
        """Of a whole table: of cells, or of the faces across an axis."""
        return self.counts + (np.arange(3) == across) * np.logical_not(self.periodic)

    def _shard(self, across: int | None) -> Shard:
        length = self.sizes(across)[self._axis]
        return Shard(self._comm, np.r_[0, self._starts[1:-1].clip(0, length), length])

    def own_lines(self, across: int | None = None) -> list[np.ndarray]:
        lines = [np.arange(size) for size in self.sizes(across)]
        lines[self._axis] = self._shard(across).numbers
        return lines

    def corner(self, across: int | None = None) -> np.ndarray:
        return self._shard(across).first * (np.arange(3) == self._axis)

    def unwrapped(self, places: np.ndarray) -> np.ndarray:
        """Moved by whole periods, to lie in or just before this rank's planes if they can."""
        if self._comm.size == 1 or not self.periodic[self._axis]:
            return places
        own = self._shard(None)
        is_beyond = places[:, self._axis] >= own.first + own.count
        return places - np.outer(is_beyond, own.total * (np.arange(3) == self._axis))

    def table(
        self, places: np.ndarray, values: np.ndarray, fill: float, across: int | None = None
    ) -> np.ndarray:
        """This rank's, from values at any places."""
        table = np.full([len(line) for line in self.own_lines(across)], fill, values.dtype)
        if self._comm.size > 1:
            places = places - self.corner(across)
            heights = places[:, self._axis]
            is_own = (heights >= 0) & (heights < table.shape[self._axis])
            places = places[is_own]
            values = values[is_own]
        table[tuple(places.T)] = values
        return table

    def block(
        self, table: np.ndarray, lines: Lines, fill: float, across: int | None = None
    ) -> np.ndarray:
        """From any ranks' tables, with `fill` beyond open ends."""
        sizes = self.sizes(across)
        within = [line % size for line, size in zip(lines, sizes)]
        shard, within[self._axis] = self._shard(across).around(within[self._axis])
        found = shard.filled(table.swapaxes(0, self._axis)).swapaxes(0, self._axis)
        for axis, line in enumerate(lines):
            found = found.take(within[axis], axis)
            if not self.periodic[axis]:
                found.swapaxes(0, axis)[(line < 0) | (line >= sizes[axis])] = fill
        return found

    def read(
        self,
        table: np.ndarray,
        places: np.ndarray,
        offsets: np.ndarray,
        fill: float,
        across: int | None = None,
    ) -> np.ndarray:
        """Likewise, at each place plus each offset."""
        lines = lines_around(places, offsets)
        return picked(self.block(table, lines, fill, across), lines, places, offsets)
