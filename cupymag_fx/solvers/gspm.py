"""One step of the Gauss-Seidel projection method. The numbers are those of docs/solvers.md.

The gradient g is -w r, and system (c) solves for a right side times w.
"""

import math

from cupymag_fx.config.schema import Solver
from cupymag_fx.kernels import Max, Real, Results, Shared, Sum, Vector, cross, dot, pointwise, unit
from cupymag_fx.kernels.operations import replaced
from cupymag_fx.physics import Evaluation
from cupymag_fx.solvers.landscape import Landscape, Method


@pointwise
def _gspm_begin(
    m: Vector, g: Vector, normal: Real, dt: Real, rate: Real, is_frozen: bool
) -> Results:
    """1. The right side of d = B Δτ r."""
    return {"b": -(dt * rate) * g, "start": m} | ({} if is_frozen else {"first_normal": normal})


@pointwise
def _gspm_precess(
    m: Vector, d: Vector, delta: Vector, solved: Real, w: Real, a: int, is_frozen: bool
) -> Results:
    """2. Component a changes by δ = d × m, once the one before it in d has gained (B - 1) δ."""
    if a > 0:
        d = replaced(d, a - 1, d[a - 1] + solved - delta[a - 1] if is_frozen else solved)
    turn = cross(d, m)[a]
    return {
        "m": replaced(m, a, m[a] + turn),
        "d": d,
        "delta": replaced(delta, a, turn),
        "b": w * turn,
    }


@pointwise
def _gspm_refresh(
    m: Vector, g: Vector, normal: Real, first_normal: Real, dt: Real, rate: Real, a: int
) -> Vector:
    """In true time, Δτ r from a fresh field, which loses the same multiple of m as at the start."""
    b = -(dt * rate) * (g + (normal - first_normal) * m)
    return b[a] if a < 2 else b


@pointwise
def _gspm_damp(b: Vector, delta: Vector, w: Real, alpha: Real, slowing: Real) -> Results:
    """3. The right side δ + α Δτ r / (1 + S Δτ)."""
    return {"b": w * delta + alpha / slowing * b}


@pointwise
def _gspm_finish(m: Vector, start: Vector, gain: Vector, is_frozen: bool) -> Results:
    """3. m gains the solution, in place of δ if that held δ, and is normalised."""
    m = unit((start if is_frozen else m) + gain)
    squared = dot(m - start, m - start)
    return {"m": m, "sum": Sum(squared), "largest": Max(squared)}


class Stepper(Method):
    def __init__(self, magnet: Landscape, settings: Solver) -> None:
        super().__init__(magnet, settings)
        self._change = Shared(magnet.backend, 2)

    def configure(self, dt: float, stabiliser: float | None) -> None:
        """With a stabiliser S the field is frozen and time runs slow; with None time is true."""
        magnet = self.magnet
        self._dt = float(dt)
        self._is_frozen = stabiliser is not None
        self._slowing = 1 + (stabiliser or 0) * self._dt * magnet.rate.largest
        tolerance = 2e-2 if self._is_frozen else 1e-5
        self.B = magnet.diffusion.plan(self._slowing, dt, magnet.rate, tolerance, self._is_frozen)
        self._damped = magnet.diffusion.plan(1, dt, magnet.damping_rate, tolerance, self._is_frozen)

    def step(self, at: Evaluation, error: float) -> Evaluation:
        """Advance `at.m`. Returns the last evaluation, which is from before the step's end."""
        run = self.run
        magnet = self.magnet
        solve = self.magnet.diffusion.solve
        is_frozen = self._is_frozen
        m = at.m
        (g, normal) = at.gradient
        dt = self._dt
        rate = magnet.rate.value
        with magnet.work.borrow(3, 3, 3, 3, 1, 1, 1) as (start, b, d, delta, b_a, solved, first):
            kept = {} if is_frozen else {"first_normal": first}
            run(
                _gspm_begin,
                m=m,
                g=g,
                normal=normal,
                dt=dt,
                rate=rate,
                is_frozen=is_frozen,
                b=b,
                start=start,
                **kept,
            )
            solve(self.B, b, d)
            for a in range(3):
                run(
                    _gspm_precess,
                    m=m,
                    d=d,
                    delta=delta,
                    solved=solved,
                    w=self.w,
                    a=a,
                    is_frozen=is_frozen,
                    b=b_a,
                )
                if not is_frozen:
                    at = magnet.evaluate(m, error, at.gradient)
                    rate, out = (rate, b_a) if a < 2 else (magnet.damping_rate.value, b)
                    run(
                        _gspm_refresh,
                        m=m,
                        g=g,
                        normal=normal,
                        **kept,
                        dt=dt,
                        rate=rate,
                        a=a,
                        out=out,
                    )
                if a < 2:
                    solve(self.B, b_a, solved)
            if is_frozen:
                run(
                    _gspm_damp,
                    b=b,
                    delta=delta,
                    w=self.w,
                    alpha=magnet.alpha.value,
                    slowing=self._slowing,
                )
            solve(self._damped, b, d)
            run(_gspm_finish, m=m, start=start, gain=d, is_frozen=is_frozen, totals=self._change)
        return at

    def last_change(self) -> tuple[float, float]:
        """The last step's sum of squared changes of m, and its largest change."""
        total, largest = self._change.read()
        return float(total), math.sqrt(largest)
