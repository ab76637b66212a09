"""Find an equilibrium that is stable, by either method."""

import logging
from dataclasses import dataclass

from cupymag_fx.linalg import vectors
from cupymag_fx.physics.energy import Measurement
from cupymag_fx.physics.model import Model
from cupymag_fx.solvers.damping import Damping
from cupymag_fx.solvers.minimizer import Minimizer
from cupymag_fx.solvers.preconditioner import HessianPreconditioner
from cupymag_fx.solvers.sphere import Sphere
from cupymag_fx.solvers.stability import Mode, StabilityCheck
from cupymag_fx.solvers.watch import Watch

log = logging.getLogger(__name__)

_MAX_ESCAPES = 100


@dataclass(frozen=True)
class Equilibrium:
    state: Measurement
    curvature: float | None = None  # the lowest, in units of Ms, if it was looked for
    failure: str | None = None


class StableEquilibrator:
    def __init__(self, model: Model) -> None:
        self._model, self._sphere, solver = model, Sphere(model), model.config.solver
        preconditioner = HessianPreconditioner(model)
        self._method = (
            Damping(model) if solver.method == "gspm" else Minimizer(model, preconditioner)
        )
        self._check = StabilityCheck(model, preconditioner) if solver.stability_check else None
        self._start = model.scratch(2)[1]

    @property
    def steps(self) -> int:
        return self._method.steps

    def find(self, watch: Watch) -> Equilibrium:
        model, solver = self._model, self._model.config.solver
        last_step = self.steps + solver.max_steps
        for _ in range(_MAX_ESCAPES):
            state = self._method.relax(last_step - self.steps, watch)
            if state.torque > model.torque_goal:
                return Equilibrium(
                    state,
                    failure=f"no equilibrium in {solver.max_steps} steps (solver.max_steps): the "
                    f"torque is {state.torque * model.context.Ms:.3g} A/m, not {solver.torque:g}",
                )
            if self._check is None:
                return Equilibrium(state)
            mode = self._check.lowest_mode(state, watch)
            if mode.curvature >= -self._check.threshold:
                return Equilibrium(state, mode.curvature)
            log.debug("leaving a saddle of curvature %.3g A/m", mode.curvature * model.context.Ms)
            self._leave(mode)
        failure = f"the state is still a saddle after {_MAX_ESCAPES} attempts to leave it"
        return Equilibrium(model.measure(), mode.curvature, failure)

    def _leave(self, mode: Mode) -> None:
        slope, length = self._sphere.extent(mode.direction)
        step = self._model.config.solver.max_rotation / 2 / length
        # Downhill if there is a real slope; else the mode's own sign, which rounding cannot flip.
        sign = -1 if slope > 0.1 * step * abs(mode.curvature) else 1
        vectors.copy(self._model.backend, self._model.m, self._start)
        self._sphere.move(self._start, sign * step, mode.direction)
