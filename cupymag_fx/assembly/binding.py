"""Call a user's function on UFL objects."""

import inspect
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl

from cupymag_fx.assembly.symbols import Symbols
from cupymag_fx.config.functions import Function
from cupymag_fx.errors import InputError, blaming, suggestion
from cupymag_fx.forms import Expr


def arguments(function: Function, supplied: Mapping[str, Any], skip: int) -> dict[str, Any]:
    """A value for each parameter after the first `skip`: given, else supplied, else its default."""
    declared = list(inspect.signature(function.function).parameters.values())[skip:]
    named = [p for p in declared if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    names = [p.name for p in named]
    for key in function.parameters:
        if key not in names and not any(p.kind is p.VAR_KEYWORD for p in declared):
            hint = suggestion(key, names) if names else "it takes none"
            raise InputError(f"it has no parameter '{key}'; {hint}")
    values = {p.name: supplied.get(p.name, p.default) for p in named} | dict(function.parameters)
    for key, value in values.items():
        if value is inspect.Parameter.empty:
            raise InputError(f"it lacks a value for its parameter '{key}'")
    return values


def invoke(function: Function, *positional: Any, **named: Any) -> Any:
    try:
        return function.function(*positional, **named)
    except Exception as error:  # a user's code may raise anything
        raise InputError(f"{function.name}() raised {type(error).__name__}: {error}") from None


def as_expression(value: Any) -> Expr:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    try:
        return ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
    except (TypeError, ValueError):
        raise InputError(f"it must return a UFL expression, not {type(value).__name__}") from None


def call(function: Function, symbols: Symbols, supplied: Mapping[str, Any], *first: Expr) -> Expr:
    """Numbers become constants and functions of position become expressions.

    A function that needs a number's value, as an index or for NumPy, gets plain numbers instead.
    """
    named, plain = {}, {}
    for key, value in arguments(function, {"x": symbols.x, **supplied}, len(first)).items():
        if isinstance(value, Function):
            with blaming(f"parameter '{key}'"):
                value = _of_position(value, symbols)
        elif (
            isinstance(value, np.ndarray | numbers.Real | tuple | list) and type(value) is not bool
        ):
            array = np.asarray(value, dtype=float)
            plain[key] = array if array.ndim else int(array) if array % 1 == 0 else float(array)
            value = symbols.constant(array)
        named[key] = value
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Couldn't map")  # UFL's reply to float(constant)
            return as_expression(invoke(function, *first, **named))
    except InputError as with_constants:
        try:
            return as_expression(invoke(function, *first, **named | plain))
        except InputError:
            raise with_constants from None


def _of_position(function: Function, symbols: Symbols) -> Expr:
    """A function of x written in UFL or, failing that, in NumPy."""
    try:
        return call(function, symbols, {}, symbols.x)
    except InputError as in_ufl:

        def sample(points: np.ndarray) -> np.ndarray:
            values = invoke(function, points.T, **arguments(function, {}, 1))
            return np.moveaxis(np.array(values, dtype=float), -1, 0)

        try:
            with np.errstate(all="ignore"):
                count, *shape = sample(np.zeros((7, 3))).shape
        except (TypeError, ValueError):
            raise in_ufl from None
        if count != 7:
            raise InputError("in NumPy it must return its points along the last axis") from None
        return symbols.field(sample, tuple(shape))
