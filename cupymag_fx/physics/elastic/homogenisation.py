"""What a solid does under a mean strain and under the applied stress, found once.

With u0 the solution of (b), χ the displacement that a unit mean strain causes and C* the
homogenised stiffness, the mean strain Ē solves V C* Ē = V σ + Σ_i A_iᵀ E0_i, where A_i is the
stress of (1 + ε(χ)) integrated against φ_i. With one stiffness, χ = 0 and A_i = w_i C.

With open faces Ē has only the components that periodic axes span. The stress is then a traction f
too, whose displacement is found once, and χᵀf joins V σ. A defect's misfit is such a load as well.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import ufl

from cupymag_fx.assembly.assembler import Assembler
from cupymag_fx.backends.stencils import Matrix
from cupymag_fx.errors import InputError
from cupymag_fx.forms import Expr, elasticity
from cupymag_fx.kernels.scalars import parameters
from cupymag_fx.linalg.systems import System
from cupymag_fx.mesh.layout import Nodes
from cupymag_fx.mesh.mesh import MAGNET
from cupymag_fx.physics.elastic.crystal import Crystal
from cupymag_fx.physics.elastic.mounting import Mounting
from cupymag_fx.physics.support import AtNodes

# Of the residual in the solves at set-up, with one phase and with several, where they cost most.
_REDUCTION = {False: 1e-11, True: 1e-7}


def over_solids(crystal: Crystal, assembler: Assembler, form: Callable[[Expr, Expr], Expr]) -> Expr:
    """form(C, dx), summed over the regions that are not pores."""
    dx = assembler.symbols.dx
    if crystal.is_uniform:
        return form(crystal.stiffness[MAGNET], dx)
    return sum(form(C, dx(region)) for region, C in crystal.stiffness.items())


@dataclass
class Response:
    """Arrays are over this rank's nodes, and graphs are those of one point of the support."""

    applied: float  # the stress's largest component
    stress: np.ndarray  # V σ + χᵀf
    is_mean: np.ndarray  # the components that Ē has
    stiffness: np.ndarray  # graphs of C, or of its integral against φ_i if it varies with x
    concentration: np.ndarray  # graphs of A_i, likewise
    body: tuple[np.ndarray, float] | None  # of an open one: ∫ ε(v) over it, and its volume
    compliance: np.ndarray = field(init=False)  # (V C*)⁻¹
    correctors: np.ndarray | None = None  # χ: (nodes, 3, 6)
    pulled: np.ndarray | float = 0.0  # the traction's displacement
    pull: np.ndarray = field(default_factory=lambda: np.zeros(6))  # graphs of its stress
    work: float = 0.0


