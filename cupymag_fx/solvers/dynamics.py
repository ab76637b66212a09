"""The Landau-Lifshitz-Gilbert equation in true time, by GSPM with a refreshed field."""

import logging
import math

import numpy as np

from cupymag_fx.backends.kernel import Kernel, unrolled
from cupymag_fx.config.functions import Function
from cupymag_fx.config.schema import Vector
from cupymag_fx.errors import RunError
from cupymag_fx.linalg import vectors
from cupymag_fx.physics.model import Model
from cupymag_fx.solvers.gspm import Stepper
from cupymag_fx.solvers.seeds import Seed
from cupymag_fx.solvers.sphere import dot, load, project, store
from cupymag_fx.solvers.watch import Watch

log = logging.getLogger(__name__)

_STABLE, _DEFAULT = 1.0, 0.2  # Δτ times the explicit field's stiffness
_LARGEST_TURN = 0.3
_CHECK_EVERY = 10
_STIFFNESS_EVERY = 500

_EXPLICIT_PART = Kernel(
    "explicit_part",
    "real exchange, real scale, const real* w, const real* m, const real* product, real* out",
    load("m")
    + unrolled(3, "real out# = scale * (product[3 * i + #] - exchange * y[#]) / w[i];")
    + project("out")
    + store("out")
    + f"sum0 += w[i] * {dot('out', 'out')};",
    sums=1,
)


class Integrator:
    def __init__(self, model: Model) -> None:
        self._model, self._stepper, self._seed = model, Stepper(model), Seed(model)
        self._work = model.scratch(3)
        self._norm = model.backend.zeros(1, np.float64)
        self.time, self.steps, self._has_warned = 0.0, 0, False

    def _stiffness(self) -> float:
        """The largest curvature of what GSPM treats explicitly, by power iteration."""
        model, (v, other, product) = self._model, self._work
        self._seed.tangent(v)
        growth = 1.0
        for _ in range(8):
            model.energy.curvature(v, product)
            arguments = model.exchange, 1 / growth, model.context.arrays["w"], model.m, product
            model.diffusion.operators[3].apply_then(
                v, _EXPLICIT_PART, *arguments, other, self._norm
            )
            growth = math.sqrt(model.backend.download(self._norm)[0]) or 1.0
            v, other = other, v
        if not math.isfinite(growth):
            raise RunError("a term's second derivative is NaN, so no stable time step is known")
        # The demagnetising field reaches 1 on any mesh, and the iteration approaches from below.
        return max(1.0, 1.1 * growth)

    def _longest_step(self) -> float:
        unit, wanted = 1 / (self._stepper.rate * self._stiffness()), self._model.config.solver.dt
        limit = _STABLE * unit / max(1.0, self._stepper.alpha)
        if wanted and wanted > limit:
            self._warn(limit)
        return min(wanted or _DEFAULT * unit, limit)

    def _warn(self, dt: float) -> None:
        if not self._has_warned:
            log.warning("solver.dt is past the stability limit, so steps of %.3g s are taken", dt)
            self._has_warned = True

    def advance(self, until: float, field: Vector | Function, watch: Watch) -> None:
        ceiling = math.inf
        while self.time < until:
            self._model.energy.apply_field(field, self.time)
            self._model.measure()
            dt = min(self._longest_step(), ceiling)
            count = math.ceil((until - self.time) / dt * (1 - 1e-9))
            times = (
                np.linspace(self.time, until, count + 1)
                if count <= _STIFFNESS_EVERY
                else (self.time + (until - self.time) / count * np.arange(_STIFFNESS_EVERY + 1))
            )
            if not self._run(times, field, watch):
                ceiling = dt / 2
                self._warn(ceiling)
                if ceiling * self._stepper.rate < 1e-9:
                    raise RunError(
                        f"the field is too large for any time step at t = {self.time:g} s"
                    )
        self._model.energy.apply_field(field, self.time)

    def _run(self, times: np.ndarray, field: Vector | Function, watch: Watch) -> bool:
        """Step through the times. False means that m turned too fast, and was put back."""
        model, stepper, saved = self._model, self._stepper, self._work[0]
        stepper.configure(times[1] - times[0], None)
        state = model.energy.measure()
        for first in range(0, len(times) - 1, _CHECK_EVERY):
            window = times[first : first + _CHECK_EVERY + 1]
            error = max(1e-4 * state.rms_torque, 1e-3 * model.torque_goal)
            vectors.copy(model.backend, model.m, saved)
            for midpoint in (window[1:] + window[:-1]) / 2:
                model.energy.apply_field(field, float(midpoint))
                model.energy.evaluate(error)
                stepper.step(error)
                if stepper.last_change()[1] > _LARGEST_TURN:
                    vectors.copy(model.backend, saved, model.m)
                    return False
            self.time, self.steps = float(window[-1]), self.steps + len(window) - 1
            state = model.energy.measure()
            watch(state)
        return True
