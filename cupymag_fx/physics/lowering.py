"""A config and a mesh, lowered onto a backend. This alone hands the config's values out."""

from collections.abc import Sequence
from dataclasses import replace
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
from cupymag_fx.config.schema import CORE_TERMS, INTERFACE, Config, Solver
from cupymag_fx.errors import InputError, blaming
from cupymag_fx.forms import energies, gspm
from cupymag_fx.kernels.calculus import gradient
from cupymag_fx.linalg.chebyshev import Diffusion
from cupymag_fx.linalg.grid import Grid
from cupymag_fx.linalg.workspace import Workspace
from cupymag_fx.mesh.layout import Nodes
from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.mesh.phases import Phases
from cupymag_fx.physics.carried import at_home
from cupymag_fx.physics.clock import Clock
from cupymag_fx.physics.drive import UserFunctions
from cupymag_fx.physics.elastic.crystal import Crystal
from cupymag_fx.physics.elastic.loading import Loading, elastic_coupling, stiffness_matrix
from cupymag_fx.physics.elastic.term import Elasticity
from cupymag_fx.physics.energy import Energy
from cupymag_fx.physics.interfaces import Joint, Springs, density_of
from cupymag_fx.physics.local import Densities
from cupymag_fx.physics.long_range import Coupling, in_passes
from cupymag_fx.physics.material_means import MaterialMeans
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
    for index, entry in enumerate(config.interfaces):
        symbols = Symbols("tetrahedron")
        with blaming(f"interfaces.{index}"):
            density_of(entry.density, symbols, Clock(symbols))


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


def _implicit_part(
    exchange: Matrix, springs: Springs | None, nodes: Nodes, is_free: np.ndarray | None
) -> Matrix:
    """The L of (c): exchange with the interfaces' springs, and no entry that moves frozen nodes."""
    if springs is None and is_free is None:
        return exchange
    matrix = exchange.expanded().to_scipy()
    if springs:
        matrix = matrix + springs.matrix[nodes.owned]
    if is_free is not None:
        is_any_free = nodes.shard.filled(is_free)
        rows = np.repeat(np.arange(nodes.held)[nodes.owned], np.diff(matrix.indptr))
        matrix.data *= (is_any_free[rows] & is_any_free[matrix.indices]) | (rows == matrix.indices)
        matrix.eliminate_zeros()
    return replace(BlockMatrix.of_scalars(matrix), shard=nodes.shard)


def _pinning(implicit: Matrix, matter: Matter, exchange: float) -> float:
    """About the curvature of a uniform turn against frozen nodes and opposed layers."""
    home = matter.home
    free = np.ones(home.nodes.count) if matter.is_free is None else 1.0 * matter.is_free
    forces = implicit.expanded().dot(home.nodes.shard.filled(free)[:, None])[:, 0]
    own = float(free @ forces.clip(0, exchange * home.weights))
    return home.backend.comm.allreduce(own) / (4 * home.total)


