"""The potential and the displacement are stationary, so only the explicit constants count."""

import numpy as np

from cupymag_fx.assembly.sites import M
from cupymag_fx.config.elastic_keys import Misfit
from cupymag_fx.forms import MU0, elasticity
from cupymag_fx.kernels.scalars import parameter
from cupymag_fx.mesh.layout import Layout
from cupymag_fx.mesh.mesh import MAGNET
from cupymag_fx.physics.derivatives.states import Cells, Places, Snapshot, States, gathering
from cupymag_fx.physics.elastic.crystal import Crystal


def demag_by_Ms(places: Places, Ms: np.ndarray, states: States) -> np.ndarray:
    """By cell, given each phase's Ms. A node's field is the mean of its sides', between which the
    normal part jumps as that of -M does."""
    cells = places.cells
    sides = places.share_sides
    differs = np.ptp(Ms[places.is_magnetic])
    Ms = Ms[places.share_phases]
    volumes = np.bincount(places.shares.ravel(), cells.corner_volumes.ravel())

    def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.bincount(sides, weights * values)[sides] / np.bincount(sides, weights)[sides]

    excess = Ms - mean(Ms, Ms * volumes)
    normals = np.zeros((len(sides), 3))
    if differs:
        areas = np.einsum("cq,cqxk->xck", cells.weights, cells.slopes)
        inward = [np.bincount(places.shares.ravel(), own.ravel()) / volumes for own in areas]
        slopes = [mean((Ms - mean(Ms, volumes)) * own, volumes) for own in inward]
        normals = np.column_stack(slopes)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    total = np.zeros(len(sides))
    for factor, state in states:
        m = state.m[places.share_nodes]
        along = (m * state.stray[places.share_nodes]).sum(axis=1)
        total -= MU0 * factor * (along - excess * (m * normals).sum(axis=1) ** 2)
    return places.from_shares @ total


def _strains(cells: Cells, state: Snapshot) -> np.ndarray:
    assert state.displacement is not None
    slopes = cells.gradient(state.displacement)
    i, j = np.transpose(elasticity.PAIRS)
    return (slopes[..., i, j] + slopes[..., j, i]) * np.divide(
        elasticity.MANDEL, 2
    ) + state.mean_strain


class Strained:
    """The elastic energy of a sum of states with any constants, at the strains that they have."""

    def __init__(self, layout: Layout, places: Places, states: States) -> None:
        self._places = places
        self._states = states
        self._regions = layout.phases.region
        self._comm = layout.comm
        magnet = places.cells
        is_own = layout.cut.is_own
        self._others = others = Cells(
            layout, np.flatnonzero((layout.cut.regions != MAGNET) & is_own)
        )
        volumes = magnet.corner_volumes * is_own[magnet.numbers, None]
        self._volumes = np.bincount(places.shares.ravel(), volumes.ravel())
        to_shares = gathering(places.shares, np.ones(places.shares.size), len(self._volumes))
        self._squares = np.zeros((len(self._regions), 36))
        self._at_shares = []
        self._in_others = np.zeros((others.weights.size, 6))
        for factor, state in states:
            for cells in (magnet, others):
                strains = _strains(cells, state)
                weighted = (cells.weights * is_own[cells.numbers, None])[..., None] * strains
                by_phase = gathering(
                    cells.phases, np.full(len(strains), factor), len(self._regions)
                )
                self._squares += by_phase @ (weighted.mT @ strains).reshape(-1, 36)
                if cells is magnet:
                    self._at_shares.append(to_shares @ (cells.values.T @ weighted).reshape(-1, 6))
                else:
                    self._in_others += factor * weighted.reshape(-1, 6)

    def energy(self, crystal: Crystal, misfits: dict[int, Misfit]) -> float:
        """Less what is alike in all the states."""
        places = self._places
        C = crystal.by_phase * crystal.stiffness_unit
        total = (C.reshape(-1, 36) * self._squares).sum() / 2
        sites = places.sites(places.share_points, places.share_phases)
        graphs = crystal.strain_at(sites) * parameter(crystal.strain_unit)
        own = C[places.share_phases] if crystal.is_by_phase else C[0]
        for (factor, state), strains in zip(self._states, self._at_shares):
            E0 = sites.on_host(graphs, slice(None), dict(zip(M, state.m[places.share_nodes].T))).T
            stress = np.einsum("...ab,...b->...a", own, E0)
            total += factor * (stress * (self._volumes[:, None] * E0 / 2 - strains)).sum()
        phases = np.repeat(self._others.phases, self._others.weights.shape[1])
        for region, misfit in misfits.items():
            rows = np.flatnonzero(self._regions[phases] == region)
            sites = places.sites(self._others.points[rows], phases[rows])
            graphs = sites.lower(crystal.of_defect(region, misfit))
            E0 = crystal.strain_unit * sites.on_host(graphs, slice(None)).T
            total -= (E0 * np.einsum("nab,nb->na", C[phases[rows]], self._in_others[rows])).sum()
        return self._comm.allreduce(float(total))
