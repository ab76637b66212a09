"""Embedded Runge-Kutta pairs. The next step's first slope completes each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Pair:
    A: np.ndarray  # a row for each stage, and a last one for the step
    lower: np.ndarray  # the weights of the embedded step
    error_order: int
    bulge: np.ndarray | float = 0.0  # what dense output adds to Hermite's cubic, times s²(1 - s)²

    @property
    def stages(self) -> int:
        return len(self.A) - 1

    @cached_property
    def times(self) -> np.ndarray:
        return self.A.sum(axis=1).round(14)

    @cached_property
    def errors(self) -> np.ndarray:
        return self.lower - np.r_[self.A[-1], 0]

    def dense(self, share: float) -> np.ndarray:
        """The slopes' weights, for a share of the step."""
        weights = share**2 * (3 - 2 * share) * np.r_[self.A[-1], 0]
        weights[0] += share * (1 - share) ** 2
        weights[-1] -= share**2 * (1 - share)
        return weights + (share * (1 - share)) ** 2 * self.bulge


def _triangle(*rows: list[float]) -> np.ndarray:
    return np.array([np.pad(row, (0, len(rows) - len(row))) for row in ([], *rows)])


RUNGE_KUTTA = Pair(
    _triangle([1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]),
    np.array([1 / 6, 1 / 3, 1 / 3, 0, 1 / 6]),
    3,
)
BOGACKI_SHAMPINE = Pair(
    _triangle([1 / 2], [0, 3 / 4], [2 / 9, 1 / 3, 4 / 9]),
    np.array([7 / 24, 1 / 4, 1 / 3, 1 / 8]),
    2,
)
# With Shampine's dense output. A test holds these to SciPy's, which take long to import.
DORMAND_PRINCE = Pair(
    _triangle(
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ),
    np.array([5179 / 57600, 0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40]),
    4,
    np.array(
        [
            -12715105075 / 11282082432,
            0,
            87487479700 / 32700410799,
            -10690763975 / 1880347072,
            701980252875 / 199316789632,
            -1453857185 / 822651844,
            69997945 / 29380423,
        ]
    ),
)
