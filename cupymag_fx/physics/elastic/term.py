"""The elastic energy, once the displacement and the mean strain have been minimised out.

With several phases its points are the nodes' shares. The source is then the stress C E0, so that
the matrices that load and read (b) hold the geometry alone.
"""

import math
from collections.abc import Callable

import numpy as np

from cupymag_fx.assembly.sites import M
from cupymag_fx.forms import elasticity
from cupymag_fx.kernels.calculus import gradient
from cupymag_fx.kernels.scalars import (
    Scalar,
    as_scalar,
    parameter,
    parameters,
    per_item,
    substitute,
)
from cupymag_fx.linalg.systems import System
from cupymag_fx.physics.elastic.crystal import Crystal
from cupymag_fx.physics.elastic.homogenisation import Response
from cupymag_fx.physics.long_range import LongRangeTerm
from cupymag_fx.physics.recovery import Recovery
from cupymag_fx.physics.support import AtNodes, W


class Elasticity(LongRangeTerm):
    name = "elastic"

    def __init__(
        self,
        support: AtNodes,
        crystal: Crystal,
        system: System,
        response: Response,
        recovery: Recovery,
    ) -> None:
        self.system = system
        self._support = support
        self._response = response
        self._recovery = recovery
        self._unit = crystal.strain_unit
        self._is_by_phase = crystal.is_by_phase
        self._weight = W if crystal.is_constant else as_scalar(1)
        self._strain = E0 = crystal.strain_at(support.sites)
        self.moments = self._weight * (E0 @ response.concentration)
        self.sources = response.stiffness @ E0 if crystal.is_by_phase else E0
        # About how much field an error of one unit in strain causes.
        self._field_per_strain = support.typical(np.array([gradient(part, M) for part in E0]))
        self.tolerance = math.sqrt(support.total) / max(self._field_per_strain, 1e-6)

    def stiffness(self) -> float:
        """A typical curvature of its local part."""
        own = max(self._field_per_strain, self._support.typical(self._strain))
        return self._field_per_strain * (own / 4 + self._response.applied)

    def _mean(self, moments: np.ndarray) -> np.ndarray:
        return self._response.compliance @ (self._response.stress + moments)

    def _displacement(self, solution: np.ndarray, mean: np.ndarray) -> np.ndarray:
        correctors = self._response.correctors
        return solution + self._response.pulled + (0 if correctors is None else correctors @ mean)

    def mean_strain(self, moments: np.ndarray, solution: Callable[[], np.ndarray]) -> np.ndarray:
        mean = self._mean(moments)
        if self._response.body:
            integrals, volume = self._response.body
            own = np.einsum("na,nak->k", self._displacement(solution(), mean), integrals)
            within = self._support.backend.comm.allreduce(own)
            mean = np.where(self._response.is_mean, mean, within / volume)
        return self._unit * mean / elasticity.MANDEL

    def deformation(
        self, solution: np.ndarray, moments: np.ndarray, cell: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The displacement in units of length, the mean strain as a Mandel vector, and the volume
        on which the stress acts, which without open faces is the `cell`'s."""
        mean = self._mean(moments)
        volume = self._response.body[1] if self._response.body else cell
        return self._unit * self._displacement(solution, mean), self._unit * mean, volume

    def graphs(
        self, moments: np.ndarray, conjugates: np.ndarray, leftover: Scalar
    ) -> tuple[Scalar, np.ndarray]:
        support = self._support
        response = self._response
        E0 = self._strain
        C = response.stiffness
        stress = C @ conjugates if self._is_by_phase else conjugates  # ∫ φ_i C:ε(u0)
        load = parameters(response.stress) + moments
        mean = parameters(response.compliance) @ load
        strain = per_item("strain", 6)
        symbols = map(support.sites.standing_for, (strain, C))
        own = self._weight * support.sites.lower(elasticity.density(*symbols)).item()
        own, own_stress = (
            substitute(g, dict(zip(strain, E0))) for g in (own, gradient(own, strain))
        )
        energy = own.item() - 0.5 * (E0 @ stress) - support.spread(0.5 * (mean @ load))
        if response.work:
            energy -= E0 @ response.pull + support.spread(parameter(response.work))
        conjugate = own_stress - stress - response.pull
        conjugate = conjugate - self._weight * (response.concentration @ mean)
        return energy - leftover, conjugate @ np.array([gradient(component, M) for component in E0])

    def fields(self, solution: np.ndarray, moments: np.ndarray) -> dict[str, np.ndarray]:
        mean = self._mean(moments)
        u = self._displacement(solution, mean)
        slopes = [self._recovery.gradient(component) for component in u.T]
        strain = np.empty((6, len(u)), np.float32).T
        for k, ((i, j), own_mean) in enumerate(zip(elasticity.PAIRS, mean / elasticity.MANDEL)):
            strain[:, k] = self._unit / 2 * (slopes[i][:, j] + slopes[j][:, i] + 2 * own_mean)
        strain[self._recovery.in_pores] = 0
        return {"strain": strain}
