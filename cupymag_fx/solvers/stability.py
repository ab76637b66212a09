"""The lowest curvature of the energy at an equilibrium, by preconditioned LOBPCG."""

import itertools
from dataclasses import dataclass

import numpy as np

from cupymag_fx.backends.kernel import Kernel, unrolled
from cupymag_fx.backends.protocol import Array
from cupymag_fx.errors import RunError
from cupymag_fx.linalg import vectors
from cupymag_fx.physics.energy import Measurement
from cupymag_fx.physics.model import Model
from cupymag_fx.solvers.preconditioner import HessianPreconditioner
from cupymag_fx.solvers.seeds import Seed
from cupymag_fx.solvers.sphere import dot, load
from cupymag_fx.solvers.watch import Watch

MAX_ITERATIONS = 2000
# Done when a further step could lower the curvature by no more than this share of it.
_SETTLED = 1e-4
_REFRESH_EVERY = 25

_BASIS = ("x", "z", "p")
_PAIRS = list(itertools.combinations_with_replacement(range(3), 2))
_GRAM = Kernel(
    "lobpcg_gram",
    "const real* w, " + ", ".join(f"const real* {v}, const real* H{v}" for v in _BASIS),
    "".join(load(f"{v}_", v) + load(f"H{v}_", f"H{v}") for v in _BASIS)
    + "\n".join(
        f"sum{k} += w[i] * {dot(_BASIS[a] + '_', _BASIS[b] + '_')};\n"
        f"sum{k + 6} += {dot(_BASIS[a] + '_', f'H{_BASIS[b]}_')};"
        for k, (a, b) in enumerate(_PAIRS)
    ),
    sums=12,
)
_UPDATE = Kernel(
    "lobpcg_update",
    "real cx, real cz, real cp, real value, const real* w, const real* z, const real* Hz, "
    "real* x, real* Hx, real* p, real* Hp, real* r",
    unrolled(
        3,
        """const real p# = cz * z[3 * i + #] + cp * p[3 * i + #], x# = cx * x[3 * i + #] + p#;
const real Hp# = cz * Hz[3 * i + #] + cp * Hp[3 * i + #], Hx# = cx * Hx[3 * i + #] + Hp#;
p[3 * i + #] = p#, x[3 * i + #] = x#, Hp[3 * i + #] = Hp#, Hx[3 * i + #] = Hx#;
r[3 * i + #] = Hx# - value * w[i] * x#;""",
    ),
)


@dataclass(frozen=True)
class Mode:
    curvature: float  # in units of Ms
    direction: Array  # the first scratch field


def _lowest_combination(sums: np.ndarray, rounding: float) -> tuple[float, np.ndarray]:
    """Rayleigh-Ritz on the basis, leaving out the directions that rounding has made dependent."""
    mass, hessian = np.zeros((2, 3, 3))
    for k, (a, b) in enumerate(_PAIRS):
        mass[a, b] = mass[b, a] = sums[k]
        hessian[a, b] = hessian[b, a] = sums[k + 6]
    lengths = np.sqrt(np.diag(mass))
    scale = np.divide(1, lengths, np.zeros(3), where=lengths > 0)
    sizes, axes = np.linalg.eigh(mass * np.outer(scale, scale))
    kept = sizes > rounding
    basis = scale[:, None] * axes[:, kept] / np.sqrt(sizes[kept])
    values, modes = np.linalg.eigh(basis.T @ hessian @ basis)
    factors = basis @ modes[:, 0]
    # Keeping the sign from one iteration to the next makes the way out of a saddle repeat.
    return float(values[0]), factors * (-1 if factors @ mass[0 if lengths[0] else 1] < 0 else 1)


class StabilityCheck:
    def __init__(self, model: Model, preconditioner: HessianPreconditioner) -> None:
        self._model, self._precondition, self._seed = model, preconditioner, Seed(model)
        self._work = model.scratch(7)
        self._sums = model.backend.zeros(13, np.float64)
        self._gram, self._residual = self._sums[:12], self._sums[12:]
        # A curvature is uncertain by about the torque that is left, or by rounding.
        self.threshold = max(model.torque_goal, 1e-8, 10 * model.backend.epsilon)

    def lowest_mode(self, state: Measurement, watch: Watch) -> Mode:
        """At the state just evaluated. The start is random, since the last equilibrium's mode would
        stay within its own symmetry class and miss a lower one."""
        model, backend, w = self._model, self._model.backend, self._model.context.arrays["w"]
        x, Hx, z, Hz, p, Hp, r = self._work
        for array in (x, Hx, p, Hp):
            vectors.clear(backend, array)
        self._precondition.update(state)
        self._seed.tangent(r)
        drifts, is_fresh = backend.is_single or not model.is_exact, False
        for iteration in range(MAX_ITERATIONS):
            self._precondition(r, z)
            vectors.dot(backend, r, z, self._residual)
            model.energy.curvature(z, Hz)
            backend.launch(_GRAM, len(x), w, x, Hx, z, Hz, p, Hp, self._gram)
            sums = backend.download(self._sums)
            if not np.isfinite(sums).all():
                raise RunError(
                    "a term's second derivative is NaN at this state, so its stability is unknown; "
                    "smooth the term, or set solver.stability_check to false"
                )
            value, factors = _lowest_combination(sums, 100 * backend.epsilon)
            backend.launch(_UPDATE, len(x), *factors.tolist(), value, w, z, Hz, x, Hx, p, Hp, r)
            is_settled = iteration and sums[12] <= _SETTLED * max(abs(value), self.threshold)
            if is_settled and (is_fresh or not drifts):
                return Mode(value, x)
            is_fresh = drifts and (is_settled or iteration % _REFRESH_EVERY == _REFRESH_EVERY - 1)
            if is_fresh:
                # Rough solves and rounding build up in Hx, which is otherwise only ever updated.
                model.energy.curvature(x, Hx, reduction=1e-4)
                backend.launch(_UPDATE, len(x), 1.0, 0.0, 0.0, value, w, z, Hz, x, Hx, p, Hp, r)
            watch(state)
        if value < -self.threshold:
            return Mode(value, x)
        raise RunError(f"the stability check did not converge in {MAX_ITERATIONS} iterations")
