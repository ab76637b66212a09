"""`@pointwise`: a Python function of one item's values becomes a kernel.

An argument may be an array with a row for each item, a list of such arrays, `operator @ x`, a
`Shared`, a float or a tuple of floats. Booleans and ints are fixed in the kernel's source.
The function returns one value, which is written to the argument `out`, or a dict of them by name.
A result that has a parameter's name is written back to that parameter's array.
"""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cupymag_fx.kernels.arguments import Device, Indexed, Product, Shared
from cupymag_fx.kernels.operations import Real, Vector
from cupymag_fx.kernels.program import KernelError, Launch, Program, is_number
from cupymag_fx.kernels.scalars import inputs

type Results = dict[str, Any]

_SHAPES: dict[Any, tuple[int, ...]] = {Real: (), Vector: (3,)}


def _symbols(name: str, value: Any) -> Any:
    if isinstance(value, list):
        return np.array([_symbols(f"{name}{k}", array) for k, array in enumerate(value)])
    if is_number(value):
        shape = np.shape(value)
        kind = "number"
    elif isinstance(value, Shared):
        shape = value.array.shape
        kind = "shared"
    elif isinstance(value, Product):
        shape = value.operator.output_shape[1:]
        kind = "row"
    elif isinstance(value, Indexed):
        shape = value.table.shape[1:]
        kind = "row"
    elif hasattr(value, "shape"):
        shape = value.shape[1:]
        kind = "row"
    else:
        return value
    return inputs(name, math.prod(shape), kind).reshape(() if shape == (1,) else shape)[()]


@dataclass(frozen=True, eq=False)
class Pointwise:
    function: Callable[..., Any]
    precisions: Mapping[str, Any] = field(default_factory=dict)  # where not the working one
    is_wide: bool = False  # double arithmetic in either precision

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        """As the plain function, so that one pointwise function can use another."""
        return self.function(*arguments, **named)

    def _results(self, name: str, arguments: Mapping[str, Any]) -> Results:
        declared = inspect.signature(self.function).parameters
        symbols = {key: _symbols(key, value) for key, value in arguments.items() if key in declared}
        for key, parameter in declared.items():
            if key not in symbols and parameter.default is parameter.empty:
                others = ", ".join(arguments.keys() - declared.keys())
                raise KernelError(name, f"it lacks the argument '{key}', and was given {others}")
            wanted = _SHAPES.get(parameter.annotation) if key in symbols else None
            if wanted not in (None, shape := np.shape(symbols.get(key, 0))):
                raise KernelError(
                    name, f"'{key}' must have the shape {wanted} an item, not {shape}"
                )
        try:
            results = self.function(**symbols)
        except (ValueError, IndexError, TypeError) as error:
            raise KernelError(name, f"it cannot take these shapes ({error})") from error
        return results if isinstance(results, dict) else {"out": results}

    def bind(self, device: Device, /, **arguments: Any) -> Launch:
        name = self.function.__name__.strip("_")
        precisions = dict(self.precisions)
        results = self._results(name, arguments)
        spread = dict[str, Any]()
        unused = list(inspect.signature(self.function).parameters)
        for key, value in arguments.items():
            if not isinstance(value, list):
                spread[key] = value
                continue
            members = {f"{key}{k}": array for k, array in enumerate(value)}
            spread = spread | members
            unused = [*unused, *members]
            precisions |= dict.fromkeys(members if key in precisions else (), precisions.get(key))
        program = Program(name, results, {}, tuple(unused), precisions, self.is_wide)
        return program.bind(device, **spread)


def pointwise(function: Callable[..., Any]) -> Pointwise:
    return Pointwise(function)
