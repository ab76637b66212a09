"""UFL expressions to scalar graphs."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from cupymag_fx.assembly.symbols import Symbols
from cupymag_fx.errors import InputError
from cupymag_fx.forms import Expr
from cupymag_fx.kernels.scalars import OPERATIONS, Scalar, apply, as_scalar, parameters

_COMPONENTWISE: dict[str, Callable[..., Any]] = {
    "Sum": lambda a, b: a + b,
    "Product": lambda a, b: a * b,
    "Division": lambda a, b: a / b,
    "Power": lambda a, b: apply("pow", a, b),
    "Abs": lambda a: apply("fabs", a),
    "Ln": lambda a: apply("log", a),
    "Conditional": lambda condition, a, b: apply("select", condition, a, b),
    "MinValue": lambda a, b: apply("select", apply("less", b, a), b, a),
    "MaxValue": lambda a, b: apply("select", apply("less", a, b), b, a),
    "LT": lambda a, b: apply("less", a, b),
    "GT": lambda a, b: apply("less", b, a),
    "LE": lambda a, b: 1 - apply("less", b, a),
    "GE": lambda a, b: 1 - apply("less", a, b),
    "EQ": lambda a, b: apply("equal", a, b),
    "NE": lambda a, b: 1 - apply("equal", a, b),
    "AndCondition": lambda a, b: a * b,
    "OrCondition": lambda a, b: a + b - a * b,
    "NotCondition": lambda a: 1 - a,
}

type Indices = dict[int, int]  # the value of each free index, by its count


class Lowering:
    """Evaluates UFL on graphs. `inputs` gives the graphs of terminals and of their gradients."""

    def __init__(self, symbols: Symbols, inputs: Callable[[Expr], np.ndarray | None]) -> None:
        self._symbols = symbols
        self._inputs = inputs
        self._terminals: dict[Expr, np.ndarray] = {}
        self._known: dict[Any, Scalar] = {}

    def __call__(self, expression: Expr) -> np.ndarray:
        expression = apply_algebra_lowering(ufl.as_ufl(expression))
        expression = apply_derivatives(remove_complex_nodes(expression))
        result = np.empty(expression.ufl_shape, dtype=object)
        for component in np.ndindex(result.shape):
            result[component] = self._value(expression, component, {})
        self._known.clear()
        return result

    def _value(self, node: Expr, component: tuple[int, ...], indices: Indices) -> Scalar:
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = (id(node), component, tuple(indices[count] for count in free))
        if key not in self._known:
            self._known[key] = as_scalar(self._compute(node, component, indices))
        return self._known[key]

    def _compute(self, node: Expr, component: tuple[int, ...], indices: Indices) -> Any:
        name = node._ufl_class_.__name__
        operands = node.ufl_operands
        match node:
            case classes.Zero():
                return 0
            case classes.ScalarValue():
                return node.value()
            case classes.Identity():
                return component[0] == component[1]
            case classes.PermutationSymbol():
                pairs = ((a, b) for i, a in enumerate(component) for b in component[i + 1 :])
                return math.prod(np.sign(b - a) for a, b in pairs)
            case classes.Terminal() | classes.Grad():
                return self._terminal(node)[component]
            case classes.Variable():
                return self._value(operands[0], component, indices)
            case classes.ListTensor():
                return self._value(operands[component[0]], component[1:], indices)
            case classes.Indexed():
                chosen = tuple(
                    int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()]
                    for i in operands[1]
                )
                return self._value(operands[0], chosen, indices)
            case classes.ComponentTensor():
                bound = {index.count(): value for index, value in zip(operands[1], component)}
                return self._value(operands[0], (), indices | bound)
            case classes.IndexSum():
                count = node.index().count()
                return sum(
                    self._value(operands[0], component, indices | {count: value})
                    for value in range(node.dimension())
                )
        if name not in _COMPONENTWISE and name.lower() not in OPERATIONS:
            raise InputError(f"the operator {name} is not supported")
        values = [
            self._value(
                o, () if isinstance(o, classes.Condition) or not o.ufl_shape else component, indices
            )
            for o in operands
        ]
        return (
            _COMPONENTWISE[name](*values)
            if name in _COMPONENTWISE
            else apply(name.lower(), *values)
        )

    def _terminal(self, node: Expr) -> np.ndarray:
        if node not in self._terminals:
            graphs = self._inputs(node)
            if graphs is None and node in self._symbols.constants:
                graphs = parameters(self._symbols.constants[node])
            if graphs is None:
                raise InputError(f"{self._describe(node)} is not supported")
            self._terminals[node] = graphs
        return self._terminals[node]

    def _describe(self, node: Expr) -> str:
        if not isinstance(node, classes.Grad):
            return f"{type(node).__name__} here"
        if isinstance(node.ufl_operands[0], classes.Grad):
            return "a second derivative, which vanishes inside linear elements,"
        return (
            "a gradient here"
            if node.ufl_operands[0] == self._symbols.m
            else "a parameter's gradient"
        )


def lower(expression: Expr, symbols: Symbols, inputs: Mapping[Expr, np.ndarray]) -> np.ndarray:
    return Lowering(symbols, inputs.get)(expression)
