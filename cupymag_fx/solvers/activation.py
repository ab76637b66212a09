"""Follow the saddle back from the end of a branch, to the field of a given barrier."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cupymag_fx.config.schema import Solver
from cupymag_fx.errors import Interrupted, RunError
from cupymag_fx.kernels import Array
from cupymag_fx.solvers.barrier import BarrierFinder, highest_saddle
from cupymag_fx.solvers.branch_end import Ending
from cupymag_fx.solvers.equilibrium import StableEquilibrator
from cupymag_fx.solvers.landscape import Landscape, Method, Watch
from cupymag_fx.solvers.saddle import Climber, SaddleNotFound
from cupymag_fx.solvers.sphere import largest_entry, unit_rows

PRECISION = 3e-4  # of the field, as a share of the way to zero field
_FIRST = 0.02
_GROWTH = 2.5
_MOST_FIELDS = 40
_MISMATCH = 0.05  # between the barrier's growth and what its slopes predict, as a logarithm
_SOFT = 0.02  # of the unstable mode's curvature, for a mode along which a saddle can slide
_LOWER = 0.01  # of the barrier, by which another saddle must lie lower to replace it
_LEAST_GROWTH = 1.3  # of the way from the switch, below which a step is not shortened


@dataclass(frozen=True)
class Hurdle:
    """In reduced units."""

    back: float  # from the end of the branch, in A/m
    barrier: float
    moment: float  # the saddle's less the minimum's, along the field's way
    Ms: float  # of the part that turns, weighted by how far it does
    can_slide: bool  # the saddle has a mode that costs next to nothing

    def continues(self, other: "Hurdle", unit_field: float) -> bool:
        """Say whether both lie on one family of saddles, whose barrier has the slope `moment`."""
        powers = [own.moment * own.back / (unit_field * own.barrier) for own in (self, other)]
        predicted = np.mean(powers) * math.log(self.back / other.back)
        return bool(abs(math.log(self.barrier / other.barrier) - predicted) < _MISMATCH)


class Activation(Method):
    """`follow` leaves the last field's two states in `minimum` and `saddle`."""

    def __init__(
        self,
        magnet: Landscape,
        settings: Solver,
        ending: Ending,
        volumes: np.ndarray,
        finder: BarrierFinder,
    ) -> None:
        """`volumes` are those of this rank's nodes."""
        super().__init__(magnet, settings)
        self._volumes = volumes
        self._finder = finder
        self._growth = _GROWTH
        self._has_jumped = False  # from one family of saddles to another
        self.doubt: str | None = None  # why a lower saddle may have been missed
        self._ending = ending
        self._equilibrator = StableEquilibrator(magnet, settings)
        self._climber = Climber(magnet, settings)
        self.minimum = magnet.backend.upload(ending.m)
        self.saddle = magnet.backend.upload(ending.m)

    def _start(self) -> None:
        """On the side of the mode where the energy rises less."""
        backend = self.magnet.backend
        mode = self._ending.mode
        mode = 0.1 * mode / largest_entry(backend.comm, mode)
        self.magnet.apply_field(tuple(self._ending.field))
        energies = {}
        for sign in (1, -1):
            backend.write(self.saddle, unit_rows(self._ending.m + sign * mode))
            with self.evaluated(self.saddle) as at:
                energies[sign] = at.state.total
        sign = min(energies, key=energies.__getitem__)
        backend.write(self.saddle, unit_rows(self._ending.m + 2 * sign * mode))
        backend.write(self._climber.direction, sign * mode)

    def _stretch(self, ratio: float) -> None:
        """Near a fold the saddle's distance grows as the root of the field's."""
        backend = self.magnet.backend
        saddle = backend.download(self.saddle)
        arm = saddle - backend.download(self.minimum)
        longest = largest_entry(backend.comm, arm)
        backend.write(self.saddle, unit_rows(saddle + min(ratio**0.5 - 1, 0.2 / longest) * arm))

    def _hurdle(self, back: float, watch: Watch) -> Hurdle:
        way = self._ending.direction
        self.magnet.apply_field(tuple(self._ending.field - back * way))
        with self.evaluated(self.minimum) as at:
            found = self._equilibrator.relax(at, watch)
            low = found.at.state
        if found.failure:
            raise RunError(found.failure)
        saddle = self._climber.climb(self.saddle, self.minimum, watch)
        high = saddle.state
        moment = float((high.mean_m - low.mean_m) @ way) * self.magnet.volume
        if high.total <= low.total or moment <= 0:
            raise SaddleNotFound(f"the saddle was lost {back:.4g} A/m before the switch")
        backend = self.magnet.backend
        turns = np.abs((backend.download(self.saddle) - backend.download(self.minimum)) @ way)
        sums = np.array([self.magnet.weights.host @ turns, self._volumes @ turns])
        turned_moment, turned_volume = backend.comm.allreduce(sums).tolist()
        can_slide = saddle.next_curvature < _SOFT * abs(saddle.curvature)
        Ms = turned_moment / turned_volume
        return Hurdle(back, high.total - low.total, moment, Ms, can_slide)

    def _saved(self) -> list[tuple[Array, np.ndarray]]:
        arrays = self.minimum, self.saddle, self._climber.direction
        return [(array, self.magnet.backend.download(array)) for array in arrays]

    def _restore(self, saved: list[tuple[Array, np.ndarray]]) -> None:
        for array, values in saved:
            self.magnet.backend.write(array, values)

    def _continued(self, last: Hurdle, back: float, watch: Watch) -> Hurdle:
        """Step from the last saddle towards `back`, and less far if that meets another family."""
        saved = self._saved()
        while (ratio := max(back / last.back, last.back / back)) > _LEAST_GROWTH:
            self._stretch(back / last.back)
            with suppress(SaddleNotFound):
                if (found := self._hurdle(back, watch)).continues(last, self.magnet.Ms):
                    return found
            self._restore(saved)
            self._growth = math.sqrt(ratio)
            back = math.sqrt(back * last.back)
        self._stretch(back / last.back)
        found = self._hurdle(back, watch)
        if not found.continues(last, self.magnet.Ms):  # the last one's family has ended
            self._has_jumped = True
            self._growth = _GROWTH
        return found

    def _relaxed(self, m: Array, back: float, watch: Watch) -> np.ndarray:
        self.magnet.apply_field(tuple(self._ending.field - back * self._ending.direction))
        if failure := self._equilibrator.find(m, watch).failure:
            raise RunError(failure)
        return self.magnet.backend.download(m)

    def _of_lowest_path(self, back: float, farthest: float, watch: Watch) -> Hurdle:
        """Search afresh, among several paths to the state that the switch leads to."""
        backend = self.magnet.backend
        backend.write(self.saddle, self._ending.m)
        self._relaxed(self.saddle, -_FIRST * farthest, watch)
        ends = [self._relaxed(m, back, watch) for m in (self.minimum, self.saddle)]
        search = self._finder.begin(*ends)
        self._finder.find(search, watch)
        index = search.path.index(highest_saddle(search.path))
        before, saddle, after = (image.m for image in search.path[index - 1 : index + 2])
        backend.write(self.saddle, saddle)
        backend.write(self._climber.direction, after - before)
        return self._hurdle(back, watch)

    def follow(
        self, wanted: float, farthest: float, watch: Watch
    ) -> tuple[list[Hurdle], float | None]:
        """Return those on the way, and how far back the barrier is as wanted, if before
        `farthest`."""
        self._start()
        try:
            first = self._hurdle(_FIRST * farthest, watch)
        except SaddleNotFound:  # in a long, even magnet many modes turn unstable together
            first = self._of_lowest_path(_FIRST * farthest, farthest, watch)
        found, back = self._followed(first, wanted, farthest, watch)
        if back is None or not (self._has_jumped or found[-1].can_slide):
            return found, back
        # A jump may have passed a lower saddle, and a nucleus may slide to where it costs less.
        saved = self._saved()
        try:
            lowest = self._of_lowest_path(found[-1].back, farthest, watch)
        except Interrupted:
            raise
        except RunError as failure:
            self.doubt = f"the search for a lower saddle failed ({failure})"
        else:
            if lowest.barrier < (1 - _LOWER) * found[-1].barrier:
                return self._followed(lowest, wanted, farthest, watch)
        self._restore(saved)
        return found, back

    def _followed(
        self, first: Hurdle, wanted: float, farthest: float, watch: Watch
    ) -> tuple[list[Hurdle], float | None]:
        found = [first]
        for _ in range(_MOST_FIELDS):
            last = found[-1]
            back = last.back
            if last.barrier < wanted and back >= farthest:
                return found, None
            # Near a fold the barrier grows as the distance to the power 3/2.
            slope = last.moment / self.magnet.Ms
            step = 1.5 * last.barrier / slope * ((wanted / last.barrier) ** (2 / 3) - 1)
            is_at_switch = back < 30 * PRECISION * farthest and back + step < 0.1 * back
            if abs(step) < 0.01 * back or is_at_switch:
                return found, min(back + step, farthest)
            back = float(np.clip(back + step, back / 10, min(self._growth * back, farthest)))
            found.append(self._continued(last, back, watch))
        raise RunError(f"the barrier did not settle in {_MOST_FIELDS} fields")
