"""An expression's values at fixed random states, by which two of them are compared."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import ufl

from cupymag_fx.assembly.lowering import Lowering
from cupymag_fx.assembly.symbols import Symbols
from cupymag_fx.forms import Expr
from cupymag_fx.kernels.scalars import Scalar, evaluate, number
from cupymag_fx.parallel.rows import drawn


def probe(
    expression: Expr,
    symbols: Symbols,
    points: np.ndarray,
    duration: float | None = None,
    among: tuple[np.ndarray, int] | None = None,
) -> np.ndarray:
    """The values at the points, along a last axis, each with its own m, gradient of m and t.

    `among` are their places in a longer list and its length, for the values that they have there.
    """
    rng = np.random.default_rng(0)
    count = len(points)
    rows, total = among or (np.arange(count), count)

    def draw(method: Callable[..., Any], components: int) -> np.ndarray:
        return np.array([drawn(method, rows, total) for _ in range(components)])

    m = draw(rng.standard_normal, 3)
    known = {
        symbols.m: m / np.linalg.norm(m, axis=0),
        ufl.grad(symbols.m): 5e7 * draw(rng.standard_normal, 9).reshape(3, 3, count),
        symbols.t: draw(partial(rng.uniform, 0, duration), 1)[0]
        if duration
        else 10 ** draw(partial(rng.uniform, -13, -7), 1)[0],
        symbols.x: points.T,
        symbols.beyond: np.roll(m / np.linalg.norm(m, axis=0), 2, axis=1),
        symbols.n: np.roll(m / np.linalg.norm(m, axis=0), 1, axis=1),
    }
    values: dict[Scalar, Any] = {number("count"): np.zeros(count)}

    def inputs(node: Expr) -> np.ndarray | None:
        if node not in known and node in symbols.fields:
            known[node] = np.moveaxis(symbols.fields[node](points), 0, -1)
        if node in symbols.by_phase:
            table = symbols.by_phase[node]
            known[node] = np.moveaxis(table[rows % len(table)], 0, -1)
        if node not in known:
            return None
        leaves = np.empty(node.ufl_shape, dtype=object)
        for index in np.ndindex(leaves.shape):
            leaves[index] = leaf = number(f"probe{len(values)}")
            values[leaf] = known[node][index]
        return leaves

    return evaluate(Lowering(symbols, inputs)(expression), values)


def agree(one: np.ndarray, other: np.ndarray) -> bool:
    rounding = 1e-11 * np.abs(one[np.isfinite(one)]).max(initial=0)
    return one.shape == other.shape and np.allclose(one, other, 1e-9, rounding, equal_nan=True)
