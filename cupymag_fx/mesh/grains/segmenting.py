"""Merge a map's points into grains, by their misorientation under the crystal's symmetry."""

from collections.abc import Mapping

import numpy as np
from scipy.spatial.transform import Rotation

from cupymag_fx.mesh.surfaces import components


def neighbours(shape: tuple[int, ...], periodic: tuple[bool, ...]) -> np.ndarray:
    """Pairs of points that share a face, (pairs, 2)."""
    numbers = np.arange(np.prod(shape)).reshape(shape)
    found = []
    for axis, wraps in enumerate(periodic):
        pairs = np.stack([numbers, np.roll(numbers, -1, axis)], axis=-1).swapaxes(0, axis)
        found.append(pairs[: shape[axis] - (not wraps or shape[axis] == 1)].reshape(-1, 2))
    return np.concatenate(found)


def _nearest(one: Rotation, other: Rotation, symmetry: str) -> tuple[np.ndarray, Rotation]:
    """The misorientations, and the symmetries that take each `other` nearest to `one`."""
    group = Rotation.create_group(symmetry)
    cosines = np.abs((other.inv() * one).as_quat() @ group.as_quat().T)
    return 2 * np.arccos(cosines.max(axis=1).clip(max=1)), group[cosines.argmax(axis=1)]


def grains(
    turns: Rotation,
    phases: np.ndarray,
    symmetries: Mapping[int, str],
    pairs: np.ndarray,
    largest: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's grain, and each grain's mean orientation as a matrix."""
    is_joined = np.zeros(len(pairs), bool)
    for phase, symmetry in symmetries.items():
        if len(own := np.flatnonzero((phases[pairs] == phase).all(axis=1))):
            angles, _ = _nearest(turns[pairs[own, 0]], turns[pairs[own, 1]], symmetry)
            is_joined[own] = angles < largest
    labels = components(pairs[is_joined], len(phases))
    firsts = np.unique(labels, return_index=True)[1][labels]
    quaternions = np.zeros((len(phases), 4))
    for phase, symmetry in symmetries.items():
        own = np.flatnonzero(phases == phase)
        first = turns[firsts[own]]
        alike = (turns[own] * _nearest(first, turns[own], symmetry)[1]).as_quat()
        quaternions[own] = alike * np.sign((alike * first.as_quat()).sum(axis=1))[:, None]
    sums = np.column_stack([np.bincount(labels, part) for part in quaternions.T])
    return labels, Rotation.from_quat(sums).as_matrix()
