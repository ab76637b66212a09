"""A string of states that sinks into the lowest path: its tops relax across it, the rest downhill.

The states are kept on the host, each rank's share apart, since there may be hundreds.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from cupymag_fx.config.schema import Solver
from cupymag_fx.errors import RunError
from cupymag_fx.solvers.landscape import Landscape, Method, Watch
from cupymag_fx.solvers.minimizer import Minimizer
from cupymag_fx.solvers.saddle import Climber
from cupymag_fx.solvers.sphere import largest_entry, unit_rows

_SPACING = 0.6  # the farthest that any node moves between neighbours
_MOST_IMAGES = 5000


@dataclass(eq=False)
class Image:
    m: np.ndarray
    energy: float
    is_fixed: bool = False  # an end, or a saddle
    is_level: bool = False


type Path = list[Image]


def tops(path: Path) -> list[int]:
    """Its inner maxima, the highest first."""
    energies = np.array([image.energy for image in path])
    is_top = (energies[1:-1] >= energies[:-2]) & (energies[1:-1] > energies[2:])
    return sorted((np.flatnonzero(is_top) + 1).tolist(), key=lambda k: -energies[k])


def height(path: Path) -> float:
    return max(image.energy for image in path)


class Chain(Method):
    def __init__(self, magnet: Landscape, settings: Solver, climber: Climber) -> None:
        super().__init__(magnet, settings)
        self._comm = magnet.backend.comm
        self._climber = climber
        self._minimizer = Minimizer(magnet, settings.model_copy(update={"max_rotation": 0.1}))
        self._m = magnet.backend.zeros(climber.direction.shape)

    @property
    def steps(self) -> int:
        return self._minimizer.steps + self._climber.steps

    def _evaluated(self, m: np.ndarray) -> Any:
        self.magnet.backend.write(self._m, m)
        return self.evaluated(self._m)

    def image(self, m: np.ndarray, is_fixed: bool = False) -> Image:
        with self._evaluated(m) as at:
            return Image(m, at.state.total, is_fixed, at.state.torque <= self.goal)

    def between(self, one: Image, other: Image, share: float) -> Image:
        return self.image(unit_rows((1 - share) * one.m + (share + 1e-9) * other.m))

    def gap(self, one: Image, other: Image) -> float:
        step = one.m - other.m
        return max(self._comm.allgather(np.einsum("ij,ij->i", step, step).max(initial=0))) ** 0.5

    def distance(self, one: Image, other: Image) -> float:
        """The r.m.s. change of m."""
        squares = self.magnet.weights.host @ ((one.m - other.m) ** 2).sum(axis=1)
        return float(self._comm.allreduce(squares) / self.magnet.volume) ** 0.5

    def even(self, path: Path) -> Path:
        """Without the images that their neighbours make needless, and with more in wide gaps."""
        kept = path[:1]
        for image, following in itertools.pairwise(path[1:]):
            is_top = kept[-1].energy <= image.energy > following.energy
            allowed = _SPACING * (0.2 if is_top else 0.8)
            if image.is_fixed or self.gap(kept[-1], following) > allowed:
                kept.append(image)
        waiting = [path[-1], *kept[:0:-1]]
        found = path[:1]
        while waiting:
            if self.gap(found[-1], waiting[-1]) > _SPACING:
                waiting.append(self.between(found[-1], waiting[-1], 0.5))
            else:
                found.append(waiting.pop())
            if len(found) + len(waiting) > _MOST_IMAGES:
                raise RunError(f"the path needs more than {_MOST_IMAGES} states")
        return found

    def _sunk(self, image: Image, watch: Watch) -> Image:
        self._minimizer.reset()
        with self._evaluated(image.m) as at:
            state = self._minimizer.relax(at, 3, watch).state
        m = self.magnet.backend.download(self._m)
        return Image(m, state.total, False, state.torque <= self.goal)

    def _at_peak(self, before: Image, image: Image, after: Image) -> np.ndarray:
        """Of the parabola through the three."""
        left, right = (self.distance(image, other) + 1e-30 for other in (before, after))
        rise = (image.energy - before.energy) / left
        fall = (image.energy - after.energy) / right
        place = (rise * right - fall * left) / (2 * (rise + fall) or 1)
        other, share = (after, place / right) if place > 0 else (before, -place / left)
        return unit_rows((1 - share) * image.m + share * other.m)

    def _settled(self, before: Image, image: Image, after: Image, watch: Watch) -> Image:
        backend = self.magnet.backend
        backend.write(self._climber.direction, after.m - before.m)
        with self._evaluated(self._at_peak(before, image, after)) as at:
            self._climber.settle(at, 12, watch)
        return self.image(backend.download(self._m))

    def swept(self, path: Path, depth: float, watch: Watch) -> Path:
        """One more step for each image within this share of the barrier below the top."""
        floor = height(path) - depth * (height(path) - max(path[0].energy, path[-1].energy))
        peaks = set(tops(path))
        moved = list(path)
        for k, image in enumerate(path):
            near = max(other.energy for other in path[max(0, k - 1) : k + 2])
            if image.is_fixed or image.is_level or near < floor:
                continue
            if k in peaks:
                moved[k] = self._settled(path[k - 1], image, path[k + 1], watch)
            else:
                moved[k] = self._sunk(image, watch)
        return self.even(moved)

    def through_saddle(self, path: Path, index: int, watch: Watch) -> tuple[Path, Image]:
        """With one image replaced by the saddle near it, and by the first steps down from that."""
        backend = self.magnet.backend
        before, image, after = path[index - 1 : index + 2]
        backend.write(self._climber.direction, after.m - before.m)
        backend.write(self._m, image.m)
        with self.magnet.work.borrow(3) as (valley,):
            backend.write(valley, max(before, after, key=lambda own: own.energy).m)
            state = self._climber.climb(self._m, valley, watch).state
        saddle = Image(backend.download(self._m), state.total, True, True)
        mode = backend.download(self._climber.direction)
        mode *= 0.15 / largest_entry(self._comm, mode)
        sides = [self.image(unit_rows(saddle.m + sign * mode)) for sign in (-1, 1)]
        ways = [self.distance(before, a) + self.distance(b, after) for a, b in (sides, sides[::-1])]
        first, second = sides[:: 1 if ways[0] <= ways[1] else -1]
        return self.even([*path[:index], first, saddle, second, *path[index + 1 :]]), saddle
