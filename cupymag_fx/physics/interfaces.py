"""The energy between the two sides of each interface, and the stiffness that it adds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from scipy import sparse

from cupymag_fx.assembly.binding import call
from cupymag_fx.assembly.quadrature import pair_rule
from cupymag_fx.assembly.sites import Sites
from cupymag_fx.assembly.symbols import Symbols
from cupymag_fx.backends.protocol import Backend
from cupymag_fx.config.functions import Function
from cupymag_fx.config.geometry import MeshSpec
from cupymag_fx.config.interfaces import Interface
from cupymag_fx.errors import InputError, blaming
from cupymag_fx.forms import Expr
from cupymag_fx.kernels.scalars import per_item
from cupymag_fx.mesh import facing
from cupymag_fx.mesh.facing import Pairs
from cupymag_fx.mesh.layout import Layout
from cupymag_fx.mesh.shapes import Box
from cupymag_fx.physics.clock import Clock
from cupymag_fx.physics.support import AtPoints
from cupymag_fx.physics.units import Units

BOTH = per_item("m", 6)
_DIRECTIONS = np.hstack([np.eye(3), -np.eye(3)])


def density_of(function: Function, symbols: Symbols, clock: Clock) -> Expr:
    density = call(clock.timed(function), symbols, {"n": symbols.n}, symbols.m, symbols.beyond)
    if density.ufl_shape or density.ufl_free_indices:
        raise InputError("an energy density must be a scalar")
    sites = Sites(symbols, np.zeros((1, 3)), {symbols.beyond: BOTH[3:], symbols.n: BOTH[3:]})
    sites.lower(density)  # refuses gradients
    return ufl.as_ufl(density)


def pairs_of(entry: Interface, layout: Layout, spec: MeshSpec) -> Pairs:
    mesh = layout.cut
    between = spec.numbers_of(entry.between)
    merged = layout.prolongation.indices[mesh.uncut_nodes]
    shapes = None if spec.map else [region for region in spec.regions if region.shape]
    touching = facing.touching(mesh, merged, between, shapes, Box.of(spec, mesh))
    if (found := facing.pairs(mesh, touching, between, entry.gap)) is None:
        who = " and ".join(entry.between) if entry.between else "the grains"
        how = f"within {entry.gap:g} m of each other" if entry.gap else "in common; give a 'gap'"
        raise InputError(f"it matches no face: {who} have none {how}")
    return found


def sites_of(pairs: Pairs, points: np.ndarray, symbols: Symbols, clock: Clock) -> Sites:
    """For the host. `points` are the cut mesh's."""
    inputs = {symbols.m: BOTH[:3], symbols.beyond: BOTH[3:], **clock.stand_ins}
    sites = Sites(symbols, pairs.sides[0] @ points, inputs)
    sites.define(symbols.n, sites.table(pairs.areas / pairs.weights[:, None]))
    return sites


@dataclass(frozen=True, eq=False)
class Joint:
    """One entry of `interfaces`, on a mesh."""

    density: Expr
    pairs: Pairs

    @classmethod
    def all_of(
        cls,
        entries: Sequence[Interface],
        layout: Layout,
        spec: MeshSpec,
        symbols: Symbols,
        clock: Clock,
    ) -> list["Joint"]:
        found = []
        for index, entry in enumerate(entries):
            with blaming(f"interfaces.{index}"):
                density = density_of(entry.density, symbols, clock)
                found.append(cls(density, pairs_of(entry, layout, spec)))
        return found

    def support(self, backend: Backend, layout: Layout, symbols: Symbols) -> AtPoints:
        rule, normals = pair_rule(layout, self.pairs)
        support = AtPoints(backend, symbols, rule, layout.length)
        support.sites.define(symbols.n, support.sites.table(normals))
        return support

    def strengths(self, points: np.ndarray, symbols: Symbols, clock: Clock) -> np.ndarray:
        """At each point, the J and the J2 that give its density at 0°, 90° and 180°."""
        sites = sites_of(self.pairs, points, symbols, clock)
        graph = sites.lower(self.density)
        means = []
        for other in (_DIRECTIONS, np.roll(_DIRECTIONS, 1, axis=0), -_DIRECTIONS):
            state = dict(zip(BOTH, np.vstack([_DIRECTIONS, other])[..., None]))
            values = sites.on_host(graph, slice(None), state | clock.inputs).mean(axis=0)
            means.append(np.broadcast_to(np.nan_to_num(values), len(self.pairs)))
        along, across, against = means
        return np.array([(against - along) / 2, across - (against + along) / 2])


@dataclass(frozen=True)
class Springs:
    """The interfaces' Hessian as far as it is known before any state, in reduced units."""

    matrix: sparse.csr_array  # between the magnet's nodes that are held, alike for each component
    total: float  # what a turn of m can change of it, summed over the nodes

    @classmethod
    def of(
        cls,
        joints: Sequence[Joint],
        layout: Layout,
        symbols: Symbols,
        clock: Clock,
        units: Units,
        exchange: float,
    ) -> "Springs":
        """`exchange` is the stiffness between neighbours, beyond which two sides turn as one."""
        from_nodes = layout.from_magnetic()
        matrices = []
        total = 0.0
        for joint in joints:
            pairs = joint.pairs
            J, J2 = joint.strengths(layout.cut.points, symbols, clock) * pairs.weights
            first, second = (side @ from_nodes for side in pairs.sides)
            stretch = first - sparse.diags_array(np.sign(J)) @ second
            matrices.append(stretch.T @ sparse.diags_array(np.abs(J) / units.energy) @ stretch)
            limit = exchange * pairs.weights / units.length**2
            each = np.minimum((np.abs(J) + 2 * np.abs(J2)) / units.energy, limit)
            total += 2 * layout.comm.allreduce(each[layout.mesh.is_own[pairs.cells[0]]].sum())
        return cls(sparse.csr_array(sum(matrices[1:], matrices[0])), float(total))
