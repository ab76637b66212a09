"""One step of the Gauss-Seidel projection method, written for increments.

The explicit field loses (m·H) m, so true equilibria are fixed points however roughly the
increments are solved for. docs/model.md gives the scheme.
"""

import math

import numpy as np

from cupymag_fx.backends.kernel import Kernel, unrolled
from cupymag_fx.forms import MU0
from cupymag_fx.physics.model import Model
from cupymag_fx.solvers.sphere import dot, load, normalise, store

GYROMAGNETIC_RATIO = 1.76085963e11  # rad/(s T)

_BEGIN = Kernel(
    "gspm_begin",
    "real dtau, const real* g, const real* normal, const real* m, "
    "real* start, real* multiplier, real* b",
    unrolled(3, "start[3 * i + #] = m[3 * i + #];\nb[3 * i + #] = -dtau * g[3 * i + #];")
    + "\nmultiplier[i] = normal[i];",
)


def _precess(a: int) -> Kernel:
    """Steps 2 to 4: turn component `a`. `d` holds G(m) - m, and `solved` the last solution."""
    b, c, last = (a + 1) % 3, (a + 2) % 3, f"3 * i + {a - 1}"
    # With a frozen field, the solve gave G of the last change; a refreshed one gave d itself.
    update = f"d[{last}] = solved[i] + (is_frozen ? d[{last}] - change[{last}] : 0);\n"
    return Kernel(
        "gspm_precess",
        "int is_frozen, const real* w, const real* solved, real* d, real* m, real* change, real* b",
        (update if a else "")
        + f"const real turn = d[3 * i + {b}] * m[3 * i + {c}] - d[3 * i + {c}] * m[3 * i + {b}];\n"
        + f"m[3 * i + {a}] += turn;\nchange[3 * i + {a}] = turn;\nb[i] = w[i] * turn;",
    )


def _refreshed(components: range) -> Kernel:
    """The right side from a refreshed field, which loses the same multiple of m as at the start."""
    lines = [
        f"b[{len(components)} * i + {slot}] = "
        f"-dtau * (g[3 * i + {a}] + (normal[i] - multiplier[i]) * m[3 * i + {a}]);"
        for slot, a in enumerate(components)
    ]
    parameters = "const real* g, const real* normal, const real* multiplier, const real* m"
    return Kernel("gspm_refreshed", f"real dtau, {parameters}, real* b", "\n".join(lines))


_PRECESS = [_precess(a) for a in range(3)]
_REFRESHED = [_refreshed(range(1)), _refreshed(range(1, 2)), _refreshed(range(3))]
_DAMP_FROZEN = Kernel(
    "gspm_damp",
    "real damping, const real* w, const real* change, real* b",
    unrolled(3, "b[3 * i + #] = w[i] * change[3 * i + #] + damping * b[3 * i + #];"),
)
_FINISH = Kernel(
    "gspm_finish",
    "int is_frozen, const real* start, const real* d, real* m",
    load("old", "start")
    + unrolled(3, "real m# = (is_frozen ? old# : m[3 * i + #]) + d[3 * i + #];")
    + normalise("m")
    + store("m")
    + unrolled(3, "const real s# = m# - old#;")
    + f"sum0 += {dot('s', 's')};\ntop0 = LARGER(top0, {dot('s', 's')});",
    sums=1,
    maxima=1,
)


class Stepper:
    def __init__(self, model: Model) -> None:
        self._model, backend, count = model, model.backend, len(model.m)
        self.start, self._b, self._d, self._change = (backend.zeros((count, 3)) for _ in range(4))
        self._b1, self._solved, self._multiplier = (backend.zeros((count, 1)) for _ in range(3))
        self._result = backend.zeros(2, np.float64)
        self.alpha = model.config.solver.alpha
        self.rate = GYROMAGNETIC_RATIO * MU0 * model.context.Ms / (1 + self.alpha**2)

    def configure(self, dt: float, stabiliser: float | None) -> None:
        """With a stabiliser S the field is frozen and time runs slow; with None time is true."""
        self._dtau, self._is_frozen = self.rate * dt, int(stabiliser is not None)
        self._slowing = 1 + (stabiliser or 0) * self._dtau
        eps, tolerance = self._model.exchange * self._dtau, 2e-2 if self._is_frozen else 1e-5
        self.precession = self._model.diffusion.plan(self._slowing, eps, tolerance)
        self.damping = self._model.diffusion.plan(1, self.alpha * eps, tolerance)

    def step(self, error: float) -> None:
        """Advance m from a state that has just been evaluated. `start` keeps that state."""
        model, energy, frozen = self._model, self._model.energy, self._is_frozen
        launch, solve, count = model.backend.launch, model.diffusion.solve, len(model.m)
        w, m, b, d = model.context.arrays["w"], model.m, self._b, self._d
        field = energy.tangential, energy.normal
        launch(_BEGIN, count, self._dtau, *field, m, self.start, self._multiplier, b)
        solve(self.precession, b, d)
        for a in range(3):
            launch(_PRECESS[a], count, frozen, w, self._solved, d, m, self._change, self._b1)
            if not frozen:
                energy.evaluate(error)
                dtau, target = (self._dtau, self._b1) if a < 2 else (self.alpha * self._dtau, b)
                launch(_REFRESHED[a], count, dtau, *field, self._multiplier, m, target)
            if a < 2:
                solve(self.precession, self._b1, self._solved)
        if frozen:
            launch(_DAMP_FROZEN, count, self.alpha / self._slowing, w, self._change, b)
        solve(self.damping, b, d)
        launch(_FINISH, count, frozen, self.start, d, m, self._result)

    def last_change(self) -> tuple[float, float]:
        """The last step's sum of squared changes of m, and its largest change."""
        total, largest = self._model.backend.download(self._result)
        return float(total), math.sqrt(largest)
