"""The order of the merged nodes in memory, and which rank owns each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from cupymag_fx.mesh import ordering
from cupymag_fx.mesh.edges import HEX_EDGES
from cupymag_fx.mesh.mesh import MAGNET, Mesh
from cupymag_fx.mesh.periodic import pair
from cupymag_fx.mesh.phases import Phases
from cupymag_fx.parallel.cloud import Cloud
from cupymag_fx.parallel.collectives import everywhere
from cupymag_fx.parallel.shards import Shard


@dataclass(frozen=True, eq=False)
class Nodes:
    """Some of the merged nodes that a rank holds. An array over them has those that it owns."""

    merged: np.ndarray  # which of them
    mesh_nodes: np.ndarray  # the mesh node that stands for each
    points: np.ndarray
    shard: Shard
    keys: Callable[[], np.ndarray] | None = None  # of its own: they sort them as on one rank
    # Unless each is one merged node: all their sides, and which of these stands for each.
    members: np.ndarray | None = None
    owners: np.ndarray | None = None

    @property
    def all_members(self) -> tuple[np.ndarray, np.ndarray]:
        if self.members is None or self.owners is None:
            return self.merged, np.arange(self.held)
        return self.members, self.owners

    @property
    def own_members(self) -> tuple[np.ndarray, np.ndarray]:
        """The merged nodes that this rank's stand for, and the row of each."""
        if self.members is None or self.owners is None:
            return self.merged[self.owned], np.arange(self.count)
        is_own = (self.owners >= self.owned.start) & (self.owners < self.owned.stop)
        return self.members[is_own], self.owners[is_own] - self.owned.start

    @property
    def comm(self) -> Any:
        return self.shard.comm

    @cached_property
    def owned(self) -> slice:
        return self.shard.own

    @property
    def total(self) -> int:
        """Over all ranks."""
        return self.shard.total

    @property
    def held(self) -> int:
        return len(self.merged)

    @property
    def count(self) -> int:
        return self.shard.count

    @property
    def own_points(self) -> np.ndarray:
        return self.points[self.owned]

    @property
    def own_mesh_nodes(self) -> np.ndarray:
        return self.mesh_nodes[self.owned]

    @cached_property
    def cloud(self) -> Cloud:
        return Cloud(self.own_points, self.comm, self.keys)

    def gather(self, part: np.ndarray) -> np.ndarray:
        return self.shard.gather(part)


