"""On a uniform grid, DOLFINx assembles one cell and every cell of the region shares its matrix."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from ufl.algorithms.analysis import has_type
from ufl.classes import SpatialCoordinate

from cupymag_fx.assembly.chunks import Chunk, basix_order
from cupymag_fx.assembly.symbols import Symbols
from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.forms import Expr
from cupymag_fx.mesh.layout import Layout
from cupymag_fx.mesh.mesh import HEX_CORNERS, Mesh


def is_same_in_every_cell(form: Expr) -> bool:
    return not form.coefficients() and not has_type(form, SpatialCoordinate)


class CongruentCells:
    def __init__(
        self, layout: Layout, symbols: Symbols, cells: Mapping[int, np.ndarray], keys: np.ndarray
    ) -> None:
        mesh, corners = layout.mesh, np.arange(8)[None]
        # Corner k of the model cell is at the bits of k.
        points = HEX_CORNERS[basix_order(corners)[0]] * mesh.box / layout.grid_shape
        model = Mesh(points, basix_order(corners), np.zeros(1))
        self._cell = Chunk(model, np.arange(1), sparse.eye_array(8, format="csr"), symbols)
        self._regions, slots, pairs = list(cells), [], []
        for index, own in enumerate(cells.values()):
            nodes = mesh.cells[own]
            places = mesh.points[nodes]
            bits = (places > places.mean(axis=1, keepdims=True)) @ (1, 2, 4)
            merged = layout.prolongation.indices[np.take_along_axis(nodes, bits.argsort(), 1)].T
            entries = merged[:, None].astype(np.int64) * layout.all.total + merged
            slots.append(np.searchsorted(keys, entries.ravel()).astype(np.int32))
            pairs.append(np.repeat(64 * index + np.arange(64, dtype=np.int32), len(own)))
        where = np.concatenate(slots), np.concatenate(pairs)
        self.spread = sparse.coo_array(
            (np.ones(len(where[0])), where), (len(keys), 64 * len(cells))
        )

    def element_blocks(self, compiled: Mapping[int, Any], height: int) -> BlockMatrix:
        """Each region's 64 blocks as the entries of one row; `spread` sums them into the matrix."""
        blocks = np.zeros((len(self._regions), 64, height * height))
        for region, form in compiled.items():
            blocks[self._regions.index(region)] = self._cell.matrix(form)
        entries = np.arange(self.spread.shape[1])
        starts = np.array([0, len(entries)])
        return BlockMatrix.from_blocks(
            starts, entries, blocks.reshape(-1, height, height), len(entries)
        )
