"""The order of the merged nodes in memory, and which rank owns each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from cupymag_fx.mesh.edges import HEX_EDGES
from cupymag_fx.mesh.mesh import MAGNET, Mesh
from cupymag_fx.mesh.partition import split_axis
from cupymag_fx.mesh.periodic import Pairing
from cupymag_fx.mesh.phases import Phases

_WINDOW = 512


@dataclass(frozen=True, eq=False)
class Nodes:
    """Some of the merged nodes. An array over them holds, on each rank, the part that it owns."""

    merged: np.ndarray  # which merged nodes, over all ranks
    mesh_nodes: np.ndarray  # the mesh node that stands for each
    points: np.ndarray
    serial_order: np.ndarray | slice  # sorts them as one rank alone would
    owned: slice
    comm: Any
    # Unless each is one merged node: all their sides, and which of these stands for each.
    members: np.ndarray | None = None
    owners: np.ndarray | None = None

    @property
    def all_members(self) -> tuple[np.ndarray, np.ndarray]:
        if self.members is None or self.owners is None:
            return self.merged, np.arange(self.total)
        return self.members, self.owners

    @property
    def own_members(self) -> tuple[np.ndarray, np.ndarray]:
        """The merged nodes that this rank's stand for, and the row of each."""
        if self.members is None or self.owners is None:
            return self.merged[self.owned], np.arange(self.count)
        is_own = (self.owners >= self.owned.start) & (self.owners < self.owned.stop)
        return self.members[is_own], self.owners[is_own] - self.owned.start

    @property
    def total(self) -> int:
        return len(self.merged)

    @property
    def count(self) -> int:
        return self.owned.stop - self.owned.start

    @property
    def own_points(self) -> np.ndarray:
        return self.points[self.owned]

    @property
    def serial_points(self) -> np.ndarray:
        return self.points[self.serial_order]

    def gather(self, part: np.ndarray) -> np.ndarray:
        return np.concatenate(self.comm.allgather(part)) if self.comm.size > 1 else part


def morton_order(points: np.ndarray) -> np.ndarray:
    """Along a Z-shaped curve, which keeps a node's neighbours in the cache."""
    shifted = points - points.min(axis=0)
    boxes = (shifted / (shifted.max() or 1) * (2**20 - 1)).astype(np.int64)
    code = np.zeros(len(points), dtype=np.int64)
    for bit in range(20):
        code |= ((boxes >> bit & 1) << (3 * bit + np.arange(3))).sum(axis=1)
    return np.argsort(code, kind="stable")


