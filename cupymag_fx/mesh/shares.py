"""A node between several phases has a share in each, where that phase's terms are taken."""

import numpy as np
from scipy import sparse

from cupymag_fx.mesh.layout import Layout, Nodes
from cupymag_fx.mesh.mesh import MAGNET
from cupymag_fx.parallel.shards import Shard


class Shares:
    """Those of the magnet, in the order of their merged nodes, whose ranks own them."""

    def __init__(self, layout: Layout) -> None:
        mesh = layout.mesh
        count = np.int64(len(layout.phases))
        everywhere = layout.all
        is_magnetic = mesh.regions == MAGNET
        codes = mesh.cells[is_magnetic] * count + layout.phases.of_cell[is_magnetic, None]
        codes, corners = np.unique(codes, return_inverse=True)
        # The mesh with each phase's cells on nodes of their own, and the map from shares to those.
        self.cells = np.zeros_like(mesh.cells)
        self.mesh_nodes = codes // count
        self.cells[is_magnetic] = corners
        P = layout.prolongation[self.mesh_nodes]
        codes = P.indices * count + np.repeat(codes % count, np.diff(P.indptr))
        codes, numbers = np.unique(codes, return_inverse=True)
        self.prolongation = sparse.csr_array((P.data, numbers, P.indptr), (P.shape[0], len(codes)))
        self.merged, self.phases = np.divmod(codes, count)
        places = everywhere.mesh_nodes[self.merged], everywhere.points[self.merged]
        keys = layout.places[self.merged] * count + self.phases
        shard = Shard.by_keys(layout.comm, layout.ranks[self.merged], keys)
        owned = shard.own
        self.nodes = Nodes(np.arange(len(codes)), *places, shard)
        self.sides = self.merged
        if layout.is_cut:
            self.sides = np.zeros_like(self.merged)
            self.sides[numbers[corners]] = layout.from_sides.indices[layout.cut.cells[is_magnetic]]
        self._codes = codes
        self._count = count
        members, owners = layout.magnetic.own_members
        self.own_nodes = owners[np.searchsorted(members, self.sides[owned])]
        self.own_phases = self.phases[owned]

    def side_at(self, merged: np.ndarray, phases: np.ndarray) -> np.ndarray:
        return self.sides[np.searchsorted(self._codes, merged * self._count + phases)]
