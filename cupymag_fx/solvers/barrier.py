"""The lowest of several paths between two stable states, and the saddle at its top."""

from dataclasses import dataclass

import numpy as np

from cupymag_fx.config.schema import Solver
from cupymag_fx.errors import RunError
from cupymag_fx.messages import Logger
from cupymag_fx.solvers import path_guesses
from cupymag_fx.solvers.chain import Chain, Image, Path, height, tops
from cupymag_fx.solvers.landscape import Landscape, Watch
from cupymag_fx.solvers.saddle import Climber

log = Logger(__name__)

_SWEEPS = 80
_STEADY = 2e-3  # of the barrier, in three sweeps
_DEPTH = 0.25
_CLOSE = 0.02  # of the barrier: a top so near the saddle's height may hide a higher one
_MOST_SADDLES = 40
_SHOWN = 32


@dataclass
class Search:
    """All that it needs to go on."""

    path: Path  # the lowest so far, or only the two ends
    tried: int = 0  # of the guesses
    is_done: bool = False


class BarrierFinder:
    def __init__(
        self, magnet: Landscape, settings: Solver, points: np.ndarray, wall: float
    ) -> None:
        """`points` are this rank's nodes, and `wall` is a wall's width in their unit."""
        self._magnet = magnet
        self._points = points
        self._wall = wall
        self._noise = settings.torque / magnet.Ms * magnet.volume
        self.chain = Chain(magnet, settings, Climber(magnet, settings))

    def begin(self, first: np.ndarray, last: np.ndarray) -> Search:
        ends = [self.chain.image(m, True) for m in (first, last)]
        if self.chain.gap(*ends) < 0.02:
            raise RunError("both ends relax to one state in this field, so there is no barrier")
        return Search(ends)

    def _rise(self, path: Path) -> float:
        return height(path) - max(path[0].energy, path[-1].energy)

    def _relaxed(self, path: Path, rival: float, watch: Watch) -> Path:
        """Until its top stops sinking, or sinks too slowly to reach the rival's height."""
        heights = [height(path)]
        for sweep in range(_SWEEPS):
            path = self.chain.swept(path, _DEPTH, watch)
            heights.append(height(path))
            fall = max(heights[-4:]) - heights[-1]
            is_steady = fall <= _STEADY * self._rise(path) + 1e-3 * self._noise
            if sweep >= 5 and (is_steady or heights[-1] - 10 * fall > rival):
                break
        return path

    def _try_guesses(self, search: Search, watch: Watch) -> None:
        chain = self.chain
        comm = self._magnet.backend.comm
        first, last = search.path[0], search.path[-1]
        states = path_guesses.halfway_states(first.m, last.m, self._magnet.weights.host, comm)
        energies = np.array([chain.image(m).energy for m in states])
        halfway = states[int(np.argmax(energies <= energies.min() + self._noise))]
        guesses = path_guesses.guesses((first.m, halfway, last.m), self._points, self._wall, comm)
        for guess, times in guesses[search.tried :]:
            path = chain.even([first, *(chain.image(guess(time)) for time in times), last])
            rival = height(search.path) if search.tried else np.inf
            path = self._relaxed(path, rival, watch)
            if height(path) < rival - 1e-3 * self._rise(path):
                search.path = path
            search.tried += 1
            barrier = (height(path) - first.energy) * self._magnet.energy_unit
            log.info("path %d of %d: about %.4g J", search.tried, len(guesses), barrier)

    def _doubtful_top(self, path: Path, is_plateau: bool) -> int | None:
        saddles = [image.energy for image in path[1:-1] if image.is_fixed]
        margin = (1e-3 if is_plateau else -_CLOSE) * self._rise(path) + 1e-2 * self._noise
        least = max(saddles, default=-np.inf) + margin
        return next(
            (k for k in tops(path) if not path[k].is_fixed and path[k].energy > least), None
        )

    def _beside_higher_end(self, path: Path) -> tuple[Path, int]:
        """The barrier is narrower than the images' spacing."""
        if path[0].energy >= path[-1].energy:
            return [path[0], self.chain.between(path[0], path[1], 0.1), *path[1:]], 1
        return [*path[:-1], self.chain.between(path[-1], path[-2], 0.1), path[-1]], len(path) - 1

    def _converge_tops(self, search: Search, watch: Watch) -> None:
        idle = 0  # saddles in a row that were no higher
        for _ in range(_MOST_SADDLES):
            path = search.path
            known = max((image.energy for image in path[1:-1] if image.is_fixed), default=-np.inf)
            index = self._doubtful_top(path, idle > 1)
            if self._rise(path) <= 0 and known < height(path) - self._noise:
                path, index = self._beside_higher_end(path)
            if index is None:
                return
            path, saddle = self.chain.through_saddle(path, index, watch)
            idle = idle + 1 if saddle.energy < known + 1e-3 * self._rise(path) else 0
            for sweep in range(_SWEEPS):
                path = self.chain.swept(path, _DEPTH, watch)
                if sweep >= 2 and self._doubtful_top(path, True) is None:
                    break
            search.path = path
        raise RunError(f"the path's top is still no saddle after {_MOST_SADDLES} of them")

    def _thinned(self, path: Path) -> Path:
        """Evenly, but for its ends, its saddles and its deepest valleys."""
        chosen = set(np.linspace(0, len(path) - 1, _SHOWN).round().astype(int).tolist())
        valleys = tops([Image(image.m, -image.energy) for image in path])[:4]
        return [own for k, own in enumerate(path) if own.is_fixed or k in chosen or k in valleys]

    def find(self, search: Search, watch: Watch) -> None:
        if not any(image.is_fixed for image in search.path[1:-1]):
            self._try_guesses(search, watch)
        self._converge_tops(search, watch)
        path = search.path
        for _ in range(6):
            path = self.chain.swept(path, 1e30, watch)
        search.path = path
        self._converge_tops(search, watch)
        search.path = self._thinned(search.path)
        search.is_done = True


def highest_saddle(path: Path) -> Image:
    return max((image for image in path[1:-1] if image.is_fixed), key=lambda image: image.energy)
