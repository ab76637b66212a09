"""The Zeeman term: a uniform field, or a user's function of time and position."""

from collections.abc import Callable, Sequence

import numpy as np

from cupymag_fx.assembly.binding import call
from cupymag_fx.assembly.lowering import lower
from cupymag_fx.assembly.plain import of_time
from cupymag_fx.assembly.symbols import Symbols
from cupymag_fx.assembly.tracing import as_expression
from cupymag_fx.config.functions import Function
from cupymag_fx.errors import InputError, blaming
from cupymag_fx.forms import Expr, energies
from cupymag_fx.kernels.scalars import evaluate, inputs
from cupymag_fx.physics.local import Densities
from cupymag_fx.physics.support import Support
from cupymag_fx.physics.units import Units

type Signal = Callable[
    [Sequence[float]], np.ndarray
]  # its values at some times, along a first axis


def three_components(field: Expr) -> Expr:
    if (shape := field.ufl_shape) != (3,):
        raise InputError(f"it must return three components, not the shape {shape}")
    return field


def signal(
    function: Function, symbols: Symbols, subject: str, shape: tuple[int, ...] | None
) -> Signal:
    """A function that does not vary in space is plain Python, called on the host with a number."""
    with blaming(subject):
        at = of_time(function)

    def values(times: Sequence[float]) -> np.ndarray:
        with blaming(subject):
            results = [at(time) for time in times]
            if not all(map(_is_plain, results)):
                results = [evaluate(lower(as_expression(r), symbols, {})) for r in results]
            if wrong := {np.shape(r) for r in results} - {
                np.shape(results[0]) if shape is None else shape
            }:
                wanted = "keep its shape" if shape is None else "return three components"
                raise InputError(f"it must {wanted}, not the shape {wrong.pop()}")
        return np.array(results, dtype=float)

    return values


def _is_plain(value: object) -> bool:
    if isinstance(value, tuple | list):
        return all(isinstance(part, float | int) for part in value)
    return isinstance(value, float | int) or getattr(value, "dtype", None) == np.float64


def uniform_field(function: Function, symbols: Symbols) -> Signal:
    return signal(function, symbols, f"field '{function.name}'", (3,))


class Zeeman(Densities):
    """Reads the kernel argument H or, given a profile in space, the argument t."""

    def __init__(self, support: Support, units: Units, profile: Function | None) -> None:
        sites = support.sites
        if profile is None:
            self.H = sites.standing_for(inputs("H", 3, "number"))
        else:
            with blaming(f"field '{profile.name}'"):
                self.H = three_components(call(profile, sites.symbols, {"t": sites.symbols.t}))
        with blaming("field"):
            self.field = sites.lower(self.H)
        Ms = sites.symbols.constant(units.field)
        super().__init__(support, units, {"zeeman": energies.zeeman(sites.symbols.m, Ms, self.H)})
