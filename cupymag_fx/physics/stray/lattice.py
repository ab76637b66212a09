"""The uniform grid over which a mesh's charges are spread."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from cupymag_fx.linalg.sizes import fast, padded
from cupymag_fx.parallel.collectives import extremes, joined
from cupymag_fx.physics.stray.elements import WINDOW, Simplices

_NEAR_COST = 0.4  # of a near pair, against one point of a transform; it counts set-up too


def frame_of(comm: Any, points: np.ndarray) -> np.ndarray:
    """The box's axes, or the body's own if the grid is much smaller in those."""
    count = comm.allreduce(len(points))
    arms = points - comm.allreduce(points.sum(axis=0)) / count
    axes = np.linalg.eigh(comm.allreduce(arms.T @ arms) / count)[1]
    axes *= np.linalg.det(axes)
    own, plain = (np.ptp(extremes(comm, p), axis=0) for p in (points @ axes, points))
    slack = plain.max() / count**0.5
    return axes if (own + slack).prod() < 0.7 * (plain + slack).prod() else np.eye(3)


@dataclass(frozen=True)
class Lattice:
    spacing: np.ndarray
    filled: np.ndarray
    periodic: tuple[bool, ...]
    first: int | None = None  # the axis that ranks split

    @classmethod
    def of(cls, box: np.ndarray, periodic: tuple[bool, ...], wanted: float) -> "Lattice":
        counts = [fast(math.ceil(0.97 * edge / wanted)) for edge in box]
        spacing = np.where(periodic, box / counts, wanted)
        filled = np.where(periodic, counts, np.rint(box / wanted + 1e-6) + 3).astype(int)
        return cls(spacing, filled, periodic)

    @property
    def sizes(self) -> list[int]:
        return [n if wraps else padded(n) for n, wraps in zip(self.filled.tolist(), self.periodic)]

    @property
    def order(self) -> list[int]:
        return sorted(range(3), key=lambda axis: (axis != self.first, self.filled[axis]))

    def interpolation(self, lowest: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
        """A row for each charge. Open axes start one place below zero."""
        count, charges, width = weights.shape
        columns = np.zeros((count, width), np.int32)
        for axis in self.order:
            line = lowest[:, axis, None] + np.arange(3, dtype=np.int32) + (not self.periodic[axis])
            columns *= self.filled[axis]
            columns += (line % int(self.filled[axis]))[:, WINDOW[:, axis]]
        columns = columns if charges == 1 else np.repeat(columns, charges, axis=0)
        starts = np.arange(0, weights.size + 1, width, dtype=np.int32)
        shape = count * charges, int(self.filled.prod())
        return sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape)


def cheapest(
    comm: Any, solids: Simplices, places: np.ndarray, box: np.ndarray, periodic: tuple[bool, ...]
) -> Lattice:
    """From half the median edge up: a coarser grid is cheaper, and has more near pairs.

    The solids are this rank's, and have those `places` in an order of all.
    """
    count = comm.allreduce(len(solids))
    sample = Simplices(joined(comm, solids.corners[places % (1 + count // 400) == 0]))
    edges = np.linalg.norm(sample.corners - np.roll(sample.corners, 1, axis=1), axis=2)
    tree = KDTree(solids.centres, balanced_tree=False)
    best = None
    for step in range(200):
        lattice = Lattice.of(box, periodic, float(np.median(edges)) / 2 * 1.19**step)
        reach = 2 * sample.reach(lattice.spacing.max())
        pairs = tree.query_ball_point(sample.centres, reach, return_length=True).sum()
        near = _NEAR_COST * comm.allreduce(pairs) / len(sample) * count
        if best is None or near + math.prod(lattice.sizes) < 0.9 * best[0]:
            best = near + math.prod(lattice.sizes), lattice
        if near > best[0] or (lattice.spacing > box / 2).any(where=periodic):
            break
        if math.prod(lattice.sizes) < 0.1 * best[0]:
            break
    assert best
    return best[1]
