"""Linear cells, each in one region."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from cupymag_fx.mesh.piece import Piece
from cupymag_fx.parallel.collectives import ALONE, joined
from cupymag_fx.parallel.meeting import numbered
from cupymag_fx.parallel.rows import Rows, Table

MAGNET = 0  # every other region is non-magnetic
LAYER = "volume boundary"  # the mark of the cells between grains
FROZEN = "frozen"  # and of those whose m stays
SPARSEST = 1000  # places in the box for each cell, beyond which cells count as no grid
TYPICAL_CELLS = 40_000  # from which a cell size is taken
_LEAN = 1e-5

# Corners are in VTK's order, and each facet's run around it.
_FACETS = {
    4: np.array([[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]),
    8: np.array(
        [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [3, 2, 6, 7], [0, 3, 7, 4], [1, 2, 6, 5]]
    ),
}
HEX_CORNERS = np.array(
    [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
)

type Lattice = tuple[np.ndarray, np.ndarray]  # the cells along each axis, and each node's position


@dataclass(frozen=True, eq=False)
class Mesh:
    points: np.ndarray  # (nodes, 3) in metres; nodes on the box's faces lie exactly on them
    cells: np.ndarray  # (cells, 4 or 8)
    regions: np.ndarray  # (cells,)
    periodic: tuple[bool, ...] = (True, True, True)
    # The places that a config names: a surface as its facets' corners, and a volume as its cells.
    marks: dict[str, np.ndarray] = field(default_factory=dict)
    materials: np.ndarray | None = None  # (cells,), counted as `MeshSpec.material_names` are
    grains: np.ndarray | None = None  # (cells,), as places in the next two
    grain_numbers: np.ndarray | None = None  # by which users know them
    orientations: np.ndarray | None = None  # (grains, 3, 3), from crystal axes to the box's
    uniform_along: int | None = None  # the axis along which each layer has one m
    # Cut along interfaces, it has copies of some nodes after the others. By node: its original,
    # and its value of m, which is a merged node's number or one beyond those.
    origins: np.ndarray | None = None
    sides: np.ndarray | None = None
    piece: Piece | None = None  # on several ranks, where all of the above is one rank's part

    @property
    def comm(self) -> Any:
        return self.piece.comm if self.piece else ALONE

    @property
    def node_count(self) -> int:
        return self.piece.node_count if self.piece else len(self.points)

    @property
    def cell_count(self) -> int:
        return self.piece.cell_count if self.piece else len(self.cells)

    @property
    def node_numbers(self) -> np.ndarray:
        return self.piece.nodes.numbers if self.piece else np.arange(len(self.points))

    @property
    def cell_numbers(self) -> np.ndarray:
        return self.piece.cells if self.piece else np.arange(len(self.cells))

    @property
    def node_ranks(self) -> np.ndarray:
        return self.piece.nodes.ranks if self.piece else np.zeros(len(self.points), np.int32)

    @property
    def cell_ranks(self) -> np.ndarray:
        return self.piece.cell_ranks if self.piece else np.zeros(len(self.cells), np.int32)

    @property
    def is_own(self) -> np.ndarray:
        """By cell. Each is one rank's own, which counts it and writes it."""
        return self.cell_ranks == self.comm.rank

    @property
    def is_own_node(self) -> np.ndarray:
        return self.node_ranks == self.comm.rank

    @property
    def is_inner(self) -> np.ndarray:
        return self.piece.nodes.is_inner if self.piece else np.ones(len(self.points), bool)

    def by_node(self, values: np.ndarray) -> Table:
        """As the whole mesh's."""
        if not self.piece:
            return values
        is_own = self.is_own_node
        return Rows(self.comm, values[is_own], self.node_numbers[is_own], self.node_count)

    def by_cell(self, values: np.ndarray) -> Table:
        if not self.piece:
            return values
        is_own = self.is_own
        return Rows(self.comm, values[is_own], self.cell_numbers[is_own], self.cell_count)

    def some_corners(self, is_chosen: np.ndarray | bool, most: int) -> np.ndarray:
        """The points of evenly spaced cells among the chosen, alike on any number of ranks."""
        cells = np.flatnonzero(is_chosen & self.is_own)
        step = 1 + self.comm.allreduce(len(cells)) // most
        if not self.piece:
            return self.points[self.cells[cells[::step]]]
        cells = cells[numbered(self.comm, self.piece.cells[cells]) % step == 0]
        return joined(self.comm, self.points[self.cells[cells]])

    @cached_property
    def _closed(self) -> "Mesh":
        assert self.origins is not None
        uncut = slice(self.origins.max(initial=-1) + 1)
        piece = self.piece and replace(
            self.piece, nodes=replace(self.piece.nodes[uncut], sides=None)
        )
        cells = self.origins[self.cells].astype(np.int32)
        return replace(
            self, points=self.points[uncut], cells=cells, origins=None, sides=None, piece=piece
        )

    @property
    def uncut(self) -> "Mesh":
        return self if self.origins is None else self._closed

    @property
    def uncut_nodes(self) -> np.ndarray | slice:
        return slice(None) if self.origins is None else self.origins

    def on_own_side(self, facets: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """The uncut mesh's facets, with the nodes that their cells have here."""
        if self.origins is None:
            return facets
        cells = self.cells[owners]
        places = (self.origins[cells][:, None] == facets[..., None]).argmax(axis=2)
        return np.take_along_axis(cells, places, axis=1)

    def leaning_points(self) -> np.ndarray:
        """Where a state is read: by a hair on a node's own side of a cut, or in frozen cells."""
        if self.sides is None and FROZEN not in self.marks:
            return self.points
        is_frozen = np.zeros(len(self.cells), bool)
        is_frozen[self.marks.get(FROZEN, [])] = True
        touches_frozen = np.zeros(len(self.points), bool)
        touches_frozen[self.cells[is_frozen]] = True
        is_own = (touches_frozen[self.cells] == is_frozen[:, None]) & (self.regions == MAGNET)[
            :, None
        ]
        arms = (self.centroids()[:, None] - self.points[self.cells])[is_own]
        nodes = self.cells[is_own]
        sums = np.column_stack([np.bincount(nodes, arm, len(self.points)) for arm in arms.T])
        counts = np.bincount(nodes, minlength=len(self.points)).clip(1)
        return self.points + _LEAN * sums / counts[:, None]

    def part(self, is_kept: np.ndarray) -> "Mesh":
        """A piece keeps the numbers that it had, and a cut mesh those of its sides."""
        is_used = np.zeros(len(self.points), bool)
        is_used[self.cells[is_kept]] = True
        if self.origins is not None:
            is_used[self.origins[is_used]] = True
        new_node = np.where(is_used, is_used.cumsum(dtype=np.int32) - 1, -1)
        new_cell = np.where(is_kept, is_kept.cumsum() - 1, -1)
        marks = {}
        for name, mark in self.marks.items():
            moved = new_node[mark] if mark.ndim == 2 else new_cell[mark]
            marks[name] = moved[(moved >= 0).all(axis=tuple(range(1, mark.ndim)))]
        by_cell = {name: getattr(self, name) for name in ("regions", "materials", "grains")}
        kept = {name: labels[is_kept] for name, labels in by_cell.items() if labels is not None}
        if self.origins is not None and self.sides is not None:
            kept |= {"origins": new_node[self.origins[is_used]], "sides": self.sides[is_used]}
        if piece := self.piece:
            own = {"cells": piece.cells[is_kept], "cell_ranks": piece.cell_ranks[is_kept]}
            kept["piece"] = replace(piece, nodes=piece.nodes[is_used], **own)
        cells = new_node[self.cells[is_kept]]
        return replace(self, points=self.points[is_used], cells=cells, marks=marks, **kept)

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {
            f.name: a for f in fields(self) if isinstance(a := getattr(self, f.name), np.ndarray)
        }

    @property
    def is_hex(self) -> bool:
        return self.cells.shape[1] == 8

    @property
    def cell_name(self) -> str:
        return "hexahedron" if self.is_hex else "tetrahedron"

    @cached_property
    def lower(self) -> np.ndarray:
        if self.piece:
            return self.piece.lower
        return np.array([column.min() for column in self.points.T])

    @cached_property
    def upper(self) -> np.ndarray:
        if self.piece:
            return self.piece.upper
        return np.array([column.max() for column in self.points.T])

    @property
    def box(self) -> np.ndarray:
        return self.upper - self.lower

    def lattice(self, tolerance: float = 0.0) -> Lattice | None:
        """If a whole mesh is part of a uniform grid."""
        if not self.is_hex:
            return None
        edges = np.ptp(self.points[self.cells[:64]], axis=1).mean(axis=0)
        counts = np.rint(self.box / edges).astype(int)
        is_full = counts.prod() == len(self.cells) and (counts + 1).prod() == len(self.points)
        if not is_full and (any(self.periodic) or counts.prod() > SPARSEST * len(self.cells)):
            return None
        indices = np.empty(self.points.shape, np.int32)
        for axis, allowed in enumerate(np.clip(tolerance / edges, 1e-9, 0.05)):
            scaled = (self.points[:, axis] - self.lower[axis]) * (counts[axis] / self.box[axis])
            indices[:, axis] = np.rint(scaled)
            if not np.abs(scaled - indices[:, axis]).max() <= allowed:
                return None
        is_grid = is_full or (np.ptp(indices[self.cells], axis=1) == 1).all()
        return (counts, indices) if is_grid else None

    @cached_property
    def grid(self) -> Lattice | None:
        if self.piece:
            counts = self.piece.counts
            positions = self.piece.nodes.positions
            return None if counts is None or positions is None else (counts, positions)
        if self.origins is None:
            return self.lattice()
        grid = self.uncut.grid
        return grid and (grid[0], grid[1][self.origins])

    def centroids(self) -> np.ndarray:
        if self.grid:
            return (self.points[self.cells[:, 0]] + self.points[self.cells[:, 6]]) / 2
        return sum(self.points[corner] for corner in self.cells.T) / self.cells.shape[1]

    def facets(self, cells: np.ndarray) -> np.ndarray:
        """The facets of some cells, (facets, 3 or 4), cell by cell."""
        local = _FACETS[self.cells.shape[1]]
        return cells[:, local].reshape(-1, local.shape[1])

    def face(self, axis: int, position: float) -> np.ndarray:
        """The facets that lie in one face of the box."""
        on_face = self.points[:, axis] == position
        # Each facet has one of these two corners.
        near = self.cells[on_face[self.cells[:, 0]] | on_face[self.cells[:, -2]]]
        facets = self.facets(near[on_face[near].sum(axis=1) >= 3])
        return facets[on_face[facets].all(axis=1)]

    def jacobians(self, reference: np.ndarray | None = None) -> np.ndarray:
        """Signed volumes: exact for tetrahedra, and for hexahedra as seen from one inner point."""
        if self.is_hex:
            point = np.full(3, 0.5) if reference is None else reference
            factors = np.where(HEX_CORNERS, point, 1 - point)
            signs = 2 * HEX_CORNERS - 1
            slopes = [signs[:, a] * np.delete(factors, a, axis=1).prod(axis=1) for a in range(3)]
            corners = self.points[self.cells]
            a, b, c = (np.einsum("k,nkx->nx", slope, corners) for slope in slopes)
        else:
            origin = self.points[self.cells[:, 0]]
            a, b, c = (self.points[self.cells[:, k]] - origin for k in (1, 2, 3))
        return np.einsum("nx,nx->n", np.cross(a, b), c) / (1 if self.is_hex else 6)

    def volumes(self) -> np.ndarray:
        if not self.is_hex:
            return np.abs(self.jacobians())
        if self.grid:
            return np.full(len(self.cells), (self.box / self.grid[0]).prod())
        gauss_points = 0.5 + (HEX_CORNERS - 0.5) / np.sqrt(3)
        return np.abs(sum(self.jacobians(point) for point in gauss_points)) / 8

    def own_volumes(self) -> np.ndarray:
        """Zero for other ranks' cells."""
        return self.volumes() * self.is_own

    def cell_size(self) -> float:
        """The longest edge of a typical magnetic cell, averaged over edges for tetrahedra."""
        corners = self.some_corners(self.regions == MAGNET, TYPICAL_CELLS)
        neighbours = [1, 3, 4] if self.is_hex else [1, 2, 3]
        edges = np.linalg.norm(corners[:, neighbours] - corners[:, :1], axis=2)
        return float(np.median(edges.max(axis=1) if self.is_hex else edges.mean(axis=1)))


def place(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{x:.6g}" for x in point) + ")"
