"""The stray field of a grid: the energy of each cell's and each face's mean charge.

A face's charge is folded into the four cells along its normal, so that one channel serves the
transform. What the fold leaves out has no moment below the fourth, and is added for near pairs.
"""

import itertools
import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.protocol import Backend
from cupymag_fx.linalg.coulomb import CELL, Charge, Coulomb, Piece
from cupymag_fx.linalg.precorrected import Precorrected, Spectral
from cupymag_fx.linalg.sizes import padded
from cupymag_fx.mesh.layout import Layout
from cupymag_fx.mesh.mesh import HEX_CORNERS, MAGNET
from cupymag_fx.physics.stray import thin_films
from cupymag_fx.physics.stray.potentials import Entries, Summed, gathered

_FOLD = dict(zip(range(-2, 2), np.array([-1, 7, 7, -1]) / 12))
_THIN = 2  # cells. Along so short an open axis, every layer is a channel and there is no FFT.
_NEGLIGIBLE = 1.5e-3  # of the largest correction
_NEAR_COST = 0.12  # of a near pair, against one value of a transform
_SMALL = 20_000  # values, whose transform takes little longer than its launch
_AXES = np.eye(3, dtype=int)


def _along(axis: int, steps: int) -> tuple[int, ...]:
    return tuple((steps * _AXES[axis]).tolist())


def _jumps(values: np.ndarray, axis: int, wraps: bool) -> np.ndarray:
    """Whether the value changes at each cell's lower face, and at the last one's upper if open."""
    if wraps:
        return values != np.roll(values, 1, axis)
    return np.diff(values, axis=axis, prepend=0, append=0) != 0


@dataclass(frozen=True)
class _Block:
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


def _block(layout: Layout, charged: list[int], folded: list[int]) -> _Block:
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
    return _Block(cells, periodic, layout.in_transforms(order), thin, folded, channels)


class _NearPairs:
    """The energy of what the folds leave out, with the channels and with each other."""

    def __init__(self, block: _Block, coulomb: Coulomb) -> None:
        self._block = block
        self._coulomb = coulomb
        reach = np.ceil(8 * coulomb.spacing[block.folded].max() / coulomb.spacing).astype(int)
        reach = np.where(block.periodic, reach, np.minimum(reach, block.cells + 2)).clip(max=40)
        self._lines = [np.arange(-n, n + 1) for n in np.where(block.filled == 1, 0, reach)]
        for axis in np.flatnonzero(block.periodic):
            self._lines[axis] = np.arange(-reach[axis], reach[axis] + 1)

    def residual(self, axis: int, layer: int) -> Charge:
        start = np.zeros(3, int) if self._block.thin is None else layer * _AXES[self._block.thin]
        folds = (Piece(CELL, tuple(start + k * _AXES[axis]), -w) for k, w in _FOLD.items())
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


