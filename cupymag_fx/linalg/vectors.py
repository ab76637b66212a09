"""Whole-array operations."""

import numpy as np

from cupymag_fx.kernels import Real, Results, Sum, Values, Vector, dot, pointwise, tangent_part


@pointwise
def copy(x: Values) -> Values:
    return x


@pointwise
def clear(x: Values) -> Results:
    return {"x": np.zeros(np.shape(x))}


@pointwise
def project(x: Vector, m: Vector) -> Results:
    """Remove the part of x along the unit vector m, in place."""
    return {"x": tangent_part(x, m)}


@pointwise
def inner(x: Values, y: Values) -> Sum:
    return Sum(dot(x, y))


@pointwise
def add_to(y: Values, x: Values, factor: Real = 1.0, keep: Real = 1.0) -> Results:
    return {"y": keep * y + factor * x}
