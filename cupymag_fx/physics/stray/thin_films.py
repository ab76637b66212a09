"""What a face's mean charge leaves out in a thin film.

The mean charge squares the mean of m·n, while an anisotropy at the nodes takes the mean of its
square. In a perpendicular film the two nearly cancel, and their difference would act as a negative
exchange. So each face gains the energy of the variance of m·n over its corners, as if that filled
half of the layer. It fades out where the layer is thicker than two faces are wide.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cupymag_fx.mesh.mesh import HEX_CORNERS
from cupymag_fx.physics.stray.potentials import Entries, gathered

_THICKEST = 3.2  # widths of a face, beyond which the term is under 0.2% of its full size


@dataclass(frozen=True)
class Variance:
    nodes: np.ndarray  # each is one further charge: a component of m there
    picks: Entries  # those charges from m
    energy: Entries  # between them


def share(hardness: float) -> float:
    """A soft film has no anisotropy to cancel, and the term would only stiffen its coarse cells."""
    return float(np.clip((hardness - 0.02) / 0.04, 0, 1))


def _runs(is_magnetic: np.ndarray, axis: int, wraps: bool, longest: int) -> np.ndarray:
    """At each cell where a layer starts, its cells along the axis; 0 elsewhere, or if too many."""
    widths = [(1, longest) if other == axis else (0, 0) for other in range(3)]
    lines = np.pad(is_magnetic, widths, "wrap" if wraps else "constant").swapaxes(0, axis)
    count = is_magnetic.shape[axis]
    is_open = lines[1 : count + 1] & ~lines[:count]
    runs = np.zeros(is_open.shape, int)
    for length in range(1, longest + 1):
        goes_on = lines[1 + length : count + 1 + length]
        runs[is_open & ~goes_on] = length
        is_open = is_open & goes_on
    return runs.swapaxes(0, axis)


def _face_matrices(
    axis: int, thickness: np.ndarray, spacing: np.ndarray, on_face: np.ndarray
) -> np.ndarray:
    """For unit Ms, between the corners `on_face`: the slope along each edge, and the twist."""
    signs = 2 * on_face - 1.0
    across = [other for other in range(3) if other != axis]
    patterns = [signs[..., across[0]], signs[..., across[1]], signs[..., across].prod(axis=-1)]
    widths = [*spacing[across], spacing[across].min()]
    area = spacing[across].prod()
    total = np.zeros((len(thickness), 4, 4))
    for pattern, width in zip(patterns, widths):
        depth = thickness / 2 * np.exp(-((thickness / (2 * width)) ** 4))
        total += (area * depth / 16)[:, None, None] * pattern[:, :, None] * pattern[:, None]
    return total


def variance(
    Ms: np.ndarray,
    lowest: np.ndarray,
    corners: np.ndarray,
    spacing: np.ndarray,
    periodic: Sequence[bool],
    first: int,
) -> Variance | None:
    """`Ms` is on the grid. Each cell has its `lowest` place, and its merged nodes in VTK's order.
    The new charges count from `first`."""
    keys = []
    matrices = []
    for axis, side in np.ndindex(3, 2):
        longest = int(_THICKEST * np.delete(spacing, axis).max() / spacing[axis])
        is_magnetic = np.flip(Ms > 0, axis) if side else Ms > 0
        runs = _runs(is_magnetic, axis, periodic[axis], min(longest, Ms.shape[axis]))
        runs = (np.flip(runs, axis) if side else runs)[tuple(lowest.T)]
        cells = np.flatnonzero(runs)
        is_on_face = HEX_CORNERS[:, axis] == side
        on_face = np.broadcast_to(HEX_CORNERS[is_on_face], (len(cells), 4, 3))
        own = _face_matrices(axis, runs[cells] * spacing[axis], spacing, on_face)
        matrices.append(own * Ms[tuple(lowest[cells].T)][:, None, None] ** 2)
        keys.append(3 * corners[cells][:, is_on_face].astype(np.int64) + axis)
    picked, numbers = np.unique(np.concatenate(keys), return_inverse=True)
    if not len(picked):
        return None
    rows = first + numbers.reshape(-1, 4)
    picks = Entries(first + np.arange(len(picked)), picked // 3, np.eye(3)[picked % 3])
    energy = gathered(rows[:, :, None], rows[:, None], np.concatenate(matrices))
    return Variance(picked // 3, picks, energy)
