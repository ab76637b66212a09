"""What ends a branch, as a function of m whose derivatives give those of the switching field.

At a fold, and where a symmetric state turns unstable, that function is the lowest curvature λ.
Where m passes zero smoothly it is the mean m. Either one's total derivative by any parameter p is
a sum over a few states around the equilibrium of ∂E/∂p: differences along the mode, and along the
response to the function's own gradient.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cupymag_fx.config.schema import Solver
from cupymag_fx.errors import RunError
from cupymag_fx.solvers.altered import Deflated
from cupymag_fx.solvers.equilibrium import StableEquilibrator
from cupymag_fx.solvers.landscape import Landscape, Method, Reversed, Watch, until_reversed
from cupymag_fx.solvers.response import Response
from cupymag_fx.solvers.sphere import largest_entry, unit_rows
from cupymag_fx.solvers.stability import Rigour, StabilityCheck

WIDTH = 1.1e-3  # of the bracket, as a share of the coercivity
_ROUGH = Rigour(margin=1.0, settled=1e-2)
_SHARP = Rigour(margin=1.0, settled=1e-4)
_TURN = 0.02  # of a node, in the differences
_MOST_MODES = 5

type Stencil = list[tuple[float, np.ndarray]]  # factors, and this rank's share of their states


@dataclass(frozen=True, eq=False)
class Ending:
    """One stencil for each way in which the magnet can start to reverse there."""

    field: np.ndarray
    direction: np.ndarray  # in which the field moves
    m: np.ndarray
    mode: np.ndarray  # the one that turns unstable, or the response to the field
    stencils: list[Stencil]  # scaled so that Σ factor ∂E/∂p is how far the switch moves, in Ms
    susceptibility: float | None = None  # d(Σ w m)/dH along the way, if m passes zero smoothly

    @property
    def is_smooth(self) -> bool:
        """Whether m passes zero without a jump."""
        return self.susceptibility is not None


# The coercivity grows by this share of the way that a switch moves on.
type Share = tuple[float, Ending]


class BranchEnd(Method):
    def __init__(self, magnet: Landscape, settings: Solver, coercivity: float) -> None:
        rounding = 20 * magnet.backend.epsilon * (1 + magnet.diffusion.stiffness) * magnet.Ms
        torque = min(settings.torque, max(0.02 * WIDTH * coercivity, rounding))
        settings = settings.model_copy(update={"torque": torque, "method": "minimize"})
        super().__init__(magnet, settings)
        self._scale = coercivity
        self._comm = magnet.backend.comm
        self._weights = magnet.weights.host[:, None]
        self._equilibrator = StableEquilibrator(magnet, settings)
        self._deflated: Any = Deflated(magnet)
        self._check = StabilityCheck(self._deflated, settings)
        self._response = Response(self._deflated, settings)
        self._m, self._mode, self._last_mode, self._load = (self._array() for _ in range(4))

    def _array(self) -> Any:
        return self.magnet.backend.zeros((len(self._weights), 3))

    def _sum(self, values: np.ndarray) -> float:
        return float(self._comm.allreduce(values.sum()))

    def _evaluated(self, m: np.ndarray) -> Any:
        self.magnet.backend.write(self._m, m)
        return self.evaluated(self._m)

    def _stays(self, m: np.ndarray, field: np.ndarray, way: np.ndarray, watch: Watch) -> Any:
        """The stable state that m finds in a field, or None if it follows the field's way."""
        equilibrator = self._equilibrator
        watching = until_reversed(watch, lambda: equilibrator.steps, way, 0.1)
        self.magnet.apply_field(tuple(field))
        try:
            with self._evaluated(m) as at:
                found = equilibrator.relax(at, watching)
                if not found.failure and found.at.state.mean_m @ way < 0:
                    check = equilibrator.check
                    value = check.softest(found.at, self._mode, watch, _ROUGH, self._last_mode)
                    if value < -check.threshold:
                        found = equilibrator.escape(found.at, watching, self._mode, value, _ROUGH)
                    self._mode, self._last_mode = self._last_mode, self._mode
        except Reversed:
            return None
        if found.failure:
            raise RunError(found.failure)
        return self.magnet.backend.download(self._m) if found.at.state.mean_m @ way < 0 else None

    def _bracket(
        self, m: np.ndarray, near: np.ndarray, far: np.ndarray, watch: Watch
    ) -> tuple[np.ndarray, np.ndarray, float]:
        way = (far - near) / math.dist(far, near)
        back = max(math.dist(far, near), WIDTH * self._scale)
        # A looser torque may have let the state outlive its branch.
        while (state := self._stays(m, near, way, watch)) is None:
            if back > self._scale:
                raise RunError("the state before the switch is no stable equilibrium")
            near, far = near - back * way, near
            back *= 2
        # The curve came there from another state, and may have passed one that holds.
        for _ in range(3):
            if (found := self._stays(state, far, way, watch)) is None:
                break
            near, far = far, far + back * way
            state = found
        else:
            raise RunError("a slower sweep does not reverse there; use a smaller study.step")
        while math.dist(near, far) > WIDTH * self._scale:
            middle = (near + far) / 2
            if (found := self._stays(state, middle, way, watch)) is None:
                far = middle
            else:
                near = middle
                state = found
        return state, near, math.dist(near, far)

    def _soft_modes(self, m: np.ndarray, watch: Watch) -> list[tuple[float, np.ndarray]]:
        """Those that cost nothing, the next, and any near that. They are left deflated."""
        deflated = self._deflated
        scale = self._scale / self.magnet.Ms
        deflated.modes = []
        deflated.shift = 2 * (self.magnet.local_stiffness + scale)
        found: list[tuple[float, np.ndarray]] = []
        limit = deflated.shift / 2
        with self._evaluated(m) as at:
            while len(found) < _MOST_MODES:
                mode = self._array()
                last = None if found else self._last_mode
                value = self._check.softest(at, mode, watch, _ROUGH, last)
                while value > 1.2 * limit:  # a rough search can rest above a mode's twin
                    rigour = Rigour(margin=1 - limit / value, settled=_ROUGH.settled)
                    lowest, _ = self._check.proved(at, mode, watch, rigour, value)
                    if lowest >= value:
                        return found
                    value = lowest
                value = self._check.tracked(at, self._mode, watch, _SHARP, mode)
                found.append((value, self.magnet.backend.download(self._mode)))
                self.magnet.backend.write(mode, found[-1][1])
                deflated.modes.append(mode)
                if value > 10 * self._check.threshold:
                    limit = min(limit, 2 * value + 4 * WIDTH * scale)
        return found

    def _responding(
        self,
        m: np.ndarray,
        load: np.ndarray,
        modes: Sequence[tuple[float, np.ndarray]],
        watch: Watch,
    ) -> np.ndarray:
        """H⁻¹ times a load, with the soft modes apart."""
        load = (load - (load * m).sum(axis=1, keepdims=True) * m) * np.c_[self.magnet.free.host]
        soft = np.zeros(m.shape)
        for value, mode in modes:
            share = self._sum(mode * load)
            load = load - share * self._weights * mode
            soft += share / value * mode if value > 10 * self._check.threshold else 0
        self.magnet.backend.write(self._load, load)
        with self._evaluated(m) as at:
            self._response.solve(at, self._load, self._mode, 2e-3, watch)
        return soft + self.magnet.backend.download(self._mode)

    def _step_along(self, direction: np.ndarray) -> float:
        return _TURN / max(1e-100, largest_entry(self._comm, direction))

    def _slope_along(self, m: np.ndarray, direction: np.ndarray) -> Stencil:
        step = self._step_along(direction) / 4
        return [(sign / (2 * step), unit_rows(m + sign * step * direction)) for sign in (1, -1)]

    def _of_curvature(
        self, m: np.ndarray, v: np.ndarray, modes: Sequence[tuple[float, np.ndarray]], watch: Watch
    ) -> Stencil:
        step = self._step_along(v)
        stencil = []
        load = np.zeros(m.shape)
        for factor, moved in ((1, m + step * v), (1, m - step * v), (-2, m)):
            stencil.append((factor / step**2, unit_rows(moved)))
            with self._evaluated(stencil[-1][1]) as at:
                gradient = self.magnet.backend.download(at.gradient.tangential)
            load += factor / step**2 * gradient / np.linalg.norm(moved, axis=1, keepdims=True)
        return stencil + self._slope_along(m, -self._responding(m, load, modes, watch))

    def _by_field(self, stencil: Stencil, way: np.ndarray) -> float:
        return -sum(factor * self._sum(self._weights * m * way) for factor, m in stencil)

    def _of_shift(self, stencil: Stencil, way: np.ndarray) -> Stencil:
        slope = self._by_field(stencil, way)
        return [(-factor / slope, m) for factor, m in stencil]

    def find(self, m: np.ndarray, fields: Sequence[Any], watch: Watch) -> Ending:
        """From a state in the first field, which has reversed by the second."""
        near, far = fields
        way = np.subtract(far, near) / math.dist(far, near)
        m, field, width = self._bracket(m, np.array(near), np.array(far), watch)
        self.magnet.apply_field(tuple(field))
        within = (2.5 * width + 2 * WIDTH * self._scale) / self.magnet.Ms
        modes = self._soft_modes(m, watch)

        ending: list[tuple[np.ndarray, Stencil]] = []
        for value, mode in modes:
            if len(ending) < 2 and value < 200 * within:
                stencil = self._of_curvature(m, mode, modes, watch)
                if (slope := self._by_field(stencil, way)) < -0.02 and value < -slope * within:
                    ending.append((mode, stencil))
        # Near a fold the response grows too, but as the root of the distance alone.
        if not ending or abs(self._sum(self._weights * m * way)) < 0.05 * self.magnet.volume:
            response = self._responding(m, self._weights * way, modes, watch)
            moment, rate = (self._sum(self._weights * own * way) for own in (m, response))
            if -moment < rate * (within if not ending else width / self.magnet.Ms):
                stencil = self._of_shift(self._slope_along(m, response), way)
                return Ending(field, way, m, response, [stencil], rate)
        if not ending:
            raise RunError("no mode of the state before the switch turns unstable there")
        stencils = [stencil for _, stencil in ending]
        if ending[1:]:
            mixed = 0.6 * ending[0][0] + 0.8 * ending[1][0]
            stencils.append(self._of_curvature(m, mixed, modes, watch))
        shifts = [self._of_shift(stencil, way) for stencil in stencils]
        return Ending(field, way, m, ending[0][0], shifts)
