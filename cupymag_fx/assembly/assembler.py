"""Forms to periodic matrices and vectors."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import has_type
from ufl.classes import GeometricQuantity, SpatialCoordinate

from cupymag_fx.assembly.affine import AffineCells
from cupymag_fx.assembly.chunks import Chunk, compile_form, model_cells
from cupymag_fx.assembly.kinds import Kinds
from cupymag_fx.assembly.merging import MergedCells
from cupymag_fx.assembly.symbols import Symbols
from cupymag_fx.backends.blocks import BlockMatrix, added
from cupymag_fx.backends.stencils import CORNERS, CellGrid, Matrix, StencilMatrix
from cupymag_fx.forms import Expr
from cupymag_fx.mesh.layout import Layout, Nodes
from cupymag_fx.mesh.mesh import MAGNET, Mesh
from cupymag_fx.mesh.shares import Shares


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


def _is_constant_in_each_phase(form: Expr, symbols: Symbols) -> bool:
    is_sampled = any(coefficient in symbols.fields for coefficient in form.coefficients())
    return not is_sampled and not has_type(form, SpatialCoordinate)


def _identity(height: int) -> np.ndarray:
    return np.eye(height * height).reshape(-1, height, height)


class Assembler:
    """Lives through set-up only. A form's subdomain ids are the mesh's regions.

    Each rank assembles the cells around the nodes that it owns, so its rows need no exchange. On a
    uniform grid, DOLFINx assembles one cell of each phase, whose matrix all the others share.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.symbols = Symbols(mesh.cell_name)
        self.layout = layout = Layout(mesh)
        self.symbols.points = layout.magnetic.cloud
        self.symbols.box = np.where(mesh.periodic, 1, 3) * mesh.box  # too far to wrap, if open
        self.regions = [int(region) for region in np.unique(layout.phases.region)]
        self._kinds = Kinds(self.symbols, layout.phases.region)
        self._model_cells: dict[bytes, Chunk] = {}

    @cached_property
    def shares(self) -> Shares:
        return Shares(self.layout)

    @cached_property
    def _cells(self) -> MergedCells:
        layout = self.layout
        mesh = self.layout.mesh
        own = {region: layout.local_cells(region) for region in self.regions}
        maps = layout.prolongation, layout.prolongation
        return MergedCells(mesh.points, mesh.cells, layout.phases.of_cell, own, maps, self.symbols)

    @cached_property
    def _shared_cells(self) -> MergedCells:
        layout = self.layout
        shares = self.shares
        own = {MAGNET: self.layout.local_cells(MAGNET)}
        maps = shares.prolongation, layout.prolongation[shares.mesh_nodes]
        points = layout.mesh.points[shares.mesh_nodes]
        return MergedCells(points, shares.cells, layout.phases.of_cell, own, maps, self.symbols)

    @cached_property
    def _affine(self) -> AffineCells:
        return AffineCells(self._cells, self.layout.length, self.symbols)

    @cached_property
    def _grid(self) -> CellGrid:
        layout = self.layout
        mesh = self.layout.mesh
        assert layout.lattice
        (counts, positions) = layout.lattice
        sizes = counts + np.logical_not(mesh.periodic)
        lowest = np.minimum(*positions[mesh.cells.T[[0, 6]]])
        nodes = positions[layout.all.mesh_nodes] % sizes
        shape = counts.copy()
        if (axis := layout.split_axis) is not None:  # only the planes that this rank holds
            planes = np.union1d(nodes[:, axis], [0])
            shape[axis] = max(1, len(planes) - (not mesh.periodic[axis]))
            lowest[:, axis] = np.searchsorted(planes, lowest[:, axis])
            nodes[:, axis] = np.searchsorted(planes, nodes[:, axis])
        phases = np.full(shape, -1, np.int32)
        phases[tuple(lowest.T)] = layout.phases.of_cell
        return CellGrid(phases, mesh.periodic, nodes, layout.axes, layout.phases.counts)

    def _models(self, form: Expr) -> tuple[Chunk, np.ndarray, np.ndarray | None]:
        """The grid's cells that a form is assembled on, their regions, and each phase's recipe."""
        assert self.layout.lattice
        phases, recipes = self._kinds.of(form)
        if (key := phases.tobytes()) not in self._model_cells:
            corners = CORNERS * self.layout.mesh.box / self.layout.lattice[0]
            self._model_cells[key] = model_cells(
                np.tile(corners, (len(phases), 1, 1)), phases, self.symbols
            )
        return self._model_cells[key], self.layout.phases.region[phases], recipes

    def _compile(self, form: Expr) -> dict[int, Any]:
        """The compiled form for each region that it covers."""
        compiled: dict[tuple[int, ...], Any] = {}
        by_region = {}
        for region in self.regions:
            integrals = [i for i in form.integrals() if i.subdomain_id() in (region, "everywhere")]
            if not integrals:
                continue
            key = tuple(map(id, integrals))
            if key not in compiled:
                whole = [integral.reconstruct(subdomain_id="everywhere") for integral in integrals]
                compiled[key] = compile_form(ufl.Form(whole))
            by_region[region] = compiled[key]
        return by_region

    def _by_squares(self, form: Expr, square_blocks: Callable[[Expr], BlockMatrix]) -> BlockMatrix:
        height, width = map(_components, form.arguments())
        return added(
            [
                square_blocks(square).compressed().padded((0, first), (0, width - first - height))
                for first, square in _square_forms(form, self.symbols)
            ]
        )

    def _on_models(
        self, form: Expr, models: Chunk, regions: np.ndarray, assemble: Callable[[Any], np.ndarray]
    ) -> np.ndarray:
        """(model cells, ...), each as in its region."""
        compiled = self._compile(form)
        (count, corners) = models.cells.shape
        rank = len(form.arguments())
        values = np.zeros((count, corners**rank, _components(form.arguments()[0]) ** rank))
        for own in {id(own): own for own in compiled.values()}.values():
            takes = np.isin(regions, [region for region, other in compiled.items() if other is own])
            values[takes] = assemble(own).reshape(values.shape)[takes]
        return values

    def _elements(self, form: Expr, models: Chunk, regions: np.ndarray) -> BlockMatrix:
        height = _components(form.arguments()[0])
        corners = models.cells.shape[1]
        columns = np.repeat(models.cells, corners, axis=0).ravel()
        starts = np.arange(0, len(columns) + 1, corners)

        def square_blocks(square: Expr) -> BlockMatrix:
            values = self._on_models(square, models, regions, models.matrix).reshape(
                len(columns), -1
            )
            return BlockMatrix(starts, columns, values, _identity(height), len(models.points))

        return self._by_squares(form, square_blocks)

    def _on_cells(self, form: Expr, cells: MergedCells) -> BlockMatrix:
        height = _components(form.arguments()[0])
        return self._by_squares(
            form,
            lambda f: cells.matrix(cells.values(self._compile(f), height**2), _identity(height)),
        )

    def _on_tetrahedra(self, form: Expr) -> BlockMatrix | None:
        height, width = map(_components, form.arguments())
        covered = {integral.subdomain_id() for integral in form.integrals()}
        has_others = covered != {MAGNET} and self.regions != [MAGNET]
        if covered.isdisjoint((MAGNET, "everywhere")) or (has_others and height != width):
            return None
        own = self._affine.matrix(self._elements(form, self._affine.models, np.full(2, MAGNET)))
        if own is None or not has_others:
            return own
        others = {region: f for region, f in self._compile(form).items() if region != MAGNET}
        values = self._cells.values(others, own.values @ own.mixing.reshape(-1, height**2))
        return self._cells.matrix(values, _identity(height)).compressed()

    def _is_stencil(self, form: Expr) -> bool:
        return bool(self.layout.lattice) and _is_constant_in_each_phase(form, self.symbols)

    def blocks(self, form: Expr) -> Matrix:
        """PᵀKP over the nodes that are held; only this rank's rows and columns are complete."""
        layout = self.layout
        if self._is_stencil(form):
            models, regions, recipes = self._models(form)
            elements = self._elements(form, models, regions)
            nodes = layout.all.merged
            return StencilMatrix(self._grid, elements, nodes, nodes, recipes=recipes)
        is_constant = not form.coefficients() and not has_type(form, GeometricQuantity)
        if is_constant and not layout.mesh.is_hex and (found := self._on_tetrahedra(form)):
            return found
        return self._on_cells(form, self._cells)

    def share_blocks(self, form: Expr) -> Matrix:
        """Of a form on the magnet, with a row for each share where `blocks` has one a node."""
        if not self._is_stencil(form):
            return self._on_cells(form, self._shared_cells)
        whole = self.blocks(form)
        assert isinstance(whole, StencilMatrix)
        return replace(whole, row_nodes=self.shares.merged, only=self.shares.phases)

    def sided_blocks(self, form: Expr, both: bool = True) -> Matrix:
        """Of a form on the magnet, with a row for each of the layout's sides, and unless only its
        test function stands for m, a column too."""
        layout = self.layout
        if not layout.is_cut:
            return self.blocks(form)
        shares = self.shares
        matrix = self.share_blocks(form).expanded()
        count = len(layout.node_of_side)
        if both:
            columns = shares.side_at(matrix.columns, shares.phases[matrix.row_of_entry])
            matrix = replace(matrix, columns=columns, width=count)
        return matrix.summed(shares.sides, np.arange(matrix.width), (count, matrix.width))

    def matrix(self, form: Expr, nodes: Nodes) -> Matrix:
        """This rank's rows of a square form."""
        whole = self.blocks(form) if nodes is self.layout.all else self.sided_blocks(form)
        return restrict(whole, nodes, nodes)

    def _element_vectors(self, form: Expr) -> np.ndarray:
        models, regions, recipes = self._models(form)
        values = self._on_models(form, models, regions, models.vector)
        if recipes is None:
            return values
        return values[recipes] if recipes.ndim == 1 else np.tensordot(recipes, values, 1)

    def vector(self, form: Expr, nodes: Nodes) -> np.ndarray:
        """This rank's rows of a linear form, (nodes, components)."""
        if self.layout.is_cut and nodes is self.layout.magnetic:
            by_share = self.share_vector(form).T
            return np.column_stack(
                [np.bincount(self.shares.own_nodes, own, nodes.count) for own in by_share]
            )
        rows, owners = nodes.own_members
        if self._is_stencil(form):
            values = self._grid.summed(self._element_vectors(form), rows)
        else:
            values = self._cells.vector(self._compile(form), _components(form.arguments()[0]))[rows]
        if nodes.owners is None:
            return values
        return np.column_stack([np.bincount(owners, own, nodes.count) for own in values.T])

    def share_vector(self, form: Expr) -> np.ndarray:
        """The same by this rank's shares, for a form on the magnet."""
        shares = self.shares
        own = self.shares.nodes.owned
        if self._is_stencil(form):
            elements = self._element_vectors(form)
            return self._grid.summed(elements, shares.merged[own], shares.own_phases)
        return self._shared_cells.vector(self._compile(form), _components(form.arguments()[0]))[own]


def restrict(matrix: Matrix, rows: Nodes, columns: Nodes) -> Matrix:
    if rows.owners is None and columns.owners is None:
        return matrix.take(rows.merged[rows.owned], columns.merged, columns.shard)
    own_rows, row_owners = rows.own_members
    members, owners = columns.all_members
    whole = matrix.take(own_rows, members).expanded()
    summed = whole.summed(row_owners, owners, (rows.count, columns.held))
    return summed.take(np.arange(rows.count), np.arange(columns.held), columns.shard)