class Homogeniser:
    def __init__(
        self,
        assembler: Assembler,
        support: AtNodes,
        crystal: Crystal,
        mounting: Mounting,
        system: System,
    ) -> None:
        self._assembler = assembler
        self._support = support
        self._backend = support.backend
        self._crystal = crystal
        self._mounting = mounting
        self._system = system

    def _for_unit_strains(self, form: Callable[[Expr], Expr], nodes: Nodes) -> np.ndarray:
        """A linear form for each of the six unit strains, along a last axis."""
        strains = map(self._assembler.symbols.constant, np.eye(6))
        return np.stack([self._assembler.vector(form(E), nodes) for E in strains], axis=-1)

    def _over_solids(self, form: Callable[[Expr, Expr, Expr], Expr]) -> np.ndarray:
        return self._for_unit_strains(
            lambda E: over_solids(self._crystal, self._assembler, lambda C, dx: form(C, dx, E)),
            self._assembler.layout.all,
        )

    def _stress_form(self, C: Expr, dx: Expr, E: Expr) -> Expr:
        symbols = self._assembler.symbols
        per_volume = symbols.constant(1 / self._assembler.layout.length**3)
        return per_volume * ufl.dot(symbols.test(6), C * E) * dx

    def _stiffness(self) -> tuple[np.ndarray, np.ndarray]:
        """At the support's points, as numbers and as graphs."""
        crystal = self._crystal
        sites = self._support.sites
        C = crystal.stiffness[MAGNET]
        if not crystal.is_constant:
            form = partial(self._stress_form, C, self._assembler.symbols.dx_magnet)
            nodal = self._for_unit_strains(form, self._support.nodes)
            return nodal, sites.table(nodal)
        if crystal.is_by_phase:
            return crystal.by_phase[self._support.phases], sites.lower(C)
        return crystal.by_phase[0], parameters(crystal.by_phase[0], fold_zeros=True)

    def _displacement(self, load: np.ndarray) -> np.ndarray:
        backend = self._backend
        backend.write(self._system.rhs, load)
        reduction = max(_REDUCTION[self._crystal.is_by_phase], 10 * backend.epsilon)
        return backend.download(self._system.solve_from_zero(reduction))

    def _correctors(self, loads: np.ndarray) -> np.ndarray:
        is_mean = self._mounting.is_mean
        correctors = np.zeros_like(loads)
        if self._crystal.is_uniform and not self._mounting.is_open:
            return correctors
        # Cubic grains all answer a pressure alike, which saves a solve.
        pressure, pull = (
            self._backend.comm.allreduce((own**2).sum())
            for own in (loads[..., :3].sum(axis=2), loads[..., 0])
        )
        for k in np.flatnonzero(is_mean):
            if k == 2 and is_mean.all() and pressure < 1e-24 * pull:
                correctors[..., 2] = -correctors[..., :2].sum(axis=2)
            else:
                correctors[..., k] = self._displacement(-loads[..., k])
        return correctors

    def _stresses(self, gather: Matrix, nodal: np.ndarray) -> Callable[..., np.ndarray]:
        """From some displacements to their stresses at the points, along a last axis."""
        backend = self._backend
        operator = backend.operator(gather)
        u = backend.zeros(operator.input_shape)
        conjugates = backend.zeros(operator.output_shape)

        def stresses(*displacements: np.ndarray) -> np.ndarray:
            found = np.empty((len(displacements), *operator.output_shape))
            for k, displacement in enumerate(displacements):
                backend.write(u, displacement)
                operator.apply(u, conjugates)
                found[k] = backend.download(conjugates)
            found = np.ascontiguousarray(found.transpose(1, 2, 0))
            return nodal @ found if self._crystal.is_by_phase else found

        return stresses

    def _homogenise(
        self, response: Response, nodal: np.ndarray, gather: Matrix, traction: np.ndarray
    ) -> np.ndarray:
        """Find χ, each A_i and the traction's displacement, and return V C*."""
        comm = self._backend.comm
        sites = self._support.sites
        v = self._assembler.symbols.test(3)
        loads = self._over_solids(lambda C, dx, E: elasticity.rhs(E, v, C, dx))
        loads /= self._assembler.layout.length**2
        response.correctors = correctors = self._correctors(loads)
        stresses = self._stresses(gather, nodal)
        own = stresses(*correctors.transpose(2, 0, 1))
        if self._crystal.is_constant:
            own /= self._support.weights[:, None, None]
        response.concentration = sites.table(nodal + own)
        if size := max(comm.allgather(np.abs(traction).max(initial=0))):
            response.pulled = size * self._displacement(traction / size)
            response.work = comm.allreduce(float((traction * response.pulled).sum())) / 2
            response.stress += comm.allreduce(np.einsum("na,nak->k", traction, correctors))
            response.pull = sites.table(stresses(response.pulled)[..., 0])
        total = self._over_solids(self._stress_form).sum(axis=0)
        return comm.allreduce(total + loads.reshape(-1, 6).T @ correctors.reshape(-1, 6))

    def _of_misfits(self, misfits: Mapping[int, Expr]) -> tuple[np.ndarray, np.ndarray, float]:
        """∫ ε(v):C:E, ∫ C:E and ½ ∫ E:C:E over the defects, for their misfits E."""
        assembler = self._assembler
        symbols = assembler.symbols
        length = assembler.layout.length
        own = [(self._crystal.stiffness[k], symbols.dx(k), E) for k, E in misfits.items()]
        forms = (
            sum(elasticity.rhs(E, symbols.test(3), C, dx) for C, dx, E in own),
            sum(self._stress_form(*each) for each in own),
            sum(elasticity.density(E, C) * symbols.test() * dx for C, dx, E in own),
        )
        load, stress, energy = (assembler.vector(form, assembler.layout.all) for form in forms)
        total = self._backend.comm.allreduce
        return load / length**2, total(stress.sum(axis=0)), total(energy.sum()) / length**3

    def _invert(self, total: np.ndarray, stress: np.ndarray) -> np.ndarray:
        sizes, modes = np.linalg.eigh((total + total.T) / 2)
        is_stiff = sizes > max(1e-9, 30 * self._backend.epsilon) * self._assembler.layout.all.total
        if np.linalg.norm(stress @ modes[:, ~is_stiff]) > 1e-6 * np.linalg.norm(stress):
            raise InputError("stress: pores cut through the cell, so it cannot carry this stress")
        return modes[:, is_stiff] / sizes[is_stiff] @ modes[:, is_stiff].T

    def response(
        self,
        stress: np.ndarray,
        misfits: Mapping[int, Expr],
        matrix: Matrix,
        gather: Callable[[], Matrix],
    ) -> Response:
        """`gather` makes the transposed load, from a displacement to the conjugates."""
        mounting = self._mounting
        is_mean = mounting.is_mean
        traction = np.zeros(1)
        volume = float(self._assembler.layout.all.total)
        if mounting.is_open and stress.any():
            traction, volume = mounting.traction(stress, matrix.diagonal().any(axis=1))
        body = mounting.strain_integrals(mounting.body()) if mounting.is_open else None
        nodal, graphs = self._stiffness()
        applied = float(np.abs(stress / elasticity.MANDEL).max())
        response = Response(applied, volume * stress * is_mean, is_mean, graphs, graphs, body)
        stored = 0.0
        if misfits:
            load, pressure, stored = self._of_misfits(misfits)
            traction = traction + load * matrix.diagonal().any(axis=1)[:, None]
            response.stress += pressure * is_mean
        if self._crystal.is_uniform and not (mounting.is_open or misfits):
            total = volume * self._crystal.by_phase[0]
        else:
            total = self._homogenise(response, nodal, gather(), traction)
        response.work -= stored
        response.compliance = self._invert(total * np.outer(is_mean, is_mean), response.stress)
        return response