def _densities(
    terms: Sequence[Term],
    joints: Sequence[Joint],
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
    named = {support: {t.name: t.density for t in own} for support, own in by_support.items()}
    for joint in joints:
        named[joint.support(local.backend, layout, symbols)] = {INTERFACE: joint.density}
    for support in named:
        for symbol, graphs in clock.stand_ins.items():
            support.sites.define(symbol, graphs)
    return {support: [Densities(support, units, own)] for support, own in named.items()}


def _crystal(config: Config, assembler: Assembler, media: Media, units: Units) -> Crystal:
    given = {region: config.mesh.stiffness_of(region) for region in assembler.regions[1:]}
    return Crystal(media, units, given, assembler.layout.all.cloud)


def _couplings(
    config: Config,
    potential: str,
    assembler: Assembler,
    media: Media,
    matter: Matter,
    grid: Grid,
    units: Units,
    anisotropy: float,
) -> list[Coupling]:
    if not (config.demag or config.coupled):
        return []
    spec = config.mesh
    choice = config.solver.preconditioner
    pores = {k for k in assembler.regions[1:] if config.coupled and spec.stiffness_of(k) == 0}
    sides = Sides(assembler, matter.home.backend, matter.volumes, pores)
    couplings = []
    if config.coupled:
        crystal = _crystal(config, assembler, media, units)
        misfits = {k: shape.misfit for k, shape in enumerate(spec.defects, 1) if shape.misfit}
        loading = Loading(config.stress.voigt, spec.clamped, misfits)
        couplings.append(
            elastic_coupling(assembler, matter.local, crystal, loading, sides, grid, choice)
        )
    if config.demag:
        stray = Magnetostatics(assembler, media, matter.home, sides, units, config.body.factors)
        hardness = anisotropy + _elastic_stiffness(couplings)
        couplings.insert(0, stray.coupling(potential, grid, choice, hardness))
    return couplings


def _local_stiffness(local: Part, matter: Matter, clock: Clock) -> float:
    """A typical curvature of the local energy, the scale of the softest modes."""
    slope = np.sum(list(local.gradients.values()), axis=0)
    turning = slope - (M @ slope) * M
    return matter.local.typical(np.array([gradient(part, M) for part in turning]), clock.inputs) / 2


def _elastic_stiffness(couplings: Sequence[Coupling]) -> float:
    return sum(c.term.stiffness() for c in couplings if isinstance(c.term, Elasticity))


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
    assembler = Assembler(mesh)
    layout = assembler.layout
    units = Units(config.material.Ms, layout.length)
    media = _media(config, assembler.symbols, layout.mesh, layout.phases)
    matter = Matter.of(assembler, backend, media, units)
    home = matter.home
    grid = Grid(backend, layout)
    work = Workspace(backend, home.nodes.count)

    clock = Clock(assembler.symbols)
    terms = _terms(config, media, clock)
    joints = Joint.all_of(config.interfaces, layout, config.mesh, assembler.symbols, clock)
    exchange = matter.mean(media.by_phase("A")) / units.exchange
    springs = (
        Springs.of(joints, layout, assembler.symbols, clock, units, exchange) if joints else None
    )
    implicit = _implicit_part(
        _exchange_matrix(assembler, media, units), springs, home.nodes, matter.is_free
    )
    numbers = mesh.node_numbers[home.nodes.own_mesh_nodes]
    diffusion = Diffusion(backend, implicit, home.w, work, numbers)
    held = _pinning(implicit, matter, exchange) if springs or matter.is_free is not None else 0.0
    del implicit
    alpha = np.array([config.alpha_of(material) for material in media.materials])[media.numbers]
    magnetic = layout.phases.is_magnetic
    gyration = matter.gyration(alpha[magnetic], media.by_phase("gamma")[magnetic])

    parts = _densities(terms, joints, assembler, matter.local, units, config.mesh, clock)
    anisotropy = _local_stiffness(parts[matter.local][0], matter, clock)
    quadratic = [term for term in terms if term.kind is Kind.QUADRATIC]
    parts.setdefault(home, []).append(QuadraticTerms(home, assembler, units, quadratic))
    hardness = np.inf if any(term.kind is Kind.SURFACE for term in terms) else anisotropy
    couplings = _couplings(config, potential, assembler, media, matter, grid, units, hardness)
    long_range = in_passes(couplings, layout.all)
    for part in long_range:
        parts[part.support].append(part)
    torques = None
    if config.torques:
        torques = Torques(matter, assembler, media, units, clock, config.torques)
    names = [
        *CORE_TERMS,
        *(function.name for function in config.terms),
        *[INTERFACE] * bool(joints),
    ]
    energy = Energy(home, units, at_home(parts, home, clock), names, torques, clock, matter.is_free)

    softness = anisotropy + _elastic_stiffness(couplings)
    factors = config.body.factors if config.demag else None
    own_grid = grid if mesh.uniform_along is None else Grid(backend, layout, mesh.uniform_along)
    preconditioner = partial(
        HessianPreconditioner,
        matter,
        own_grid,
        factors,
        exchange,
        diffusion.diagonal,
        softness + held,
        springs and springs.matrix[home.nodes.owned][:, home.nodes.owned],
    )
    stiffness = Stiffness(
        exchange,
        softness + (springs.total / home.total if springs else 0),
        float(config.demag),
        diffusion,
        preconditioner,
    )
    model = Model(home, units, energy, stiffness, gyration, work, matter.is_free, numbers)
    _refuse_unreachable_torque(config.solver, model)
    kinds = {term.name: term.kind.value for term in terms} | {"zeeman": Kind.POINTWISE.value}
    kinds[INTERFACE] = "across faces: a kernel at pairs of nodes"
    means = MaterialMeans(matter, config.material_labels, media.numbers)
    readout = Readout(layout, units, matter, energy, long_range, kinds, means)
    timed = [own.density for own in (*terms, *joints) if clock.is_read_by(own.density)]  # type: ignore[attr-defined]
    return Lowered(model, readout, UserFunctions(assembler.symbols, energy, timed))


def host_matrices(config: Config, mesh: Mesh) -> dict[str, BlockMatrix]:
    """(a) and (b) by their terms' names, and the L of (c) as `exchange`. A model keeps none."""
    assembler = Assembler(mesh)
    layout = assembler.layout
    units = Units(config.material.Ms, layout.length)
    media = _media(config, assembler.symbols, layout.mesh, layout.phases)
    matrices = {
        "demag": potential_matrix(assembler),
        "elastic": stiffness_matrix(_crystal(config, assembler, media, units), assembler),
        "exchange": _exchange_matrix(assembler, media, units),
    }
    return {name: matrix.expanded() for name, matrix in matrices.items()}
