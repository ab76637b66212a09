"""Gradients at the nodes, for output."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cupymag_fx.assembly.assembler import Assembler
from cupymag_fx.backends import halos
from cupymag_fx.backends.blocks import side_by_side
from cupymag_fx.backends.protocol import Backend, Operator
from cupymag_fx.backends.stencils import Matrix
from cupymag_fx.forms import Expr, gspm, magnetostatics
from cupymag_fx.kernels import Array
from cupymag_fx.mesh.mesh import MAGNET
from cupymag_fx.parallel.shards import Shard


class Load(NamedTuple):
    """From m by side to a system's right side. The columns of this rank's nodes are complete."""

    matrix: Matrix
    rows: Shard


def charge_matrix(assembler: Assembler, dx: Expr, Ms: Expr = 1) -> Matrix:
    form = magnetostatics.rhs(Ms * assembler.symbols.trial(3), assembler.symbols.test(), dx)
    return assembler.blocks(form).scaled(1 / assembler.layout.length**2)


def sided_charges(assembler: Assembler, Ms: Expr = 1, both: bool = False) -> Matrix:
    """The magnet's, from m at the layout's sides. With `both`, its rows are those sides too."""
    symbols = assembler.symbols
    if not assembler.layout.is_cut:
        return charge_matrix(assembler, symbols.dx_magnet, Ms)
    parts = []
    for axis in np.eye(3):
        m = Ms * symbols.constant(axis) * symbols.test()
        form = magnetostatics.rhs(m, symbols.trial(), symbols.dx_magnet)
        parts.append(assembler.sided_blocks(form, both).expanded())
    return side_by_side(parts).transposed().scaled(1 / assembler.layout.length**2)


class Sides:
    """Gradients jump at a defect's surface. A node takes the magnet's side, or else a solid's."""

    def __init__(
        self, assembler: Assembler, backend: Backend, volumes: np.ndarray, pores: set[int]
    ) -> None:
        """`volumes` are those of the magnet's nodes."""
        self.layout = layout = assembler.layout
        self.backend = backend
        self._assembler = assembler
        self._charges: dict[tuple[int, ...], Matrix] = {}
        symbols = assembler.symbols
        defects = set(assembler.regions) - {MAGNET}
        members = layout.magnetic.own_members[0]
        rows = members[members < layout.all.held] - layout.all.owned.start
        if layout.magnetic.owners is not None:
            lumped = gspm.mass(1, symbols.test(), symbols.dx_magnet)
            volumes = assembler.vector(lumped, layout.all)[rows, 0] / layout.length**3
        # The regions of each side, the nodes that take it, and their volumes there.
        self.sides: list[tuple[tuple[int, ...], np.ndarray, np.ndarray]] = [
            ((MAGNET,), rows, volumes)
        ]
        self.in_pores = np.empty(0, dtype=int)
        for regions in filter(None, (defects - pores, pores)):
            dx = symbols.dx(tuple(sorted(regions)))
            weights = assembler.vector(gspm.mass(1, symbols.test(), dx), layout.all)[:, 0]
            weights[np.concatenate([side[1] for side in self.sides])] = 0
            rows = np.flatnonzero(weights > 0)
            self.sides.append((tuple(sorted(regions)), rows, weights[rows] / layout.length**3))
            self.in_pores = rows if regions is pores else self.in_pores

    def charges(self, regions: tuple[int, ...]) -> Matrix:
        if regions not in self._charges:
            dx = self._assembler.symbols.dx(regions)
            self._charges[regions] = charge_matrix(self._assembler, dx)
        return self._charges[regions]

    @cached_property
    def linear(self) -> "Recovery":
        """For values at the mesh's nodes."""
        return Recovery(self, lambda regions: Load(self.charges(regions), self.layout.all.shard))


class Recovery:
    def __init__(self, sides: Sides, charges: Callable[[tuple[int, ...]], Load]) -> None:
        """`charges` assembles ∫ ∇v·m over some regions."""
        self._backend = sides.backend
        self._sides = sides.sides
        self._count = sides.layout.all.count
        self.in_pores = sides.in_pores
        self._matrices = []
        for regions, rows, _ in sides.sides:
            matrix, shard = charges(regions)
            if matrix.width > sides.layout.all.held:
                shape = matrix.rows, sides.layout.all.held
                matrix = matrix.expanded().summed(
                    np.arange(matrix.rows), sides.layout.node_of_side, shape
                )
            own = rows + sides.layout.all.owned.start
            self._matrices.append(Load(matrix.take(np.arange(matrix.rows), own), shard))

    @cached_property
    def _products(self) -> tuple[Array, list[tuple[Operator, Array]]]:
        """Built for the first output."""
        backend = self._backend
        matrices = vars(self).pop("_matrices")
        operators = [
            halos.operator(backend, replace(own.transposed(), shard=rows)) for own, rows in matrices
        ]
        results = [backend.zeros(operator.output_shape) for operator in operators]
        return backend.zeros(operators[0].input_shape), list(zip(operators, results))

    @cached_property
    def _order(self) -> np.ndarray:
        """Each node's place among the sides' rows; gathering is faster than scattering."""
        rows = np.concatenate([side[1] for side in self._sides])
        order = np.full(self._count, len(rows))
        order[rows] = np.arange(len(rows))
        return order

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """Each of its columns is contiguous."""
        (solution, products) = self._products
        backend = self._backend
        backend.write(solution, values)
        parts = []
        for (_, _, weights), (operator, sums) in zip(self._sides, products):
            operator.apply(solution, sums)
            parts.append(np.divide(backend.download(sums).T, weights, order="C"))
        return np.hstack([*parts, np.zeros((3, 1))]).take(self._order, axis=1).T
