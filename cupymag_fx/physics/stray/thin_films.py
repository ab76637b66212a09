"""What a face's mean charge leaves out in a thin film.

The mean charge squares the mean of m·n, while an anisotropy at the nodes takes the mean of its
square. In a perpendicular film the two nearly cancel, and their difference would act as a negative
exchange. So each face gains the energy of the variance of m·n over its corners, as if that filled
half of the layer. It fades out where the layer is thicker than two faces are wide.
"""

from dataclasses import dataclass

import numpy as np

from cupymag_fx.mesh.mesh import HEX_CORNERS
from cupymag_fx.mesh.planes import Planes

_THICKEST = 3.2  # widths of a face, beyond which the term is under 0.2% of its full size


@dataclass(frozen=True)
class Variance:
    charges: np.ndarray  # (faces, 4): each corner's is 3 times its side, plus the axis of its m
    matrices: np.ndarray  # (faces, 4, 4): the energy between them


def share(hardness: float) -> float:
    """A soft film has no anisotropy to cancel, and the term would only stiffen its coarse cells."""
    return float(np.clip((hardness - 0.02) / 0.04, 0, 1))


def _runs(
    planes: Planes, is_magnetic: np.ndarray, places: np.ndarray, step: np.ndarray, longest: int
) -> tuple[np.ndarray, np.ndarray]:
    """Which of these cells start a layer of at most so many along the step, and of how many."""
    starts = np.flatnonzero(~planes.read(is_magnetic, places, -step[None], False)[:, 0])
    ahead = planes.read(is_magnetic, places[starts], np.outer(range(longest + 1), step), False)
    lengths = ahead.argmin(axis=1)
    return starts[lengths > 0], lengths[lengths > 0]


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
    planes: Planes, Ms: np.ndarray, places: np.ndarray, corners: np.ndarray, spacing: np.ndarray
) -> Variance:
    """Of some cells, each with its Ms, its place and its sides in VTK's order. They are all of
    this rank's magnetic ones, and more."""
    is_magnetic = planes.table(places, Ms > 0, False)
    keys = []
    matrices = []
    for axis, side in np.ndindex(3, 2):
        longest = int(_THICKEST * np.delete(spacing, axis).max() / spacing[axis])
        step = (1 - 2 * side) * np.eye(3, dtype=int)[axis]
        cells, runs = _runs(
            planes, is_magnetic, places, step, min(longest, int(planes.counts[axis]))
        )
        is_on_face = HEX_CORNERS[:, axis] == side
        on_face = np.broadcast_to(HEX_CORNERS[is_on_face], (len(cells), 4, 3))
        own = _face_matrices(axis, runs * spacing[axis], spacing, on_face)
        matrices.append(own * Ms[cells, None, None] ** 2)
        keys.append(3 * corners[cells][:, is_on_face].astype(np.int64) + axis)
    return Variance(np.concatenate(keys), np.concatenate(matrices))
