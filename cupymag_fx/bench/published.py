"""The published way to take a GSPM step: all ten systems by SciPy's plain CG, from zero to 1e-7.

Only the solves are replaced, so its right sides and pointwise work still use the tuned kernels.
"""

import functools
from collections.abc import Mapping

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.errors import RunError
from cupymag_fx.kernels import Array, Shared
from cupymag_fx.linalg.chebyshev import Plan
from cupymag_fx.linalg.systems import System
from cupymag_fx.physics import Model, Readout

TOLERANCE = 1e-7


def _plain_cg(matrix: sparse.csr_array, b: np.ndarray) -> np.ndarray:
    x, unconverged = cg(matrix, b, rtol=TOLERANCE)
    if unconverged:
        raise RunError("SciPy's CG did not converge")
    return x


class _PlainSystem(System):
    method = "SciPy CG"

    def __init__(self, matrix: BlockMatrix, rhs: Array) -> None:
        self._matrix = matrix.to_scipy()
        self.rhs = rhs

    def solve(self, error: float, leftover: Shared) -> Array:
        return self.solve_from_zero(TOLERANCE)

    def solve_from_zero(self, reduction: float) -> Array:
        self.rhs.flat = _plain_cg(self._matrix, self.rhs.ravel())
        return self.rhs


def install(model: Model, readout: Readout, matrices: Mapping[str, BlockMatrix]) -> None:
    """Make a `cpu` model in double precision solve the published way."""
    for name, system in readout.linear.systems.items():
        readout.linear.replace(name, _PlainSystem(matrices[name], system.rhs))
    laplacian = matrices["exchange"]

    @functools.cache
    def matrix(a: float, eps: float) -> sparse.csr_array:
        return sparse.csr_array(
            a * sparse.diags_array(model.weights.host) + eps * laplacian.to_scipy()
        )

    def solve(plan: Plan, b: Array, x: Array) -> None:
        for component in range(b.shape[1]):
            x[:, component] = _plain_cg(
                matrix(plan.a, plan.dt * plan.rate.host), b[:, component].copy()
            )

    model.diffusion.solve = solve  # type: ignore[method-assign]
