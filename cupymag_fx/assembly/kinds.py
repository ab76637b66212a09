"""The few phases from whose element matrices those of a map's many follow."""

import functools

import numpy as np
import scipy
import ufl
from ufl.algorithms import expand_derivatives

from cupymag_fx.assembly.symbols import Symbols
from cupymag_fx.forms import Expr
from cupymag_fx.mesh.phases import compact

_FEW = 400


def _is_linear_in(form: Expr, coefficient: Expr) -> bool:
    """And zero without it."""
    slope = ufl.derivative(form, coefficient, ufl.Coefficient(coefficient.ufl_function_space()))
    if coefficient in expand_derivatives(slope).coefficients():
        return False
    return expand_derivatives(
        ufl.replace(form, {coefficient: ufl.zero(coefficient.ufl_shape)})
    ).empty()


def _spanning(table: np.ndarray, regions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some rows, and each row as a mixture of those in its region."""
    chosen = []
    parts = []
    for region in np.unique(regions):
        rows = np.flatnonzero(regions == region)
        sizes, axes = np.linalg.eigh(table[rows].T @ table[rows])
        reduced = table[rows] @ axes[:, sizes >= 1e-14 * sizes[-1]]
        some = scipy.linalg.qr(reduced.T, mode="r", pivoting=True)[1][: reduced.shape[1]]
        chosen.append(rows[some])
        parts.append(np.zeros((len(table), len(some))))
        parts[-1][rows] = reduced @ np.linalg.pinv(reduced[some])
    return np.concatenate(chosen), np.hstack(parts)


class Kinds:
    def __init__(self, symbols: Symbols, regions: np.ndarray) -> None:
        """`regions` are the phases'."""
        self._tables = symbols.by_phase
        self._regions = regions
        self._alike = functools.cache(self._find_alike)
        self._mixed = functools.cache(lambda c: _spanning(self._table(c), regions))

    def _table(self, coefficient: Expr) -> np.ndarray:
        return self._tables[coefficient].reshape(len(self._regions), -1)

    def _find_alike(self, *coefficients: Expr) -> tuple[np.ndarray, np.ndarray]:
        kinds, some = compact(self._regions)
        for table in map(self._table, coefficients):
            marks = table @ np.random.default_rng(0).uniform(1, 2, table.shape[1])
            own = np.unique(marks, return_inverse=True)[1]
            kinds, some = compact(kinds * np.int64(len(own)) + own)
        return some, kinds

    def of(self, form: Expr) -> tuple[np.ndarray, np.ndarray | None]:
        """Those phases, and for every phase which of them it is like, or its factors on them."""
        if len(self._regions) <= _FEW:
            return np.arange(len(self._regions)), None
        varying = [c for c in form.coefficients() if c in self._tables]
        some, kinds = self._alike(*varying)
        if len(some) <= _FEW or len(varying) > 1 or not _is_linear_in(form, varying[0]):
            return some, kinds
        return self._mixed(varying[0])
