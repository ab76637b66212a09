"""Forms to periodic matrices and vectors."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl

from cupymag_fx.assembly.chunks import Chunk, cell_ranks, compile_form
from cupymag_fx.assembly.symbols import Symbols
from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.forms import Expr
from cupymag_fx.mesh.layout import Layout, Nodes
from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.mesh.periodic import pair

CHUNK_CELLS = 200_000


def _components(argument: Expr) -> int:
    return math.prod(argument.ufl_shape)


def _square_forms(form: Expr, symbols: Symbols) -> Iterator[tuple[int, Expr]]:
    """The form for each run of trial components, since DOLFINx's CSR takes square blocks only."""
    test, trial = form.arguments()
    height, width = _components(test), _components(trial)
    if height == width:
        yield 0, form
        return
    short = symbols.trial(*test.ufl_shape)
    entries = list(short) if short.ufl_shape else [short]
    for first in range(0, width, height):
        padded = ufl.as_vector([0] * first + entries + [0] * (width - first - height))
        yield first, ufl.replace(form, {trial: padded})


class Assembler:
    """Lives through set-up only. A form's subdomain ids are the mesh's regions.

    Each rank assembles the cells around the nodes that it owns, so its rows need no exchange.
    """

    def __init__(self, mesh: Mesh, comm: Any) -> None:
        self.symbols = Symbols(mesh.cell_name)
        self.layout = layout = Layout(pair(mesh), cell_ranks(mesh, self.symbols, comm), comm)
        self.regions = [int(region) for region in np.unique(mesh.regions)]
        self._chunks: dict[int, list[Chunk]] = {}
        for region in self.regions:
            cells = layout.local_cells(region)
            self._chunks[region] = [
                Chunk(layout.mesh, cells[i : i + CHUNK_CELLS], layout.prolongation, self.symbols)
                for i in range(0, len(cells), CHUNK_CELLS)
            ]
        keys = [chunk.keys for chunks in self._chunks.values() for chunk in chunks]
        keys_in_order = np.sort(np.concatenate([np.empty(0, dtype=np.int64), *keys]))
        self._keys = keys_in_order[np.diff(keys_in_order, prepend=-1) > 0]

    def _pieces(self, form: Expr) -> Iterator[tuple[Chunk, Any]]:
        compiled: dict[tuple[int, ...], Any] = {}
        for region, chunks in self._chunks.items():
            integrals = [i for i in form.integrals() if i.subdomain_id() in (region, "everywhere")]
            key = tuple(map(id, integrals))
            if integrals and key not in compiled:
                whole = [integral.reconstruct(subdomain_id="everywhere") for integral in integrals]
                compiled[key] = compile_form(ufl.Form(whole))
            if integrals:
                yield from ((chunk, compiled[key]) for chunk in chunks)

    def blocks(self, form: Expr) -> BlockMatrix:
        """PᵀKP over all merged nodes; only this rank's rows and columns are complete."""
        height, width = map(_components, form.arguments())
        values = np.zeros((len(self._keys), height, width))
        for first, square in _square_forms(form, self.symbols):
            for chunk, compiled in self._pieces(square):
                entries = chunk.matrix(compiled).reshape(-1, height, height)
                values[np.searchsorted(self._keys, chunk.keys), :, first : first + height] += (
                    entries
                )
        size = self.layout.all.total
        starts = np.searchsorted(self._keys, np.arange(size + 1) * size)
        columns = (self._keys % size).astype(np.int32)
        return BlockMatrix.from_blocks(starts, columns, values, size)

    def matrix(self, form: Expr, nodes: Nodes) -> BlockMatrix:
        """This rank's rows of a square form."""
        return restrict(self.blocks(form), nodes, nodes)

    def vector(self, form: Expr, nodes: Nodes) -> np.ndarray:
        """This rank's rows of a linear form, (nodes, components)."""
        total = np.zeros((self.layout.all.total, _components(form.arguments()[0])))
        for chunk, compiled in self._pieces(form):
            total += chunk.vector(compiled)
        return total[nodes.merged[nodes.owned]]


def restrict(matrix: BlockMatrix, rows: Nodes, columns: Nodes) -> BlockMatrix:
    return matrix.take(rows.merged[rows.owned], columns.merged, columns.owned)
