"""How a solid is held and loaded: its periodic, free and clamped faces."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from cupymag_fx.assembly.assembler import Assembler
from cupymag_fx.backends.stencils import Matrix
from cupymag_fx.errors import InputError
from cupymag_fx.forms import elasticity
from cupymag_fx.mesh import surfaces
from cupymag_fx.messages import Logger
from cupymag_fx.parallel.collectives import anywhere, joined

log = Logger(__name__)


class Mounting:
    def __init__(
        self, assembler: Assembler, clamped: Sequence[int | str], solids: set[int]
    ) -> None:
        self._assembler = assembler
        self._solids = solids
        layout = assembler.layout
        self.has_pores = len(solids) < len(assembler.regions)
        mesh = layout.mesh
        self.is_open = not all(layout.mesh.periodic)
        self._is_clamped = np.zeros(layout.all.held, bool)
        is_solid = np.zeros(len(mesh.points), bool)
        is_solid[mesh.cells[np.isin(mesh.regions, list(solids))]] = True
        for name in clamped:
            facets = mesh.marks[f"surface {name}"]
            if not anywhere(mesh.comm, is_solid[facets].all(axis=1)):
                raise InputError(f"mesh.clamped: only pores touch '{name}'")
            self._is_clamped[layout.prolongation[np.unique(facets)].indices] = True
        self._has_clamps = bool(clamped)
        # Only across periodic axes can no displacement give a mean strain, and a clamp forbids it.
        self.is_mean = np.array(
            [mesh.periodic[i] and mesh.periodic[j] and not clamped for i, j in elasticity.PAIRS]
        )
        if self.is_open and self.is_mean.any() and (self.has_pores or not mesh.is_hex):
            self._warn_of_shared_strain()

    def held(self, stiffness: Matrix) -> Matrix:
        """With empty rows and columns at the clamped nodes, which the solves then leave at zero."""
        if not self._has_clamps:
            return stiffness
        stiffness = stiffness.expanded()
        rows = stiffness.row_of_entry + self._assembler.layout.all.owned.start
        is_free = ~(self._is_clamped[rows] | self._is_clamped[stiffness.columns])
        return replace(stiffness, values=stiffness.values * is_free[:, None])

    def rigid_motions(self) -> np.ndarray:
        layout = self._assembler.layout
        arms = (layout.all.own_points - (layout.mesh.lower + layout.mesh.upper) / 2) / layout.length
        turns = np.stack([np.cross(axis, arms) for axis in np.eye(3)], axis=2)
        return np.concatenate([np.broadcast_to(np.eye(3), turns.shape), turns], axis=2)

    def strain_integrals(self, regions: set[int]) -> tuple[np.ndarray, float]:
        """∫ ε(v) over some regions, as (this rank's nodes, 3, 6), and their volume."""
        symbols = self._assembler.symbols
        layout = self._assembler.layout
        dx = symbols.dx(tuple(sorted(regions)))
        identity = symbols.constant(np.eye(6))
        forms = (
            elasticity.rhs(symbols.constant(E), symbols.test(3), identity, dx) for E in np.eye(6)
        )
        integrals = np.stack([self._assembler.vector(form, layout.all) for form in forms], axis=-1)
        own = layout.mesh.own_volumes()[np.isin(layout.mesh.regions, list(regions))]
        volume = layout.comm.allreduce(own.sum())
        walls, hollow = self._cavities
        integrals[walls] = 0  # their ∮ v n is the hole's own strain, with the other sign
        return integrals / layout.length**2, float(volume + hollow) / layout.length**3

    @cached_property
    def _cavities(self) -> tuple[np.ndarray, float]:
        """Which of this rank's nodes lie on holes that have no cells, and their volume."""
        layout = self._assembler.layout
        nodes, volume = surfaces.cavities(layout.mesh)
        is_on_wall = np.zeros(layout.all.held, bool)
        is_on_wall[layout.prolongation[nodes].indices] = True
        return is_on_wall[layout.all.owned], volume

    def _warn_of_shared_strain(self) -> None:
        layout = self._assembler.layout
        cells = layout.mesh.cells[np.isin(layout.mesh.regions, list(self._solids))]
        P = layout.prolongation
        cells = P.indices[P.indptr[:-1]][cells]
        solids = surfaces.joint_components(layout.comm, cells, layout.places)
        if len(np.unique(joined(layout.comm, np.unique(solids)))) > 1:
            log.warning(
                "separate solids in one periodic cell share one mean strain along its periodic "
                "axes, as if their far ends were tied. Run each alone if they should stretch freely"
            )

    def body(self) -> set[int]:
        """The solids, with the pores that they enclose."""
        mesh = self._assembler.layout.mesh
        if not (pores := set(self._assembler.regions) - self._solids):
            return self._solids
        is_outside = np.zeros(len(mesh.points), bool)
        is_outside[surfaces.free(mesh, mesh.cells).facets] = True
        outer = np.unique(mesh.regions[(is_outside[mesh.cells].sum(axis=1) >= 3) & mesh.is_own])
        return self._solids | (pores - set(joined(mesh.comm, outer).tolist()))

    def traction(self, stress: np.ndarray, is_carried: np.ndarray) -> tuple[np.ndarray, float]:
        """The load σ·n on the mesh's outer faces, and the volume within them."""
        comm = self._assembler.layout.comm
        integrals, volume = self.strain_integrals(set(self._assembler.regions))
        lost = np.abs(integrals @ stress)[
            ~is_carried & ~self._is_clamped[self._assembler.layout.all.owned]
        ]
        if max(comm.allgather(lost.max(initial=0))) > 1e-9 * np.abs(stress).max():
            log.warning(
                "stress: pores lie in loaded faces, so its traction acts on their walls too"
            )
            integrals, volume = self.strain_integrals(self.body())
        load = (integrals @ stress) * is_carried[:, None]
        load[np.abs(load) < 1e-12 * np.abs(stress).max()] = 0
        if not comm.allreduce(int(load.any())) and not stress[self.is_mean].any():
            log.warning("stress has no effect, since the clamped faces take all of it")
            return load, volume
        periodic = self._assembler.layout.mesh.periodic
        for (i, j), part, is_mean in zip(elasticity.PAIRS, stress, self.is_mean):
            if part and periodic[i] and periodic[j] and not is_mean:
                name = "xyz"[min(i, j)] + "xyz"[max(i, j)]
                log.warning("stress.%s has no effect, since the clamped faces take all of it", name)
        return load, volume
