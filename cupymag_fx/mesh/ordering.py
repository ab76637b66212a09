"""The order in memory that one rank alone would give the merged nodes."""

import numpy as np

from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.mesh.periodic import Pairing
from cupymag_fx.parallel.collectives import ALONE, extremes

_WINDOW = 512


def morton_codes(points: np.ndarray, comm: object = ALONE) -> np.ndarray:
    """Along a Z-shaped curve, which keeps a node's neighbours in the cache."""
    lower, upper = extremes(comm, points)
    boxes = ((points - lower) / ((upper - lower).max() or 1) * (2**20 - 1)).astype(np.int64)
    code = np.zeros(len(points), dtype=np.int64)
    for bit in range(20):
        code |= ((boxes >> bit & 1) << (3 * bit + np.arange(3))).sum(axis=1)
    return code


def morton_order(points: np.ndarray) -> np.ndarray:
    return np.argsort(morton_codes(points), kind="stable")


def grid_axes(mesh: Mesh) -> list[int]:
    """Long lines suit the stencils, but a periodic grid's nodes must be in the FFT's order."""
    assert mesh.grid
    return [0, 1, 2] if all(mesh.periodic) else np.argsort(mesh.grid[0], kind="stable").tolist()


def places(pairing: Pairing) -> np.ndarray:
    """A different whole number for each merged node, which ascend in that order."""
    mesh = pairing.mesh
    if mesh.grid:
        counts, positions = mesh.grid
        axes = grid_axes(mesh)
        sizes = (counts + np.logical_not(mesh.periodic))[axes]
        return np.ravel_multi_index(tuple(positions[pairing.kept].T[axes]), sizes, mode="wrap")
    if mesh.piece and mesh.piece.is_matching:
        assert mesh.piece.nodes.places is not None
        return mesh.piece.nodes.places[pairing.kept]
    order = morton_order(mesh.points[pairing.kept])
    # Rows of equal length in a run let a CPU predict their loops, and a GPU pad less.
    cells_around = abs(pairing.prolongation).T @ np.bincount(mesh.cells.ravel())
    return np.argsort(order[np.lexsort((cells_around[order], np.arange(len(order)) // _WINDOW))])
