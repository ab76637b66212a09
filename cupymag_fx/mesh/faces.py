"""The faces at which two cells of the magnet meet, across periodic faces too."""

from dataclasses import dataclass, replace

import numpy as np

from cupymag_fx.mesh import surfaces
from cupymag_fx.mesh.mesh import MAGNET, Mesh
from cupymag_fx.parallel.meeting import Meeting, numbered

_SMOOTHINGS = 8


@dataclass(frozen=True, eq=False)
class Faces:
    cells: np.ndarray  # (2, faces)
    corners: np.ndarray  # (2, faces, 3 or 4): places within those cells, which match in pairs
    areas: np.ndarray  # (faces, 3): along the normal from the first cell to the second

    def __len__(self) -> int:
        return len(self.areas)

    def __getitem__(self, chosen: np.ndarray) -> "Faces":
        return Faces(self.cells[:, chosen], self.corners[:, chosen], self.areas[chosen])

    def at_corners(self, by_corner: np.ndarray) -> np.ndarray:
        """Both sides' entries in a table that is shaped as the mesh's cells."""
        return by_corner[self.cells[..., None], self.corners]

    def turned(self, is_turned: np.ndarray) -> "Faces":
        return Faces(
            np.where(is_turned, self.cells[::-1], self.cells),
            np.where(is_turned[:, None], self.corners[::-1], self.corners),
            np.where(is_turned[:, None], -self.areas, self.areas),
        )


def between_labels(mesh: Mesh, merged: np.ndarray, labels: np.ndarray) -> Faces:
    """Those whose cells' labels differ. `merged` is each node's number after periodic merging."""
    cells = np.flatnonzero(mesh.regions == MAGNET)
    nodes = merged[mesh.cells[cells]]
    some_label = np.zeros(merged.max(initial=0) + 1, labels.dtype)
    some_label[nodes] = labels[cells, None]
    is_mixed = np.zeros(len(some_label), bool)
    is_mixed[nodes[some_label[nodes] != labels[cells, None]]] = True
    local = mesh.facets(np.arange(mesh.cells.shape[1])[None])
    rows, kinds = np.nonzero(is_mixed[nodes][:, local].all(axis=2))
    owners = cells[rows]
    corners = local[kinds]
    facets = mesh.cells[owners[:, None], corners]

    # Twins have the same nodes. In a cell that is one or two wide, so have other facets.
    points = mesh.points[facets]
    centres = points.mean(axis=1)
    is_wrapped = mesh.periodic & (np.abs(points - mesh.upper).max(axis=1) < 1e-9 * mesh.box)
    places = np.rint(1e6 * (centres - is_wrapped * mesh.box - mesh.lower) / mesh.box)
    keys = np.sort(merged[facets], axis=1)
    order = np.lexsort((*places.T, *keys.T))
    is_pair = ~np.diff(keys[order], axis=0).any(axis=1)
    is_pair &= np.abs(np.diff(places[order], axis=0)).max(axis=1, initial=0) <= 1
    pairs = np.array([order[:-1][is_pair], order[1:][is_pair]])
    first, second = pairs = pairs[:, labels[owners[pairs[0]]] != labels[owners[pairs[1]]]]

    arms = points - centres[:, None]
    twins = np.abs(arms[first, :, None] - arms[second, None]).sum(axis=3).argmin(axis=2)
    matched = np.array([corners[first], np.take_along_axis(corners[second], twins, axis=1)])
    areas = surfaces.oriented(mesh, facets[first], mesh.cells, owners[first]).areas
    return Faces(owners[pairs], matched, areas)


def on_smooth_boundaries(faces: Faces, mesh: Mesh, merged: np.ndarray, labels: np.ndarray) -> Faces:
    """A staircase's faces, each with the mean normal near it and its area as seen along that.

    `merged` is as above, but alike on all ranks. The lower label must be on the first side.
    """
    nodes = merged[faces.at_corners(mesh.cells)[0]]
    corners = nodes.shape[1]
    boundaries = np.repeat(numbered(mesh.comm, *labels[faces.cells]), corners)
    joints = Meeting(mesh.comm, numbered(mesh.comm, nodes.ravel(), boundaries))
    is_own = np.repeat(mesh.is_own[faces.cells[0]], corners)[:, None]
    counts = joints.sums(1.0 * is_own)
    normals = faces.areas
    for _ in range(_SMOOTHINGS):
        means = joints.sums(np.repeat(normals, corners, axis=0) * is_own) / counts
        normals = means.reshape(-1, corners, 3).mean(axis=1)
    # Around a grain of a few cells the normals cancel.
    is_lost = (normals * faces.areas).sum(axis=1) < 1e-9 * (faces.areas**2).sum(axis=1)
    normals = np.where(is_lost[:, None], faces.areas, normals)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return replace(faces, areas=(faces.areas * normals).sum(axis=1)[:, None] * normals)
