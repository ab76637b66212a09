"""A weighted sum of states, and the points at which its densities are taken."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from scipy import sparse

from cupymag_fx.assembly.chunks import basix_order
from cupymag_fx.assembly.quadrature import shape_functions
from cupymag_fx.assembly.sites import M, Sites
from cupymag_fx.assembly.symbols import Symbols
from cupymag_fx.forms import Expr
from cupymag_fx.kernels.scalars import per_item
from cupymag_fx.mesh.facing import Pairs
from cupymag_fx.mesh.layout import Layout
from cupymag_fx.mesh.mesh import MAGNET
from cupymag_fx.mesh.phases import compact
from cupymag_fx.mesh.surfaces import Surface
from cupymag_fx.physics.clock import Clock
from cupymag_fx.physics.interfaces import BOTH, sites_of

_SLOPES = per_item("slopes", 9)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """In SI, on the cut mesh's nodes."""

    m: np.ndarray
    stray: np.ndarray  # the demagnetising field
    displacement: np.ndarray | None
    mean_strain: np.ndarray  # across periodic faces, as a Mandel vector
    by_stress: np.ndarray  # the energy's derivative by each component


type States = Sequence[tuple[float, Snapshot]]


def gathering(rows: np.ndarray, weights: np.ndarray, count: int) -> sparse.csr_array:
    """Sums values, each times its weight, into the row that it names."""
    return sparse.csr_array(
        (weights.ravel(), (rows.ravel(), np.arange(rows.size))), (count, rows.size)
    )


class Cells:
    """Some of the mesh's cells, with their Gauss points."""

    def __init__(self, layout: Layout, cells: np.ndarray) -> None:
        self.numbers = cells
        self.nodes = basix_order(layout.cut.cells[cells])
        self.phases = layout.phases.of_cell[cells]
        self._points = layout.cut.points
        self.values, self.slopes, self.weights = shape_functions(layout.cut, cells, 1.0)
        self.corner_volumes = self.weights @ self.values

    @property
    def points(self) -> np.ndarray:
        return (self.values @ self._points[self.nodes]).reshape(-1, 3)

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """(cells, points, the derivative's axis, components)."""
        flat = self.slopes.reshape(len(self.slopes), 3 * len(self.values), self.nodes.shape[1])
        return (flat @ values[self.nodes]).reshape(*self.weights.shape, 3, 3)


class Places:
    """Integrates a density in UFL over a sum of states, cell by cell."""

    def __init__(self, layout: Layout, symbols: Symbols, clock: Clock) -> None:
        self._layout = layout
        self._symbols = symbols
        self._clock = clock
        self._count = len(layout.cut.cells)
        self.is_magnetic = layout.phases.is_magnetic
        self.cells = cells = Cells(layout, np.flatnonzero(layout.cut.regions == MAGNET))
        sides = layout.from_sides.indices[layout.from_sides.indptr[:-1]]
        sides = sides if layout.is_matching else np.arange(len(sides))
        codes = sides[cells.nodes] * np.int64(len(layout.phases)) + cells.phases[:, None]
        self.shares, some = compact(codes)
        self.share_nodes = cells.nodes.ravel()[some]
        self.share_sides = sides[self.share_nodes]
        self.share_phases = cells.phases[some // cells.nodes.shape[1]]
        where = np.repeat(cells.numbers, cells.nodes.shape[1]), self.shares.ravel()
        self.from_shares = sparse.csr_array(
            (cells.corner_volumes.ravel(), where), (self._count, len(some))
        )

    def sites(self, points: np.ndarray, phases: np.ndarray) -> Sites:
        slopes = {ufl.grad(self._symbols.m): _SLOPES.reshape(3, 3).T}
        return Sites(self._symbols, points, self._clock.stand_ins | slopes, phases)

    @cached_property
    def share_points(self) -> np.ndarray:
        return self._layout.cut.points[self.share_nodes]

    def _summed(
        self, sites: Sites, density: Expr, states: States, read: Callable[[np.ndarray], dict]
    ) -> Any:
        graph = sites.lower(density)
        known = self._clock.inputs
        return sum(
            factor * sites.on_host(graph, slice(None), known | read(own.m))
            for factor, own in states
        )

    def at_shares(self, density: Expr, states: States) -> np.ndarray:
        sites = self.sites(self.share_points, self.share_phases)
        values = self._summed(
            sites, density, states, lambda m: dict(zip(M, m[self.share_nodes].T.copy()))
        )
        return self.from_shares @ values

    def in_cells(self, density: Expr, states: States) -> np.ndarray:
        cells = self.cells

        def read(m: np.ndarray) -> dict:
            values = (cells.values @ m[cells.nodes]).reshape(-1, 3)
            return dict(zip([*M, *_SLOPES], [*values.T, *cells.gradient(m).reshape(-1, 9).T]))

        sites = self.sites(cells.points, np.repeat(cells.phases, cells.weights.shape[1]))
        values = self._summed(sites, density, states, read).reshape(cells.weights.shape)
        return np.bincount(cells.numbers, (values * cells.weights).sum(axis=1), self._count)

    def on_surface(self, density: Expr, states: States, surface: Surface) -> np.ndarray:
        corners = surface.facets.shape[1]
        nodes = self._layout.cut.on_own_side(surface.facets, surface.owners).ravel()
        owners = np.repeat(surface.owners, corners)
        areas = np.repeat(surface.areas / corners, corners, axis=0)
        weights = np.linalg.norm(areas, axis=1)
        sites = self.sites(self._layout.cut.points[nodes], self._layout.phases.of_cell[owners])
        sites.define(self._symbols.n, sites.table(areas / weights[:, None]))
        values = self._summed(sites, density, states, lambda m: dict(zip(M, m[nodes].T)))
        return np.bincount(owners, weights * values, self._count)

    def across(self, density: Expr, states: States, pairs: Pairs) -> np.ndarray:
        def read(m: np.ndarray) -> dict:
            return dict(zip(BOTH, np.hstack([side @ m for side in pairs.sides]).T))

        sites = sites_of(pairs, self._layout.cut.points, self._symbols, self._clock)
        values = self._summed(sites, density, states, read)
        return np.bincount(pairs.cells[0], pairs.weights * values, self._count)
