"""Accept a file's cells only if they fill a box, and say where they do not."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cupymag_fx.errors import InputError
from cupymag_fx.mesh.hexahedra import lattice
from cupymag_fx.mesh.mesh import HEX_CORNERS, Mesh, place
from cupymag_fx.mesh.periodic import rounding_tolerance


def _components(groups: np.ndarray, nodes: int) -> np.ndarray:
    """Label nodes by the connected part that they are in, given groups that are joined."""
    first = np.repeat(groups[:, 0], groups.shape[1])
    graph = sparse.coo_array((np.ones(first.size, bool), (first, groups.ravel())), (nodes, nodes))
    return connected_components(graph, directed=False)[1]


def _refuse_flat_cells(mesh: Mesh) -> None:
    if mesh.is_hex:
        corners = np.array([mesh.jacobians(corner) for corner in HEX_CORNERS])
        volumes = (corners * np.sign(corners.sum(axis=0))).min(axis=0)
    else:
        volumes = mesh.volumes()
    flat = volumes <= 1e-10 * np.ptp(mesh.points[mesh.cells], axis=1).max(axis=1) ** 3
    if flat.any():
        raise InputError(
            f"{flat.sum()} cells are flat or twisted, the first at "
            f"{place(mesh.centroids()[flat.argmax()])}. Mesh that place again"
        )


def _refuse_disconnected(mesh: Mesh) -> None:
    part = _components(mesh.cells, len(mesh.points))
    if part.max() > 0:
        smallest = mesh.points[part == np.bincount(part).argmin()]
        raise InputError(
            f"it has {part.max() + 1} disconnected parts, the smallest around "
            f"{place(smallest.mean(axis=0))}. Make the parts share their nodes: Form Union in "
            "COMSOL, BooleanFragments in Gmsh"
        )


def _boundary(mesh: Mesh) -> np.ndarray:
    facets = mesh.facets(mesh.cells)
    keys = np.sort(facets, axis=1)
    order = np.lexsort(keys.T)
    differs = np.r_[True, np.diff(keys[order], axis=0).any(axis=1), True]
    return facets[order[differs[:-1] & differs[1:]]]


def _snap_to_box(mesh: Mesh) -> np.ndarray:
    """The points, with the boundary's nodes exactly on the box's faces."""
    boundary, points = _boundary(mesh), mesh.points.copy()
    corners = points[boundary]
    tolerance = np.minimum(rounding_tolerance(mesh), np.ptp(corners, axis=1).max(axis=1) / 4)
    stray = np.ones(len(boundary), dtype=bool)
    for axis in range(3):
        for position in (mesh.lower[axis], mesh.upper[axis]):
            in_face = np.abs(corners[..., axis] - position).max(axis=1) <= tolerance
            points[boundary[in_face], axis] = position
            stray &= ~in_face
    if not stray.any():
        return points
    surface = _components(boundary, len(points))[boundary[:, 0]]
    outer = surface == surface[corners[..., 0].min(axis=1).argmin()]
    if (stray & outer).any():
        where = corners[(stray & outer).argmax()].mean(axis=0)
        raise InputError(
            f"it is not a box: its surface at {place(where)} lies on no face of "
            f"{place(mesh.lower)} to {place(mesh.upper)}. Mesh the whole box, with its edges along "
            "the axes, and tag what is not magnetic"
        )
    where = corners[surface == surface[stray.argmax()]].mean(axis=(0, 1))
    raise InputError(
        f"it has a hole around {place(where)}. Mesh the hole too and make it a defect, with "
        "'mesh.defect_stiffness: pore' if it is empty"
    )


def checked(mesh: Mesh) -> Mesh:
    """The mesh, cleared of its coordinates' rounding. Places in messages are in the file's unit."""
    if not np.isfinite(mesh.points).all():
        raise InputError("a node has a coordinate that is not a finite number")
    _refuse_flat_cells(mesh)
    _refuse_disconnected(mesh)
    mesh = Mesh(_snap_to_box(mesh), mesh.cells, mesh.regions)
    filled = mesh.volumes().sum() / mesh.box.prod()
    if abs(filled - 1) > 1e-6:
        raise InputError(f"its cells overlap: they fill {filled:.6g} times the box. Mesh it again")
    if grid := lattice(mesh, rounding_tolerance(mesh)):
        return Mesh(mesh.lower + grid[1] / grid[0] * mesh.box, mesh.cells, mesh.regions)
    return mesh
