"""A transform over ranks. Each has a slab of planes in space, and some lines of the spectrum."""

import functools
from typing import Any

import numpy as np

from cupymag_fx.backends.protocol import Backend
from cupymag_fx.kernels import Indexed, Results, Values
from cupymag_fx.kernels.tracing import Pointwise
from cupymag_fx.parallel.shards import between, bounds


def _transpose(source: Values) -> Results:
    return {"target": source}


def _pad(target: Values) -> Results:
    return {"target": np.zeros(np.shape(target))}


@functools.cache
def _kernel(function: Any, dtype: Any) -> Pointwise:
    return Pointwise(function, dict.fromkeys(("source", "target"), dtype))


def _line_starts(shape: tuple[int, ...], ranks: int) -> np.ndarray:
    return bounds(shape[1] * (shape[2] // 2 + 1), ranks)


def own_lines(shape: tuple[int, ...], comm: Any) -> slice:
    """A rank's `spectrum` has these lines along the first axis, counted over the other two."""
    return between(_line_starts(shape, comm.size), comm.rank)


class SlabTransform:
    """Planes that are all padding are neither transformed nor sent."""

    def __init__(
        self,
        backend: Backend,
        shape: tuple[int, ...],
        components: int,
        dtype: Any,
        filled: tuple[int, ...],
    ) -> None:
        comm = backend.comm
        planes = bounds(filled[0], comm.size)
        lines = _line_starts(shape, comm.size)
        own_planes, line_count = (int(np.diff(own)[comm.rank]) for own in (planes, lines))
        self._across = backend.planes(
            (own_planes, *shape[1:]), components, dtype, (own_planes, *filled[1:])
        )
        self.layout = self._across.layout
        self.values = self._across.values
        self.results = self._across.results
        self.spectrum = backend.zeros((shape[0] * line_count, components, 2), dtype)
        self._along = backend.lines(self.spectrum, shape[0])

        def flat(array: Any, first: int, end: int) -> Any:
            return array.reshape(len(array), 2 * components)[int(first) : int(end)]

        places = np.arange(own_planes * lines[-1]).reshape(own_planes, lines[-1])
        packed = backend.zeros((places.size, 2 * components), dtype)
        waves = flat(self._across.spectrum, 0, places.size)
        outgoing = {}
        incoming = {}
        self._packs = []
        self._unpacks = []
        move = functools.partial(_kernel(_transpose, dtype).bind, backend)
        for rank in range(comm.size):
            outgoing[rank] = flat(packed, *(own_planes * lines[rank : rank + 2]))
            incoming[rank] = flat(self.spectrum, *(line_count * planes[rank : rank + 2]))
            block = incoming.pop(rank) if rank == comm.rank else outgoing[rank]
            part = Indexed(waves, backend.indices(places[:, between(lines, rank)].ravel()))
            self._packs.append(move(source=part, target=block))
            self._unpacks.append(move(source=block, target=part))
        del outgoing[comm.rank]
        padding = flat(self.spectrum, filled[0] * line_count, len(self.spectrum))
        self._packs.append(_kernel(_pad, dtype).bind(backend, target=padding))
        self._there = backend.exchange(outgoing, incoming)
        self._back = backend.exchange(incoming, outgoing)

    def forward(self) -> None:
        self._across.forward()
        for launch in self._packs:
            launch.start()
        self._there()
        self._along[0]()

    def inverse(self) -> None:
        self._along[1]()
        self._back()
        for launch in self._unpacks:
            launch.start()
        self._across.inverse()
