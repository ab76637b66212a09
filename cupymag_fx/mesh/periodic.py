"""Periodicity as a sparse prolongation P from merged nodes to the mesh's nodes."""

from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy import sparse

from cupymag_fx.errors import InputError
from cupymag_fx.mesh import nonmatching
from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.mesh.piece import OfNodes
from cupymag_fx.messages import Logger

log = Logger(__name__)


@dataclass(frozen=True, eq=False)
class Pairing:
    mesh: Mesh  # with partners moved onto each other's exact images
    prolongation: sparse.csr_array  # (mesh nodes, merged nodes)
    kept: np.ndarray  # the mesh node that stands for each merged node
    is_matching: bool


def rounding_tolerance(mesh: Mesh) -> float:
    """How far apart two copies of a coordinate can be once each is rounded to six digits."""
    return 2e-5 * float(max(np.abs(mesh.lower).max(), np.abs(mesh.upper).max(), mesh.box.max()))


def _partners(slaves: np.ndarray, masters: np.ndarray, tolerance: float) -> np.ndarray:
    """The master at each slave's place in the face, or -1."""
    orders = [np.lexsort(points.T) for points in (slaves, masters)]
    if np.array_equal(slaves[orders[0]], masters[orders[1]]):
        return orders[1][np.argsort(orders[0])]
    tree = scipy.spatial.KDTree(masters)
    distance, nearest = tree.query(slaves)
    # Never reach as far as a neighbour, however fine the mesh is.
    spacing = np.minimum(
        scipy.spatial.KDTree(slaves).query(slaves, k=2)[0][:, 1],
        tree.query(masters, k=2)[0][nearest, 1],
    )
    return np.where(distance <= np.minimum(tolerance, spacing / 4), nearest, -1)


def _facet_set(facets: np.ndarray) -> np.ndarray:
    ordered = np.sort(facets, axis=1)
    return ordered[np.lexsort(ordered.T)]


def _of_piece(mesh: Mesh, nodes: OfNodes) -> Pairing:
    if nodes.paired is not None:
        mesh = replace(mesh, points=nodes.paired)
    # The image on the lower faces stands for the others, as in the whole mesh.
    order = np.lexsort(((mesh.points / mesh.box).sum(axis=1), nodes.merged))
    is_kept = np.diff(nodes.merged[order], prepend=-1) > 0
    merged = np.empty(len(order), np.int32)
    merged[order] = np.cumsum(is_kept) - 1
    entries = np.ones(len(order)), merged, np.arange(len(order) + 1, dtype=np.int32)
    prolongation = sparse.csr_array(entries, (len(order), int(is_kept.sum())))
    return Pairing(mesh, prolongation, order[is_kept], True)


def pair(mesh: Mesh, is_quiet: bool = False) -> Pairing:
    if mesh.piece and mesh.piece.is_matching:
        return _of_piece(mesh, mesh.piece.nodes)
    points = mesh.points.copy()
    count = len(mesh.points)
    is_slave = np.zeros(count, dtype=bool)
    entries = []
    unmatched = []
    for axis in np.flatnonzero(mesh.periodic).tolist():
        plane = [a for a in range(3) if a != axis]
        # The finer face follows the coarser one.
        faces = (mesh.face(axis, mesh.lower[axis]), mesh.face(axis, mesh.upper[axis]))
        master_face, slave_face = sorted(faces, key=len)
        masters = np.unique(master_face)
        slaves = np.unique(slave_face)
        flat = points[:, plane]
        partner = _partners(flat[slaves], flat[masters], rounding_tolerance(mesh))
        image = np.full(count, -1)
        image[slaves] = np.where(partner >= 0, masters[partner], -1)
        paired = slaves[partner >= 0]
        # An offset of one part in 1e5 would already put a charge on the face.
        points[np.ix_(paired, plane)] = flat[image[paired]]
        if not np.array_equal(_facet_set(image[slave_face]), _facet_set(master_face)):
            unmatched.append(nonmatching.Faces(axis, master_face, slave_face))
        paired, loose = (nodes[~is_slave[nodes]] for nodes in (paired, slaves[partner < 0]))
        entries.append((np.ones(len(paired)), paired, image[paired]))
        if len(loose):
            corners, weights = nonmatching.interpolate(flat, master_face, flat[loose])
            entries.append((weights.ravel(), np.repeat(loose, 3), corners.ravel()))
        is_slave[slaves] = True

    kept = np.flatnonzero(~is_slave)
    entries.append((np.ones(len(kept)), kept, kept))
    weights, rows, columns = (np.concatenate(part) for part in zip(*entries))
    where = rows.astype(np.int32), columns.astype(np.int32)
    step = sparse.csr_array((weights, where), shape=(count, count))
    step.eliminate_zeros()
    # A corner reaches its merged node through all three axes.
    prolongation = sparse.csr_array(step @ (step @ step[:, kept]))
    mesh = mesh if np.array_equal(points, mesh.points) else replace(mesh, points=points)
    for mismatch in () if is_quiet else unmatched:
        if not all(mesh.periodic):
            raise InputError(
                f"mesh: the two {'xyz'[mismatch.axis]} faces do not match, which open axes need. "
                "Mesh one as a copy of the other"
            )
        log.warning(
            "mesh: the two %s faces do not match, so one follows the other by interpolation",
            "xyz"[mismatch.axis],
        )
        prolongation = nonmatching.balance(mesh, mismatch, prolongation, kept)
    return Pairing(mesh, prolongation, kept, not unmatched)
