"""The total energy of a state: its gradient on the unit spheres, and its curvature."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cupymag_fx.assembly.sites import M
from cupymag_fx.config.functions import Function
from cupymag_fx.errors import InputError, RunError
from cupymag_fx.kernels import Array, Launcher, Max, Shared, Sum, tangent_part
from cupymag_fx.kernels.program import Program
from cupymag_fx.kernels.scalars import per_item
from cupymag_fx.linalg.cg import NotANumber
from cupymag_fx.parallel.collectives import everywhere
from cupymag_fx.physics.applied import Signal, Zeeman, uniform_field
from cupymag_fx.physics.clock import Clock
from cupymag_fx.physics.evaluation import Evaluation, Gradient, Measurement
from cupymag_fx.physics.part import Part, derivative, program, summed
from cupymag_fx.physics.support import AtNodes, W
from cupymag_fx.physics.torques import Torques
from cupymag_fx.physics.units import Units


@dataclass(frozen=True, eq=False)
class _Programs:
    zeeman: Zeeman
    gradient: Program
    curvature: Program


class Energy:
    """One fused kernel finishes every evaluation: the pointwise terms, the sum and all averages."""

    def __init__(
        self,
        home: AtNodes,
        units: Units,
        parts: Sequence[Part],
        names: Sequence[str],
        torques: Torques | None,
        clock: Clock,
        is_free: np.ndarray | None,
    ) -> None:
        self._free: Any = 1 if is_free is None else home.sites.table(1.0 * is_free).item()
        self._home = home
        self._units = units
        self.names = names
        self.torques = torques
        self.clock = clock
        self._parts = [*parts, *filter(None, [torques])]
        self.is_driven = torques is not None
        self.is_exact = all(part.is_exact for part in parts)
        self._run = Launcher(home.backend)
        self._sums = Shared(home.backend, len(names) + 8)
        self.evaluations = 0
        self._has_been_finite = False
        self._chosen: tuple[Any, Program, Launcher, Array] | None = None
        self._latest: Evaluation | None = None
        self._profile: Function | None = None
        self._signal: tuple[Function, Signal] | None = None
        self._programs = self._uniform_programs = self._compile(None)
        self.apply_field(np.zeros(3))

    def _gradients(self, zeeman: Zeeman) -> dict[str, np.ndarray]:
        return summed([part.gradients for part in (*self._parts, zeeman)])

    def _program(self, name: str, results: dict[str, Any]) -> Program:
        numbers = ["H", "driven", *self.clock.numbers]
        return program(name, results, self._home, self._parts, numbers)

    def _compile(self, profile: Function | None) -> _Programs:
        zeeman = Zeeman(self._home, self._units, profile)
        energies = summed([part.energies for part in (*self._parts, zeeman)])
        full = self._free * np.sum(list(self._gradients(zeeman).values()), axis=0)
        normal = M @ full
        tangential = full - normal * M
        squared = (tangential @ tangential) / W
        results = {
            "tangential": tangential,
            "normal": normal,
            "energies": Sum([energies.get(name, 0) for name in self.names]),
            "means": Sum([*(W * M), *(W * zeeman.field), squared]),
            "torque": Max(squared / W),
        }
        # On the spheres the Hessian gains -(m·g) v, and is projected.
        second = derivative(full, self._parts) - per_item("normal", 1)[0] * per_item("d_m", 3)
        curvature = self._program("curvature", {"product": tangent_part(second, M)})
        return _Programs(zeeman, self._program("gradient", results), curvature)

    def apply_field(
        self, field: Sequence[float] | np.ndarray | Function, time: float = 0.0
    ) -> None:
        """Set the applied field, in A/m, for the evaluations that follow."""
        self._latest = None
        vector = field
        if isinstance(field, Function) and field.takes("x"):
            if field is not self._profile:
                self._profile = field
                self._programs = self._compile(field)
            vector = (0, 0, 0)
        else:
            self._profile = None
            self._programs = self._uniform_programs
        if isinstance(vector, Function):
            if not self._signal or self._signal[0] is not vector:
                self._signal = vector, uniform_field(vector, self._home.sites.symbols)
            vector = self._signal[1]([time])[0]
        self.uniform_field = tuple(map(float, vector))
        self.clock.set(time)
        self._numbers: dict[str, Any] = {"H": self.uniform_field, **self.clock.numbers}
        if self.torques:
            self._numbers["driven"] = float(self.is_driven)

    @property
    def zeeman(self) -> Zeeman:
        return self._programs.zeeman

    @property
    def field_names(self) -> list[str]:
        return [*self.names, *(self.torques.fields if self.torques else ())]

    def _finish(self, m: Array, into: Gradient) -> None:
        self._run(
            self._programs.gradient,
            m=m,
            **self._numbers,
            tangential=into.tangential,
            normal=into.normal,
            totals=self._sums,
        )

    def evaluate(self, m: Array, error: float, into: Gradient) -> Evaluation:
        """With an r.m.s. `error` allowed in the field. It does not wait for the backend."""
        at = self._latest = Evaluation(m, into, self._measure)
        try:
            for part in self._parts:
                part.prepare(m, error)
        except NotANumber:
            raise self._not_finite(at) from None
        self._finish(m, into)
        self.evaluations += 1
        return at

    def require_latest(self, at: Evaluation) -> None:
        if at is not self._latest:
            raise RuntimeError("a later evaluation or field has replaced the one that is in use")

    def _measure(self, at: Evaluation) -> Measurement:
        self.require_latest(at)
        sums = self._sums.read()
        volume = self._home.total
        if not np.isfinite(sums).all():
            raise self._not_finite(at)
        self._has_been_finite = True
        energies = sums[: len(self.names)]
        means = sums[len(self.names) : -1] / volume
        return Measurement(
            energies=dict(zip(self.names, energies.tolist())),
            total=float(energies.sum()),
            torque=math.sqrt(sums[-1]),
            rms_torque=math.sqrt(means[6]),
            mean_m=means[:3],
            field=means[3:6] if self._profile else np.array(self.uniform_field),
        )

    def curvature(self, at: Evaluation, v: Array, out: Array, reduction: float) -> None:
        self.require_latest(at)
        for part in self._parts:
            part.prepare_derivative(at.m, v, reduction)
        self._run(
            self._programs.curvature,
            m=at.m,
            d_m=v,
            **self._numbers,
            normal=at.gradient.normal,
            product=out,
        )
        self.evaluations += 1

    def gradient_of(self, at: Evaluation, names: Sequence[str]) -> np.ndarray:
        """Some terms' gradient, on the host. For checks and output, not for loops."""
        self.require_latest(at)
        backend = self._home.backend
        graphs = self._gradients(self._programs.zeeman)
        if self._chosen is None or self._chosen[0] != (self._programs, *names):
            total = sum((graphs[name] for name in names if name in graphs), np.zeros(3))
            chosen = self._program("chosen_gradient", {"out": total})
            self._chosen = (
                (self._programs, *names),
                chosen,
                Launcher(backend),
                backend.zeros(at.m.shape),
            )
        _, chosen, run, out = self._chosen
        run(chosen, m=at.m, **self._numbers, out=out)
        return backend.download(out)

    def _not_finite(self, at: Evaluation) -> Exception:
        for part in self._parts:
            part.forget()
        backend = self._home.backend

        def is_finite(values: np.ndarray) -> bool:
            return everywhere(backend.comm, np.isfinite(values))

        if not is_finite(backend.download(at.m)):
            return RunError("the magnetisation became NaN")
        self._finish(at.m, at.gradient)
        causes = [
            f"term '{name}' gives NaN or infinity in its "
            + ("field" if math.isfinite(energy) else "energy")
            for name, energy in zip(self.names, self._sums.read())
            if not (is_finite(self.gradient_of(at, [name])) and math.isfinite(energy))
        ]
        causes += [
            f"torque '{name}' gives NaN or infinity"
            for name in self.field_names[len(self.names) :]
            if not is_finite(self.gradient_of(at, [name]))
        ]
        message = "; ".join(causes) or "the field overflowed, or a linear solve gave NaN"
        return RunError(message) if self._has_been_finite else InputError(f"{message} at the start")
