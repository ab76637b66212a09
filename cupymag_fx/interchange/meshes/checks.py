"""Accept a file's cells if they make a body, or a box where periodic, and else say where not."""

from dataclasses import replace

import numpy as np
import scipy

from cupymag_fx.errors import InputError
from cupymag_fx.mesh import surfaces
from cupymag_fx.mesh.mesh import HEX_CORNERS, Mesh, place
from cupymag_fx.mesh.periodic import rounding_tolerance

_JOIN = "Make the parts share their nodes: Form Union in COMSOL, BooleanFragments in Gmsh"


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
    part = surfaces.components(mesh.cells, len(mesh.points))
    if part.max() > 0:
        smallest = mesh.points[part == np.bincount(part).argmin()]
        raise InputError(
            f"it has {part.max() + 1} disconnected parts, the smallest around "
            f"{place(smallest.mean(axis=0))}. {_JOIN}"
        )


def _refuse_seams(mesh: Mesh) -> None:
    """Parts that touch without sharing nodes would have no exchange between them."""
    nodes = np.unique(surfaces.boundary(mesh, mesh.cells).facets)
    reach = min(rounding_tolerance(mesh), 1e-3 * mesh.cell_size())
    if twins := scipy.spatial.KDTree(mesh.points[nodes]).query_pairs(reach):
        raise InputError(
            f"two of its nodes lie together at {place(mesh.points[nodes[min(twins)[0]]])}, so its "
            f"parts touch but are not joined. {_JOIN}"
        )


def _snap_to_box(mesh: Mesh) -> np.ndarray:
    """The points, with the boundary's nodes exactly on the box's faces."""
    boundary = surfaces.boundary(mesh, mesh.cells).facets
    points = mesh.points.copy()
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
    surface = surfaces.components(boundary, len(points))[boundary[:, 0]]
    outer = surface == surface[corners[..., 0].min(axis=1).argmin()]
    if (stray & outer).any():
        where = corners[(stray & outer).argmax()].mean(axis=0)
        raise InputError(
            f"it is not a box: its surface at {place(where)} lies on no face of "
            f"{place(mesh.lower)} to {place(mesh.upper)}. For a finite body, set 'mesh.periodic: "
            "none'. For a periodic cell, mesh the whole box and tag what is not magnetic"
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
    if any(mesh.periodic):
        _refuse_disconnected(mesh)
        mesh = replace(mesh, points=_snap_to_box(mesh))
        filled = mesh.volumes().sum() / mesh.box.prod()
        if abs(filled - 1) > 1e-6:
            raise InputError(
                f"its cells overlap: they fill {filled:.6g} times the box. Mesh it again"
            )
    else:
        _refuse_seams(mesh)
    if grid := mesh.lattice(rounding_tolerance(mesh)):
        return replace(mesh, points=mesh.lower + grid[1] / grid[0] * mesh.box)
    return mesh