class Layout:
    def __init__(self, cut: Mesh) -> None:
        pairing = pair(cut.uncut)
        self.mesh = mesh = pairing.mesh
        self.is_cut = cut.sides is not None
        self.cut = replace(cut, points=mesh.points[cut.origins]) if self.is_cut else mesh
        self.comm = mesh.comm
        self.split_axis = mesh.piece.axis if mesh.piece else None
        self.is_matching = pairing.is_matching
        self.lattice = grid = mesh.grid
        self.axes = ordering.grid_axes(mesh) if grid else []
        self.grid_shape = tuple(map(int, grid[0])) if grid else None  # in cells
        # The merged nodes are then the FFT's points, in C order.
        self.is_periodic_grid = bool(grid) and all(mesh.periodic)
        self.phases = Phases.of(mesh)

        places = ordering.places(pairing)
        order = np.lexsort((places, mesh.node_ranks[pairing.kept]))
        kept = pairing.kept[order]
        self.places = places[order]  # of each merged node, alike on all ranks
        self.ranks = mesh.node_ranks[kept]
        P = pairing.prolongation
        number = np.empty(len(order), np.int32)
        number[order] = np.arange(len(order))
        self.prolongation = sparse.csr_array((P.data, number[P.indices], P.indptr), P.shape)
        shard = Shard.by_keys(self.comm, self.ranks, self.places)
        keys = partial(self.places.__getitem__, shard.own)
        self.all = Nodes(np.arange(len(kept)), kept, mesh.points[kept], shard, keys)
        self._number_sides(number)
        self.magnetic = self._of_magnet()
        self.length = float(mesh.box.prod() / shard.total) ** (1 / 3)

    def _number_sides(self, number: np.ndarray) -> None:
        """The *sides* are the merged nodes, and then the further values of m along cuts."""
        self.from_sides = self.prolongation
        self.node_of_side = self.all.merged
        if (sides := self.cut.sides) is None:
            return
        count = max(len(number), sides.max(initial=-1) + 1)
        sides = np.r_[number, np.arange(len(number), count)][sides].astype(np.int32)
        starts = np.arange(len(sides) + 1)
        self.from_sides = sparse.csr_array(
            (np.ones(len(sides)), sides, starts), (len(sides), count)
        )
        self.node_of_side = np.arange(count)
        self.node_of_side[sides] = self.prolongation.indices[self.cut.origins]

    def side_keys(self, sides: np.ndarray) -> np.ndarray:
        """Alike on all ranks, and in the order of their nodes on one."""
        nodes = self.node_of_side[sides]
        if not self.is_cut:
            return self.places[nodes]
        turns = np.zeros(len(self.node_of_side), int)  # tell a node's sides apart
        if self.cut.piece and self.cut.piece.nodes.sides is not None:
            turns[self.from_sides.indices] = self.cut.piece.nodes.sides
            turns[: self.all.held] = 0
        return self.places[nodes] * np.int64(self.cut.node_count) + turns[sides]

    def _some(self, standing: np.ndarray, members: np.ndarray, owners: np.ndarray) -> Shard:
        """A rank may see only part of a column, so it knows the column by any of its members."""
        ranks = self.ranks[self.node_of_side[standing]]
        is_own = ranks[owners] == self.comm.rank
        first = np.searchsorted(ranks, self.comm.rank)
        aliases = self.side_keys(members[is_own]), owners[is_own] - first
        return Shard.by_keys(self.comm, ranks, self.side_keys(standing), aliases)

    def _of_magnet(self) -> Nodes:
        cut = self.cut
        in_magnet = np.zeros(len(cut.points))
        in_magnet[cut.cells[cut.regions == MAGNET]] = 1
        members = np.flatnonzero(abs(self.from_sides).T @ in_magnet)
        places = cut.leaning_points()
        axis = cut.uniform_along
        is_plain = axis is None and not self.is_cut
        if (
            is_plain
            and places is cut.points
            and everywhere(self.comm, len(members) == self.all.held)
        ):
            return self.all
        mesh_nodes = self.all.mesh_nodes
        if self.is_cut:
            sides, firsts = np.unique(self.from_sides.indices, return_index=True)
            mesh_nodes = np.zeros(len(self.node_of_side), int)
            mesh_nodes[sides] = firsts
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
        shard = self._some(standing, members, owners)
        keys = partial(self.side_keys, standing[shard.own])
        nodes = Nodes(self.node_of_side[standing], mesh_nodes[standing], points, shard, keys)
        return nodes if is_plain else replace(nodes, members=members, owners=owners)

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
        shape = len(self.node_of_side), self.magnetic.held
        return self.from_sides @ sparse.csr_array((np.ones(len(members)), (members, owners)), shape)

    def local_cells(self, region: int) -> np.ndarray:
        """The cells of a region that this rank owns or needs for its own rows, in memory order."""
        touches = abs(self.prolongation[:, self.all.owned]).sum(axis=1) > 0
        wanted = touches[self.mesh.cells].any(axis=1) | self.mesh.is_own
        cells = np.flatnonzero(wanted & (self.mesh.regions == region))
        some_merged_node = self.prolongation.indices[self.prolongation.indptr[:-1]]
        return cells[np.argsort(some_merged_node[self.mesh.cells[cells, 0]], kind="stable")]

    def on_mesh(self, nodes: Nodes, values: np.ndarray) -> np.ndarray:
        """This rank's values at every node of the cut mesh, zero where they do not live."""
        merged = values = nodes.shard.filled(values)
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
