"""The channels of a grid's transform, and what folding faces into cells leaves out.

A face's charge is folded into the four cells along its normal, so that one channel serves the
transform. What the fold leaves out has no moment below the fourth, and is added for near pairs.
"""

from dataclasses import dataclass

import numpy as np

from cupymag_fx.linalg.coulomb import CELL, Charge, Coulomb, Piece
from cupymag_fx.linalg.sizes import padded
from cupymag_fx.mesh.layout import Layout
from cupymag_fx.mesh.planes import Lines

FOLD = dict(zip(range(-2, 2), np.array([-1, 7, 7, -1]) / 12))
_THIN = 2  # cells. Along so short an open axis, every layer is a channel and there is no FFT.
_NEGLIGIBLE = 1.5e-3  # of the largest correction
_AXES = np.eye(3, dtype=int)


def _along(axis: int, steps: int) -> tuple[int, ...]:
    return tuple((steps * _AXES[axis]).tolist())


@dataclass(frozen=True)
class Block:
    """The places of the transform that hold charges."""

    cells: np.ndarray
    periodic: tuple[bool, ...]
    order: list[int]  # of the axes in memory
    thin: int | None
    folded: list[int]  # the axes whose faces have no channel
    channels: list[Charge]

    @property
    def margins(self) -> np.ndarray:
        return np.array([2 * (a in self.folded and not self.periodic[a]) for a in range(3)])

    @property
    def filled(self) -> np.ndarray:
        kinds = {piece.kind for channel in self.channels for piece in channel}
        has_last_face = [axis in kinds and not self.periodic[axis] for axis in range(3)]
        counts = self.cells + 2 * self.margins + has_last_face
        return np.where(np.arange(3) == self.thin, 1, counts)

    @property
    def sizes(self) -> list[int]:
        return [n if wraps else padded(n) for n, wraps in zip(self.filled.tolist(), self.periodic)]

    @property
    def size(self) -> int:
        return int(self.filled.prod()) * len(self.channels)

    def points(self, cells: np.ndarray) -> np.ndarray:
        places = (cells + self.margins).T[self.order]
        return np.ravel_multi_index(tuple(places), tuple(self.filled[self.order]), mode="wrap")

    def first_slots(self, lines: Lines) -> np.ndarray:
        """At these places of the block, and -1 beyond its open ends."""
        slots = np.zeros((1, 1, 1), np.int64)
        is_within = np.ones((1, 1, 1), bool)
        for axis in self.order:
            line = np.ix_(*lines)[axis]
            size = self.filled[axis]
            slots = slots * size + line % size
            is_within = is_within & (self.periodic[axis] | (line % size == line))
        return np.where(is_within, slots * len(self.channels), -1)

    def slots(self, kind: int, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the charges of one kind go, and with which factors."""
        channel = np.zeros(_THIN + 1, int)
        factor = np.zeros(_THIN + 1)
        for number, pieces in enumerate(self.channels):
            for piece in (piece for piece in pieces if piece.kind == kind):
                channel[sum(piece.offset)] = number
                factor[sum(piece.offset)] = piece.weight / len(pieces)
        layer = np.zeros(len(cells), int) if self.thin is None else cells[:, self.thin]
        return self.points(cells) * len(self.channels) + channel[layer], factor[layer]


def block_of(layout: Layout, charged: list[int], folded: list[int]) -> Block:
    assert layout.grid_shape
    cells = np.array(layout.grid_shape)
    periodic = layout.mesh.periodic
    uniform = layout.mesh.uniform_along
    shortest = min(range(3), key=lambda axis: (periodic[axis], cells[axis], axis != uniform))
    thin = shortest if not periodic[shortest] and cells[shortest] <= _THIN else None
    folded = [axis for axis in folded if axis != thin]
    kinds = [*(axis for axis in charged if axis not in folded), CELL]
    channels: list[Charge] = [[Piece(kind)] for kind in kinds]
    if thin is not None:
        layers = {kind: range(cells[thin] + (kind == thin)) for kind in kinds}
        channels = [[Piece(kind, _along(thin, k))] for kind in kinds for k in layers[kind]]
        if thin == uniform and cells[thin] == 1:  # its two faces then have opposite charges
            channels = [channel for channel in channels if channel[0].kind != thin]
            channels.append([Piece(thin, _along(thin, 1)), Piece(thin, weight=-1.0)])
    # The real transform halves the last axis.
    order = sorted(layout.axes, key=lambda axis: bool(axis != thin and cells[axis] > 1))
    return Block(cells, periodic, layout.in_transforms(order), thin, folded, channels)


class NearPairs:
    """The energy of what the folds leave out, with the channels and with each other."""

    def __init__(self, block: Block, coulomb: Coulomb) -> None:
        self._block = block
        self._coulomb = coulomb
        reach = np.ceil(8 * coulomb.spacing[block.folded].max() / coulomb.spacing).astype(int)
        reach = np.where(block.periodic, reach, np.minimum(reach, block.cells + 2)).clip(max=40)
        self._lines = [np.arange(-n, n + 1) for n in np.where(block.filled == 1, 0, reach)]
        for axis in np.flatnonzero(block.periodic):
            self._lines[axis] = np.arange(-reach[axis], reach[axis] + 1)

    def residual(self, axis: int, layer: int) -> Charge:
        start = np.zeros(3, int) if self._block.thin is None else layer * _AXES[self._block.thin]
        folds = (Piece(CELL, tuple(start + k * _AXES[axis]), -w) for k, w in FOLD.items())
        return [Piece(axis, tuple(start)), *folds]

    def table(self, one: Charge, other: Charge, floor: float) -> tuple[np.ndarray, np.ndarray]:
        """Offsets and energies. Each plane's far part joins its near ones, which keeps wide faces
        exact."""
        block = self._block
        values = self._coulomb.between(one, other, self._lines).ravel()
        offsets = np.stack(np.meshgrid(*self._lines, indexing="ij"), axis=-1).reshape(-1, 3)
        half = block.cells // 2
        offsets = np.where(block.periodic, (offsets + half) % block.cells - half, offsets)
        shape = 2 * np.abs(offsets).max(axis=0) + 1
        keys = np.ravel_multi_index(tuple((offsets + shape // 2).T), shape)
        _, some, numbers = np.unique(keys, return_index=True, return_inverse=True)
        offsets = offsets[some]
        values = np.bincount(numbers, values)
        is_kept = np.abs(values) > floor
        if other[0].kind in (CELL, one[0].kind):
            plane = offsets[:, one[0].kind] + shape[one[0].kind] // 2
            lost = np.bincount(plane, values * ~is_kept)
            sizes = np.bincount(plane, np.abs(values) * is_kept)
            values = values + np.abs(values) * (lost / np.maximum(sizes, floor))[plane]
        return offsets[is_kept], values[is_kept]

    def floor(self) -> float:
        origin = [np.zeros(1, int)] * 3
        residuals = (self.residual(axis, 0) for axis in self._block.folded)
        own = (self._coulomb.between(one, one, origin).item() for one in residuals)
        return _NEGLIGIBLE * min(own)
