"""An approximate inverse of a hard magnet's Hessian, (a W + L)⁻¹, with the exchange matrix L.

Unlike a transform, L knows the magnet's surfaces and the cuts between its grains, so a grain that
turns does not take its neighbours along. It leaves out the stray field, which the shift a must
therefore outweigh.
"""

import math
from functools import partial

from cupymag_fx.backends.protocol import Backend
from cupymag_fx.kernels import Array, Launcher
from cupymag_fx.linalg import vectors
from cupymag_fx.linalg.cg import Preconditioner
from cupymag_fx.linalg.chebyshev import Diffusion, Plan
from cupymag_fx.linalg.nodal import Nodal

_LEAST_SHIFT = 0.5  # as a share of the stray field's curvature
_TOLERANCE = 0.05
_MOST_PRODUCTS = 30  # with L, which bounds what one application may cost


class ExchangePreconditioner:
    """A fixed Chebyshev polynomial for each shift, which is rounded to a power of √2."""

    def __init__(self, backend: Backend, diffusion: Diffusion, demag: float) -> None:
        self._run = Launcher(backend)
        self._diffusion = diffusion
        self._least_shift = _LEAST_SHIFT * demag
        self._rate = Nodal.of(backend, 1.0)
        self._plans: dict[int, Plan] = {}

    def if_suitable(self, m: Array, shift: float) -> Preconditioner | None:
        """Return the preconditioner at m, or None where the shift is too small for it."""
        if shift <= max(self._least_shift, 1e-6 * self._diffusion.stiffness):
            return None
        power = round(2 * math.log2(shift))
        if power not in self._plans:
            rounded = 2 ** (power / 2)
            self._plans[power] = self._diffusion.plan(rounded, 1, self._rate, _TOLERANCE, True)
        plan = self._plans[power]
        return partial(self._solve, plan, m) if len(plan.gains) <= _MOST_PRODUCTS else None

    def _solve(self, plan: Plan, m: Array, r: Array, z: Array) -> None:
        self._diffusion.solve(plan, r, z)
        self._run(vectors.project, x=z, m=m)
