"""Users' functions called with plain numbers, which is what they mean."""

import inspect
import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from cupymag_fx.config.functions import Function
from cupymag_fx.errors import InputError, suggestion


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


def is_numeric(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return bool(value) and all(map(is_numeric, value))
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "iuf"
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _as_given(value: Any) -> Any:
    return np.array(value, dtype=float) if np.ndim(value) else np.asarray(value).item()


def _as_floats(value: Any) -> Any:
    return _as_given(np.array(value, dtype=float))


def _as_whole(value: Any) -> Any:
    array = np.array(value, dtype=float)
    if (array % 1).any() or np.abs(array).max() > 2**53:
        return _as_given(array)
    return array.astype(int) if array.ndim else int(array)


def _as_lists(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else value


# YAML does not say whether 2 is an index or a length, nor whether [0, 0, 1] is a list or an array.
SPELLINGS = (_as_given, _as_floats, _as_whole, _as_lists)


def spelled(values: Mapping[str, Any], spell: Callable[[Any], Any]) -> dict[str, Any]:
    return {key: spell(value) if is_numeric(value) else value for key, value in values.items()}


def spellings(values: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    return (spelled(values, spell) for spell in SPELLINGS)


def raised(function: Function, error: BaseException) -> InputError:
    return InputError(f"{function.name}() raised {type(error).__name__}: {error}")


def invoke(function: Function, values: Mapping[str, Any], *first: Any, **last: Any) -> Any:
    """The function's result, with its numbers in the first spelling whose types it takes."""
    errors: list[Exception] = []
    for named in spellings(values):
        try:
            return function.function(*first, **named | last)
        except Exception as error:  # a user's code may raise anything
            errors.append(error)
            if not isinstance(error, TypeError | IndexError) and "ambiguous" not in str(error):
                break
    raise raised(function, errors[0]) from None


def of_time(function: Function) -> Callable[[float], Any]:
    """For many calls: the arguments are spelled once, unless that fails."""
    values = arguments(function, {"t": 0.0}, 0)
    is_timed = function.takes("t") and "t" not in function.parameters
    named = next(spellings(values))

    def at(time: float) -> Any:
        now = {"t": time} if is_timed else {}
        try:
            return function.function(**named | now)
        except Exception:  # a user's code may raise anything
            return invoke(function, values, **now)

    return at


def along_points(value: Any, count: int, dtype: Any = float) -> np.ndarray:
    """A result such as (0, 0, f(x)) as one array, with the points along its last axis."""
    if isinstance(value, list | tuple) and (len(value) != count or count in (3, 6)):
        return np.array([along_points(item, count, dtype) for item in value], dtype)
    if isinstance(value, np.ndarray | list | tuple) and np.shape(value)[-1:] == (count,):
        return np.array(value, dtype)
    result = np.empty((*(value.shape if isinstance(value, np.ndarray) else ()), count), dtype)
    result[...] = value[..., None] if isinstance(value, np.ndarray) else [value]
    return result
