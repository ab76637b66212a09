"""A limit and its error from values on ever finer meshes, by Richardson's extrapolation.

The safety factor is that of Roache's grid convergence index for three meshes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

_FORMAL_ORDER = 2.0
_LEAST_ORDER = 0.6
_HIGHEST_ORDER = 3.0
_SAFETY = 1.25


@dataclass(frozen=True)
class Limit:
    value: float
    error: float | None  # None if the values give no ground for one
    order: float | None = None


def limit(fineness: Sequence[float], values: Sequence[float], noise: float, small: float) -> Limit:
    """From the last three, each uncertain by `noise`. Changes under `small` need no trend."""
    if len(values) < 3:
        return Limit(values[-1], None)
    h = 1 / np.array(fineness[-3:])
    (first, second) = np.diff(values[-3:]).tolist()
    last = values[-1]

    def shrinkage(order: float) -> float:
        return float((h[1] ** order - h[2] ** order) / (h[0] ** order - h[1] ** order))

    def rest(order: float) -> float:
        return float(second / ((h[1] / h[2]) ** order - 1))

    ratio = second / first if abs(first) > 2 * noise else np.inf
    if shrinkage(_HIGHEST_ORDER) < ratio < shrinkage(_LEAST_ORDER):
        order = float(brentq(lambda p: shrinkage(p) - ratio, _LEAST_ORDER, _HIGHEST_ORDER))
        correction = rest(min(order, _FORMAL_ORDER))
        error = max(_SAFETY * abs(correction), abs(second)) + noise * (1 + abs(correction / second))
        return Limit(last + correction, error, order)
    # They swing, or settle faster than the method can, which is chance: no limit is guessed.
    # A change may also hide in the noise of both its ends.
    if abs(second) <= abs(first) * shrinkage(_LEAST_ORDER):
        return Limit(last, max(abs(first), 2 * abs(second)) + 3 * noise)
    if max(abs(first), abs(second)) <= 2 * noise + small:
        return Limit(last, 2 * (abs(first) + abs(second)) + 3 * noise)
    return Limit(last, None)
