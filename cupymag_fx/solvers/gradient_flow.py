"""Relax to the end of the gradient flow dm/dτ = -m × (m × H), and so within m's own basin.

A minimiser may cross a barrier in one part of the magnet while the energy falls in another. It is
therefore trusted only close to its start. Farther away, the flow is integrated by the backward
differentiation formula of second order (Hairer, Nørsett and Wanner, Solving Ordinary Differential
Equations I, section III.5). With a step h that is ω times the last one, each new state minimises

    E(m) + (μ/2) Σ w |m - anchor|²,   where
    μ = (1 + 2ω) / ((1 + ω) h)   and   anchor = m_n + ω² / (1 + 2ω) (m_n - m_n-1).

The minimiser solves that from the prediction m_n + ω (m_n - m_n-1). The first step has ω = 0.
"""

import math

from cupymag_fx.config.schema import Solver
from cupymag_fx.kernels import Array, Max, Real, Results, Vector, dot, pointwise, unit
from cupymag_fx.linalg import vectors
from cupymag_fx.physics import Evaluation
from cupymag_fx.solvers.landscape import Landscape, Method, Watch
from cupymag_fx.solvers.minimizer import Iterate, Minimizer, SearchArrays

# All tolerances are multiples of `solver.max_rotation`, so a smaller one tightens them together.
_LOOSEST_ROTATION = 0.2  # a larger one lengthens only the minimiser's own steps
_RADIUS = 0.5  # around its start, within which the minimiser is trusted
_TURN = 2.0  # of a node that a step aims for, and the farthest that it may end from its anchor
_DEVIATION = 0.5  # of a node from its prediction that a step aims for
_RESIDUAL = 1.25  # that a step may leave, as a share of its largest torque
_ENERGY_ERROR = 0.2  # of a step in the energy norm, as a share of its length
_SETTLING = 0.25  # a turn below which a slowing flow is handed back to the minimiser

_GROWTH = 3.0  # of h in one step, at most
_SHRINKAGE = 0.4  # of h, after a step has failed


@pointwise
def _predict(last: Vector, before: Vector, ratio: Real) -> Results:
    return {
        "anchor": unit(last + ratio**2 / (1 + 2 * ratio) * (last - before)),
        "target": unit(last + ratio * (last - before)),
    }


@pointwise
def _accept(new: Vector, last: Vector, before: Vector, ratio: Real) -> Results:
    deviation = new - _predict(last, before, ratio)["target"]
    squares = Max([dot(new - last, new - last), dot(deviation, deviation)])
    return {"last": new, "before": last, "squares": squares}


class GradientFlow(Method):
    """The default way to an equilibrium. `steps` counts the minimiser's."""

    def __init__(self, magnet: Landscape, settings: Solver) -> None:
        super().__init__(magnet, settings)
        self._minimizer = Minimizer(magnet, settings)
        self._rotation = min(settings.max_rotation, _LOOSEST_ROTATION)

    @property
    def steps(self) -> int:
        return self._minimizer.steps

    def reset(self) -> None:
        """Forget the minimiser's history, which otherwise serves the next relaxation too."""
        self._minimizer.reset()

    def _is_accurate(self, now: Iterate) -> bool:
        """Say whether an iterate is near enough to the end of its implicit step."""
        allowed = _RESIDUAL * self._rotation * now.spring * now.distance
        # Once the objective has settled, the residual lies in stiff modes, where it moves m less.
        # Those of the stray field have a curvature of about 1.
        if now.decrease <= (_ENERGY_ERROR * self._rotation) ** 2 * now.spring_energy:
            allowed *= math.sqrt(1 + 1 / now.spring)
        return now.residual <= max(allowed, self.goal)

    def _solved(self, arrays: SearchArrays, now: Iterate, last_step: int) -> tuple[Iterate, bool]:
        """Solve one implicit step. It fails if it is too long to have one solution nearby."""
        while now.distance <= _TURN * self._rotation and not now.is_concave:
            if self._is_accurate(now):
                return now, True
            if self.steps >= last_step:
                break
            now = self._minimizer.step(arrays, now)
        return now, False

    def _integrate(
        self,
        arrays: SearchArrays,
        states: dict[str, Array],
        now: Iterate,
        h: float,
        last_step: int,
        watch: Watch,
    ) -> Evaluation:
        """Take implicit steps from the `last` of the states, until the minimiser can finish."""
        minimizer = self._minimizer
        rotation = self._rotation
        last_h = math.inf
        last_turn = 0.0
        growth = _GROWTH
        while self.steps < last_step:
            ratio = h / last_h
            self.run(_predict, **states, ratio=ratio, anchor=arrays.anchor, target=arrays.target)
            now = minimizer.move(arrays, now, (1 + 2 * ratio) / ((1 + ratio) * h))
            now, is_solved = self._solved(arrays, now, last_step)
            if not is_solved:
                h *= _SHRINKAGE
                growth = 1.0
                continue
            # Soft modes hide their errors in a small residual, and this step removes most of them.
            minimizer.correct(arrays, now, _RESIDUAL * rotation * now.distance)
            squares = self.run(_accept, new=arrays.target, **states, ratio=ratio).read()
            turn, deviation = (math.sqrt(square) / rotation for square in squares)
            watch(now.at)
            is_settling = ratio >= 1 and turn <= min(_SETTLING, last_turn)
            if is_settling or now.torque <= self.goal:
                now = minimizer.descend(arrays, now.at, _RADIUS * rotation, last_step, watch)
                if now.distance <= _RADIUS * rotation:
                    return now.at
            last_h = h
            last_turn = turn
            h /= max(1 / growth, turn / _TURN, math.sqrt(deviation / _DEVIATION))
            growth = _GROWTH
        self.run(vectors.copy, x=states["last"], out=now.at.m)
        return self.accurately(now.at.m, now.at.gradient)

    def relax(
        self, at: Evaluation, budget: int, watch: Watch, origin: Array | None = None
    ) -> Evaluation:
        """Follow the flow from m, or from `origin` if m is only a prediction of its end.

        `watch` sees only states on the flow or near its end, from which a run may resume.
        """
        last_step = self.steps + budget
        radius = _RADIUS * self._rotation
        first_torque = at.state.torque
        with self._minimizer.searching() as arrays, self.magnet.work.borrow(3, 3) as (last, before):
            self.run(vectors.copy, x=at.m if origin is None else origin, out=last)
            now = self._minimizer.descend(arrays, at, radius, last_step, watch)
            if now.distance <= radius:
                return now.at
            self.run(vectors.copy, x=last, out=before)
            h = radius / max(first_torque, now.torque)
            states = {"last": last, "before": before}
            return self._integrate(arrays, states, now, h, last_step, watch)
