"""A few numbers that change if a user's function does, through a closure, a file or an import."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from cupymag_fx.assembly.binding import call
from cupymag_fx.assembly.probing import probe
from cupymag_fx.assembly.symbols import Symbols
from cupymag_fx.config.functions import Function
from cupymag_fx.errors import InputError
from cupymag_fx.forms import Expr
from cupymag_fx.parallel.cloud import Cloud
from cupymag_fx.parallel.collectives import ALONE
from cupymag_fx.parallel.meeting import numbered
from cupymag_fx.physics.applied import Signal, uniform_field

type Fingerprint = list[float]

_SAMPLES = 200


def fingerprint(
    values: np.ndarray, places: np.ndarray | None = None, comm: Any = ALONE
) -> Fingerprint:
    """The norm, and the products with two fixed waves. `places` are theirs among all ranks'."""
    flat = np.nan_to_num(np.ravel(values), posinf=0, neginf=0)
    phases = 1 + (np.arange(len(flat)) if places is None else np.ravel(places))
    own = [float(x) for x in (np.linalg.norm(flat), flat @ np.sin(phases), flat @ np.cos(phases))]
    return combined(comm.allgather(own))


def combined(parts: Sequence[Fingerprint]) -> Fingerprint:
    norms, sines, cosines = zip(*parts)
    return [math.hypot(*norms), sum(sines), sum(cosines)]


def is_same(old: Fingerprint, new: Fingerprint) -> bool:
    return np.allclose(old, new, rtol=0, atol=1e-10 * old[0])


def _at_points(
    expression: Expr, symbols: Symbols, cloud: Cloud, duration: float | None = None
) -> Fingerprint:
    """In the order of their coordinates."""
    if cloud.comm.size == 1 or cloud.total < _SAMPLES:
        points = cloud.whole()
        points = np.resize(points[np.lexsort(points.T)], (max(len(points), _SAMPLES), 3))
        return fingerprint(probe(expression, symbols, points, duration))
    rows = numbered(cloud.comm, *cloud.own.T[::-1], cloud.places)
    points = np.vstack([cloud.at(np.zeros(1, int)), cloud.own])  # never none
    values = probe(expression, symbols, points, duration, (np.r_[0, rows], cloud.total))
    places = cloud.total * np.arange(values[..., 0].size)[:, None] + rows
    return fingerprint(values[..., 1:], places, cloud.comm)


def of_traced(symbols: Symbols) -> dict[str, Fingerprint]:
    found = {}
    seen = Counter[str]()
    for name, expression, points in symbols.traced:
        seen[name] += 1
        key = f"'{name}'" + f" (use {seen[name]})" * (seen[name] > 1)
        found[key] = _at_points(expression, symbols, points)
    return found


def of_field(function: Function, duration: float, symbols: Symbols) -> Fingerprint:
    if function.takes("x"):
        field = call(function, symbols, {"t": symbols.t})
        return _at_points(field, symbols, symbols.points, duration)
    return of_signal(uniform_field(function, symbols), duration)


def of_signal(signal: Signal, duration: float) -> Fingerprint:
    values = []
    with suppress(InputError):  # the run will say so when it gets there
        for times in np.linspace(0, duration, 10 * _SAMPLES).reshape(-1, 10).tolist():
            values.append(signal(times))
    return fingerprint(np.array(values))
