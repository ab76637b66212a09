"""Choose the potential that suits a mesh, and couple it to m."""

import functools
from dataclasses import replace

import numpy as np

from cupymag_fx.assembly.assembler import Assembler
from cupymag_fx.backends.stencils import Matrix
from cupymag_fx.config.geometry import ACCURATE, CELL_MEANS, LINEAR
from cupymag_fx.errors import InputError
from cupymag_fx.forms import magnetostatics
from cupymag_fx.linalg.grid import Grid
from cupymag_fx.linalg.systems import periodic_system
from cupymag_fx.mesh.mesh import MAGNET
from cupymag_fx.messages import Logger
from cupymag_fx.physics.long_range import Coupling
from cupymag_fx.physics.media import Media
from cupymag_fx.physics.recovery import Load, Recovery, Sides, sided_charges
from cupymag_fx.physics.stray import thin_films
from cupymag_fx.physics.stray.on_grid import GridPotential
from cupymag_fx.physics.stray.potentials import Potential
from cupymag_fx.physics.stray.term import Demag
from cupymag_fx.physics.support import AtNodes
from cupymag_fx.physics.units import Units

log = Logger(__name__)


def potential_matrix(assembler: Assembler) -> Matrix:
    symbols = assembler.symbols
    form = magnetostatics.lhs(symbols.trial(), symbols.test(), symbols.dx)
    return assembler.matrix(form, assembler.layout.all).scaled(1 / assembler.layout.length)


class Magnetostatics:
    def __init__(
        self,
        assembler: Assembler,
        media: Media,
        home: AtNodes,
        sides: Sides,
        units: Units,
        factors: np.ndarray,
    ) -> None:
        """`factors` are the N of the body that a periodic cell samples."""
        self._assembler = assembler
        self._media = media
        self._home = home
        self._sides = sides
        self._term = functools.partial(Demag, home, units, factors, assembler.layout.all.total)

    def _on_the_nodes(self, grid: Grid, choice: str) -> Coupling:
        """The linear potential of a periodic cell, which shares the displacement's nodes."""
        assembler = self._assembler
        matrix = potential_matrix(assembler)
        system = periodic_system(self._home.backend, matrix, grid, "magnetostatic", choice)
        term = self._term(system, self._sides.linear.gradient)
        if not self._media.is_mixed:
            return Coupling(term, self._home, load=self._sides.charges((MAGNET,)))
        load = sided_charges(assembler, self._media.relative("Ms"))
        return Coupling(term, self._home, load=load)

    def _apart(self, potential: Potential, Ms: np.ndarray) -> Coupling:
        regions = self._media.phases.region

        @functools.cache
        def charges(some: tuple[int, ...]) -> Load:
            return potential.charges(1.0 * np.isin(regions, some))

        recovery = Recovery(self._sides, charges)
        term = self._term(potential.system, recovery.gradient)
        is_uniform = (Ms[regions == MAGNET] == 1).all()
        load = charges((MAGNET,)) if is_uniform else potential.charges(Ms)
        return Coupling(term, self._home, operators=potential.operators(load))

    def _on_cells(self, Ms: np.ndarray) -> Coupling | None:
        from cupymag_fx.physics.stray.on_cells import CellPotential, Charges

        charges = Charges(self._assembler.layout, Ms)
        layout = self._assembler.layout
        if not (charges.is_affordable or layout.is_cut):
            log.warning(
                "mesh.potential: the bodies fill too little of their box for a grid, so the "
                "quadratic potential serves, whose energies can be several percent low"
            )
            return None
        potential = CellPotential(charges, self._home.backend)
        regions = self._media.phases.region
        load = potential.charges(Ms)
        # Its charges hold Ms, so the field follows from the nodes' moments.
        _, rows, volumes = self._sides.sides[0]
        rows = rows + layout.all.owned.start
        nodes = self._home.nodes
        moments = np.bincount(nodes.merged[nodes.owned], self._home.weights, layout.all.held)
        factors = np.ones(layout.all.held)
        factors[rows] = volumes / moments[rows]
        factors = factors[layout.node_of_side]

        def of_regions(some: tuple[int, ...]) -> Load:
            if some != (MAGNET,):
                return potential.charges(1.0 * np.isin(regions, some))
            if (Ms[regions == MAGNET] == 1).all():
                return load
            own = load.matrix.expanded()
            return Load(replace(own, values=own.values * factors[own.columns, None]), load.rows)

        recovery = Recovery(self._sides, of_regions)
        term = self._term(potential.system, recovery.gradient)
        return Coupling(term, self._home, operators=potential.operators(load))

    def coupling(self, potential: str, grid: Grid, choice: str, hardness: float) -> Coupling:
        """`hardness` is a typical curvature of the anisotropies."""
        layout = self._assembler.layout
        backend = self._home.backend
        if potential == LINEAR and all(layout.mesh.periodic):
            return self._on_the_nodes(grid, choice)
        phases = layout.phases
        Ms = self._media.by_phase("Ms") / self._media.host.Ms * phases.is_magnetic
        if layout.grid_shape and potential in (ACCURATE, CELL_MEANS):
            film = thin_films.share(hardness) * (potential == ACCURATE)
            own = GridPotential(layout, backend, Ms, potential == CELL_MEANS, film)
            return self._apart(own, Ms)
        if layout.grid_shape and potential == LINEAR:
            raise InputError(
                "mesh.potential: on a grid, linear needs 'periodic: xyz'; use accurate"
            )
        if layout.is_cut and potential != ACCURATE:
            raise InputError(f"interfaces cannot go with the {potential} potential on this mesh")
        if layout.mesh.uniform_along is not None:
            raise InputError("mesh.uniform_along cannot go with the quadratic potential")
        if potential == ACCURATE and (found := self._on_cells(Ms)):
            return found
        from cupymag_fx.physics.stray.in_air import ElementPotential

        return self._apart(ElementPotential(layout, backend, 1 if potential == LINEAR else 2), Ms)
