"""Fields without an energy. They are taken at the nodes, where ∇m is its mean around each."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from cupymag_fx.assembly.assembler import Assembler, restrict
from cupymag_fx.assembly.binding import call
from cupymag_fx.config.functions import Function
from cupymag_fx.errors import InputError, blaming
from cupymag_fx.forms import Expr
from cupymag_fx.kernels import Array
from cupymag_fx.kernels.scalars import apply, in_order, inputs, number, parameter, per_item
from cupymag_fx.physics.applied import Signal, signal, three_components
from cupymag_fx.physics.matter import Matter
from cupymag_fx.physics.media import Media
from cupymag_fx.physics.part import Filled, Part
from cupymag_fx.physics.recovery import charge_matrix
from cupymag_fx.physics.support import W
from cupymag_fx.physics.units import Units


class Torques(Part):
    def __init__(
        self,
        matter: Matter,
        assembler: Assembler,
        media: Media,
        units: Units,
        gamma: Any,
        functions: Sequence[Function],
    ) -> None:
        """`gamma` is each node's."""
        super().__init__()
        self._symbols = symbols = assembler.symbols
        home = matter.home
        self.fields: dict[str, Expr] = {}
        # Parameters that are plain functions of t, by the kernel's argument that each one fills.
        self.signals: dict[str, Signal] = {}
        self.stand_ins: dict[Expr, np.ndarray] = {}
        for function in functions:
            with blaming(f"torque '{function.name}'"):
                if function.where is not None:
                    raise InputError("`where` is for terms; let a parameter be a function of x")
                given = {key: self._timed(key, value) for key, value in function.parameters.items()}
                values = {"axes": media.axes, "Ms": media.Ms, "gamma": media.gamma, "t": symbols.t}
                field = call(replace(function, parameters=given), symbols, values, symbols.m)
                self.fields[function.name] = three_components(field)
        sums = per_item("slopes", 9)
        volume = home.sites.table(matter.volumes)[()] if media.is_mixed else W
        slopes = sums.reshape(3, 3) * (parameter(1 / units.length) / volume)
        known = {ufl.grad(symbols.m): slopes, **self.stand_ins}
        if media.Ms in symbols.by_phase:
            known[media.Ms] = np.array(parameter(units.field) * W / volume)
        if media.gamma in symbols.by_phase:
            known[media.gamma] = home.sites.table(gamma)
        for name, field in self.fields.items():
            with blaming(f"torque '{name}'"):
                H = home.sites.lowering(known)(field)
            turning = [apply("select", number("driven"), h, 0) for h in H]
            self.gradients[name] = -W * parameter(1 / units.field) * np.array(turning)
        self._operator = None
        if not set(sums).isdisjoint(in_order(np.ravel(list(self.gradients.values())))):
            matrix = charge_matrix(assembler, symbols.dx_magnet).transposed().expanded()
            each = np.einsum("pk,cd->pckd", matrix.mixing[..., 0], np.eye(3)).reshape(-1, 9, 3)
            own = restrict(replace(matrix, mixing=each), home.nodes, home.nodes)
            self._operator = home.backend.operator(own)
            self.filled = [Filled(home.backend, "slopes", (home.nodes.count, 9))]

    def _timed(self, key: str, value: object) -> object:
        symbols = self._symbols
        if not isinstance(value, Function) or not value.takes("t"):
            return value
        if value.takes("x"):
            with blaming(f"parameter '{key}'"):
                return call(value, symbols, {"t": symbols.t})
        name = f"signal{len(self.signals)}"
        self.signals[name] = signal(value, symbols, f"parameter '{key}'", None)
        constant = symbols.constant(first := self.signals[name]([0.0])[0])
        self.stand_ins[constant] = inputs(name, first.size, "number").reshape(first.shape)
        return constant

    def prepare(self, m: Array, error: float) -> None:
        if self._operator:
            self._operator.apply(m, self.filled[0].value)

    def prepare_derivative(self, m: Array, d_m: Array, reduction: float) -> None:
        if self._operator:
            self._operator.apply(d_m, self.filled[0].derivative)
