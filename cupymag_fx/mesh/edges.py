"""A mesh's edges, and how far m turns along them, which says whether the mesh resolves it."""

import itertools

import numpy as np

from cupymag_fx.mesh.mesh import MAGNET, Mesh

TET_EDGES = list(itertools.combinations(range(4), 2))
HEX_EDGES = [(i + k, (i + 1) % 4 + k) for i in range(4) for k in (0, 4)]
HEX_EDGES += [(i, i + 4) for i in range(4)]
_CHUNK = 50_000


def keys_of(pairs: np.ndarray) -> np.ndarray:
    """One number for each pair of nodes on the last axis, whichever comes first."""
    a, b = np.moveaxis(pairs, -1, 0)
    return np.minimum(a, b).astype(np.int64) << 32 | np.maximum(a, b)


def ends_of(cells: np.ndarray) -> np.ndarray:
    """Each of the cells' edges once, as (2, edges)."""
    keys = np.sort(keys_of(cells[:, HEX_EDGES if cells.shape[1] == 8 else TET_EDGES]), axis=None)
    return np.array(np.divmod(keys[np.diff(keys, prepend=-1) > 0], 1 << 32))


def _on_grid(cells: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Each node has one edge at most that leads up each axis, so nothing needs sorting."""
    ends = np.full((len(positions), 3), -1, np.int32)
    for pair in HEX_EDGES:
        a, b = cells.T[list(pair)]
        steps = positions.take(b, axis=0) - positions.take(a, axis=0)
        axis = np.abs(steps) @ np.arange(3, dtype=np.int32)
        is_up = steps @ np.ones(3, np.int32) > 0
        ends[np.where(is_up, a, b), axis] = np.where(is_up, b, a)
    return np.array([np.flatnonzero(ends >= 0) // 3, ends[ends >= 0]], np.int32)


class Edges:
    """Those of the magnet."""

    def __init__(self, mesh: Mesh) -> None:
        self._points = mesh.points
        self._comm = mesh.comm
        cells = mesh.cells[mesh.regions == MAGNET]
        if mesh.grid and mesh.origins is None:
            self._ends = _on_grid(cells, mesh.grid[1])
            return
        self._ends = ends_of(cells)

    def steepest(self, m: np.ndarray) -> tuple[float, list[float]]:
        """The largest angle in degrees, and where, given m on the mesh's nodes."""
        found: list[tuple[float, list[float]]] = [(-1.0, [])]
        for first in range(0, self._ends.shape[1], _CHUNK):
            a, b = (m.take(ends[first : first + _CHUNK], axis=0) for ends in self._ends)
            a -= b
            chords = np.einsum("ij,ij->i", a, a)
            ends = self._ends[:, first + int(chords.argmax())]
            found.append((chords.max(), self._points[ends].mean(axis=0).tolist()))
        chord, where = max(self._comm.allgather(max(found)))
        angle = np.degrees(2 * np.arcsin(min(1, np.sqrt(chord) / 2)))
        return float(angle), where
