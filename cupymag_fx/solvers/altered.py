"""A landscape with a spring along one direction, or with some of its modes made stiff."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from cupymag_fx.kernels import (
    Array,
    Launcher,
    Max,
    Real,
    Results,
    Sum,
    Vector,
    dot,
    pointwise,
    tangent_part,
    where,
)
from cupymag_fx.kernels.scalars import apply
from cupymag_fx.kernels.tracing import Pointwise
from cupymag_fx.physics import Evaluation, Gradient, Measurement
from cupymag_fx.solvers.landscape import Landscape
from cupymag_fx.solvers.sphere import overlap


@pointwise
def _tether_stretch(m: Vector, anchor: Vector, v: Vector, w: Real) -> Sum:
    return Sum(w * dot(v, m - anchor))


@pointwise
def _tether_pull(
    g: Vector, m: Vector, v: Vector, w: Real, stretch: Real, stiffness: Real, slope: Real
) -> Results:
    g = g + (stiffness * stretch - slope) * w * tangent_part(v, m)
    return {"g": g, "sum": Sum(dot(g, g) / w), "largest": Max(dot(g, g) / (w * w))}


@pointwise
def _stiffen(product: Vector, u: Vector, w: Real, share: Real, shift: Real) -> Results:
    return {"product": product + shift * share * w * u}


def _reshuffle(load: Vector, node: Real, count: Real) -> Results:
    return {"load": where(apply("sin", (node + count) * (node + 1) * count) > 0, 1, -1) * load}


_RESHUFFLE = Pointwise(_reshuffle, {"node": np.float64}, is_wide=True)


class _Altered:
    def __init__(self, magnet: Landscape) -> None:
        self._magnet = magnet
        self._run = Launcher(magnet.backend)
        self._w = magnet.weights.value

    def __getattr__(self, name: str) -> Any:
        return getattr(self._magnet, name)


class Tethered(_Altered):
    """For the minimiser. The spring is slack at the `anchor`, but for a pull against `slope`."""

    def __init__(self, magnet: Landscape) -> None:
        super().__init__(magnet)
        shape = len(magnet.weights.host), 3
        self.anchor = magnet.backend.zeros(shape)
        self.direction = magnet.backend.zeros(shape)  # of unit length by the weights
        self.stiffness = 0.0
        self.slope = 0.0

    def evaluate(self, m: Array, error: float, into: Gradient) -> Evaluation:
        at = self._magnet.evaluate(m, error, into)
        spring = {"m": m, "v": self.direction, "w": self._w}
        stretch = self._run(_tether_stretch, anchor=self.anchor, **spring)
        forces = {"stretch": stretch, "stiffness": self.stiffness, "slope": self.slope}
        sums = self._run(_tether_pull, g=into.tangential, **spring, **forces)

        def measure(_: Evaluation) -> Measurement:
            total, largest = sums.read()
            rms = math.sqrt(total / self._magnet.volume)
            return replace(at.state, torque=math.sqrt(largest), rms_torque=rms)

        return Evaluation(m, into, measure)


class Deflated(_Altered):
    """Its Hessian has each of the `modes` raised by `shift`, so that the next is the lowest."""

    def __init__(self, magnet: Landscape) -> None:
        super().__init__(magnet)
        self.modes: list[Array] = []
        self.shift = 0.0

    def random_load(self, m: Array, out: Array) -> None:
        """Another for each count of modes: one that has led to a mode has no part in its twin."""
        self._magnet.random_load(m, out)
        self._run(_RESHUFFLE, load=out, node=self.node_numbers, count=1.0 + len(self.modes))

    def curvature(self, at: Evaluation, v: Array, out: Array, reduction: float = 3e-3) -> None:
        self._magnet.curvature(at, v, out, reduction)
        for u in self.modes:
            share = self._run(overlap, x=u, y=v, w=self._w)
            self._run(_stiffen, product=out, u=u, w=self._w, share=share, shift=self.shift)
