"""Set system (b) up, with its loads and its supports, and couple it to m."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import ufl

from cupymag_fx.assembly.assembler import Assembler, restrict
from cupymag_fx.backends.protocol import Backend
from cupymag_fx.backends.stencils import Matrix, stacked
from cupymag_fx.config.elastic_keys import Misfit
from cupymag_fx.forms import elasticity
from cupymag_fx.linalg.grid import Grid
from cupymag_fx.linalg.systems import System, multigrid_system, periodic_system
from cupymag_fx.mesh.mesh import MAGNET
from cupymag_fx.physics.elastic.crystal import Crystal
from cupymag_fx.physics.elastic.homogenisation import Homogeniser, over_solids
from cupymag_fx.physics.elastic.mounting import Mounting
from cupymag_fx.physics.elastic.term import Elasticity
from cupymag_fx.physics.long_range import Coupling
from cupymag_fx.physics.recovery import Sides
from cupymag_fx.physics.support import AtNodes


@dataclass(frozen=True)
class Loading:
    stress: np.ndarray  # Pa, in Voigt's order
    clamped: Sequence[int | str]
    misfits: Mapping[int, Misfit]  # of defects, by region


def stiffness_matrix(crystal: Crystal, assembler: Assembler) -> Matrix:
    u, v = assembler.symbols.trial(3), assembler.symbols.test(3)
    form = over_solids(crystal, assembler, lambda C, dx: elasticity.lhs(u, v, C, dx))
    return assembler.matrix(form, assembler.layout.all).scaled(1 / assembler.layout.length)


def _load_matrix(crystal: Crystal, assembler: Assembler) -> Matrix:
    symbols = assembler.symbols
    C = crystal.stiffness[MAGNET]
    form = elasticity.rhs(symbols.trial(6), symbols.test(3), C, symbols.dx_magnet)
    return assembler.blocks(form).scaled(1 / assembler.layout.length**2)


def _strain_matrix(assembler: Assembler) -> Matrix:
    """∫ φ_i ε(u) for each share: the transposed load of a unit stiffness."""
    symbols = assembler.symbols
    parts = []
    for half in np.eye(6).reshape(2, 3, 6):  # DOLFINx's blocks are square
        E = symbols.constant(half.T) * symbols.test(3)
        form = elasticity.rhs(E, symbols.trial(3), ufl.Identity(6), symbols.dx_magnet)
        parts.append(assembler.share_blocks(form))
    return stacked(parts, shared_input=True).scaled(1 / assembler.layout.length**2)


def _system(
    backend: Backend, matrix: Matrix, mounting: Mounting, grid: Grid, choice: str
) -> System:
    name = "mechanical equilibrium"
    if mounting.is_open:
        noise = 100 * backend.epsilon
        return multigrid_system(backend, matrix, name, noise, mounting.rigid_motions())
    return periodic_system(backend, matrix, grid, name, choice, is_in_pieces=mounting.has_pores)


def elastic_coupling(
    assembler: Assembler,
    support: AtNodes,
    crystal: Crystal,
    loading: Loading,
    sides: Sides,
    grid: Grid,
    choice: str,
) -> Coupling:
    everywhere = assembler.layout.all
    load = None if crystal.is_by_phase else _load_matrix(crystal, assembler)
    strains = _strain_matrix(assembler) if load is None else None
    mounting = Mounting(assembler, loading.clamped, set(crystal.stiffness))
    matrix = mounting.held(stiffness_matrix(crystal, assembler))
    system = _system(support.backend, matrix, mounting, grid, choice)
    operators = None
    if strains is not None:
        scatter = restrict(strains.transposed(), everywhere, support.nodes)
        operators = scatter, restrict(strains, support.nodes, everywhere)

    def gather() -> Matrix:
        if operators:
            return operators[1]
        assert load is not None
        return restrict(load.transposed(), support.nodes, everywhere)

    stress = loading.stress * elasticity.MANDEL / (crystal.stiffness_unit * crystal.strain_unit)
    homogeniser = Homogeniser(assembler, support, crystal, mounting, system)
    misfits = {
        k: crystal.of_defect(k, own) for k, own in loading.misfits.items() if k in assembler.regions
    }
    response = homogeniser.response(stress, misfits, matrix, gather)
    term = Elasticity(support, crystal, system, response, sides.linear)
    return Coupling(term, support, load, operators)
