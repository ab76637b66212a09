"""A few numbers that change if a user's function does, through a closure, a file or an import."""

from collections import Counter
from contextlib import suppress

import numpy as np

from cupymag_fx.assembly.binding import call
from cupymag_fx.assembly.probing import probe
from cupymag_fx.assembly.symbols import Symbols
from cupymag_fx.config.functions import Function
from cupymag_fx.errors import InputError
from cupymag_fx.physics.applied import Signal, uniform_field

type Fingerprint = list[float]

_SAMPLES = 200


def fingerprint(values: np.ndarray) -> Fingerprint:
    """The norm, and the products with two fixed waves."""
    flat = np.nan_to_num(np.ravel(values), posinf=0, neginf=0)
    phases = np.arange(1, len(flat) + 1)
    return [float(x) for x in (np.linalg.norm(flat), flat @ np.sin(phases), flat @ np.cos(phases))]


def is_same(old: Fingerprint, new: Fingerprint) -> bool:
    return np.allclose(old, new, rtol=0, atol=1e-10 * old[0])


def _in_fixed_order(points: np.ndarray) -> np.ndarray:
    ordered = points[np.lexsort(points.T)]
    return np.resize(ordered, (max(len(points), _SAMPLES), 3))


def of_traced(symbols: Symbols) -> dict[str, Fingerprint]:
    found = {}
    seen = Counter[str]()
    for name, expression, points in symbols.traced:
        seen[name] += 1
        key = f"'{name}'" + f" (use {seen[name]})" * (seen[name] > 1)
        found[key] = fingerprint(probe(expression, symbols, _in_fixed_order(points)))
    return found


def of_field(function: Function, duration: float, symbols: Symbols) -> Fingerprint:
    if function.takes("x"):
        field = call(function, symbols, {"t": symbols.t})
        points = _in_fixed_order(symbols.points)
        return fingerprint(probe(field, symbols, points, duration))
    return of_signal(uniform_field(function, symbols), duration)


def of_signal(signal: Signal, duration: float) -> Fingerprint:
    values = []
    with suppress(InputError):  # the run will say so when it gets there
        for times in np.linspace(0, duration, 10 * _SAMPLES).reshape(-1, 10).tolist():
            values.append(signal(times))
    return fingerprint(np.array(values))
