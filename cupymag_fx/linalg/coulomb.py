"""The exact energy between charges on the cells, the faces or the points of a grid.

1/r = (2/√π) ∫ exp(-t² r²) dt, and for each t the mean over two cells or faces is a product of three
means along the axes. Periodic axes sum their factor over its images, and open ones are padded.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import fft

CELL = 3  # a kind of charge; 0 to 2 are the faces across each axis, at a cell's lower end
POINT = 4
_LOG_STEP = 0.25
_GAUSS = np.polynomial.legendre.leggauss(8)


class Piece(NamedTuple):
    kind: int
    offset: tuple[int, ...] = (0, 0, 0)  # in cells
    weight: float = 1.0

    def is_spread(self, axis: int) -> bool:
        return self.kind not in (axis, POINT)

    def place(self, axis: int) -> float:
        return self.offset[axis] + self.is_spread(axis) / 2


type Charge = Sequence[Piece]


def _erfc(x: np.ndarray) -> np.ndarray:
    """SciPy's takes longer to import than this takes to run."""
    values = 1 - np.sign(x)
    is_within = np.abs(x) < 7
    values[is_within] = list(map(math.erfc, x[is_within].tolist()))
    return values


def _mean(t: np.ndarray, d: np.ndarray, widths: int) -> np.ndarray:
    """Of exp(-t² x²), between points d apart, of which `widths` are spread over a unit length."""
    t, d = np.broadcast_arrays(t, np.abs(d))
    if widths == 0:
        return np.exp(-((t * d) ** 2))
    if widths == 1:
        ends = _erfc(t * (d - 0.5)) - _erfc(t * (d + 0.5))
        closed = math.sqrt(math.pi) / (2 * t) * ends
        offsets = _GAUSS[0] / 2
        weights = _GAUSS[1] / 2
    else:
        x = t * np.abs([d - 1, d, d + 1])
        tails = (np.exp(-(x**2)) - math.sqrt(math.pi) * x * _erfc(x)) / (2 * t**2)
        closed = tails[0] - 2 * tails[1] + tails[2] + (d == 0) * math.sqrt(math.pi) / t
        half = (_GAUSS[0] + 1) / 2
        offsets = np.r_[-half, half]
        weights = np.tile((1 - half) * _GAUSS[1] / 2, 2)
    wide = t < 1  # where the closed forms cancel
    closed[wide] = np.exp(-((t[wide, None] * (d[wide, None] + offsets)) ** 2)) @ weights
    return closed


def _periodic_factor(t: np.ndarray, size: int, shift: float, widths: int) -> np.ndarray:
    """The transform of the mean's sum over images: in space for short ranges, else over aliases."""
    k = 2 * np.pi * fft.fftfreq(size)
    result = np.zeros((len(t), size), dtype=complex)
    offsets = np.arange(-14, 15)
    is_short = t >= 0.5
    phases = np.exp(-1j * np.outer(offsets, k))
    result[is_short] = _mean(t[is_short, None], offsets + shift, widths) @ phases
    long = t[~is_short, None]
    for alias in (k - 2 * np.pi, k, k + 2 * np.pi):
        shape = np.sinc(alias / (2 * np.pi)) ** widths * np.exp(1j * alias * shift)
        gaussian = math.sqrt(math.pi) / long * np.exp(-((alias / (2 * long)) ** 2))
        result[~is_short] += gaussian * shape
    return result