class Layout:
    def __init__(self, pairing: Pairing, cell_ranks: np.ndarray, comm: Any, cut: Mesh) -> None:
        """The pairing is that of the mesh before it was `cut`, if it was."""
        self.mesh = mesh = pairing.mesh
        self.is_cut = cut.sides is not None
        self.cut = replace(cut, points=mesh.points[cut.origins]) if self.is_cut else mesh
        self.comm = comm
        self.cell_ranks = cell_ranks
        self.split_axis = split_axis(mesh, comm.size) if comm.size > 1 else None
        self.is_matching = pairing.is_matching
        grid = mesh.grid
        if grid:
            # Long lines suit the stencils, but a periodic grid's nodes must be in the FFT's order.
            self.axes = (
                [0, 1, 2] if all(mesh.periodic) else np.argsort(grid[0], kind="stable").tolist()
            )
            positions = grid[1][pairing.kept].T[self.axes]
            places = np.ravel_multi_index(tuple(positions), tuple(grid[0][self.axes] + 1))
            order = np.argsort(places, kind="stable")
        else:
            order = morton_order(mesh.points[pairing.kept])
            # Rows of equal length in a run let a CPU predict their loops, and a GPU pad less.
            cells_around = abs(pairing.prolongation).T @ np.bincount(mesh.cells.ravel())
            order = order[np.lexsort((cells_around[order], np.arange(len(order)) // _WINDOW))]
        node_ranks = np.zeros(len(mesh.points), dtype=np.int32)
        for rank in range(1, comm.size):
            node_ranks[mesh.cells[cell_ranks == rank]] = rank
        if grid and all(mesh.periodic) and comm.size > 1:  # whichever face stands for the other
            starts = grid[0][0] * np.arange(1, comm.size) // comm.size
            node_ranks[:] = np.searchsorted(starts, grid[1][:, 0] % grid[0][0], "right")
        if grid and mesh.uniform_along is not None and comm.size > 1:
            # A column of nodes stays on one rank.
            column = tuple(np.delete(grid[1], mesh.uniform_along, axis=1).T)
            of_column = np.zeros(np.delete(grid[0], mesh.uniform_along) + 1, np.int32)
            np.maximum.at(of_column, column, node_ranks)
            node_ranks = of_column[column]
        by_rank = np.argsort(node_ranks[pairing.kept][order], kind="stable")
        order = order[by_rank]
        kept = pairing.kept[order]
        P = pairing.prolongation
        number = np.empty(len(order), np.int32)
        number[order] = np.arange(len(order))
        self.prolongation = sparse.csr_array((P.data, number[P.indices], P.indptr), P.shape)
        self.phases = Phases.of(mesh)
        self.lattice = grid
        self.grid_shape = tuple(map(int, grid[0])) if grid else None  # in cells
        # The merged nodes are then the FFT's points, in C order.
        self.is_periodic_grid = bool(grid) and all(mesh.periodic)

        def nodes(merged: np.ndarray) -> Nodes:
            start, stop = np.searchsorted(node_ranks[kept[merged]], [comm.rank, comm.rank + 1])
            owned = slice(int(start), int(stop))
            serial = np.argsort(by_rank[merged], kind="stable") if comm.size > 1 else slice(None)
            return Nodes(merged, kept[merged], mesh.points[kept[merged]], serial, owned, comm)

        self.all = nodes(np.arange(len(kept)))
        self._number_sides(number)
        self.magnetic = self._of_magnet(nodes)
        self.length = float(mesh.box.prod() / len(kept)) ** (1 / 3)

    def _number_sides(self, number: np.ndarray) -> None:
        """The *sides* are the merged nodes, and then the further values of m along cuts."""
        self.from_sides = self.prolongation
        self.node_of_side = self.all.merged
        if (sides := self.cut.sides) is None:
            return
        sides = np.r_[number, np.arange(len(number), sides.max() + 1)][sides].astype(np.int32)
        starts = np.arange(len(sides) + 1)
        self.from_sides = sparse.csr_array((np.ones(len(sides)), sides, starts))
        self.node_of_side = np.zeros(sides.max() + 1, int)
        self.node_of_side[sides] = self.prolongation.indices[self.cut.origins]

    def _of_magnet(self, nodes: Callable[[np.ndarray], Nodes]) -> Nodes:
        cut = self.cut
        in_magnet = np.zeros(len(cut.points))
        in_magnet[cut.cells[cut.regions == MAGNET]] = 1
        members = np.flatnonzero(abs(self.from_sides).T @ in_magnet)
        places = cut.leaning_points()
        axis = cut.uniform_along
        if axis is None and not self.is_cut:
            if places is cut.points and len(members) == self.all.total:
                return self.all
            own = nodes(members)
            return replace(own, points=places[own.mesh_nodes])

        mesh_nodes = self.all.mesh_nodes
        if self.is_cut:
            mesh_nodes = np.unique(self.from_sides.indices, return_index=True)[1]
        firsts = owners = np.arange(len(members))
        if axis is not None:
            firsts, owners = self._columns(members, axis)
        order = np.argsort(self.node_of_side[members[firsts]], kind="stable")
        standing = members[firsts[order]]
        owners = np.argsort(order)[owners]
        points = places[mesh_nodes[standing]]
        if axis is not None:
            heights = places[mesh_nodes[members], axis]
            points[:, axis] = np.bincount(owners, heights) / np.bincount(owners)
        own = replace(nodes(self.node_of_side[standing]), mesh_nodes=mesh_nodes[standing])
        return replace(own, points=points, members=members, owners=owners)

    def _columns(self, magnetic: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Nodes that the magnet's edges join along an axis: the first of each column, and each
        one's column."""
        assert self.cut.grid
        edges = self.cut.cells[self.cut.regions == MAGNET][:, HEX_EDGES].reshape(-1, 2)
        edges = edges[np.ptp(self.cut.grid[1][edges, axis], axis=1) > 0]
        ends = self.from_sides.indices[edges]
        labels = np.arange(len(self.node_of_side))
        while np.ptp(labels[ends], axis=1).any():
            np.minimum.at(labels, ends, labels[ends[:, ::-1]])
        labels = labels[magnetic]
        _, firsts, columns = np.unique(labels, return_index=True, return_inverse=True)
        return np.sort(firsts), np.argsort(np.argsort(firsts))[columns]

    def in_transforms(self, order: list[int]) -> list[int]:
        """An order of the axes, with the one that the ranks split moved to the front."""
        return sorted(order, key=lambda axis: axis != self.split_axis)

    def from_magnetic(self) -> sparse.csr_array:
        """The prolongation from the magnet's nodes to those of the cut mesh."""
        members, owners = self.magnetic.all_members
        shape = len(self.node_of_side), self.magnetic.total
        return self.from_sides @ sparse.csr_array((np.ones(len(members)), (members, owners)), shape)

    def local_cells(self, region: int) -> np.ndarray:
        """The cells of a region that this rank owns or needs for its own rows, in memory order."""
        touches = abs(self.prolongation[:, self.all.owned]).sum(axis=1) > 0
        wanted = touches[self.mesh.cells].any(axis=1) | (self.cell_ranks == self.comm.rank)
        cells = np.flatnonzero(wanted & (self.mesh.regions == region))
        some_merged_node = self.prolongation.indices[self.prolongation.indptr[:-1]]
        return cells[np.argsort(some_merged_node[self.mesh.cells[cells, 0]], kind="stable")]

    def on_mesh(self, nodes: Nodes, values: np.ndarray) -> np.ndarray:
        """Gathered values at every node of the cut mesh, zero where they do not live."""
        merged = values
        if nodes is self.all and self.is_cut:
            merged = values[self.node_of_side]
        elif nodes is not self.all:
            merged = np.zeros((len(self.node_of_side), *values.shape[1:]), values.dtype)
            if nodes.owners is None:
                merged[nodes.merged] = values
            else:
                merged[nodes.members] = values[nodes.owners]
        if self.is_matching:
            return merged.take(self.from_sides.indices, axis=0)
        return (self.prolongation @ merged.reshape(len(merged), -1)).reshape(-1, *values.shape[1:])
