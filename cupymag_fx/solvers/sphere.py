"""Fields of unit vectors, and of vectors tangent to them."""

import math

import numpy as np

from cupymag_fx.backends.kernel import Kernel, unrolled
from cupymag_fx.backends.protocol import Array
from cupymag_fx.physics.model import Model


def load(name: str, array: str | None = None) -> str:
    """C that reads node i of an array into name0, name1 and name2."""
    return unrolled(3, f"real {name}# = {array or name}[3 * i + #];") + "\n"


def store(name: str, array: str | None = None) -> str:
    return unrolled(3, f"{array or name}[3 * i + #] = {name}#;") + "\n"


def dot(a: str, b: str) -> str:
    return f"({a}0 * {b}0 + {a}1 * {b}1 + {a}2 * {b}2)"


def project(name: str) -> str:
    """C that removes a vector's part along m."""
    along = f"const real {name}_along = {dot(name, 'm')};\n"
    return along + unrolled(3, f"{name}# -= {name}_along * m#;") + "\n"


def normalise(name: str) -> str:
    scale = f"const real {name}_scale = 1 / sqrt({dot(name, name)});\n"
    return scale + unrolled(3, f"{name}# *= {name}_scale;") + "\n"


_MOVE = Kernel(
    "move",
    "const real* start, real step, const real* d, real* m",
    unrolled(3, "real m# = start[3 * i + #] + step * d[3 * i + #];") + normalise("m") + store("m"),
)
_EXTENT = Kernel(
    "extent",
    "const real* d, const real* g",
    load("d") + load("g") + f"sum0 += {dot('d', 'g')};\ntop0 = LARGER(top0, {dot('d', 'd')});",
    sums=1,
    maxima=1,
)


class Sphere:
    def __init__(self, model: Model) -> None:
        self._model, self._backend = model, model.backend
        self._result = model.backend.zeros(2, np.float64)

    def move(self, start: Array, step: float, direction: Array) -> None:
        """m = start + step * direction, back on the spheres."""
        self._backend.launch(_MOVE, len(start), start, step, direction, self._model.m)

    def extent(self, direction: Array) -> tuple[float, float]:
        """The energy's slope along a direction, and the direction's largest length."""
        tangential = self._model.energy.tangential
        self._backend.launch(_EXTENT, len(direction), direction, tangential, self._result)
        slope, squared = self._backend.download(self._result)
        return float(slope), math.sqrt(squared)
