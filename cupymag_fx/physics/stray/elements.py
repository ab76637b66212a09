"""Charged tetrahedra and triangles, and how each is spread over a grid."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

WINDOW = np.indices((3, 3, 3)).reshape(3, -1).T  # the places that one element reaches
_FLAT = 0.04  # the least variance over the largest, below which a tetrahedron is a sheet
_CHUNK = 50_000


@dataclass(frozen=True, eq=False)
class Simplices:
    """A tetrahedron has one charge, its total. A triangle has the density at each corner."""

    corners: np.ndarray  # (elements, 4 or 3, 3)

    def __len__(self) -> int:
        return len(self.corners)

    @property
    def is_solid(self) -> bool:
        return self.corners.shape[1] == 4

    @property
    def charges(self) -> int:
        return 1 if self.is_solid else 3

    @cached_property
    def centres(self) -> np.ndarray:
        return self.corners.mean(axis=1)

    @cached_property
    def measures(self) -> np.ndarray:
        edges = self.corners[:, 1:] - self.corners[:, :1]
        areas = np.cross(edges[:, 0], edges[:, 1]) / 2
        if self.is_solid:
            return np.einsum("nx,nx->n", areas, edges[:, 2]) / 3
        return np.linalg.norm(areas, axis=1)

    @cached_property
    def _variances(self) -> np.ndarray:
        """The least and the largest, along any direction."""
        count = self.corners.shape[1]
        found = []
        for some in np.array_split(self.corners, 1 + len(self) // _CHUNK):
            arms = some - some.mean(axis=1, keepdims=True)
            found.append(np.linalg.eigvalsh(arms.mT @ arms)[:, [0, 2]] / (count * (count + 1)))
        return np.concatenate(found)

    @property
    def is_sheet(self) -> np.ndarray:
        """Close layers of such charges nearly cancel, so their errors must too."""
        least, largest = self._variances.T
        return least < _FLAT * largest

    def reach(self, spacing: float) -> np.ndarray:
        """Two elements are near if their centres are closer than the sum of theirs."""
        radius = np.sqrt(2.4 * self._variances[:, 1])
        compact = np.maximum(radius + 0.5 * spacing, 1.1 * spacing)
        return np.where(self.is_sheet, np.maximum(1.7 * radius + spacing, 1.8 * spacing), compact)

    def moments(self, some: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of each unit charge about its element's centre: the total, the first and the second."""
        arms = self.corners[some] - self.centres[some, None]
        spread = (arms.mT @ arms)[:, None]
        if self.is_solid:
            return np.ones((len(arms), 1)), np.zeros((len(arms), 1, 3)), spread / 20
        area = self.measures[some, None]
        second = (spread + 2 * arms[..., None] * arms[..., None, :]) / 60
        return area / 3 * np.ones(3), area[..., None] * arms / 12, area[..., None, None] * second


def spread(
    centres: np.ndarray,
    total: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    spacing: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each window's lowest place, and the weights (elements, charges, 27) on it.

    They are quadratic B-splines and their derivatives, which give a charge its moments up to the
    second. An isotropic second moment has no far field, so that one is left as the spline's own.
    """
    nearest = np.rint(centres / spacing)
    u = centres / spacing - nearest
    values = np.stack([(0.5 - u) ** 2 / 2, 0.75 - u**2, (0.5 + u) ** 2 / 2], axis=-1)
    slopes = np.stack([u - 0.5, -2 * u, u + 0.5], axis=-1) / spacing[:, None]
    bends = np.broadcast_to(np.array([1.0, -2, 1]) / spacing[:, None] ** 2, values.shape)
    splines = np.stack([values, slopes, bends], axis=2)  # (elements, axis, derivative, place)
    lacking = second - total[..., None, None] * np.diag(spacing**2 / 4)
    lacking -= np.einsum("nkaa->nk", lacking)[..., None, None] / 3 * np.eye(3)
    factors = np.zeros((*total.shape, 3, 3, 3))
    factors[..., 0, 0, 0] = total
    axes = np.eye(3, dtype=int)
    for a in range(3):
        factors[(..., *axes[a])] = first[..., a]
        for b in range(3):
            factors[(..., *axes[a] + axes[b])] += lacking[..., a, b] / 2
    count, charges = total.shape
    for axis in (2, 1, 0):
        turned = factors.reshape(count, 9 * charges, 3) @ splines[:, axis]
        factors = np.moveaxis(turned.reshape(factors.shape), -1, 2)
    return nearest.astype(np.int32) - 1, factors.reshape(count, charges, len(WINDOW))


@dataclass(frozen=True, eq=False)
class Spread:
    elements: Simplices
    lowest: np.ndarray
    weights: np.ndarray  # in single precision, as the operators hold them

    @classmethod
    def of(cls, elements: Simplices, spacing: np.ndarray) -> "Spread":
        lowest = np.empty((len(elements), 3), np.int32)
        weights = np.empty((len(elements), elements.charges, len(WINDOW)), np.float32)
        for part in range(math.ceil(len(elements) / _CHUNK)):
            some = slice(part * _CHUNK, (part + 1) * _CHUNK)
            found = spread(elements.centres[some], *elements.moments(some), spacing)
            lowest[some], weights[some] = found
        return cls(elements, lowest, weights)
