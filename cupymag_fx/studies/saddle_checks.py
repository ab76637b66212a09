"""What would mislead a reader of a barrier: a saddle that the mesh or the period does not hold."""

import numpy as np

from cupymag_fx.mesh.edges import Edges
from cupymag_fx.mesh.mesh import MAGNET, Mesh
from cupymag_fx.parallel.collectives import largest
from cupymag_fx.studies.cautions import of_steep_turns

_TURNED = 0.1  # of the largest change of m: a cell with less lies outside the nucleus
_PLANES = 1000


def _spanned_axes(mesh: Mesh, change: np.ndarray) -> list[str]:
    """Return the periodic axes along which every plane of the cell cuts the nucleus."""
    cells = mesh.cells[mesh.regions == MAGNET]
    sizes = np.linalg.norm(change, axis=1)
    nucleus = cells[sizes[cells].max(axis=1, initial=0) > _TURNED * largest(mesh.comm, sizes)]
    found = []
    for axis in np.flatnonzero(mesh.periodic):
        shares = (mesh.points[:, axis] - mesh.lower[axis]) / mesh.box[axis]
        planes = np.rint(_PLANES * shares).astype(int)[nucleus]
        entered, left = (
            np.bincount(ends, minlength=_PLANES + 1) for ends in (planes.min(1), planes.max(1))
        )
        if mesh.comm.allreduce(np.cumsum(entered - left))[:_PLANES].all():
            found.append("xyz"[axis])
    return found


def of_period(mesh: Mesh, saddle: np.ndarray, minimum: np.ndarray) -> list[str]:
    """Return a warning if the barrier grows with the period. The states are on the mesh's nodes."""
    if not (axes := _spanned_axes(mesh, saddle - minimum)):
        return []
    return [
        f"the saddle reaches across the periodic cell along {', '.join(axes)}, so its barrier is "
        "that of one period, and depends on mesh.box. Lengthen the cell until the barrier stays "
        "the same, or open it there with mesh.periodic"
    ]


def of_angles(mesh: Mesh, saddle: np.ndarray) -> tuple[float, list[str]]:
    """Return the saddle's largest angle between neighbouring nodes, with a warning if steep."""
    angle, where = Edges(mesh).steepest(saddle)
    return angle, of_steep_turns(angle, "the saddle", where)
