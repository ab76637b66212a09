"""A user's function as a UFL expression that means what a call with plain numbers would."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from cupymag_fx.assembly import plain, sampling
from cupymag_fx.assembly.probing import agree, probe
from cupymag_fx.assembly.symbols import Sampler, Symbols
from cupymag_fx.assembly.tracing import as_expression, trace
from cupymag_fx.config.functions import Function
from cupymag_fx.errors import InputError, blaming
from cupymag_fx.forms import Expr

_FEW = 7  # points; no tensor has an axis of this length


def call(
    function: Function,
    symbols: Symbols,
    supplied: Mapping[str, Any],
    *first: Expr,
    points: np.ndarray | None = None,
) -> Expr:
    """Functions of position are sampled at `points`, which are the magnet's nodes if not given."""
    points = symbols.points if points is None else points
    values = _values(function, symbols, {"x": symbols.x, **supplied}, len(first), points)
    expression = _traced(function, symbols, first, values, points)
    if not function.is_built_in and values.get("x") is symbols.x:
        _require_pointwise(function, symbols, first, values, expression, points)
    if not function.is_built_in or any(
        isinstance(v, Function) for v in function.parameters.values()
    ):
        symbols.traced.append((function.name, expression, points))
    return expression


def values_at(function: Function, symbols: Symbols) -> np.ndarray:
    """A function of x, in UFL or NumPy, with the magnet's nodes along the last axis."""
    if function.is_built_in:
        return plain.invoke(function, plain.arguments(function, {}, 1), symbols.points.T)
    return probe(_of_position(function, symbols, symbols.points), symbols, symbols.points)


def _values(
    function: Function, symbols: Symbols, supplied: Mapping[str, Any], skip: int, points: np.ndarray
) -> dict[str, Any]:
    values = plain.arguments(function, supplied, skip)
    for key, value in values.items():
        if isinstance(value, Function):
            with blaming(f"parameter '{key}'"):
                values[key] = _of_position(value, symbols, points)
    return values


def _plain_spellings(values: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    yield from plain.spellings(values)
    # UFL's operators take no arrays, so last come tensors of literal numbers.
    for named in plain.spellings(values):
        yield plain.spelled(named, lambda v: as_expression(v) if np.ndim(v) else v)


def _traced(
    function: Function,
    symbols: Symbols,
    first: tuple[Expr, ...],
    values: Mapping[str, Any],
    points: np.ndarray,
) -> Expr:
    """With its numbers as constants, so that changing one compiles nothing, if that is the same."""
    errors = []
    general = None
    try:
        general = as_expression(trace(function, first, plain.spelled(values, symbols.constant)))
    except InputError as error:
        errors.append(error)
    if general is not None and (
        function.is_built_in or not any(map(plain.is_numeric, values.values()))
    ):
        return general
    some = np.resize(points[:: 1 + len(points) // 500], (500, 3))
    for named in _plain_spellings(values):
        try:
            literal = as_expression(trace(function, first, named))
            if general is None:
                return literal
            if general.ufl_free_indices or literal.ufl_shape != general.ufl_shape:
                continue
            expected = probe(literal, symbols, some)
        except InputError as error:
            errors.append(error)
            continue
        return general if agree(expected, probe(general, symbols, some)) else literal
    if general is None:
        raise errors[1]
    return general


def _require_pointwise(
    function: Function,
    symbols: Symbols,
    first: tuple[Expr, ...],
    values: Mapping[str, Any],
    expression: Expr,
    points: np.ndarray,
) -> None:
    """A symbol is one point, so NumPy's mean or shape of it is not that of the points."""
    some = points[np.linspace(0, len(points) - 1, _FEW).astype(int)]
    try:
        result = trace(function, first, next(plain.spellings(values)) | {"x": some.T.copy()})
        each = np.moveaxis(plain.along_points(result, _FEW, object), -1, 0)
        expected = np.einsum("i...i->...i", probe(as_expression(each), symbols, some))
    except (InputError, TypeError, ValueError):
        return  # it is written in UFL, which takes no array of points
    if expected.shape[:-1] == expression.ufl_shape and not agree(
        expected, probe(expression, symbols, some)
    ):
        raise InputError(
            "its value at one x depends on the other points, or is random. Move that part into a "
            "function of x, and give it as a parameter"
        )


def _of_position(function: Function, symbols: Symbols, points: np.ndarray) -> Expr:
    """In UFL where that gives NumPy's values, since UFL is exact between the nodes too."""
    errors = []
    traced = None
    try:
        values = _values(function, symbols, {}, 1, points)
        traced = _traced(function, symbols, (symbols.x,), values, points)
    except InputError as error:
        errors.append(error)
    ways: list[Sampler] = [sampling.all_at_once(function)]
    for sample in ways if traced is not None else [*ways, sampling.one_by_one(function)]:
        try:
            nodal = sample(points)
        except InputError as error:
            if "last axis" in str(error):
                raise
            errors.append(error)
            continue
        with suppress(InputError):
            if traced is not None and agree(
                np.moveaxis(nodal, 0, -1), probe(traced, symbols, points)
            ):
                return traced
        if not sampling.is_local(sample, points, nodal):
            sample = sampling.nearest(points, nodal, symbols.box)
        return symbols.field(sample, nodal.shape[1:])
    if traced is None:
        raise errors[1 if "symbols" in str(errors[0]) else 0]
    return traced
