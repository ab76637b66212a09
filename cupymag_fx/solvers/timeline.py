"""Look ahead at the field by itself, so that no step passes over a change in it."""

import bisect
import functools
import math

import numpy as np

from cupymag_fx.solvers.motion import Drive

SPACING = 1e-13  # s: the field is sampled at least this often, so any longer pulse is seen
_FEWEST = 9
_MOST = 4096  # samples in a step


@functools.lru_cache(maxsize=256)
def _smooth_basis(count: int, degree: int) -> np.ndarray:
    return np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, count), degree))[0]


def _jump(drive: Drive, times: np.ndarray, values: np.ndarray) -> tuple[float, float] | None:
    """The two neighbouring floats between which the field first jumps, if it does."""
    changes = np.abs(np.diff(values, axis=0)).max(axis=1)
    index = int(np.argmax(changes > min(4 * np.median(changes), 0.99 * changes.max())))
    (low, high) = times[index : index + 2].tolist()
    (before, after) = values[index : index + 2]
    while low < (middle := (low + high) / 2) < high and high - low > 1e-12 * SPACING:
        (value,) = drive.sample([middle])
        if np.abs(value - before).max() > np.abs(after - value).max():
            high = middle
            after = value
        else:
            low = middle
            before = value
        if np.abs(after - before).max() < changes[index] / 8:
            return None
    return low, high


def smooth_stretch(
    drive: Drive, start: float, end: float, allowed: float, degree: int = 3
) -> tuple[float, float, float]:
    """How far a step from `start` may go, when the next one starts, and the largest field on it.

    The two times differ, by next to nothing, across a jump. `allowed` is the area in A/m times s
    by which the field may differ from a polynomial of this `degree`. The classical Runge-Kutta
    method integrates a cubic exactly, and its error estimate is blind to the rest.
    """
    resume = end
    following = bisect.bisect_left(drive.breaks, start)
    if following < len(drive.breaks) and (mark := drive.breaks[following]) <= end:
        end = max(start, math.nextafter(mark, 0))
        resume = math.nextafter(mark, math.inf)
    if drive.is_steady:
        return end, resume, 0.0
    if end - start > _MOST * SPACING:
        end = resume = start + _MOST * SPACING
    while True:
        times = np.linspace(start, end, max(_FEWEST, math.ceil((end - start) / SPACING) + 1))
        values = drive.sample(times.tolist())
        basis = _smooth_basis(len(times), degree)
        rough = np.abs(values - basis @ (basis.T @ values)).mean(axis=0).max()
        # A NaN passes, since the evaluation that meets it names its cause.
        if not rough * (end - start) > allowed:
            return end, resume, float(np.nan_to_num(np.abs(values).max()))
        end, resume = _jump(drive, times, values) or ((start + end) / 2,) * 2


def midpoint_error(drive: Drive, times: np.ndarray) -> float:
    """The area, in A/m times s, that equal steps miss by taking the field at their middles."""
    if drive.is_steady:
        return 0.0
    dt = times[1] - times[0]
    parts = 2 * math.ceil(dt / SPACING / 2) + 1
    fine = times[:-1, None] + dt * (np.arange(parts) + 0.5) / parts
    values = drive.sample(fine.ravel().tolist()).reshape(*fine.shape, -1)
    return float(dt * np.abs(values.mean(axis=1) - values[:, parts // 2]).max(axis=1).sum())
