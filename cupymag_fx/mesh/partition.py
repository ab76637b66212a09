"""Which rank has each cell: a slab, as in the transforms, so that little passes between the two."""

import numpy as np

from cupymag_fx.mesh.mesh import Mesh


def split_axis(mesh: Mesh, ranks: int) -> int:
    """x, unless it is too short. A periodic grid's nodes are its transform's, which splits x."""
    if not mesh.grid:
        return 0 if mesh.box[0] > mesh.box.max() / 2 else int(mesh.box.argmax())
    counts = mesh.grid[0] * (np.arange(3) != mesh.uniform_along)
    return 0 if all(mesh.periodic) or counts[0] >= 4 * ranks else int(counts.argmax())


def cell_ranks(mesh: Mesh, ranks: int) -> np.ndarray:
    if ranks == 1:
        return np.zeros(len(mesh.cells), np.int32)
    axis = split_axis(mesh, ranks)
    if mesh.grid:
        counts, positions = mesh.grid
        places = np.minimum(*positions[mesh.cells.T[[0, 6]], axis])
        count = counts[axis]
    else:
        places = np.argsort(np.argsort(mesh.centroids()[:, axis], kind="stable"))
        count = len(places)
    starts = count * np.arange(1, ranks, dtype=np.int64) // ranks
    return np.searchsorted(starts, places, "right").astype(np.int32)
