"""Whole-array operations."""

from cupymag_fx.backends.kernel import Kernel
from cupymag_fx.backends.protocol import Array, Backend

_COPY = Kernel("copy", "const real* x, real* y", "y[i] = x[i];")
_CLEAR = Kernel("clear", "real* y", "y[i] = 0;")
_DOT = Kernel("dot", "const real* x, const real* y", "sum0 += (double)x[i] * y[i];", sums=1)


def copy(backend: Backend, source: Array, target: Array) -> None:
    backend.launch(_COPY, target.size, source, target)


def clear(backend: Backend, target: Array) -> None:
    backend.launch(_CLEAR, target.size, target)


def dot(backend: Backend, x: Array, y: Array, result: Array) -> None:
    backend.launch(_DOT, x.size, x, y, result)
