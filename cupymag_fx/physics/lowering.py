"""A config and a mesh, lowered onto a backend. This alone hands the config's values out."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from cupymag_fx.assembly.assembler import Assembler
from cupymag_fx.assembly.quadrature import quadrature, surface_rule
from cupymag_fx.assembly.sites import M
from cupymag_fx.assembly.symbols import Symbols
from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.protocol import Backend
from cupymag_fx.backends.stencils import Matrix
from cupymag_fx.config.functions import from_callable
from cupymag_fx.config.geometry import MeshSpec
from cupymag_fx.config.schema import CORE_TERMS, Config, Solver
from cupymag_fx.errors import InputError
from cupymag_fx.forms import energies, gspm
from cupymag_fx.kernels.calculus import gradient
from cupymag_fx.linalg.chebyshev import Diffusion
from cupymag_fx.linalg.grid import Grid
from cupymag_fx.linalg.workspace import Workspace
from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.mesh.phases import Phases
from cupymag_fx.physics.carried import at_home
from cupymag_fx.physics.clock import Clock
from cupymag_fx.physics.drive import UserFunctions
from cupymag_fx.physics.elastic.crystal import Crystal
from cupymag_fx.physics.elastic.loading import Loading, elastic_coupling, stiffness_matrix
from cupymag_fx.physics.elastic.term import Elasticity
from cupymag_fx.physics.energy import Energy
from cupymag_fx.physics.local import Densities
from cupymag_fx.physics.long_range import Coupling, in_passes
from cupymag_fx.physics.matter import Matter
from cupymag_fx.physics.media import Media
from cupymag_fx.physics.model import Model, Stiffness
from cupymag_fx.physics.part import Part
from cupymag_fx.physics.places import is_on_surface, surface_of
from cupymag_fx.physics.preconditioner import HessianPreconditioner
from cupymag_fx.physics.quadratic import QuadraticTerms
from cupymag_fx.physics.readout import Readout
from cupymag_fx.physics.recovery import Sides
from cupymag_fx.physics.stray.coupling import Magnetostatics, potential_matrix
from cupymag_fx.physics.support import AtPoints, Support
from cupymag_fx.physics.terms import Kind, Term, make_term
from cupymag_fx.physics.torques import Torques
from cupymag_fx.physics.units import Units


class Lowered(NamedTuple):
    model: Model
    readout: Readout
    functions: UserFunctions


def _media(config: Config, symbols: Symbols, mesh: Mesh, phases: Phases) -> Media:
    return Media(config.by_name, config.mesh.material_names, symbols, mesh, phases)


def try_terms(config: Config) -> None:
    """Refuse a bad term before there is a mesh."""
    mesh = Mesh(np.eye(4, 3), np.arange(4)[None], np.zeros(1, int))
    for term in config.terms:
        media = _media(config, Symbols("tetrahedron"), mesh, Phases.of(mesh))
        make_term(
            term.anywhere(), media, Clock(media.symbols), term.takes("n") and term.where is not None
        )


def _terms(config: Config, media: Media, clock: Clock) -> list[Term]:
    exchange = from_callable(energies.exchange, A=media["A"])
    keys = ["K1", "Ku", *["Ku2"] * bool(media.by_phase("Ku2").any())]
    anisotropy = from_callable(energies.anisotropy, **{key: media[key] for key in keys})
    functions = exchange, anisotropy, *config.terms
    return [
        make_term(function, media, clock, is_on_surface(function, media)) for function in functions
    ]


def _exchange_matrix(assembler: Assembler, media: Media, units: Units) -> Matrix:
    symbols = assembler.symbols
    form = gspm.diffusion(symbols.trial(), symbols.test(), media.relative("A"), symbols.dx_magnet)
    factor = media.host.A / units.exchange / units.length
    return assembler.matrix(form, assembler.layout.magnetic).scaled(factor)


def _densities(
    terms: Sequence[Term],
    assembler: Assembler,
    local: Support,
    units: Units,
    spec: MeshSpec,
    clock: Clock,
) -> dict[Support, list[Part]]:
    """Each term that is not a matrix, on the support that it needs."""
    layout = assembler.layout
    symbols = assembler.symbols
    by_support = {local: [term for term in terms if term.kind is Kind.POINTWISE]}
    if in_cells := [term for term in terms if term.kind is Kind.QUADRATURE]:
        by_support[AtPoints(local.backend, symbols, quadrature(layout), units.length)] = in_cells
    for term in (term for term in terms if term.kind is Kind.SURFACE):
        rule, normals = surface_rule(layout, surface_of(term.name, term.where, layout.mesh, spec))
        facets = AtPoints(local.backend, symbols, rule, units.length)
        facets.sites.define(symbols.n, facets.sites.table(normals))
        by_support[facets] = [term]
    for support in by_support:
        for symbol, graphs in clock.stand_ins.items():
            support.sites.define(symbol, graphs)
    return {
        support: [Densities(support, units, {term.name: term.density for term in own})]
        for support, own in by_support.items()
    }


def _crystal(config: Config, assembler: Assembler, media: Media, units: Units) -> Crystal:
    given = {region: config.mesh.stiffness_of(region) for region in assembler.regions[1:]}
    return Crystal(media, units, given, assembler.layout.all.serial_points)


def _couplings(
    config: Config,
    potential: str,
    assembler: Assembler,
    media: Media,
    matter: Matter,
    grid: Grid,
    units: Units,
) -> list[Coupling]:
    if not (config.demag or config.coupled):
        return []
    spec = config.mesh
    choice = config.solver.preconditioner
    pores = {k for k in assembler.regions[1:] if config.coupled and spec.stiffness_of(k) == 0}
    sides = Sides(assembler, matter.home.backend, matter.volumes, pores)
    couplings = []
    if config.demag:
        stray = Magnetostatics(assembler, media, matter.home, sides, units, config.body.factors)
        couplings.append(stray.coupling(potential, grid, choice))
    if config.coupled:
        crystal = _crystal(config, assembler, media, units)
        misfits = {k: shape.misfit for k, shape in enumerate(spec.defects, 1) if shape.misfit}
        loading = Loading(config.stress.voigt, spec.clamped, misfits)
        couplings.append(
            elastic_coupling(assembler, matter.local, crystal, loading, sides, grid, choice)
        )
    return couplings


def _local_stiffness(
    local: Part, matter: Matter, couplings: Sequence[Coupling], clock: Clock
) -> float:
    """A typical curvature of the local energy, the scale of the softest modes."""
    slope = np.sum(list(local.gradients.values()), axis=0)
    turning = slope - (M @ slope) * M
    stiffness = (
        matter.local.typical(np.array([gradient(part, M) for part in turning]), clock.inputs) / 2
    )
    return stiffness + sum(c.term.stiffness() for c in couplings if isinstance(c.term, Elasticity))


def _refuse_unreachable_torque(solver: Solver, model: Model) -> None:
    # Rounding m alone changes the field by this much.
    floor = 2 * model.backend.epsilon * (1 + model.diffusion.stiffness) * model.Ms
    if solver.torque < floor:
        remedy = ", or use double precision" if model.backend.is_single else ""
        raise InputError(
            f"solver.torque: {solver.precision} precision cannot reach {solver.torque:g} A/m "
            f"on this mesh. Ask for {1.05 * floor:.2g} A/m or more{remedy}"
        )


def lowered(config: Config, mesh: Mesh, potential: str, backend: Backend) -> Lowered:
    assembler = Assembler(mesh, backend.comm)
    layout = assembler.layout
    units = Units(config.material.Ms, layout.length)
    media = _media(config, assembler.symbols, layout.mesh, layout.phases)
    matter = Matter.of(assembler, backend, media, units)
    home = matter.home
    grid = Grid(backend, layout)
    work = Workspace(backend, home.nodes.count)

    clock = Clock(assembler.symbols)
    terms = _terms(config, media, clock)
    numbers = home.nodes.mesh_nodes[home.nodes.owned]
    diffusion = Diffusion(backend, _exchange_matrix(assembler, media, units), home.w, work, numbers)
    alpha = np.array([config.alpha_of(material) for material in media.materials])[media.numbers]
    magnetic = layout.phases.is_magnetic
    gyration = matter.gyration(alpha[magnetic], media.by_phase("gamma")[magnetic])

    parts = _densities(terms, assembler, matter.local, units, config.mesh, clock)
    local = parts[matter.local][0]
    quadratic = [term for term in terms if term.kind is Kind.QUADRATIC]
    parts.setdefault(home, []).append(QuadraticTerms(home, assembler, units, quadratic))
    couplings = _couplings(config, potential, assembler, media, matter, grid, units)
    long_range = in_passes(couplings, layout.all)
    for part in long_range:
        parts[part.support].append(part)
    torques = None
    if config.torques:
        torques = Torques(matter, assembler, media, units, clock, config.torques)
    names = [*CORE_TERMS, *(function.name for function in config.terms)]
    energy = Energy(home, units, at_home(parts, home, clock), names, torques, clock)

    exchange = matter.mean(media.by_phase("A")) / units.exchange
    softness = _local_stiffness(local, matter, couplings, clock)
    factors = config.body.factors if config.demag else None
    own_grid = grid if mesh.uniform_along is None else Grid(backend, layout, mesh.uniform_along)
    preconditioner = partial(
        HessianPreconditioner, matter, own_grid, factors, exchange, diffusion.diagonal, softness
    )
    stiffness = Stiffness(exchange, softness, diffusion, preconditioner)
    model = Model(home, units, energy, stiffness, gyration, work)
    _refuse_unreachable_torque(config.solver, model)
    kinds = {term.name: term.kind.value for term in terms} | {"zeeman": Kind.POINTWISE.value}
    readout = Readout(layout, units, matter, energy, long_range, kinds)
    timed = [term.density for term in terms if term.is_timed]
    return Lowered(model, readout, UserFunctions(assembler.symbols, energy, timed))


def host_matrices(config: Config, mesh: Mesh, backend: Backend) -> dict[str, BlockMatrix]:
    """(a) and (b) by their terms' names, and the L of (c) as `exchange`. A model keeps none."""
    assembler = Assembler(mesh, backend.comm)
    layout = assembler.layout
    units = Units(config.material.Ms, layout.length)
    media = _media(config, assembler.symbols, layout.mesh, layout.phases)
    matrices = {
        "demag": potential_matrix(assembler),
        "elastic": stiffness_matrix(_crystal(config, assembler, media, units), assembler),
        "exchange": _exchange_matrix(assembler, media, units),
    }
    return {name: matrix.expanded() for name, matrix in matrices.items()}
