"""Demagnetisation by the potential of weak form (a), with the far field of a body."""

import math
from collections.abc import Callable

import numpy as np

from cupymag_fx.assembly.sites import M
from cupymag_fx.forms import magnetostatics
from cupymag_fx.kernels.calculus import gradient
from cupymag_fx.kernels.scalars import Scalar, parameter
from cupymag_fx.linalg.systems import System
from cupymag_fx.physics.long_range import LongRangeTerm
from cupymag_fx.physics.support import AtNodes, W
from cupymag_fx.physics.units import Units


class Demag(LongRangeTerm):
    name = "demag"
    sources = M
    moments = W * M

    def __init__(
        self,
        home: AtNodes,
        units: Units,
        factors: np.ndarray,
        volume: float,
        system: System,
        slopes: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        """`volume` is the cell's, and `slopes` gives a solution's gradient at the nodes."""
        self._home = home
        self._units = units
        self._factors = factors
        self._volume = volume
        self.system = system
        self._slopes = slopes
        self.tolerance = math.sqrt(home.total)

    def graphs(
        self, moments: np.ndarray, conjugates: np.ndarray, leftover: Scalar
    ) -> tuple[Scalar, np.ndarray]:
        sites = self._home.sites
        N = sites.symbols.constant(np.diag(self._factors))
        mean = sites.standing_for(moments * parameter(1 / self._volume))
        far = parameter(self._volume) * sites.lower(magnetostatics.far_field(mean, N)).item()
        energy = 0.5 * (M @ conjugates) + self._home.spread(far) + leftover
        return energy, conjugates + W * gradient(far, moments)

    def fields(self, solution: np.ndarray, moments: np.ndarray) -> dict[str, np.ndarray]:
        far = self._factors * moments / self._volume
        return {"H_d": -self._units.field * (self._slopes(solution[:, 0]) + far)}
