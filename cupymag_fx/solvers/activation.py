"""Follow the saddle back from the end of a branch, to the field of a given barrier."""

from dataclasses import dataclass

import numpy as np

from cupymag_fx.config.schema import Solver
from cupymag_fx.errors import RunError
from cupymag_fx.solvers.branch_end import Ending
from cupymag_fx.solvers.equilibrium import StableEquilibrator
from cupymag_fx.solvers.landscape import Landscape, Method, Watch
from cupymag_fx.solvers.saddle import Climber
from cupymag_fx.solvers.sphere import largest_entry, unit_rows

PRECISION = 3e-4  # of the field, as a share of the way to zero field
_FIRST = 0.02
_GROWTH = 2.5
_MOST_FIELDS = 40


@dataclass(frozen=True)
class Hurdle:
    """In reduced units."""

    back: float  # from the end of the branch, in A/m
    barrier: float
    moment: float  # the saddle's less the minimum's, along the field's way


class Activation(Method):
    def __init__(self, magnet: Landscape, settings: Solver, ending: Ending) -> None:
        super().__init__(magnet, settings)
        self._ending = ending
        self._equilibrator = StableEquilibrator(magnet, settings)
        self._climber = Climber(magnet, settings)
        self._minimum = magnet.backend.upload(ending.m)
        self._saddle = magnet.backend.upload(ending.m)

    def _start(self) -> None:
        """On the side of the mode where the energy rises less."""
        backend = self.magnet.backend
        mode = self._ending.mode
        mode = 0.1 * mode / largest_entry(backend.comm, mode)
        self.magnet.apply_field(tuple(self._ending.field))
        energies = {}
        for sign in (1, -1):
            backend.write(self._saddle, unit_rows(self._ending.m + sign * mode))
            with self.evaluated(self._saddle) as at:
                energies[sign] = at.state.total
        sign = min(energies, key=energies.__getitem__)
        backend.write(self._saddle, unit_rows(self._ending.m + 2 * sign * mode))
        backend.write(self._climber.direction, sign * mode)

    def _stretch(self, ratio: float) -> None:
        """Near a fold the saddle's distance grows as the root of the field's."""
        backend = self.magnet.backend
        saddle = backend.download(self._saddle)
        arm = saddle - backend.download(self._minimum)
        longest = largest_entry(backend.comm, arm)
        backend.write(self._saddle, unit_rows(saddle + min(ratio**0.5 - 1, 0.2 / longest) * arm))

    def _hurdle(self, back: float, watch: Watch) -> Hurdle:
        way = self._ending.direction
        self.magnet.apply_field(tuple(self._ending.field - back * way))
        with self.evaluated(self._minimum) as at:
            found = self._equilibrator.relax(at, watch)
            low = found.at.state
        if found.failure:
            raise RunError(found.failure)
        high = self._climber.climb(self._saddle, self._minimum, watch).state
        moment = float((high.mean_m - low.mean_m) @ way) * self.magnet.volume
        if high.total <= low.total or moment <= 0:
            raise RunError(f"the saddle was lost {back:.4g} A/m before the switch")
        return Hurdle(back, high.total - low.total, moment)

    def follow(
        self, wanted: float, farthest: float, watch: Watch
    ) -> tuple[list[Hurdle], float | None]:
        """Those on the way, and how far back the barrier is as wanted, if before `farthest`."""
        self._start()
        back = _FIRST * farthest
        found = []
        for _ in range(_MOST_FIELDS):
            found.append(last := self._hurdle(back, watch))
            if last.barrier < wanted and back >= farthest:
                return found, None
            # Near a fold the barrier grows as the distance to the power 3/2.
            slope = last.moment / self.magnet.Ms
            step = 1.5 * last.barrier / slope * ((wanted / last.barrier) ** (2 / 3) - 1)
            if abs(step) < 0.01 * back or back + step < 0.1 * back < 3 * PRECISION * farthest:
                return found, min(back + step, farthest)
            before = back
            back = float(np.clip(back + step, back / 10, min(_GROWTH * back, farthest)))
            self._stretch(back / before)
        raise RunError(f"the barrier did not settle in {_MOST_FIELDS} fields")
