"""Relaxation by GSPM, with a frozen field and a stabiliser that grows until the step is stable."""

import logging

from cupymag_fx.errors import RunError
from cupymag_fx.linalg import vectors
from cupymag_fx.physics.energy import Measurement
from cupymag_fx.physics.model import Model
from cupymag_fx.solvers.gspm import Stepper
from cupymag_fx.solvers.watch import Watch

log = logging.getLogger(__name__)

DEFAULT_DT = 3e-12
STABILISER = 0.5
CHECK_EVERY = 10
_LARGEST_TURN = 0.5
_MAX_STABILISER = 1e6


class Damping:
    def __init__(self, model: Model) -> None:
        self._model, self.stepper, self.steps = model, Stepper(model), 0
        self._saved = model.scratch(1)[0]
        self._has_warned = False
        self.reset()

    def reset(self) -> None:
        """Every equilibrium starts alike, so that a resumed run repeats an unbroken one."""
        self._stabiliser = STABILISER
        self.stepper.configure(self._model.config.solver.dt or DEFAULT_DT, self._stabiliser)

    def advance(
        self, state: Measurement, steps: int, settled: float = 0.0
    ) -> tuple[Measurement, bool]:
        """Take some steps from the evaluated `state`, again and more gently if they were unstable.

        Ends early, and says so, once a step's sum of squared changes is below `settled`.
        """
        model = self._model
        vectors.copy(model.backend, model.m, self._saved)
        while True:
            error = 0.02 * max(state.rms_torque, 0.1 * model.torque_goal)
            for index in range(steps):
                self.stepper.step(error)
                model.energy.evaluate(error)
                self.steps += 1
                # A step that is far too long shows at once, before it can overflow.
                if settled or index in (0, steps - 1):
                    change, turn = self.stepper.last_change()
                    if turn > _LARGEST_TURN or change < settled:
                        break
            after = model.energy.measure()
            if turn <= _LARGEST_TURN and after.total - state.total <= self._noise(state, error):
                return after, change < settled
            self._stabilise()
            vectors.copy(model.backend, self._saved, model.m)
            state = model.measure()

    def _noise(self, state: Measurement, error: float) -> float:
        model = self._model
        size = sum(map(abs, state.energies.values())) / model.context.magnet_volume + model.exchange
        return model.context.magnet_volume * (100 * model.backend.epsilon * size + 10 * error**2)

    def _stabilise(self) -> None:
        self._stabiliser *= 2
        if self._stabiliser > _MAX_STABILISER:
            raise RunError("GSPM is unstable at any step: raise solver.alpha, or use the minimiser")
        if not self._has_warned:
            log.warning("solver.dt is past the stability limit, so relaxation takes shorter steps")
            self._has_warned = True
        self.stepper.configure(self._model.config.solver.dt or DEFAULT_DT, self._stabiliser)

    def relax(self, budget: int, watch: Watch) -> Measurement:
        model, last_step = self._model, self.steps + budget
        self.reset()
        state = model.measure()
        while state.torque > model.torque_goal and self.steps < last_step:
            state, _ = self.advance(state, min(CHECK_EVERY, last_step - self.steps))
            if state.torque <= model.torque_goal:
                state = model.measure()
            watch(state)
        return state
