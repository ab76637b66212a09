"""Derivatives and polynomial degrees of scalar graphs."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from cupymag_fx.kernels.scalars import Scalar, apply, as_scalar, in_order


def _inverse(value: Any) -> Scalar:
    return apply("div", 1, value)


# The slope of a result y along each operand.
_SLOPES: dict[str, Callable[..., tuple[Any, ...]]] = {
    "add": lambda y, a, b: (1, 1),
    "mul": lambda y, a, b: (b, a),
    "div": lambda y, a, b: (_inverse(b), -y / b),
    "less": lambda y, a, b: (0, 0),
    "equal": lambda y, a, b: (0, 0),
    "pow": lambda y, a, b: (
        apply("select", b, b * apply("pow", a, b - 1), 0),
        y * apply("log", a),
    ),
    "fabs": lambda y, a: (apply("less", 0, a) - apply("less", a, 0),),
    "sqrt": lambda y, a: (0.5 * _inverse(y),),
    "exp": lambda y, a: (y,),
    "log": lambda y, a: (_inverse(a),),
    "sin": lambda y, a: (apply("cos", a),),
    "cos": lambda y, a: (-apply("sin", a),),
    "tan": lambda y, a: (1 + y * y,),
    "sinh": lambda y, a: (apply("cosh", a),),
    "cosh": lambda y, a: (apply("sinh", a),),
    "tanh": lambda y, a: (1 - y * y,),
    "asin": lambda y, a: (_inverse(apply("sqrt", 1 - a * a)),),
    "acos": lambda y, a: (-_inverse(apply("sqrt", 1 - a * a)),),
    "atan": lambda y, a: (_inverse(1 + a * a),),
    "atan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "erf": lambda y, a: (2 / math.sqrt(math.pi) * apply("exp", -a * a),),
}


def tangent(outputs: Any, directions: Mapping[Scalar, Any]) -> np.ndarray:
    """The outputs' derivative when each input moves along its direction (forward mode)."""
    outputs = np.asarray(outputs, dtype=object)
    zero = as_scalar(0)
    moved = {leaf: as_scalar(direction) for leaf, direction in directions.items()}
    for node in in_order(outputs.ravel()):
        moves = [moved.get(operand, zero) for operand in node.operands]
        if all(move is zero for move in moves):
            continue
        if node.operation == "select":
            # Selected, not weighted: the branch that is not taken may hold a NaN.
            moved[node] = apply("select", node.operands[0], *moves[1:])
        else:
            slopes = _SLOPES[node.operation](node, *node.operands)
            moved[node] = sum((move * slope for move, slope in zip(moves, slopes)), zero)
    results = [moved.get(output, zero) for output in outputs.ravel()]
    return np.array(results, dtype=object).reshape(outputs.shape)


def gradient(output: Any, inputs: np.ndarray) -> np.ndarray:
    slopes = [tangent([output], {leaf: 1})[0] for leaf in inputs.ravel()]
    return np.array(slopes, dtype=object).reshape(inputs.shape)


def degrees(output: Scalar, inputs: Iterable[Scalar]) -> tuple[float, float]:
    """The lowest and highest degree of a polynomial in the inputs; the highest is else infinite."""
    found: dict[Scalar, tuple[float, float]] = dict.fromkeys(inputs, (1, 1))
    for node in in_order([output]):
        if node in found:
            continue
        lows, highs = zip(*(found[operand] for operand in node.operands or ()), (0, 0))
        lows = lows[:-1]
        if max(highs) == 0:
            found[node] = (0, 0)
        elif node.operation == "mul" or (node.operation == "div" and highs[1] == 0):
            found[node] = (sum(lows), sum(highs))
        elif node.operation == "add" or (node.operation == "select" and highs[0] == 0):
            found[node] = (min(lows), max(highs))
        else:
            found[node] = (0, math.inf)
    return found[output]
