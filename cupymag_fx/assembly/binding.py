"""A user's function as a UFL expression that means what a call with plain numbers would."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from cupymag_fx.assembly import plain, sampling
from cupymag_fx.assembly.probing import agree, probe
from cupymag_fx.assembly.symbols import Sampler, Symbols
from cupymag_fx.assembly.tracing import as_expression, trace
from cupymag_fx.config.functions import Function
from cupymag_fx.errors import InputError, blaming
from cupymag_fx.forms import Expr, states
from cupymag_fx.parallel.cloud import Cloud
from cupymag_fx.parallel.collectives import extremes
from cupymag_fx.parallel.rows import drawn

_SOME = 500
_FEW = 7  # points; no tensor has an axis of this length


def call(
    function: Function,
    symbols: Symbols,
    supplied: Mapping[str, Any],
    *first: Expr,
    points: Cloud | None = None,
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
    """A function of x, in UFL or NumPy, with this rank's magnetic nodes along the last axis."""
    cloud = symbols.points
    if not function.is_built_in:
        points = np.vstack([cloud.at(np.zeros(1, int)), cloud.own])  # never none
        return probe(_of_position(function, symbols, cloud), symbols, points)[..., 1:]
    values = plain.arguments(function, {}, 1)
    # The others read only the box around the magnet.
    points = np.vstack([*extremes(cloud.comm, cloud.own), cloud.own])
    found = plain.invoke(function, values, points.T)[..., 2:]
    if function.function is not states.random:
        return found
    rng = np.random.default_rng(int(values["seed"]))
    return np.array([drawn(rng.standard_normal, cloud.places, cloud.total) for _ in found])


def _values(
    function: Function, symbols: Symbols, supplied: Mapping[str, Any], skip: int, points: Cloud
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
    points: Cloud,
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
    some = np.resize(points.spaced(_SOME), (_SOME, 3))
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
    points: Cloud,
) -> None:
    """A symbol is one point, so NumPy's mean or shape of it is not that of the points."""
    some = points.at(np.linspace(0, points.total - 1, _FEW).astype(int))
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


@dataclass(frozen=True)
class _Sampled:
    way: Callable[[Function], Sampler]
    values: np.ndarray
    is_local: bool


def _sampled(
    function: Function, traced: Expr | InputError, symbols: Symbols, points: np.ndarray
) -> _Sampled | None:
    """None where the traced function serves."""
    errors = [traced] if isinstance(traced, InputError) else []
    is_traced = not errors
    for way in [sampling.all_at_once, sampling.one_by_one][: 2 - is_traced]:
        try:
            nodal = way(function)(points)
        except InputError as error:
            if "last axis" in str(error):
                raise
            errors.append(error)
            continue
        with suppress(InputError):
            if is_traced and agree(np.moveaxis(nodal, 0, -1), probe(traced, symbols, points)):
                return None
        return _Sampled(way, nodal, sampling.is_local(way(function), points, nodal))
    if not is_traced:
        raise errors[1 if "symbols" in str(errors[0]) else 0]
    return None


def _on_own_points(
    function: Function, traced: Expr | InputError, symbols: Symbols, cloud: Cloud
) -> Expr | None:
    """If the ranks agree on it, and its value at one point does not depend on the others."""
    points = np.vstack([cloud.spaced(_SOME), cloud.own])
    outcome: Any = None
    with suppress(InputError):
        found = _sampled(function, traced, symbols, points)
        if found is None or found.is_local:
            outcome = (found.way, found.values.shape[1:]) if found else "traced"
    if set(cloud.comm.allgather(outcome)) != {outcome} or outcome is None:
        return None
    return traced if outcome == "traced" else symbols.field(outcome[0](function), outcome[1])


def _of_position(function: Function, symbols: Symbols, cloud: Cloud) -> Expr:
    """In UFL where that gives NumPy's values, since UFL is exact between the nodes too."""
    try:
        values = _values(function, symbols, {}, 1, cloud)
        traced = _traced(function, symbols, (symbols.x,), values, cloud)
    except InputError as error:
        traced = error
    if (
        cloud.comm.size > 1
        and (own := _on_own_points(function, traced, symbols, cloud)) is not None
    ):
        return own
    points = cloud.whole()
    if not (found := _sampled(function, traced, symbols, points)):
        return traced
    sample = found.way(function)
    if not found.is_local:
        # The first rank's, since a function may draw random numbers with no seed.
        sample = sampling.nearest(points, cloud.comm.bcast(found.values), symbols.box)
    return symbols.field(sample, found.values.shape[1:])
