"""The stray field of a grid: the energy of each cell's and each face's mean charge."""

import itertools
import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse

from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.protocol import Backend
from cupymag_fx.linalg.coulomb import CELL, Coulomb, Piece
from cupymag_fx.linalg.precorrected import Precorrected, Spectral
from cupymag_fx.mesh.layout import Layout
from cupymag_fx.mesh.mesh import HEX_CORNERS, MAGNET
from cupymag_fx.mesh.planes import Planes, lines_around, picked
from cupymag_fx.parallel.shards import Shard, ranks_of
from cupymag_fx.physics.recovery import Load
from cupymag_fx.physics.stray import thin_films
from cupymag_fx.physics.stray.folding import FOLD, Block, NearPairs, block_of
from cupymag_fx.physics.stray.potentials import Entries, Potential, between_charges, gathered

_NEAR_COST = 0.12  # of a near pair, against one value of a transform
_SMALL = 20_000  # values, whose transform takes little longer than its launch
_AXES = np.eye(3, dtype=int)
_SLOTS = 0  # a kind of charge. Then come what the folds leave of each axis's faces, and the film's.
_FILM = 4


class _Kinds:
    """Each rank numbers its charges kind by kind."""

    def __init__(self, shards: Sequence[Shard]) -> None:
        self._starts = np.array([shard.starts for shard in shards])
        counts = np.diff(self._starts)
        self.shard = Shard(shards[0].comm, self._starts.sum(axis=0))
        self._type = np.int32 if self.shard.total < 2**31 else np.int64
        firsts = self.shard.starts[:-1] + np.cumsum(counts, axis=0) - counts
        self._shifts = (firsts - self._starts[:, :-1]).astype(self._type)

    def numbers(self, kind: int, within: np.ndarray) -> np.ndarray:
        """From those within a kind. A negative one stays so."""
        ranks = ranks_of(self._starts[kind], within) if self.shard.comm.size > 1 else 0
        return np.where(within < 0, -1, within.astype(self._type) + self._shifts[kind][ranks])


