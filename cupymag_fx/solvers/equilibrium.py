"""Find an equilibrium that is stable, by either method."""

import math
from dataclasses import dataclass

from cupymag_fx.config.schema import Solver
from cupymag_fx.kernels import Array
from cupymag_fx.linalg import vectors
from cupymag_fx.messages import Logger
from cupymag_fx.physics import Evaluation
from cupymag_fx.solvers.damping import Damping
from cupymag_fx.solvers.gradient_flow import GradientFlow
from cupymag_fx.solvers.landscape import Landscape, Method, Watch
from cupymag_fx.solvers.sphere import extent, turn
from cupymag_fx.solvers.stability import EXACTING, Rigour, StabilityCheck

log = Logger(__name__)

_MAX_ESCAPES = 100


@dataclass(frozen=True)
class Equilibrium:
    at: Evaluation  # for its `state` and its fields; the gradient's arrays may have been given back
    curvature: float | None = None  # the lowest that was found, in units of Ms
    floor: float | None = None  # below which no mode lies, if that was proved
    failure: str | None = None

    @property
    def is_proved(self) -> bool:
        return self.floor is not None


class StableEquilibrator(Method):
    def __init__(self, magnet: Landscape, settings: Solver) -> None:
        super().__init__(magnet, settings)
        self._method = (Damping if settings.method == "gspm" else GradientFlow)(magnet, settings)
        self.check = StabilityCheck(magnet, settings)
        self._last_step = 0

    @property
    def steps(self) -> int:
        return self._method.steps

    def _descend(self, at: Evaluation, watch: Watch, origin: Array | None = None) -> Equilibrium:
        budget = self._last_step - self.steps
        if isinstance(self._method, GradientFlow):
            at = self._method.relax(at, budget, watch, origin)
        else:
            at = self._method.relax(at, budget, watch)
        if at.state.torque <= self.goal:
            return Equilibrium(at)
        return Equilibrium(
            at,
            failure=f"no equilibrium in {self.settings.max_steps} steps (solver.max_steps): the "
            f"torque is {at.state.torque * self.magnet.Ms:.3g} A/m, not {self.settings.torque:g}",
        )

    def relax(
        self, at: Evaluation, watch: Watch, is_alike: bool = False, origin: Array | None = None
    ) -> Equilibrium:
        """Relax without the check. `is_alike` says that the Hessian is nearly the last search's.

        If m is only a prediction, `origin` is the state from which the magnet really starts.
        """
        self._last_step = self.steps + self.settings.max_steps
        if not is_alike:
            self._method.reset()
        return self._descend(at, watch, origin)

    def find(self, m: Array, watch: Watch) -> Equilibrium:
        with self.evaluated(m) as at:
            found = self.relax(at, watch)
            if found.failure or not (self.settings.stability_check and self.magnet.has_energy):
                return found
            with self.magnet.work.borrow(3) as (mode,):
                value = self.check.softest(found.at, mode, watch, EXACTING)
                value, floor = self.check.proved(found.at, mode, watch, EXACTING, value)
                if floor is not None:
                    return Equilibrium(found.at, value, floor)
                return self.escape(found.at, watch, mode, value, EXACTING)

    def way_out(self, at: Evaluation, watch: Watch, mode: Array, curvature: float) -> float:
        """A saddle's mode from the fixed start, so that the next branch does not depend on how
        the saddle was noticed."""
        with self.magnet.work.borrow(3) as (fresh,):
            value = self.check.softest(at, fresh, watch, EXACTING)
            if value >= -self.check.threshold:
                return curvature
            self.run(vectors.copy, x=fresh, out=mode)
        return value

    def escape(
        self, at: Evaluation, watch: Watch, mode: Array, curvature: float, rigour: Rigour
    ) -> Equilibrium:
        """From a saddle with this mode to a stable state, whose own softest mode it leaves."""
        for _ in range(_MAX_ESCAPES):
            log.debug("leaving a saddle of curvature %.3g A/m", curvature * self.magnet.Ms)
            self._leave(at, mode, curvature)
            self._method.reset()
            found = self._descend(self.accurately(at.m, at.gradient), watch)
            if found.failure:
                return found
            at = found.at
            curvature = self.check.softest(at, mode, watch, rigour)
            curvature, floor = self.check.proved(at, mode, watch, rigour, curvature)
            if floor is not None:
                return Equilibrium(at, curvature, floor)
            if rigour is not EXACTING:
                curvature = self.way_out(at, watch, mode, curvature)
        failure = f"the state is still a saddle after {_MAX_ESCAPES} attempts to leave it"
        return Equilibrium(at, curvature, failure=failure)

    def _leave(self, at: Evaluation, mode: Array, curvature: float) -> None:
        slope, squared = self.run(extent, direction=mode, g=at.gradient.tangential).read()
        step = self.settings.max_rotation / 2 / math.sqrt(squared)
        # Downhill if there is a real slope; else the mode's own sign, which rounding cannot flip.
        sign = -1 if slope > 0.1 * step * abs(curvature) else 1
        self.run(turn, m=at.m, step=sign * step, direction=mode)
