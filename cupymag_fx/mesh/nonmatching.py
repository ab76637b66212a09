"""Tie opposite faces whose nodes differ."""

from dataclasses import dataclass

import numpy as np
import scipy
from scipy import sparse

from cupymag_fx.mesh.mesh import MAGNET, Mesh
from cupymag_fx.messages import Logger

log = Logger(__name__)

_NEIGHBOURS = 12


@dataclass(frozen=True, eq=False)
class Faces:
    axis: int
    master: np.ndarray
    slave: np.ndarray


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def interpolate(
    flat: np.ndarray, facets: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each target in the plane, three nodes around it and their weights."""
    triangles = facets if facets.shape[1] == 3 else np.vstack([facets[:, :3], facets[:, [0, 2, 3]]])
    tree = scipy.spatial.KDTree(flat[triangles].mean(axis=1))
    corners = np.empty((len(targets), 3), dtype=int)
    weights = np.empty((len(targets), 3))
    left = np.arange(len(targets))
    reach = 2
    while len(left):
        reach = min(4 * reach, len(triangles))
        near = triangles[tree.query(targets[left], k=reach)[1]]
        arms = flat[near] - targets[left, None, None]
        shares = _cross(np.roll(arms, -1, axis=2), np.roll(arms, -2, axis=2))
        shares /= shares.sum(axis=2, keepdims=True)
        best = np.arange(len(left)), shares.min(axis=2).argmax(axis=1)
        corners[left] = near[best]
        weights[left] = shares[best]
        left = left[(shares[best].min(axis=1) < -1e-9) & (reach < len(triangles))]
    weights[weights < 1e-9] = 0
    return corners, weights / weights.sum(axis=1, keepdims=True)


def _nodal_areas(flat: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """∫ φ_i over a face of linear triangles or bilinear quadrilaterals."""
    corners = flat[facets]
    at_corner = np.abs(
        _cross(np.roll(corners, 1, axis=1) - corners, np.roll(corners, -1, axis=1) - corners)
    )
    area = at_corner.mean(axis=1, keepdims=True)
    shares = at_corner / 6 if facets.shape[1] == 3 else (2 * area + at_corner) / 12
    return np.bincount(facets.ravel(), shares.ravel(), len(flat))


def _freedom(offsets: np.ndarray, allowed: np.ndarray, exact_for: int) -> np.ndarray:
    """Projectors onto the changes of a row that keep constants (1) or planes (3) exact."""
    basis = np.concatenate([np.ones_like(offsets[..., :1]), offsets], axis=2)[..., :exact_for]
    basis = basis * allowed[..., None]
    return allowed[..., None] * np.eye(allowed.shape[1]) - basis @ np.linalg.pinv(basis, 1e-8)


def balance(
    mesh: Mesh, faces: Faces, prolongation: sparse.csr_array, kept: np.ndarray
) -> sparse.csr_array:
    """Adjust the weights, least in norm, so that each function has one integral on both faces.

    Plain interpolation does not, and a uniform magnet would then see charges of the order of Ms.
    """
    plane = [a for a in range(3) if a != faces.axis]
    flat = (mesh.points - mesh.lower)[:, plane]
    period = mesh.box[plane]
    slave_areas = _nodal_areas(flat, faces.slave)
    master_areas = _nodal_areas(flat, faces.master)
    masters = np.flatnonzero(master_areas[kept] > 0)
    # Nodes on the face's rim belong to another axis as well, so they keep their weights.
    slaves = np.flatnonzero((slave_areas > 0) & ((flat > 0) & (flat < period)).all(axis=1))
    typical = master_areas.sum() / len(masters)

    def imbalance() -> np.ndarray:
        return (prolongation.T @ (master_areas - slave_areas))[masters] / typical

    if len(slaves):
        tree = scipy.spatial.KDTree(flat[kept[masters]] % period, boxsize=period)
        reach = min(_NEIGHBOURS, len(masters))
        near = tree.query(flat[slaves], k=reach)[1].reshape(-1, reach)
        offsets = (tree.data[near] - flat[slaves, None] + period / 2) % period - period / 2
        is_magnetic = np.zeros(len(flat), dtype=bool)
        is_magnetic[mesh.cells[mesh.regions == MAGNET]] = True
        allowed = is_magnetic[kept[masters[near]]] | ~is_magnetic[slaves, None]
        share = slave_areas[slaves, None, None] / typical
        pairs = np.repeat(near, reach, axis=1).ravel(), np.tile(near, reach).ravel()
        for exact_for in (3, 1):
            freedom = _freedom(offsets / np.sqrt(typical), allowed, exact_for)
            normal = sparse.csc_array(((share * freedom).ravel(), pairs), (len(masters),) * 2)
            factor = scipy.sparse.linalg.splu(
                normal + 1e-10 * sparse.eye_array(len(masters), format="csc")
            )
            change = np.einsum("sij,sj->si", freedom, factor.solve(imbalance())[near])
            if np.abs(change).max() <= 1:
                where = np.repeat(slaves, reach), masters[near].ravel()
                prolongation = prolongation + sparse.csr_array(
                    (change.ravel(), where), prolongation.shape
                )
    if np.abs(imbalance()).max() > 1e-6:
        log.warning(
            "mesh: the %s faces differ too much to balance, and carry false charges of up to "
            "%.1g Ms. Mesh one as a copy of the other",
            "xyz"[faces.axis],
            np.abs(imbalance()).max(),
        )
    prolongation.eliminate_zeros()
    return prolongation
