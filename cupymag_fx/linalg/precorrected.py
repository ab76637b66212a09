"""From charges to their potentials: an FFT for all pairs, and a sparse correction for near ones."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cupymag_fx.backends import halos, sharing
from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.protocol import Backend
from cupymag_fx.backends.slabs import own_lines
from cupymag_fx.kernels import Array, Indexed, Launcher, Results, Shared, Values
from cupymag_fx.kernels.tracing import Pointwise
from cupymag_fx.linalg import vectors
from cupymag_fx.linalg.systems import System
from cupymag_fx.parallel.shards import Shard, between, bounds

_WORTH_SINGLE = 20_000  # values in the transform


def _coulomb(waves: Values, symbol: Values) -> Results:
    is_upper = np.triu(np.ones(symbol.shape, bool))
    below = np.tril(symbol, -1)
    real = np.where(is_upper, symbol, symbol.T)
    imaginary = below - below.T
    re, im = waves.T
    return {"waves": np.array([real @ re - imaginary @ im, real @ im + imaginary @ re]).T}


def _onto_grid(charges: Values) -> Results:
    return {"on_grid": charges}


def _clear_grid(on_grid: Values) -> Results:
    return {"on_grid": 0 * np.ones(np.shape(on_grid))}


def _off_grid(on_grid: Values, near: Values = 0.0) -> Values:
    return on_grid + near


@functools.cache
def _kernel(function: Callable[..., Any], dtype: Any) -> Pointwise:
    return Pointwise(function, dict.fromkeys(("waves", "symbol", "on_grid"), dtype))


@dataclass(frozen=True)
class Spectral:
    """A convolution over a block of a grid, whose places run in C order with the channels last."""

    shape: tuple[int, ...]  # of the transform
    filled: tuple[int, ...]
    symbol: Callable[[slice], np.ndarray]  # on some lines: (frequencies, channels, channels)
    channels: int
    noise: float  # the error that single precision leaves, in the unit of `System.solve`

    def slabs(self, comm: Any) -> Shard:
        """The places that each rank transforms."""
        plane = math.prod(self.filled[1:]) * self.channels
        return Shard(comm, plane * bounds(self.filled[0], comm.size))


class _Convolution:
    def __init__(self, backend: Backend, spectral: Spectral, dtype: Any) -> None:
        self._run = Launcher(backend)
        self._dtype = dtype
        channels = spectral.channels
        self._transform = transform = backend.transform(
            spectral.shape, channels, dtype, spectral.filled
        )
        places = np.arange(math.prod(transform.layout) * channels)
        planes = between(bounds(spectral.filled[0], backend.comm.size), backend.comm.rank)
        block = tuple(map(slice, (planes.stop - planes.start, *spectral.filled[1:])))
        rows = backend.indices(places.reshape(*transform.layout, channels)[block].ravel())
        self._charges = Indexed(transform.values.reshape(len(places), 1), rows)
        self._potentials = Indexed(transform.results.reshape(len(places), 1), rows)
        self._is_dirtied = transform.results is transform.values and len(places) > len(rows)
        self._multiply = _kernel(_coulomb, dtype).bind(
            backend,
            waves=transform.spectrum,
            symbol=backend.upload(spectral.symbol(own_lines(spectral.shape, backend.comm)), dtype),
        )

    def __call__(self, charges: Any, out: Array, **near: Any) -> None:
        if self._is_dirtied:
            self._run(_kernel(_clear_grid, self._dtype), on_grid=self._charges.table)
        self._run(_kernel(_onto_grid, self._dtype), charges=charges, on_grid=self._charges)
        self._transform.forward()
        self._multiply.start()
        self._transform.inverse()
        self._run(_kernel(_off_grid, self._dtype), on_grid=self._potentials, **near, out=out)


class Precorrected(System):
    """P K Pᵀ + C, which is symmetric."""

    is_exact = True

    def __init__(
        self,
        backend: Backend,
        method: str,
        spectral: Spectral,
        charges: Shard,
        near: Sequence[BlockMatrix],
        interpolation: BlockMatrix | None = None,
    ) -> None:
        """The matrices are this rank's rows. Without an `interpolation` P, its first charges are
        its slab's. C then comes in two parts, for those and for the rest, if there is a rest."""
        self.method = method
        self._backend = backend
        self._spectral = spectral
        self._run = Launcher(backend)
        size = spectral.slabs(backend.comm).count
        self._near = [halos.operator(backend, matrix) for matrix in near]
        self.rhs = backend.zeros((charges.count, 1))
        self._potentials = backend.zeros((charges.count, 1))
        self._convolutions: dict[Any, _Convolution] = {}
        self._transfers = None
        if interpolation is None:
            self._own_charges = self.rhs[:size]
            self._on_grid = self._potentials[:size]
            self._rest = self._potentials[size:]
        else:
            back = sharing.transposed(interpolation, charges)
            self._transfers = [halos.operator(backend, own) for own in (interpolation, back)]
            self._on_grid = backend.zeros((size, 1))
        self._convolution(False)

    def _convolution(self, is_rough: bool) -> _Convolution:
        is_large = math.prod(self._spectral.shape) * self._spectral.channels > _WORTH_SINGLE
        dtype = np.float32 if is_rough and is_large else self._backend.real
        if dtype not in self._convolutions:
            self._convolutions[dtype] = _Convolution(self._backend, self._spectral, dtype)
        return self._convolutions[dtype]

    def _apply(self, convolve: _Convolution) -> Array:
        charges = self.rhs
        if self._transfers:
            from_grid, to_grid = self._transfers
            convolve(to_grid @ charges, self._on_grid)
            from_grid.apply(self._on_grid, self._potentials)
            self._run(vectors.add_to, y=self._potentials, x=self._near[0] @ charges)
        elif self._near:
            convolve(self._own_charges, self._on_grid, near=self._near[0] @ charges)
            self._near[1].apply(charges, self._rest)
        else:
            convolve(self._own_charges, self._on_grid)
        return self._potentials

    def solve(self, error: float, leftover: Shared) -> Array:
        return self._apply(self._convolution(error >= self._spectral.noise))

    def solve_from_zero(self, reduction: float) -> Array:
        return self._apply(self._convolution(reduction >= 1e-4))
