"""∫ 1/r over a tetrahedron, and over a triangle with a linear density, in closed form.

For a triangle it is Σ d_e L_e - h Ω: d_e is the distance from the point's foot to an edge's line,
L_e = ∫ dl/r along that edge, h the height and Ω the solid angle. A tetrahedron's is half the sum of
its faces', each times its height.
"""

import numpy as np

from cupymag_fx.kernels import Real, Values, Vector, cross, dot, pointwise, unit
from cupymag_fx.kernels.scalars import apply

_OUTWARD = ((0, 2, 1), (0, 1, 3), (0, 3, 2), (1, 2, 3))  # for a positive volume


def _length(v: Vector) -> Real:
    return apply("sqrt", dot(v, v))


def _along_edge(arms: Values, first: int, second: int) -> Real:
    """Written alike from either side, so that two faces share it."""
    a, b = arms[sorted((first, second))]
    ends = _length(a) + _length(b)
    edge = _length(b - a)
    return apply("log", (ends + edge) / (abs(ends - edge) + 1e-15 * edge))


def _solid_angle(a: Vector, b: Vector, c: Vector) -> Real:
    p, q, r = map(_length, (a, b, c))
    below = p * q * r + dot(a, b) * r + dot(b, c) * p + dot(c, a) * q
    return 2 * apply("atan2", dot(a, cross(b, c)), below)


def _face(arms: Values, face: tuple[int, ...]) -> tuple[Real, Vector]:
    """Its integral, and its normal. `arms` lead from the point to the corners."""
    a, b, c = arms[list(face)]
    normal = unit(cross(b - a, c - a))
    total = -dot(normal, a) * _solid_angle(a, b, c)
    for first, second in zip(face, (*face[1:], face[0])):
        outward = cross(unit(arms[second] - arms[first]), normal)
        total = total + dot(outward, arms[first]) * _along_edge(arms, first, second)
    return total, normal


@pointwise
def of_tetrahedron(corners: Values, x: Vector) -> Real:
    """For a unit density."""
    arms = corners - x
    faces = ((*_face(arms, face), arms[face[0]]) for face in _OUTWARD)
    return sum(dot(normal, arm) * integral for integral, normal, arm in faces) / 2


@pointwise
def of_triangle(corners: Values, x: Vector) -> Values:
    """For the density that is 1 at each corner in turn, and 0 at the others."""
    arms = corners - x
    plain, normal = _face(arms, (0, 1, 2))
    moment = np.zeros(3)  # ∫ (y - foot)/r, which Gauss's theorem takes to the edges
    for first, second in ((0, 1), (1, 2), (2, 0)):
        a, b = arms[[first, second]]
        along = unit(b - a)
        beside = (dot(a, a) - dot(a, along) ** 2) * _along_edge(arms, first, second)
        integral = dot(b, along) * _length(b) - dot(a, along) * _length(a) + beside
        moment = moment + cross(along, normal) * (integral / 2)
    twice_the_area = dot(normal, cross(arms[1] - arms[0], arms[2] - arms[0]))
    potentials = []
    for a, b in (arms[[1, 2]], arms[[2, 0]], arms[[0, 1]]):
        at_foot = dot(normal, cross(a, b))
        potentials.append((at_foot * plain + dot(cross(normal, b - a), moment)) / twice_the_area)
    return np.array(potentials)
