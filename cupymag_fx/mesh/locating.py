"""Values at any points, from values at a mesh's nodes."""

import numpy as np
import scipy
from scipy import sparse

from cupymag_fx.mesh.mesh import HEX_CORNERS

_CANDIDATES = (1, 8, 40)
_CHUNK = 50_000


def _in_tetrahedra(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    arms = (corners[:, 1:] - corners[:, :1]).mT
    own = np.linalg.solve(arms, (points - corners[:, 0])[..., None])[..., 0]
    weights = np.maximum(np.column_stack([1 - own.sum(axis=1), own]), 0)
    return weights / weights.sum(axis=1, keepdims=True)


def _in_hexahedra(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    own = np.full(points.shape, 0.5)
    signs = 2 * HEX_CORNERS - 1
    for _ in range(8):  # Newton's method, which takes one step in a box
        factors = np.where(HEX_CORNERS, own[:, None], 1 - own[:, None])
        slopes = signs * factors[..., [1, 2, 0]] * factors[..., [2, 0, 1]]
        misses = points[..., None] - corners.mT @ factors.prod(axis=2)[..., None]
        before = own
        own = np.clip(own + np.linalg.solve(corners.mT @ slopes, misses)[..., 0], 0, 1)
        if np.abs(own - before).max(initial=0) < 1e-12:
            break
    return np.where(HEX_CORNERS, own[:, None], 1 - own[:, None]).prod(axis=2)


class Locator:
    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        self._points = points
        self._cells = cells
        self._tree = scipy.spatial.KDTree(
            sum(points[corner] for corner in cells.T) / cells.shape[1]
        )
        self._weights = _in_hexahedra if cells.shape[1] == 8 else _in_tetrahedra
        self.rounding = 1e-9 * float(np.ptp(points, axis=0).max())

    def _nearest(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        nodes = np.zeros((len(wanted), self._cells.shape[1]), int)
        weights = np.zeros(nodes.shape)
        gaps = np.full(len(wanted), np.inf)
        first = 1
        for last in sorted({min(count, self._tree.n) for count in _CANDIDATES}):
            left = np.flatnonzero(gaps > self.rounding)
            for candidates in self._tree.query(wanted[left], range(first, last + 1))[1].T:
                is_open = gaps[left] > self.rounding
                own = left[is_open]
                cells = self._cells[candidates[is_open]]
                found = self._weights(corners := self._points[cells], wanted[own])
                gap = np.linalg.norm(np.einsum("nk,nkx->nx", found, corners) - wanted[own], axis=1)
                better = gap < gaps[own]
                for kept, new in ((nodes, cells), (weights, found), (gaps, gap)):
                    kept[own[better]] = new[better]
            first = last + 1
        return nodes, weights, gaps

    def interpolation(self, wanted: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """The matrix, and each point's distance from the cells. One outside goes by the nearest."""
        parts = map(self._nearest, np.array_split(wanted, 1 + len(wanted) // _CHUNK))
        nodes, weights, gaps = map(np.concatenate, zip(*parts))
        starts = nodes.shape[1] * np.arange(len(nodes) + 1)
        shape = (len(nodes), len(self._points))
        return sparse.csr_array((weights.ravel(), nodes.ravel(), starts), shape), gaps
