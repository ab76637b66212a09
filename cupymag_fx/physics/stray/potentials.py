"""Potentials that do not live on the mesh's nodes: what they share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.linalg.precorrected import Precorrected
from cupymag_fx.linalg.systems import System
from cupymag_fx.mesh.layout import Layout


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


class Potential(ABC):
    system: System

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    @abstractmethod
    def charges(self, Ms: np.ndarray) -> BlockMatrix:
        """From m by side to all the system's right side, given each cell's share of Ms."""

    @abstractmethod
    def operators(self, charges: BlockMatrix) -> tuple[BlockMatrix, BlockMatrix]:
        """This rank's share of the charges from the magnet's nodes, and of their transpose."""

    @abstractmethod
    def whole(self, solution: np.ndarray) -> np.ndarray: ...


class Summed(Potential):
    """The Coulomb energy of some charges."""

    system: Precorrected

    def _from_entries(self, parts: Sequence[Entries], height: int) -> BlockMatrix:
        rows, columns, values = map(np.concatenate, zip(*parts))
        order = np.argsort(rows, kind="stable")
        starts = np.r_[0, np.cumsum(np.bincount(rows, minlength=height))]
        mixing = np.eye(3)[:, None]
        values = values.take(order, axis=0)
        return BlockMatrix(starts, columns[order], values, mixing, len(self._layout.node_of_side))

    def operators(self, charges: BlockMatrix) -> tuple[BlockMatrix, BlockMatrix]:
        nodes = self._layout.magnetic
        shared = self.system.shared

        def from_nodes(
            matrix: BlockMatrix, members: np.ndarray, owners: np.ndarray, count: int
        ) -> BlockMatrix:
            own = matrix.take(np.arange(matrix.rows), members)
            if nodes.owners is None:
                return own
            return own.summed(np.arange(own.rows), owners, (own.rows, count))

        load = from_nodes(charges, *nodes.own_members, nodes.count)
        gather = shared.from_all(load.transposed())
        if nodes.comm.size > 1:
            load = from_nodes(shared.of_own(charges), *nodes.all_members, nodes.total)
            load = replace(load, owned=nodes.owned)
        return load, gather

    def whole(self, solution: np.ndarray) -> np.ndarray:
        return self.system.shared.whole(solution)
