"""What every reader of a map gives, and what the text formats share."""

import io
from dataclasses import dataclass, field

import numpy as np
import scipy

from cupymag_fx.errors import InputError

NOT_INDEXED = -1
MICROMETRE = 1e-6


@dataclass(frozen=True)
class Phase:
    name: str = ""
    symmetry: str | None = None  # its rotations, as SciPy names a group: O, T, D6, C4 and so on


@dataclass(frozen=True, eq=False)
class Scan:
    """Arrays run over (x, y, z)."""

    steps: np.ndarray  # in the file's unit
    unit: float | None  # metres, if the format says
    phases: np.ndarray
    known: dict[int, Phase] = field(default_factory=dict)
    angles: np.ndarray | None = None  # Bunge's, in radians, along a last axis
    grains: np.ndarray | None = None


def numbers(lines: list[str], first_line: int, least: int) -> np.ndarray:
    """The first columns of a table, whose decimal marks may be commas."""
    rows = [(number, line) for number, line in enumerate(lines, first_line) if line.strip()]
    if not rows:
        raise InputError("it has no points; the file may be cut off")
    text = "\n".join(line for _, line in rows).replace(",", ".")
    width = len(rows[0][1].split())
    if len(rows[-1][1].split()) < width:
        raise InputError(f"line {rows[-1][0]} ends early; the file is cut off")
    try:
        table = np.loadtxt(io.StringIO(text), usecols=range(least), ndmin=2, comments=None)
    except ValueError:
        table = np.array([_numbers_of(*row, least) for row in rows])
    if not (is_finite := np.isfinite(table).all(axis=1)).all():
        raise InputError(f"line {rows[is_finite.argmin()][0]} holds NaN or infinity")
    return table


def _numbers_of(number: int, line: str, least: int) -> list[float]:
    try:
        values = [float(word) for word in line.replace(",", ".").split()[:least]]
    except ValueError:
        values = []
    if len(values) < least:
        raise InputError(f"line {number} must start with {least} numbers, not '{line[:60]}'")
    return values


def on_grid(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For points in rows, square or staggered: each cell's point, and the steps (0 if unknown)."""
    places = places - places.min(axis=0)
    indices = np.zeros(places.shape, int)
    steps = np.zeros(3)
    for axis in (2, 1):
        if len(levels := np.unique(places[:, axis])) > 1:
            steps[axis] = levels[-1] / np.rint(levels[-1] / np.median(np.diff(levels)))
            indices[:, axis] = np.rint(places[:, axis] / steps[axis])
    first_row = np.unique(places[~indices[:, 1:].any(axis=1), 0])
    if len(first_row) > 1:
        span = np.ptp(first_row)
        steps[0] = span / np.rint(span / np.median(np.diff(first_row)))
        indices[:, 0] = np.floor(places[:, 0] / steps[0] + 0.25)
    shape = indices.max(axis=0) + 1
    if shape.prod(dtype=float) > 4 * len(places):
        raise InputError("its points lie on no grid")
    points = np.full(shape, -1)
    points[tuple(indices.T)] = np.arange(len(places))
    if (points >= 0).sum() < len(places):
        raise InputError("several of its points lie at one place, or they lie on no grid")
    is_staggered = steps[0] and (np.abs(places[:, 0] / steps[0] - indices[:, 0]) > 0.4).any()
    is_missing = points < 0
    if is_staggered and len(points) > 1:  # every other row may be one point shorter
        points[-1] = np.where(is_missing[-1], points[-2], points[-1])
    if (points < 0).any():
        raise InputError(f"its grid lacks {(points < 0).sum()} points; the file may be cut off")
    return points, steps


def filled(is_indexed: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each point, the index of the nearest that is indexed."""
    options = {"return_distances": False, "return_indices": True}
    return tuple(scipy.ndimage.distance_transform_edt(~is_indexed, steps / steps.min(), **options))