class GridPotential(Potential):
    """A rank takes the cells around its own nodes, and the faces in its own planes."""

    def __init__(
        self, layout: Layout, backend: Backend, Ms: np.ndarray, is_plain: bool, film: float
    ) -> None:
        """`Ms` is each phase's. A plain one has no folds. `film` weighs the term for thin films."""
        assert layout.lattice
        super().__init__(layout)
        mesh = layout.mesh
        comm = layout.comm
        counts, positions = layout.lattice
        self._planes = planes = Planes(mesh)
        self._spacing = mesh.box / counts / layout.length
        self._cells = np.flatnonzero(mesh.is_own_node[mesh.cells.T[[0, 6]]].any(axis=0))
        self._lowest = np.minimum(*positions[mesh.cells[self._cells].T[[0, 6]]])
        self._places = planes.unwrapped(self._lowest)
        self._cuts = [self._cuts_across(axis) for axis in range(3)]
        on_grid = self._on_grid(Ms)
        faces = [np.argwhere(self._jumps(on_grid, a)) + planes.corner(a) for a in range(3)]
        self._block = block = self._cheapest_block(
            [comm.allreduce(len(f)) for f in faces], is_plain
        )
        coulomb = Coulomb(self._spacing, block.sizes, mesh.periodic)
        # Rounding is relative to the potential, which grows with the body's thickness.
        noise = 3e-8 * (self._spacing * counts).min() / self._spacing.min()
        spectral = Spectral(
            tuple(block.sizes[axis] for axis in block.order),
            tuple(block.filled[block.order].tolist()),
            partial(coulomb.symbol, block.channels, block.order),
            len(block.channels),
            noise * math.sqrt(Ms @ layout.phases.counts * self._spacing.prod()),
        )
        slabs = spectral.slabs(comm)
        near = self._further_charges(slabs, faces, film**0.5 * Ms)
        near += self._near_pairs(coulomb, faces) if block.folded else []
        method = f"FFT of cell and face charges in {len(block.channels)} channels"
        parts = self._in_two_parts(near, slabs.count) if near else []
        self.system = Precorrected(backend, method, spectral, self._kinds.shard, parts)

    def _of_cells(self, by_phase: np.ndarray) -> np.ndarray:
        return by_phase[self._layout.phases.of_cell[self._cells]]

    def _on_grid(self, by_phase: np.ndarray) -> np.ndarray:
        return self._planes.table(self._lowest, self._of_cells(by_phase), 0)

    def _sides(self, cells: np.ndarray) -> np.ndarray:
        """At the corners of some of its cells."""
        return self._layout.from_sides.indices[self._layout.cut.cells[self._cells[cells]]]

    def _corners(self, cells: np.ndarray) -> np.ndarray:
        """Their places within each of those. A file may list them in any turn."""
        assert self._layout.lattice
        positions = self._layout.lattice[1]
        return positions[self._layout.mesh.cells[self._cells[cells]]] - self._lowest[cells, None]

    def _cuts_across(self, axis: int) -> np.ndarray | bool:
        """Whether m has two values on each of this rank's faces."""
        layout = self._layout
        if not layout.is_cut:
            return False
        cells = np.flatnonzero(self._of_cells(layout.phases.is_magnetic))
        heights = self._corners(cells)[..., axis]
        squares = self._sides(cells).astype(np.int64) ** 2
        sums = []
        for side in (0, 1):
            places = (self._lowest[cells] + side * _AXES[axis]) % self._planes.sizes(axis)
            own = (squares * (heights == side)).sum(axis=1)
            sums.append(self._planes.table(places, own, -1, axis))
        return (sums[0] != sums[1]) & (np.minimum(*sums) >= 0)

    def _jumps(self, on_grid: np.ndarray, axis: int) -> np.ndarray:
        """Whether Ms or m changes at each of this rank's faces."""
        lines = self._planes.own_lines(axis)
        lines[axis] = np.r_[lines[axis][:1] - 1, lines[axis]]
        return (np.diff(self._planes.block(on_grid, lines, 0), axis=axis) != 0) | self._cuts[axis]

    def _cost(self, block: Block, faces: list[int]) -> float:
        """In values of a transform. Folding must gain clearly, since it is not exact."""
        cost = float(math.prod(block.sizes) * len(block.channels))
        if not block.folded:
            return 0.8 * cost
        near = NearPairs(block, Coulomb(self._spacing, block.sizes, block.periodic))
        floor = near.floor()
        for axis in block.folded:
            offsets, _ = near.table(near.residual(axis, 0), [Piece(CELL)], floor)
            cost += _NEAR_COST * 2.5 * len(offsets) * faces[axis] * len(block.channels)
        return cost

    def _cheapest_block(self, faces: list[int], is_plain: bool) -> Block:
        """The axes with the fewest faces are the first to be folded."""
        charged = [axis for axis in range(3) if faces[axis]]
        by_faces = sorted(charged, key=faces.__getitem__)
        exact = block_of(self._layout, charged, [])
        if is_plain or math.prod(exact.sizes) * len(exact.channels) < _SMALL:
            return exact
        blocks = [block_of(self._layout, charged, by_faces[:k]) for k in range(len(charged) + 1)]
        return min(blocks, key=lambda block: self._cost(block, faces))

    def _further_charges(
        self, slabs: Shard, faces: list[np.ndarray], film_Ms: np.ndarray
    ) -> list[Entries]:
        """Number all the charges. Returns the energy between the film's, if it has any."""
        layout = self._layout
        folded = self._block.folded
        of_faces = [Shard.of_own(layout.comm, len(faces[a]) * (a in folded)) for a in range(3)]
        film = thin_films.Variance(np.empty((0, 4), int), np.empty((0, 4, 4)))
        if film_Ms.any():
            cells = np.flatnonzero(Ms := self._of_cells(film_Ms))
            given = Ms[cells], self._places[cells], self._sides(cells)
            film = thin_films.variance(self._planes, *given, self._spacing)
        charges, corners = np.unique(film.charges, return_inverse=True)
        sides, axes = np.divmod(charges, 3)
        ranks = layout.ranks[layout.node_of_side[sides]]
        order = np.argsort(ranks, kind="stable")
        keys = 3 * layout.side_keys(sides) + axes
        of_film = Shard.by_keys(layout.comm, ranks[order], keys[order])
        self._kinds = kinds = _Kinds([slabs, *of_faces, of_film])
        self._face_rows = {
            a: self._planes.table(faces[a], kinds.numbers(1 + a, of_faces[a].numbers), -1, a)
            for a in folded
        }
        numbers = kinds.numbers(_FILM, of_film.numbers[np.argsort(order)])
        self._film_picks = Entries(numbers, sides, np.eye(3)[axes])
        corners = corners.reshape(-1, 4)
        rows = numbers[corners]
        is_own = (ranks == layout.comm.rank)[corners][:, :, None]
        energy = gathered(rows[:, :, None], rows[:, None], film.matrices, is_own)
        return [energy] if of_film.total else []

    def _near_pairs(self, coulomb: Coulomb, faces: list[np.ndarray]) -> list[Entries]:
        block = self._block
        near = NearPairs(block, coulomb)
        floor = near.floor()
        flat = np.array([axis != block.thin for axis in range(3)])
        layers = range(1 if block.thin is None else block.cells[block.thin])
        found = []
        for axis, layer in itertools.product(block.folded, layers):
            own = faces[axis][(faces[axis] @ ~flat) == layer]
            rows = self._face_rows[axis][tuple((own - self._planes.corner(axis)).T)][:, None]
            residual = near.residual(axis, layer)
            places = own * flat + block.margins
            for number, channel in enumerate(block.channels):
                offsets, values = near.table(residual, channel, floor)
                lines = lines_around(places, offsets)
                firsts = self._kinds.numbers(_SLOTS, block.first_slots(lines))
                slots = picked(firsts, lines, places, offsets)
                found.append(gathered(rows, slots + number, values, slots >= 0))
                found.append(Entries(found[-1].columns, found[-1].rows, found[-1].values))
            for other, other_layer in itertools.product(block.folded, layers):
                offsets, values = near.table(residual, near.residual(other, other_layer), floor)
                beside = own * flat + other_layer * ~flat
                columns = self._planes.read(self._face_rows[other], beside, offsets, -1, other)
                found.append(gathered(rows, columns, values, columns >= 0))
        return found

    def _in_two_parts(self, near: list[Entries], slots: int) -> list[BlockMatrix]:
        """It empties the list, whose entries are as large as the matrix."""
        rows, columns, values = map(np.concatenate, zip(*near))
        near.clear()
        of_rows, rows = self._kinds.shard.around(rows)
        of_columns, columns = self._kinds.shard.around(columns)
        summed = sparse.csr_array((values, (rows, columns)), (of_rows.held, of_columns.held))
        del rows, columns, values
        matrix = between_charges(summed, of_rows, of_columns)
        return [matrix.run_of_rows(own) for own in (slice(0, slots), slice(slots, matrix.rows))]

    def _slots(self, kind: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slots, factors = self._block.slots(kind, places)
        return self._kinds.numbers(_SLOTS, slots), factors

    def _face_entries(self, axis: int, Ms: np.ndarray, on_grid: np.ndarray) -> list[Entries]:
        """What flows out through a face of a cell is put on that face, unless it flows on."""
        block = self._block
        planes = self._planes
        steps = np.outer([0, 1], _AXES[axis])
        has_jump = planes.read(self._jumps(on_grid, axis), self._places, steps, False, axis)
        has_channel = any(piece.kind == axis for channel in block.channels for piece in channel)
        found = []
        for side in (0, 1):
            own = np.flatnonzero(has_jump[:, side] & (Ms > 0))
            places = self._places[own] + steps[side]
            is_on_face = self._corners(own)[..., axis] == side
            nodes = self._sides(own)[is_on_face].reshape(-1, 4)
            flux = (2 * side - 1) * self._spacing.prod() / self._spacing[axis] / 4 * Ms[own, None]
            if has_channel:
                slots, factors = self._slots(axis, places)
                found.append(gathered(slots[:, None], nodes, flux * factors[:, None]))
                continue
            for step, weight in FOLD.items():
                slots, _ = self._slots(CELL, places + step * _AXES[axis])
                found.append(gathered(slots[:, None], nodes, weight * flux))
            if axis in self._face_rows:
                rows = planes.read(self._face_rows[axis], places, steps[:1], -1, axis)
                found.append(gathered(rows, nodes, flux, rows >= 0))
        return found

    def charges(self, Ms: np.ndarray) -> Load:
        on_grid = self._on_grid(Ms)
        is_magnet = np.array_equal(Ms > 0, self._layout.phases.region == MAGNET)
        Ms = self._of_cells(Ms)
        cells = np.flatnonzero(Ms)
        slots, _ = self._slots(CELL, self._lowest[cells])
        outward = (2 * self._corners(cells) - 1) * (self._spacing.prod() / self._spacing / 4)
        outward *= -Ms[cells, None, None]
        rows = np.repeat(slots, len(HEX_CORNERS))
        parts = [Entries(rows, self._sides(cells).ravel(), outward.reshape(-1, 3))]
        for axis in range(3):
            for rows, columns, values in self._face_entries(axis, Ms, on_grid):
                parts.append(Entries(rows, columns, values[:, None] * _AXES[axis]))
        parts += [self._film_picks] * is_magnet
        return self._from_entries(parts, self._kinds.shard)
