"""Moves on the unit spheres."""

from typing import Any

import numpy as np

from cupymag_fx.kernels import Max, Real, Results, Sum, Vector, dot, pointwise, unit


@pointwise
def turn(m: Vector, step: Real, direction: Vector) -> Results:
    return {"m": unit(m + step * direction)}


@pointwise
def extent(direction: Vector, g: Vector) -> Results:
    """The energy's slope along a direction, and the square of its largest length."""
    return {"slope": Sum(dot(direction, g)), "squared": Max(dot(direction, direction))}


@pointwise
def largest_gap(x: Vector, y: Vector) -> Max:
    """Squared."""
    return Max(dot(x - y, x - y))


@pointwise
def overlap(x: Vector, y: Vector, w: Real) -> Sum:
    return Sum(w * dot(x, y))


def unit_rows(vectors: np.ndarray) -> np.ndarray:
    """On the host."""
    return vectors / np.sqrt(np.einsum("ij,ij->i", vectors, vectors))[:, None]


def largest_entry(comm: Any, vectors: np.ndarray) -> float:
    """In size, on the hosts of all ranks."""
    return max(comm.allgather(np.abs(vectors).max(initial=0)))
