"""Coercivity and remanence, read off a hysteresis curve."""

from dataclasses import dataclass

import numpy as np

from cupymag_fx.output.checkpoint import Row


def _crossing(x: np.ndarray, y: np.ndarray) -> tuple[int, float] | None:
    """Where x first falls through zero: the row before, and y interpolated there."""
    falls = np.flatnonzero(((x[:-1] > 0) & (x[1:] <= 0)) | ((x[:-1] == 0) & (x[1:] < 0)))
    if not len(falls):
        return None
    i = int(falls[0])
    return i, float(y[i] + (y[i + 1] - y[i]) * x[i] / (x[i] - x[i + 1]))


@dataclass(frozen=True)
class Curve:
    """H and m along the sweep's axis, which points from `stop` to `start`."""

    H: np.ndarray
    m: np.ndarray

    @classmethod
    def of(cls, rows: list[Row], axis: np.ndarray) -> "Curve":
        good = [row for row in rows if row["converged"]]
        H, m = (
            np.array([[row[v + a] for a in "xyz"] for row in good]).reshape(-1, 3) for v in "Hm"
        )
        return cls(H @ axis, m @ axis)

    @property
    def turn(self) -> int:
        return int(self.H.argmin()) if len(self.H) else 0

    def switch(self) -> tuple[int, float] | None:
        return _crossing(self.m[: self.turn + 1], self.H)

    def coercivity(self) -> float | None:
        """The field at which m passes zero; for a loop, half the distance between the two."""
        down, up = self.switch(), _crossing(-self.m[self.turn :], self.H[self.turn :])
        if down is None:
            return None
        return abs(up[1] - down[1]) / 2 if up else abs(down[1])

    def remanence(self) -> float | None:
        at_zero = _crossing(self.H[: self.turn + 1], self.m)
        return at_zero[1] if at_zero else None
