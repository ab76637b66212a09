"""The exact energy of charges that are uniform on the cells and the faces of a grid, by FFT.

1/r = (2/√π) ∫ exp(-t² r²) dt, and for each t the mean over two cells or faces is a product of three
means along the axes. Periodic axes sum their factor over its images, and open ones are padded.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, special

from cupymag_fx.backends.protocol import Backend
from cupymag_fx.kernels import Array, Results, Shared, Values, pointwise
from cupymag_fx.linalg.systems import System

CELL = 3  # a kind of charge; the others are the faces across each axis, at a cell's lower end
_LOG_STEP = 0.25
_THIN = 2  # cells. Along so short an open axis, every layer is a channel and there is no FFT.
_GAUSS = np.polynomial.legendre.leggauss(8)


def _mean(t: np.ndarray, d: np.ndarray, widths: int) -> np.ndarray:
    """Of exp(-t² x²), between points d apart, of which `widths` are spread over a unit length."""
    t, d = np.broadcast_arrays(t, np.abs(d))
    if widths == 0:
        return np.exp(-((t * d) ** 2))
    if widths == 1:
        closed = (
            math.sqrt(math.pi)
            / (2 * t)
            * (special.erfc(t * (d - 0.5)) - special.erfc(t * (d + 0.5)))
        )
        offsets = _GAUSS[0] / 2
        weights = _GAUSS[1] / 2
    else:
        x = t * np.abs([d - 1, d, d + 1])
        tails = (np.exp(-(x**2)) - math.sqrt(math.pi) * x * special.erfc(x)) / (2 * t**2)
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
    result[is_short] = _mean(t[is_short, None], offsets + shift, widths) @ np.exp(
        -1j * np.outer(offsets, k)
    )
    long = t[~is_short, None]
    for alias in (k - 2 * np.pi, k, k + 2 * np.pi):
        shape = np.sinc(alias / (2 * np.pi)) ** widths * np.exp(1j * alias * shift)
        result[~is_short] += (
            math.sqrt(math.pi) / long * np.exp(-((alias / (2 * long)) ** 2)) * shape
        )
    return result


@pointwise
def _coulomb(waves: Values, symbol: Values) -> Results:
    """The symbol is Hermitian: its real part lies above the diagonal, and its imaginary below."""
    is_upper = np.triu(np.ones(symbol.shape, bool))
    below = np.tril(symbol, -1)
    real = np.where(is_upper, symbol, symbol.T)
    imaginary = below - below.T
    re, im = waves.T
    return {"waves": np.array([real @ re - imaginary @ im, real @ im + imaginary @ re]).T}


class ChargeGrid:
    """Where each charge stands in the FFT's array."""

    def __init__(
        self,
        cells: Sequence[int],
        spacing: np.ndarray,
        periodic: Sequence[bool],
        kinds: Sequence[int],
    ) -> None:
        self.cells = cells
        self.spacing = spacing
        self.periodic = periodic
        thin = min(range(3), key=lambda a: (periodic[a], cells[a]))
        self._thin = thin if not periodic[thin] and cells[thin] <= _THIN else None
        self.sizes = [
            n if wraps else fft.next_fast_len(2 * n, True) for n, wraps in zip(cells, periodic)
        ]
        self.channels = [(kind, 0) for kind in kinds]
        if self._thin is not None:
            self.sizes[thin] = 1
            self.channels = [
                (k, layer) for k in kinds for layer in range(cells[thin] + (k == thin))
            ]
        self._order = sorted(
            range(3), key=lambda a: self.sizes[a] > 1
        )  # the real FFT halves the last
        self.shape = tuple(self.sizes[a] for a in self._order)
        self.size = math.prod(self.shape) * len(self.channels)

    def slots(self, kind: int, indices: np.ndarray) -> np.ndarray:
        point = np.ravel_multi_index(tuple(indices.T[self._order]), self.shape, mode="wrap")
        layer = 0 if self._thin is None else indices[:, self._thin]
        return point * len(self.channels) + self.channels.index((kind, 0)) + layer

    def _factor(
        self, t: np.ndarray, axis: int, one: tuple[int, int], other: tuple[int, int]
    ) -> np.ndarray:
        t = t * self.spacing[axis]
        size = self.sizes[axis]
        spread = (one[0] != axis, other[0] != axis)
        shift = (spread[0] - spread[1]) / 2
        widths = sum(spread)
        if self.periodic[axis]:
            return _periodic_factor(t, size, shift, widths)
        if axis == self._thin:
            return _mean(t[:, None], np.array([one[1] - other[1] + shift]), widths) + 0j
        distances = (np.arange(size) + shift + size / 2) % size - size / 2
        return fft.fft(_mean(t[:, None], distances, widths))

    def symbol(self) -> np.ndarray:
        longest = max(self.spacing * self.cells)
        count = len(self.channels)
        t = np.exp(
            np.arange(math.log(1e-7 / longest), math.log(1e8 / self.spacing.min()), _LOG_STEP)
        )
        weights = t * _LOG_STEP / (2 * math.pi**1.5) / math.prod(self.shape)
        # The body is neutral, so a constant does nothing, and at long range it would be huge.
        constant = (t * longest < 1) * weights
        for size, h, wraps in zip(self.sizes, self.spacing, self.periodic):
            constant = constant * (math.sqrt(math.pi) / (t * h) if wraps else size)
        half = self.shape[2] // 2 + 1
        packed = np.zeros((self.shape[0] * self.shape[1] * half, count, count))
        for i, j in itertools.combinations_with_replacement(range(count), 2):
            a, b, c = (
                self._factor(t, axis, self.channels[i], self.channels[j]) for axis in self._order
            )
            waves = np.array([(weights * row * b.T) @ c[:, :half] for row in a.T]).ravel()
            waves[0] = (weights * a[:, 0] * b[:, 0] * c[:, 0] - constant).sum()
            packed[:, j, i] = -waves.imag
            packed[:, i, j] = waves.real
        return packed


class CoulombSystem(System):
    """From the charges to their mean potentials. Every rank has the whole grid."""

    method = "exact FFT of cell and face charges"
    is_exact = True

    def __init__(self, backend: Backend, grid: ChargeGrid) -> None:
        self._backend = backend
        self._transform = backend.transform(grid.shape, len(grid.channels))
        self.rhs = self._transform.values.reshape(grid.size, 1)
        symbol = backend.upload(grid.symbol())
        self._multiply = _coulomb.bind(backend, waves=self._transform.spectrum, symbol=symbol)

    def solve(self, error: float, leftover: Shared) -> Array:
        return self.solve_from_zero(0)

    def solve_from_zero(self, reduction: float) -> Array:
        self._backend.sum_over_ranks(self.rhs)
        self._transform.forward()
        self._multiply.start()
        self._transform.inverse()
        return self.rhs
