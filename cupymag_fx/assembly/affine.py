"""On tetrahedra, every form with constant coefficients is a sum of the same sixteen matrices.

They are ∫ D v D' u, where each D is a derivative or nothing. DOLFINx assembles them once over the
magnet, and then each form on two model cells only: one gives its factors, and one checks them.
"""

from functools import cached_property
from typing import Any

import numpy as np
from ufl import div, dot, grad

from cupymag_fx.assembly.chunks import compile_form, model_cells
from cupymag_fx.assembly.merging import MergedCells
from cupymag_fx.assembly.symbols import Symbols
from cupymag_fx.backends.blocks import BlockMatrix, independent_columns
from cupymag_fx.mesh.mesh import MAGNET

_MODELS = np.array(
    [np.eye(4, 3, -1), [[0, 0, 0], [1.3, 0.2, 0], [-0.3, 0.8, 0.1], [0.4, 0.5, 1.7]]]
)
_GROUPS = (slice(0, 9), slice(9, 15), slice(15, 16))
_USED = (9, 6, 1)


class AffineCells:
    def __init__(self, cells: MergedCells, length: float, symbols: Symbols) -> None:
        self._cells = cells
        self._symbols = symbols
        self._moments = dict[int, np.ndarray]()
        self.models = model_cells(length * _MODELS, np.zeros(2, int), symbols)

    @cached_property
    def _forms(self) -> list[Any]:
        """Each place in a block holds one of the sixteen, and the mass stands alone."""
        u, v = self._symbols.trial(3), self._symbols.test(3)
        dx = self._symbols.dx
        lower = (v[0] * div(u) + dot(grad(v[1]), u)) * dx(degree=1)
        mass = self._symbols.test() * self._symbols.trial() * dx
        return [compile_form(f) for f in (div(v) * div(u) * dx(degree=0), lower, mass)]

    @cached_property
    def _basis(self) -> np.ndarray:
        return np.hstack([self.models.matrix(f)[:, :used] for f, used in zip(self._forms, _USED)])

    def _moment(self, group: int) -> np.ndarray:
        if group not in self._moments:
            self._moments[group] = self._cells.values(
                {MAGNET: self._forms[group]}, (9, 9, 1)[group]
            )
        return self._moments[group][:, : _USED[group]]

    def matrix(self, elements: BlockMatrix) -> BlockMatrix | None:
        """None for a form that is no such sum, as with a quadrature rule of its own."""
        sizes = np.abs(self._basis).max(axis=0)
        wanted = np.tensordot(elements.values, elements.mixing, 1).reshape(32, -1)
        factors = np.linalg.solve(self._basis[:16] / sizes, wanted[:16])
        rounding = 1e-12
        factors[np.abs(factors) <= rounding * np.abs(factors).max(axis=0)] = 0
        misfit = np.abs(self._basis / sizes @ factors - wanted).max(axis=0)
        if (misfit > 100 * rounding * np.abs(wanted).max(axis=0)).any() or not factors.any():
            return None
        chosen, mixing = independent_columns(factors)
        factors = factors[:, chosen] / sizes[:, None]
        parts = [self._moment(k) @ factors[g] for k, g in enumerate(_GROUPS) if factors[g].any()]
        return self._cells.matrix(sum(parts[1:], parts[0]), mixing.reshape(-1, *elements.block))
