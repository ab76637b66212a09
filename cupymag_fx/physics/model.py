"""A config and a mesh, lowered onto a backend. DOLFINx is not called again after this."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from cupymag_fx.assembly.assembler import Assembler
from cupymag_fx.assembly.sites import M
from cupymag_fx.backends.protocol import Backend
from cupymag_fx.backends.stencils import Matrix
from cupymag_fx.config.functions import from_callable
from cupymag_fx.config.schema import CORE_TERMS, Config
from cupymag_fx.errors import InputError
from cupymag_fx.forms import MU0, energies, gspm
from cupymag_fx.kernels import Array, Vector, pointwise, tangent_part
from cupymag_fx.kernels.calculus import gradient
from cupymag_fx.linalg.cg import Preconditioner
from cupymag_fx.linalg.chebyshev import Diffusion
from cupymag_fx.linalg.nodal import Nodal
from cupymag_fx.linalg.workspace import Workspace
from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.mesh.microstructure import LAYER
from cupymag_fx.physics import fingerprints
from cupymag_fx.physics.couplings import long_range_parts
from cupymag_fx.physics.elastic import Elasticity
from cupymag_fx.physics.energy import Energy
from cupymag_fx.physics.evaluation import Evaluation, Gradient
from cupymag_fx.physics.local import PointwiseTerms
from cupymag_fx.physics.media import Media
from cupymag_fx.physics.on_shares import OnShares
from cupymag_fx.physics.part import Context, Part
from cupymag_fx.physics.places import is_on_surface
from cupymag_fx.physics.preconditioner import HessianPreconditioner
from cupymag_fx.physics.quadratic import QuadraticTerms
from cupymag_fx.physics.sampled import at_quadrature_points, on_surface
from cupymag_fx.physics.terms import Kind, make_term
from cupymag_fx.physics.torques import Torques


def laplacian_matrix(assembler: Assembler, media: Media) -> Matrix:
    symbols, layout = assembler.symbols, assembler.layout
    form = gspm.diffusion(symbols.trial(), symbols.test(), media.relative("A"), symbols.dx_magnet)
    return assembler.matrix(form, layout.magnetic).scaled(1 / layout.length)


@pointwise
def _seed_tangent(seed: Vector, m: Vector) -> Vector:
    return tangent_part(seed, m)


class Model:
    """It is the solvers' `Landscape`, and holds no state of m."""

    def __init__(self, config: Config, mesh: Mesh, backend: Backend) -> None:
        self.config, self.backend, material = config, backend, config.material
        assembler = Assembler(mesh, backend.comm)
        self.context = context = Context(config, assembler, backend)
        self.layout, self.nodes = context.layout, context.nodes
        media = context.media
        core = (
            from_callable(energies.exchange, A=media["A"]),
            from_callable(energies.anisotropy, K1=media["K1"], Ku=media["Ku"]),
        )
        self.terms = [make_term(f, media, is_on_surface(f, media)) for f in (*core, *config.terms)]
        of_kind = {kind: [term for term in self.terms if term.kind is kind] for kind in Kind}

        self.Ms, self.volume, self.weights = context.Ms, context.magnet_volume, context.w
        self.mean_Ms = self.Ms * self.volume / backend.comm.allreduce(float(context.volumes.sum()))
        self.work = Workspace(backend, self.nodes.count)
        self.exchange = 2 * material.A / (context.density_unit * context.length**2)
        stiffness = laplacian_matrix(assembler, media).scaled(self.exchange)
        if context.on_shares:
            own = context.on_shares.weights @ media.by_phase("A")[context.shares.own_phases]
            self.exchange *= (
                backend.comm.allreduce(own) / context.on_shares.magnet_volume / material.A
            )
        numbers = self.nodes.mesh_nodes[self.nodes.owned]
        self.diffusion = Diffusion(backend, stiffness, self.weights, self.work, numbers)
        alpha, gamma = context.gyration()
        precession = gamma * MU0 * self.Ms
        rate = precession / (1 + alpha**2)
        self.alpha, self.rate, self.damping_rate, self.speed = (
            Nodal.of(backend, x) for x in (alpha, rate, alpha * rate, (rate * precession) ** 0.5)
        )
        self.energy_unit = context.energy_unit
        self._refuse_unreachable_torque()
        densities = {term.name: term.density for term in of_kind[Kind.POINTWISE]}
        local = PointwiseTerms(context.on_shares or context, densities)
        parts: list[Part] = [QuadraticTerms(context, assembler, of_kind[Kind.QUADRATIC])]
        if of_kind[Kind.QUADRATURE]:
            parts.append(at_quadrature_points(context, of_kind[Kind.QUADRATURE]))
        parts += [on_surface(context, term) for term in of_kind[Kind.SURFACE]]
        on_nodes, on_shares = long_range_parts(context, assembler)
        self.long_range = on_nodes + on_shares
        parts = [OnShares(context, [local, *on_shares]) if context.on_shares else local, *parts]
        solved = [term for part in self.long_range for term in part.terms]
        self.elasticity = next((term for term in solved if isinstance(term, Elasticity)), None)
        self.systems = {term.name: term.system for term in solved}
        names = [*CORE_TERMS, *(function.name for function in config.terms)]
        torques = Torques(context, assembler, config.torques) if config.torques else None
        self.energy = Energy(context, [*parts, *on_nodes], names, torques)
        self.fingerprints = fingerprints.of_traced(assembler.symbols)
        self.is_exact = all(system.is_exact for system in self.systems.values())
        self.local_stiffness = self._local_stiffness(local)

    def _refuse_unreachable_torque(self) -> None:
        # Rounding m alone changes the field by this much.
        floor = self.backend.epsilon * (1 + self.diffusion.stiffness)
        solver, floor = self.config.solver, 2 * floor * self.context.Ms
        if solver.torque < floor:
            remedy = ", or use double precision" if self.backend.is_single else ""
            raise InputError(
                f"solver.torque: {solver.precision} precision cannot reach {solver.torque:g} A/m "
                f"on this mesh. Ask for {1.05 * floor:.2g} A/m or more{remedy}"
            )

    def _local_stiffness(self, terms: PointwiseTerms) -> float:
        """A typical curvature of the local energy, the scale of the softest modes."""
        local = np.sum(list(terms.gradients.values()), axis=0)
        turning = local - (M @ local) * M
        context = self.context.on_shares or self.context
        stiffness = context.typical(np.array([gradient(t, M) for t in turning])) / 2
        if elasticity := self.elasticity:
            strain = elasticity.field_per_strain()
            stress = np.abs(self.config.stress.voigt).max() * elasticity.crystal.strain_unit
            stiffness += strain * (strain / 4 + stress / self.context.density_unit)
        return stiffness

    @property
    def has_energy(self) -> bool:
        return not self.energy.is_driven

    @cached_property
    def node_numbers(self) -> Array:
        return self.backend.upload(self.nodes.mesh_nodes[self.nodes.owned], np.float64)

    def gathered(self, array: Array) -> np.ndarray:
        return self.nodes.gather(self.backend.download(array))

    def scatter(self, values: np.ndarray, array: Array) -> None:
        self.backend.write(array, values[self.nodes.owned])

    def apply_field(self, field: Sequence[float]) -> None:
        self.energy.apply_field(field)

    def evaluate(self, m: Array, error: float, into: Gradient) -> Evaluation:
        return self.energy.evaluate(m, error, into)

    def curvature(self, at: Evaluation, v: Array, out: Array, reduction: float = 3e-3) -> None:
        self.energy.curvature(at, v, out, reduction)

    @cached_property
    def _preconditioner(self) -> HessianPreconditioner:
        diagonal = self.diffusion.diagonal
        return HessianPreconditioner(self.context, self.exchange, diagonal, self.local_stiffness)

    def preconditioner(self, at: Evaluation) -> Preconditioner:
        self._preconditioner.follow(at.m, self.energy.uniform_field)
        return self._preconditioner

    @cached_property
    def _seed(self) -> Array:
        values = np.random.default_rng(2001).standard_normal((len(self.layout.mesh.points), 3))
        own = values[self.nodes.mesh_nodes[self.nodes.owned]]
        return self.backend.upload(own * np.sqrt(self.context.weights)[:, None])

    def random_load(self, m: Array, out: Array) -> None:
        self.context.run(_seed_tangent, seed=self._seed, m=m, out=out)

    def iterations_per_solve(self) -> dict[str, float]:
        """The means for systems (a), (b) and (c); an exact solve has none."""
        solves = max(1, self.energy.evaluations)
        means = {name: system.iterations / solves for name, system in self.systems.items()}
        return means | {"exchange": self.diffusion.iterations / max(1, self.diffusion.solves)}

    def on_mesh(self, array: Array) -> np.ndarray:
        """Values at the magnet's nodes, on the host and at every node of the mesh."""
        return self.layout.on_mesh(self.nodes, self.gathered(array))

    def fields(self, at: Evaluation) -> dict[str, np.ndarray]:
        """Besides m, at every node of the mesh and in single precision."""
        self.energy.require_latest(at)
        fields = {"H_d": np.zeros(self.layout.mesh.points.shape, np.float32)}
        everywhere = self.layout.all
        for part in self.long_range:
            for term, solved in part.solved().items():
                for name, values in term.fields(*solved).items():
                    fields[name] = self.layout.on_mesh(
                        everywhere, everywhere.gather(values.astype(np.float32, "C"))
                    )
        return fields

    def mean_strain(self, at: Evaluation) -> np.ndarray:
        """Tensor components, in Voigt's order."""
        self.energy.require_latest(at)
        assert self.elasticity
        part, term = self.long_range[-1], self.elasticity
        return term.mean_strain(part.moments(term), lambda: part.solved()[term][0])

    @cached_property
    def _grain_moments(self) -> sparse.csr_array:
        context, phases = self.context, self.layout.phases
        assert self.layout.mesh.grain_numbers is not None
        own, shape = (
            context.shares.own_phases,
            (len(self.layout.mesh.grain_numbers), self.nodes.count),
        )
        moments = context.share_moments * ~phases.marks.get(LAYER, np.zeros(len(phases), bool))[own]
        return sparse.csr_array((moments, (phases.grain[own], context.shares.own_nodes)), shape)

    def grain_means(self, m: Array) -> np.ndarray:
        """Each grain's mean m without its boundary layer, and NaN if it has no magnetic cell."""
        own = np.column_stack([self.backend.download(m), np.ones(self.nodes.count)])
        sums = self.backend.comm.allreduce(self._grain_moments @ own)
        with np.errstate(invalid="ignore"):
            return sums[:, :3] / sums[:, 3:]