class Coulomb:
    """1/(4π r) on a grid. Along an axis of `sizes` 1 that is open, offsets stay explicit."""

    def __init__(
        self,
        spacing: np.ndarray,
        sizes: Sequence[int],
        periodic: Sequence[bool],
        sharpest: float = 1e8,
    ) -> None:
        """`sharpest` ends the integral, in inverse cells, and so rounds 1/r off at the origin."""
        self.spacing = spacing
        self.sizes = sizes
        self.periodic = periodic
        self._longest = max(spacing * sizes)
        top = math.log(sharpest / spacing.min()) - _LOG_STEP / 2
        self._t = np.exp(np.arange(top, math.log(1e-7 / self._longest), -_LOG_STEP))
        self._weights = self._t * _LOG_STEP / (2 * math.pi**1.5)
        self._means: dict[tuple[int, int], np.ndarray] = {}

    def _at(self, axis: int, distances: np.ndarray, widths: int) -> np.ndarray:
        """(t, distances), for whole or half numbers of cells."""
        halves = np.rint(2 * np.abs(distances)).astype(int)
        known = self._means.get((axis, widths))
        if known is None or known.shape[1] <= halves.max():
            t = self._t[:, None] * self.spacing[axis]
            known = self._means[axis, widths] = _mean(t, np.arange(halves.max() + 9) / 2, widths)
        return known[:, halves]

    def _waves(self, axis: int, one: Piece, other: Piece) -> np.ndarray:
        size = self.sizes[axis]
        shift = one.place(axis) - other.place(axis)
        widths = one.is_spread(axis) + other.is_spread(axis)
        if self.periodic[axis]:
            return _periodic_factor(self._t * self.spacing[axis], size, shift, widths)
        if size == 1:
            return self._at(axis, np.array([shift]), widths) + 0j
        distances = (np.arange(size) + shift + size / 2) % size - size / 2
        return fft.fft(self._at(axis, distances, widths))

    def _spectrum(self, one: Piece, other: Piece, order: Sequence[int], lines: slice) -> np.ndarray:
        weights = one.weight * other.weight * self._weights / math.prod(self.sizes)
        # The body is neutral, so a constant does nothing, and at long range it would be huge.
        constant = (self._t * self._longest < 1) * weights
        for size, h, wraps in zip(self.sizes, self.spacing, self.periodic):
            constant = constant * (math.sqrt(math.pi) / (self._t * h) if wraps else size)
        a, b, c = (self._waves(axis, one, other) for axis in order)
        if all(one.is_spread(axis) == other.is_spread(axis) for axis in range(3)):
            a, b, c = a.real, b.real, c.real.copy()
        c = c[:, : c.shape[1] // 2 + 1]
        first, skipped = divmod(lines.start, c.shape[1])
        own = b.T[first : -(-lines.stop // c.shape[1])]
        kept = slice(skipped, skipped + lines.stop - lines.start)
        waves = np.array([((weights * row * own) @ c).ravel()[kept] for row in a.T]).ravel()
        if lines.start == 0 < lines.stop:
            waves[0] = (weights * a[:, 0] * b[:, 0] * c[:, 0] - constant).sum()
        return waves

    def symbol(self, channels: Sequence[Charge], order: Sequence[int], lines: slice) -> np.ndarray:
        """On some lines along the first axis. It is Hermitian: its real part lies above the
        diagonal, and its imaginary below."""
        count = self.sizes[order[0]] * (lines.stop - lines.start)
        packed = np.zeros((count, len(channels), len(channels)))
        for i, j in itertools.combinations_with_replacement(range(len(channels)), 2):
            pairs = itertools.product(channels[i], channels[j])
            waves = sum(self._spectrum(one, other, order, lines) for one, other in pairs)
            packed[:, j, i] = -np.imag(waves)
            packed[:, i, j] = np.real(waves)
        return packed

    def between(self, one: Charge, other: Charge, offsets: Sequence[np.ndarray]) -> np.ndarray:
        """The energy of `one` with `other` moved by each of a block of offsets, with no images."""
        total = np.zeros([len(line) for line in offsets])
        for first, second in itertools.product(one, other):
            a, b, c = (
                self._at(
                    axis,
                    line + second.place(axis) - first.place(axis),
                    first.is_spread(axis) + second.is_spread(axis),
                )
                for axis, line in enumerate(offsets)
            )
            weights = first.weight * second.weight * self._weights
            total += (weights * a.T[:, None] * b.T) @ c
        return total
