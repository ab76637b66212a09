"""The way that the applied field takes. A place on it is the distance from its start, in A/m."""

import bisect
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cupymag_fx.config.studies import Vector

_STRAIGHT = 1e-4  # radians: fields are typed to a few digits


@dataclass(frozen=True, eq=False)
class Sweep:
    """A straight run in one direction, however many waypoints lie on it."""

    first: float  # its places
    last: float
    start: np.ndarray  # its fields
    stop: np.ndarray

    @property
    def length(self) -> float:
        return self.last - self.first

    @property
    def direction(self) -> np.ndarray:
        return (self.stop - self.start) / np.linalg.norm(self.stop - self.start)

    @property
    def misses_zero(self) -> bool:
        return bool(np.linalg.norm(np.cross(self.start, self.direction)) > _STRAIGHT * self.length)

    def retraces(self, other: "Sweep") -> bool:
        return bool(np.linalg.norm(self.direction + other.direction) < _STRAIGHT)

    def place_of(self, field: np.ndarray) -> float:
        """On its line, which may be beyond its ends."""
        return self.first + float((field - self.start) @ self.direction)


class FieldPath:
    def __init__(self, corners: Sequence[Vector], step: float, turn: float | None = None) -> None:
        """With a `turn`, the field goes back from that place of its one leg."""
        self._corners = np.array(corners, dtype=float)
        self._ends = np.cumsum([0, *map(math.dist, corners, corners[1:])]).tolist()
        self.step = step
        self.turn = turn
        self.length: float = self._ends[-1] if turn is None else 2 * turn
        self.rounding = 1e-11 * self._ends[-1]
        self.sweeps = self._sweeps()
        longest = max(sweep.length for sweep in self.sweeps)
        self.main = next(sweep for sweep in self.sweeps if sweep.length > longest * (1 - 1e-9))
        self.axis = -self.main.direction
        self.line = self._line()
        self.majors = self._majors()
        index = self.line.index(self.main)
        self.main_major = max(self.majors, key=lambda major: major[0] <= index <= major[-1])

    def _sweeps(self) -> list[Sweep]:
        ends = self._ends if self.turn is None else [0.0, self.turn, self.length]
        sweeps: list[Sweep] = []
        for first, last in itertools.pairwise(ends):
            sweep = Sweep(first, last, self._exact(first), self._exact(last))
            if sweeps and np.linalg.norm(sweep.direction - sweeps[-1].direction) < _STRAIGHT:
                earlier = sweeps.pop()
                sweep = Sweep(earlier.first, last, earlier.start, sweep.stop)
            sweeps.append(sweep)
        return sweeps

    def _line(self) -> list[Sweep]:
        """The main sweep, with those before and after it that go to and fro on its line."""
        first = last = self.sweeps.index(self.main)
        while first and self.sweeps[first - 1].retraces(self.sweeps[first]):
            first -= 1
        while self.sweeps[last + 1 :] and self.sweeps[last + 1].retraces(self.sweeps[last]):
            last += 1
        return self.sweeps[first : last + 1]

    def _majors(self) -> list[list[int]]:
        """Group the line's sweeps into major ones, which leave their recoils out.

        A recoil goes back no farther than its major sweep began, and the field then passes the
        point where it turned. Each group has the indices of the sweeps that break new ground.
        """
        found: list[list[int]] = []
        first = 0
        while first < len(self.line):
            lead = self.line[first]
            slack = _STRAIGHT * lead.length
            reach = lead.last
            found.append([first])
            for index in range(first + 2, len(self.line), 2):
                sweep = self.line[index]
                if lead.place_of(sweep.start) < lead.first - slack:
                    break
                if lead.place_of(sweep.stop) > reach + slack:
                    reach = lead.place_of(sweep.stop)
                    found[-1].append(index)
            first = found[-1][-1] + 1
        return found

    def is_main(self, sweep: Sweep) -> bool:
        """Say whether a sweep is the longest, or continues it across recoils."""
        return any(self.line[index] is sweep for index in self.main_major)

    def leg(self, place: float) -> int:
        """Return the number of the leg that holds a place. A corner ends its leg."""
        if self.turn is not None:
            return int(place > self.turn + self.rounding)
        return max(0, bisect.bisect_left(self._ends, place - self.rounding) - 1)

    @property
    def rotates(self) -> bool:
        """Whether the main sweep is just one side of a polygon around zero field."""
        if len(self.line) > 1 or not self.main.misses_zero:
            return False
        index = self.sweeps.index(self.main)
        around = self.sweeps[max(0, index - 1) : index + 2]
        return any(sweep.misses_zero for sweep in around if sweep is not self.main)

    @property
    def is_centred(self) -> bool:
        """Whether the main sweep ends opposite its start."""
        middle = (self.main.start + self.main.stop) / 2
        return bool(np.linalg.norm(middle) < _STRAIGHT * self.main.length)

    def _outward(self, place: float) -> float:
        return place if self.turn is None or place <= self.turn else self.length - place

    def _exact(self, place: float) -> np.ndarray:
        outward = self._outward(place)
        return np.array([np.interp(outward, self._ends, part) for part in self._corners.T])

    def field(self, place: float) -> Vector:
        """Without the interpolation's rounding, so that tables show the fields that were meant."""
        field = self._exact(place)
        field[np.abs(field) < self.rounding / 10] = 0
        x, y, z = (float(f"{part:.13g}") for part in field)
        return x, y, z

    def after(self, place: float, stride: int) -> float:
        """So many steps on. Steps count from each corner, and the way back repeats the way out."""
        if self.turn is not None and place >= self.turn:
            steps = math.ceil(self._outward(place) / self.step - 1e-9) - stride
            return self.length - max(0, steps) * self.step
        leg = min(bisect.bisect_right(self._ends, place), len(self._ends) - 1) - 1
        first, end = self._ends[leg : leg + 2]
        ahead = first + (math.floor((place - first) / self.step + 1e-9) + stride) * self.step
        return ahead if ahead < end - 1e-9 * self.step else end

    def counted_sweep(self, place: float) -> Sweep | None:
        """The one that holds a place, if figures are read from it."""
        sweeps = () if self.rotates else self.line
        return next((sweep for sweep in sweeps if sweep.first <= place < sweep.last), None)