class GridPotential(Summed):
    def __init__(
        self, layout: Layout, backend: Backend, Ms: np.ndarray, is_plain: bool, film: float
    ) -> None:
        """`Ms` is each cell's. A plain one has no folds. `film` weighs the term for thin films."""
        assert layout.lattice
        super().__init__(layout)
        mesh = layout.mesh
        counts, positions = layout.lattice
        self._spacing = mesh.box / counts / layout.length
        self._lowest = np.minimum(*positions[mesh.cells.T[[0, 6]]])
        on_grid = np.zeros(counts)
        on_grid[tuple(self._lowest.T)] = Ms
        self._sides = layout.from_sides.indices[layout.cut.cells]
        self._cuts = [self._cuts_across(axis) for axis in range(3)]
        faces = [
            np.argwhere(_jumps(on_grid, a, mesh.periodic[a]) | self._cuts[a]) for a in range(3)
        ]
        self._block = block = self._cheapest_block(faces, is_plain)
        coulomb = Coulomb(self._spacing, block.sizes, mesh.periodic)
        self._count = block.size
        self._face_rows: dict[int, np.ndarray] = {}
        for axis in block.folded:
            rows = np.full(counts + _AXES[axis] * (not mesh.periodic[axis]), -1, np.int32)
            rows[tuple(faces[axis].T)] = self._count + np.arange(len(faces[axis]))
            self._face_rows[axis] = rows
            self._count += len(faces[axis])
        near = self._near_pairs(coulomb, faces) if block.folded else []
        self._film = None
        if film:
            self._film = thin_films.variance(
                film**0.5 * on_grid,
                self._lowest,
                self._sides,
                self._spacing,
                mesh.periodic,
                self._count,
            )
        if self._film:
            near.append(self._film.energy)
            self._count += len(self._film.nodes)
        # Rounding is relative to the potential, which grows with the body's thickness.
        noise = 3e-8 * (self._spacing * counts).min() / self._spacing.min()
        spectral = Spectral(
            tuple(block.sizes[axis] for axis in block.order),
            tuple(block.filled[block.order].tolist()),
            partial(coulomb.symbol, block.channels, block.order),
            len(block.channels),
            noise * math.sqrt(Ms.sum() * self._spacing.prod()),
        )
        method = f"FFT of cell and face charges in {len(block.channels)} channels"
        self.system = Precorrected(backend, method, spectral, self._in_two_parts(near))

    def _cuts_across(self, axis: int) -> np.ndarray | bool:
        """Whether m has two values on each face, in the order of `_jumps`."""
        layout = self._layout
        if not layout.is_cut:
            return False
        assert layout.lattice
        cells = np.flatnonzero(layout.mesh.regions == MAGNET)
        heights = self._corners(cells)[..., axis]
        shape = layout.lattice[0] + _AXES[axis] * (not layout.mesh.periodic[axis])
        sums = np.full((2, *shape), -1)
        for side in (0, 1):
            places = (self._lowest[cells] + side * _AXES[axis]) % shape
            squares = self._sides[cells].astype(np.int64) ** 2
            sums[side, *places.T] = (squares * (heights == side)).sum(axis=1)
        return (sums[0] != sums[1]) & (sums >= 0).all(axis=0)

    def _cost(self, block: _Block, faces: list[np.ndarray]) -> float:
        """In values of a transform. Folding must gain clearly, since it is not exact."""
        cost = float(math.prod(block.sizes) * len(block.channels))
        if not block.folded:
            return 0.8 * cost
        near = _NearPairs(block, Coulomb(self._spacing, block.sizes, block.periodic))
        floor = near.floor()
        for axis in block.folded:
            offsets, _ = near.table(near.residual(axis, 0), [Piece(CELL)], floor)
            cost += _NEAR_COST * 2.5 * len(offsets) * len(faces[axis]) * len(block.channels)
        return cost

    def _cheapest_block(self, faces: list[np.ndarray], is_plain: bool) -> _Block:
        """The axes with the fewest faces are the first to be folded."""
        charged = [axis for axis in range(3) if len(faces[axis])]
        by_faces = sorted(charged, key=lambda axis: len(faces[axis]))
        exact = _block(self._layout, charged, [])
        if is_plain or math.prod(exact.sizes) * len(exact.channels) < _SMALL:
            return exact
        blocks = [_block(self._layout, charged, by_faces[:k]) for k in range(len(charged) + 1)]
        return min(blocks, key=lambda block: self._cost(block, faces))

    def _rows_at(self, table: np.ndarray, cells: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """A table's entries at each cell plus each offset, and -1 beyond its open ends."""
        reach = np.abs(offsets).max(axis=0, initial=0) + 1
        for axis, wraps in enumerate(self._block.periodic):
            widths = [(reach[axis],) * 2 if other == axis else (0, 0) for other in range(3)]
            table = np.pad(table, widths, "wrap") if wraps else np.pad(table + 1, widths) - 1
        strides = np.array([table.shape[1] * table.shape[2], table.shape[2], 1], np.int32)
        return table.take(((cells + reach) @ strides)[:, None] + offsets @ strides)

    def _near_pairs(self, coulomb: Coulomb, faces: list[np.ndarray]) -> list[Entries]:
        block = self._block
        near = _NearPairs(block, coulomb)
        floor = near.floor()
        flat = np.array([axis != block.thin for axis in range(3)])
        layers = range(1 if block.thin is None else block.cells[block.thin])
        indices = np.indices(block.filled.tolist()).reshape(3, -1).T - block.margins
        first_slots = (block.points(indices) * len(block.channels)).astype(np.int32)
        first_slots = first_slots.reshape(block.filled)
        found = []
        for axis, layer in itertools.product(block.folded, layers):
            own = faces[axis][(faces[axis] @ ~flat) == layer]
            rows = self._face_rows[axis][tuple(own.T)][:, None]
            residual = near.residual(axis, layer)
            for number, channel in enumerate(block.channels):
                offsets, values = near.table(residual, channel, floor)
                slots = self._rows_at(first_slots, own * flat + block.margins, offsets)
                found.append(gathered(rows, slots + number, values, slots >= 0))
                found.append(Entries(found[-1].columns, found[-1].rows, found[-1].values))
            for other, other_layer in itertools.product(block.folded, layers):
                offsets, values = near.table(residual, near.residual(other, other_layer), floor)
                beside = own * flat + other_layer * ~flat
                columns = self._rows_at(self._face_rows[other], beside, offsets)
                found.append(gathered(rows, columns, values, columns >= 0))
        return found

    def _in_two_parts(self, near: list[Entries]) -> list[BlockMatrix]:
        if not near:
            return []
        rows, columns, values = map(np.concatenate, zip(*near))
        matrix = sparse.csr_array((values, (rows, columns)), (self._count,) * 2)
        parts = matrix[: self._block.size], matrix[self._block.size :]
        return [BlockMatrix.of_scalars(part) for part in parts]

    def _face_entries(self, axis: int, Ms: np.ndarray, corners: np.ndarray) -> list[Entries]:
        """What flows out through a face of a cell is put on that face, unless it flows on."""
        block = self._block
        wraps = block.periodic[axis]
        on_grid = np.zeros(block.cells)
        on_grid[tuple(self._lowest.T)] = Ms
        has_jump = _jumps(on_grid, axis, wraps) | self._cuts[axis]
        has_channel = any(piece.kind == axis for channel in block.channels for piece in channel)
        found = []
        for side in (0, 1):
            places = self._lowest + side * _AXES[axis]
            places[:, axis] %= has_jump.shape[axis]
            own = np.flatnonzero(has_jump[tuple(places.T)] & (Ms > 0))
            places = places[own]
            is_on_face = self._corners(own)[..., axis] == side
            nodes = corners[own][is_on_face].reshape(-1, 4)
            flux = ((2 * side - 1) * self._spacing.prod() / self._spacing[axis] / 4 * Ms[own])[
                :, None
            ]
            if has_channel:
                slots, factors = block.slots(axis, places)
                found.append(gathered(slots[:, None], nodes, flux * factors[:, None]))
                continue
            for step, weight in _FOLD.items():
                slots, _ = block.slots(CELL, places + step * _AXES[axis])
                found.append(gathered(slots[:, None], nodes, weight * flux))
            if axis in self._face_rows:
                rows = self._face_rows[axis][tuple(places.T)][:, None]
                found.append(gathered(rows, nodes, flux, rows >= 0))
        return found

    def _corners(self, cells: np.ndarray) -> np.ndarray:
        """Their places within each of some cells. A file may list them in any turn."""
        assert self._layout.lattice
        positions = self._layout.lattice[1]
        return positions[self._layout.mesh.cells[cells]] - self._lowest[cells, None]

    def charges(self, Ms: np.ndarray) -> BlockMatrix:
        corners = self._sides
        cells = np.flatnonzero(Ms)
        slots, _ = self._block.slots(CELL, self._lowest[cells])
        outward = (2 * self._corners(cells) - 1) * (self._spacing.prod() / self._spacing / 4)
        within = Entries(
            np.repeat(slots, len(HEX_CORNERS)),
            corners[cells].ravel(),
            (-Ms[cells, None, None] * outward).reshape(-1, 3),
        )
        parts = [within]
        for axis in range(3):
            for rows, columns, values in self._face_entries(axis, Ms, corners):
                parts.append(Entries(rows, columns, values[:, None] * _AXES[axis]))
        if self._film and np.array_equal(Ms > 0, self._layout.mesh.regions == MAGNET):
            parts.append(self._film.picks)
        return self._from_entries(parts, self._count)
