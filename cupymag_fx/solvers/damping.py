"""Relaxation by GSPM, with a frozen field and a stabiliser that grows until the step is stable."""

from cupymag_fx.config.schema import Solver
from cupymag_fx.errors import RunError
from cupymag_fx.linalg import vectors
from cupymag_fx.messages import Logger
from cupymag_fx.physics import Evaluation, Measurement
from cupymag_fx.solvers.gspm import Stepper
from cupymag_fx.solvers.landscape import Landscape, Method, Watch

log = Logger(__name__)

DEFAULT_DT = 3e-12
STABILISER = 0.5
CHECK_EVERY = 10
_LARGEST_TURN = 0.5
_MAX_STABILISER = 1e6


class Damping(Method):
    def __init__(self, magnet: Landscape, settings: Solver) -> None:
        super().__init__(magnet, settings)
        self.stepper = Stepper(magnet, settings)
        self.steps = 0
        self._has_warned = False
        self.reset()

    def reset(self) -> None:
        """Every equilibrium starts alike, so that a resumed run repeats an unbroken one."""
        self._stabiliser = STABILISER
        self.stepper.configure(self.settings.dt or DEFAULT_DT, self._stabiliser)

    def advance(self, at: Evaluation, steps: int, settled: float = 0.0) -> tuple[Evaluation, bool]:
        """Take some steps, again and more gently if they were unstable.

        Ends early, and says so, once a step's sum of squared changes is below `settled`.
        """
        with self.magnet.work.borrow(3) as (saved,):
            self.run(vectors.copy, x=at.m, out=saved)
            while True:
                before = at.state
                error = 0.02 * max(before.rms_torque, 0.1 * self.goal) * (not self.magnet.is_exact)
                for index in range(steps):
                    self.stepper.step(at, error)
                    at = self.magnet.evaluate(at.m, error, at.gradient)
                    self.steps += 1
                    # A step that is far too long shows at once, before it can overflow.
                    if settled or index in (0, steps - 1):
                        change, turn = self.stepper.last_change()
                        if turn > _LARGEST_TURN or change < settled:
                            break
                if self._has_descended(before, at.state, error) and turn <= _LARGEST_TURN:
                    return at, change < settled
                self._stabilise()
                self.run(vectors.copy, x=saved, out=at.m)
                at = self.accurately(at.m, at.gradient)

    def _has_descended(self, before: Measurement, after: Measurement, error: float) -> bool:
        magnet = self.magnet
        if not magnet.has_energy:
            return after.rms_torque <= 3 * before.rms_torque + self.goal
        size = sum(map(abs, before.energies.values())) / magnet.volume + magnet.exchange
        noise = magnet.volume * (100 * magnet.backend.epsilon * size + 10 * error**2)
        return after.total - before.total <= noise

    def _stabilise(self) -> None:
        self._stabiliser *= 2
        if self._stabiliser > _MAX_STABILISER:
            raise RunError("GSPM is unstable at any step: raise solver.alpha, or use the minimiser")
        if not self._has_warned:
            log.warning("solver.dt is past the stability limit, so relaxation takes shorter steps")
            self._has_warned = True
        self.stepper.configure(self.settings.dt or DEFAULT_DT, self._stabiliser)

    def relax(self, at: Evaluation, budget: int, watch: Watch) -> Evaluation:
        last_step = self.steps + budget
        self.reset()
        while at.state.torque > self.goal and self.steps < last_step:
            at, _ = self.advance(at, min(CHECK_EVERY, last_step - self.steps))
            if at.state.torque <= self.goal:
                at = self.accurately(at.m, at.gradient)
            watch(at)
        return at
