"""The order of the merged nodes in memory, and which rank owns each."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from cupymag_fx.mesh.edges import HEX_EDGES
from cupymag_fx.mesh.mesh import MAGNET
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
    # Where one stands for several: all those merged nodes, and which of these stands for each.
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
    def __init__(self, pairing: Pairing, cell_ranks: np.ndarray, comm: Any) -> None:
        self.mesh = mesh = pairing.mesh
        self.comm = comm
        self.cell_ranks = cell_ranks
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
        # The merged nodes are then the FFT's points; on one rank, in C order.
        self.is_periodic_grid = bool(grid) and all(mesh.periodic)

        def nodes(merged: np.ndarray) -> Nodes:
            start, stop = np.searchsorted(node_ranks[kept[merged]], [comm.rank, comm.rank + 1])
            owned = slice(int(start), int(stop))
            serial = np.argsort(by_rank[merged]) if comm.size > 1 else slice(None)
            return Nodes(merged, kept[merged], mesh.points[kept[merged]], serial, owned, comm)

        self.all = nodes(np.arange(len(kept)))
        in_magnet = np.zeros(len(mesh.points))
        in_magnet[mesh.cells[mesh.regions == MAGNET]] = 1
        magnetic = np.flatnonzero(abs(self.prolongation).T @ in_magnet)
        self.magnetic = self.all if len(magnetic) == len(kept) else nodes(magnetic)
        if mesh.uniform_along is not None:
            firsts, owners = self._columns(magnetic, mesh.uniform_along)
            own = nodes(magnetic[firsts])
            heights = self.all.points[magnetic, mesh.uniform_along]
            own.points[:, mesh.uniform_along] = np.bincount(owners, heights) / np.bincount(owners)
            self.magnetic = replace(own, members=magnetic, owners=owners)
        self.length = float(mesh.box.prod() / len(kept)) ** (1 / 3)

    def _columns(self, magnetic: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Nodes that the magnet's edges join along an axis: the first of each column, and each
        one's column."""
        assert self.lattice
        edges = self.mesh.cells[self.mesh.regions == MAGNET][:, HEX_EDGES].reshape(-1, 2)
        edges = edges[np.ptp(self.lattice[1][edges, axis], axis=1) > 0]
        ends = self.prolongation.indices[edges]
        labels = np.arange(self.all.total)
        while np.ptp(labels[ends], axis=1).any():
            np.minimum.at(labels, ends, labels[ends[:, ::-1]])
        labels = labels[magnetic]
        _, firsts, columns = np.unique(labels, return_index=True, return_inverse=True)
        return np.sort(firsts), np.argsort(np.argsort(firsts))[columns]

    def from_magnetic(self) -> sparse.csr_array:
        """The prolongation from the magnet's nodes."""
        members, owners = self.magnetic.all_members
        shape = self.all.total, self.magnetic.total
        return self.prolongation @ sparse.csr_array(
            (np.ones(len(members)), (members, owners)), shape
        )

    def local_cells(self, region: int) -> np.ndarray:
        """The cells of a region that this rank owns or needs for its own rows, in memory order."""
        touches = abs(self.prolongation[:, self.all.owned]).sum(axis=1) > 0
        wanted = touches[self.mesh.cells].any(axis=1) | (self.cell_ranks == self.comm.rank)
        cells = np.flatnonzero(wanted & (self.mesh.regions == region))
        some_merged_node = self.prolongation.indices[self.prolongation.indptr[:-1]]
        return cells[np.argsort(some_merged_node[self.mesh.cells[cells, 0]], kind="stable")]

    def on_mesh(self, nodes: Nodes, values: np.ndarray) -> np.ndarray:
        """Gathered values at every node of the mesh, zero where they do not live."""
        merged = values
        if nodes is not self.all:
            merged = np.zeros((self.all.total, *values.shape[1:]), values.dtype)
            if nodes.owners is None:
                merged[nodes.merged] = values
            else:
                merged[nodes.members] = values[nodes.owners]
        if self.is_matching:
            return merged.take(self.prolongation.indices, axis=0)
        return (self.prolongation @ merged.reshape(len(merged), -1)).reshape(-1, *values.shape[1:])
