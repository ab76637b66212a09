"""What each part of the energy provides, and how its graphs become kernels."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from cupymag_fx.backends.protocol import Backend
from cupymag_fx.kernels import Array, Shared
from cupymag_fx.kernels.calculus import tangent
from cupymag_fx.kernels.program import Program
from cupymag_fx.kernels.scalars import in_order, inputs, per_item, uniform
from cupymag_fx.physics.support import Support


class Filled:
    """An array that depends on m, or so many sums; its derivative; and the graphs that read it."""

    value: Any
    derivative: Any

    def __init__(self, backend: Backend, name: str, shape: tuple[int, int] | int) -> None:
        self.name = name
        if isinstance(shape, int):
            self.value, self.derivative = (Shared(backend, shape) for _ in range(2))
            self.graphs = uniform(name, shape)
        else:
            self.value, self.derivative = (backend.zeros(shape) for _ in range(2))
            self.graphs = per_item(name, shape[1])


class Part:
    """Terms that share their work. The graphs give one point's energy and gradient for each."""

    is_exact = True  # it has no error but rounding

    def __init__(self) -> None:
        self.energies: dict[str, Any] = {}
        self.gradients: dict[str, np.ndarray] = {}
        self.filled: list[Filled] = []  # what its graphs read, which it alone writes

    def prepare(self, m: Array, error: float) -> None:
        """Fill the arrays that the graphs read, for `m`, to an r.m.s. `error` in the field."""

    def forget(self) -> None:
        """Drop whatever is kept from one evaluation to the next, which may hold a NaN."""

    def prepare_derivative(self, m: Array, d_m: Array, reduction: float) -> None:
        """Fill their derivatives along `d_m`, with solves that cut residuals by `reduction`."""


def summed(by_name: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """Several parts may share in one term."""
    totals: dict[str, Any] = {}
    for own in by_name:
        for name, graphs in own.items():
            totals[name] = totals[name] + graphs if name in totals else graphs
    return totals


def program(
    name: str,
    results: Mapping[str, Any],
    support: Support,
    parts: Iterable[Part] = (),
    numbers: Iterable[str] = (),
) -> Program:
    """A kernel over a support. It is told the state, and may read what these parts fill."""
    arrays = dict(support.arrays())
    for filled in (filled for part in parts for filled in part.filled):
        assert filled.name not in arrays, f"two arrays are named {filled.name}"
        arrays |= {filled.name: filled.value, f"d_{filled.name}": filled.derivative}
    # The built-in densities stay within the range of single precision. A user's may not.
    is_wide = bool(support.sites.symbols.traced)
    return Program(name, results, arrays, ("m", "d_m", *numbers), is_wide=is_wide)


def derivative(graphs: Any, parts: Iterable[Part] = ()) -> np.ndarray:
    """Along the direction `d_m`."""
    moving = {"m", *(filled.name for part in parts for filled in part.filled)}
    leaves = (node for node in in_order(np.ravel(graphs)) if node.operation == "source")
    moves = {
        leaf: inputs(f"d_{place.name}", place.width, place.kind)[place.position]
        for leaf in leaves
        if (place := leaf.data).name in moving
    }
    return tangent(graphs, moves)
