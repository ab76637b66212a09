"""The state before each reversal, kept while a curve goes on."""

from collections.abc import Sequence
from typing import Any

from cupymag_fx.backends.protocol import Backend
from cupymag_fx.kernels import Array, Launcher
from cupymag_fx.linalg import vectors
from cupymag_fx.studies.hysteresis.path import FieldPath
from cupymag_fx.studies.hysteresis.points import Point, Stretch


class Switches:
    """The first on each sweep of the line, by that sweep's offset from the longest."""

    def __init__(self, backend: Backend, shape: tuple[int, int]) -> None:
        self._backend = backend
        self._shape = shape
        self._run = Launcher(backend)
        self.fields: dict[str, Any] = {}  # that of the state, and one in which it has reversed
        self._arrays: dict[str, Array] = {}

    def state(self, key: str) -> Array:
        if key not in self._arrays:
            self._arrays[key] = self._backend.zeros(self._shape)
        return self._arrays[key]

    @property
    def states(self) -> dict[str, Array]:
        return {f"before_switch{key}": self.state(key) for key in self.fields}

    def note(self, m: Array, points: Sequence[Point], path: FieldPath) -> None:
        """m is the state of the first of the points."""
        for point in points[1:]:
            stretch = Stretch(points[0], point)
            sweep = path.counted_sweep(stretch.middle)
            if sweep and stretch.reverses(path.axis) and stretch.change @ sweep.direction > 0:
                offset = path.line.index(sweep) - path.line.index(path.main)
                if str(offset) not in self.fields:
                    self.fields[str(offset)] = [points[0].field, point.field]
                    self._run(vectors.copy, x=m, out=self.state(str(offset)))
                return
