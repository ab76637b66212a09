"""A chain of equilibria along a line of applied fields."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cupymag_fx.backends.kernel import Kernel
from cupymag_fx.config import schema
from cupymag_fx.linalg import vectors
from cupymag_fx.output.checkpoint import Row
from cupymag_fx.physics.energy import Measurement
from cupymag_fx.solvers.equilibrium import Equilibrium
from cupymag_fx.solvers.sphere import Sphere
from cupymag_fx.solvers.watch import Watch
from cupymag_fx.studies.curve import Curve
from cupymag_fx.studies.engine import Engine
from cupymag_fx.studies.study import Findings, Study

_DIFFERENCE = Kernel(
    "difference", "const real* a, const real* b, real* out", "out[i] = a[i] - b[i];"
)


class Hysteresis(Study):
    """Places on the line are distances from `start`, in A/m."""

    def __init__(self, engine: Engine, spec: schema.Hysteresis) -> None:
        super().__init__(engine)
        self.spec, self._sphere = spec, Sphere(self.model)
        line = np.array(spec.start) - np.array(spec.stop)
        self._length = float(np.linalg.norm(line))
        self.axis = line / self._length
        self.states = {
            name: self.model.backend.zeros(self.model.m.shape) for name in ("last", "before_last")
        }
        self._trend = self.model.scratch(1)[0]
        self.progress |= {
            "places": [],  # of the last two rows
            "along": 0.0,  # the last row's m along the axis
            "returning": False,
            "switched_at": None,  # the nearest place known to switch, while bisecting
            "is_under_way": False,  # m is on its way to the next equilibrium
        }

    def find(self, watch: Watch) -> Equilibrium:
        return self.engine.equilibrator.find(watch)

    def has_reversed(self, state: Measurement) -> bool:
        return self.spec.stop_below is not None and state.mean_m @ self.axis < self.spec.stop_below

    def _next_place(self) -> float:
        places, switched_at = self.progress["places"], self.progress["switched_at"]
        if not places:
            return 0.0
        if switched_at is not None:
            return (places[-1] + switched_at) / 2 if self._is_too_far(switched_at) else switched_at
        steps = places[-1] / self.spec.step
        if self.progress["returning"]:
            return (math.ceil(steps - 1e-9) - 1) * self.spec.step
        place = (math.floor(steps + 1e-9) + 1) * self.spec.step
        return place if place < self._length - 1e-9 * self.spec.step else self._length

    def _is_too_far(self, place: float) -> bool:
        return abs(place - self.progress["places"][-1]) > (self.spec.refine or math.inf)

    def _predict(self, place: float) -> None:
        """Start from the last stable state, continued along its branch where that is smooth."""
        backend, places, last = self.model.backend, self.progress["places"], self.states["last"]
        vectors.copy(backend, last, self.model.m)
        solver = self.model.config.solver
        if len(places) < 2 or solver.method == "gspm":
            return
        ratio = min(1.0, (place - places[1]) / (places[1] - places[0]))
        backend.launch(_DIFFERENCE, last.size, last, self.states["before_last"], self._trend)
        if ratio > 0 and self._sphere.extent(self._trend)[1] < solver.max_rotation:
            self._sphere.move(last, ratio, self._trend)

    def results(self, watch: Watch) -> Iterator[Equilibrium]:
        progress = self.progress
        while not progress["finished"]:
            place = self._next_place()
            field = np.array(self.spec.start) - place * self.axis
            field[np.abs(field) < 1e-12 * self._length] = 0
            self.model.energy.apply_field([float(f"{h:.13g}") for h in field])
            if progress["places"] and not progress["is_under_way"]:
                self._predict(place)
            progress["is_under_way"] = True
            result = self.find(watch)
            if result.failure:
                yield result
                return
            progress["is_under_way"] = False
            along = float(result.state.mean_m @ self.axis)
            has_switched = progress["places"] and (along > 0) != (progress["along"] > 0)
            if has_switched and self._is_too_far(place):
                progress["switched_at"] = place
                continue
            if has_switched or place == progress["switched_at"]:
                progress["switched_at"] = None
            self._accept(place, along, result.state)
            yield result

    def _accept(self, place: float, along: float, state: Measurement) -> None:
        progress, backend = self.progress, self.model.backend
        vectors.copy(backend, self.states["last"], self.states["before_last"])
        vectors.copy(backend, self.model.m, self.states["last"])
        progress |= {"places": [*progress["places"][-1:], place], "along": along}
        if progress["returning"]:
            progress["finished"] = place <= 0
        elif place >= self._length or self.has_reversed(state):
            progress["returning" if self.spec.loop and place > 0 else "finished"] = True
            progress["switched_at"] = None

    def findings(self, rows: list[Row]) -> Findings:
        curve = Curve.of(rows, self.axis)
        return Findings(curve.coercivity(), curve.remanence())

    def pictured_rows(self, rows: list[Row]) -> list[int]:
        curve = Curve.of(rows, self.axis)
        switch = curve.switch()
        return [0, *((switch[0], switch[0] + 1) if switch else (curve.turn,))]

    def plot(self, path: Path, rows: list[Row]) -> None:
        from cupymag_fx.output import plots

        curve = Curve.of(rows, self.axis)
        coercivity = curve.coercivity()
        title = "no reversal" if coercivity is None else f"coercivity {coercivity:.4g} A/m"
        along = f"along ({', '.join(f'{x + 0.0:.3g}' for x in self.axis)})"
        plots.lines(path, {"": (curve.H, curve.m)}, f"H {along} (A/m)", f"mean m {along}", title)
