"""Potentials that do not live on the mesh's nodes: what they share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cupymag_fx.backends import sharing
from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.linalg.systems import System
from cupymag_fx.mesh.layout import Layout
from cupymag_fx.parallel.shards import Shard
from cupymag_fx.physics.recovery import Load


class Entries(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def gathered(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, is_kept: Any = True
) -> Entries:
    """From arrays that broadcast."""
    *parts, is_kept = np.broadcast_arrays(rows, columns, values, is_kept)
    return Entries(*(part[is_kept] for part in parts))


def between_charges(matrix: sparse.csr_array, rows: Shard, columns: Shard) -> BlockMatrix:
    """This rank's rows of the sum of every rank's matrix."""
    return sharing.at_owners(replace(BlockMatrix.of_scalars(matrix), shard=columns), rows)


class Potential(ABC):
    system: System

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    @abstractmethod
    def charges(self, Ms: np.ndarray) -> Load:
        """Given each phase's share of Ms."""

    def _from_entries(self, parts: Sequence[Entries], charges: Shard) -> Load:
        """Their rows are the numbers of all ranks' charges."""
        rows, columns, values = map(np.concatenate, zip(*parts))
        shard, rows = charges.around(rows)
        order = np.argsort(rows, kind="stable")
        starts = np.r_[0, np.cumsum(np.bincount(rows, minlength=shard.held))]
        values = values.take(order, axis=0)
        width = len(self._layout.node_of_side)
        return Load(BlockMatrix(starts, columns[order], values, np.eye(3)[:, None], width), shard)

    def operators(self, charges: Load) -> tuple[BlockMatrix, BlockMatrix]:
        """This rank's share of the charges from the magnet's nodes, and of their transpose."""
        nodes = self._layout.magnetic
        members, owners = nodes.own_members
        rows = np.arange(charges.matrix.rows)
        load = charges.matrix.expanded().take(rows, members)
        if nodes.owners is not None:
            load = load.summed(rows, owners, (load.rows, nodes.count))
        gather = replace(load.transposed(), shard=charges.rows)
        load = replace(load, shard=Shard(nodes.comm, nodes.shard.starts))
        return sharing.at_owners(load, charges.rows), gather
