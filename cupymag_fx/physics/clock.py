"""The time, and the parameters of terms and torques that follow it, as kernels' arguments."""

from dataclasses import replace
from typing import Any

import numpy as np
from ufl import Constant
from ufl.algorithms.analysis import extract_type

from cupymag_fx.assembly.binding import call
from cupymag_fx.assembly.symbols import Symbols
from cupymag_fx.config.functions import Function
from cupymag_fx.errors import blaming
from cupymag_fx.forms import Expr
from cupymag_fx.kernels.scalars import Scalar, inputs, number
from cupymag_fx.physics.applied import Signal, signal


class Clock:
    def __init__(self, symbols: Symbols) -> None:
        self._symbols = symbols
        # Parameters that are plain functions of t, by the kernel's argument that each one fills.
        self.signals: dict[str, Signal] = {}
        self.stand_ins: dict[Expr, np.ndarray] = {}
        self.numbers: dict[str, Any] = {"t": 0.0}

    def set(self, time: float) -> None:
        self.numbers = {"t": float(time)}
        for name, own in self.signals.items():
            self.numbers[name] = tuple(own([time]).ravel())

    def timed(self, function: Function) -> Function:
        """With symbols for those of its parameters that are functions of t."""
        given = {key: self._symbol(key, value) for key, value in function.parameters.items()}
        return replace(function, parameters=given)

    def _symbol(self, key: str, value: object) -> object:
        symbols = self._symbols
        if not isinstance(value, Function) or not value.takes("t"):
            return value
        if value.takes("x"):
            with blaming(f"parameter '{key}'"):
                return call(value, symbols, {"t": symbols.t})
        name = f"signal{len(self.signals)}"
        self.signals[name] = signal(value, symbols, f"parameter '{key}'", None)
        first = self.signals[name]([0.0])[0]
        constant = symbols.constant(first)
        self.stand_ins[constant] = inputs(name, first.size, "number").reshape(first.shape)
        self.numbers[name] = tuple(first.ravel())
        return constant

    def is_read_by(self, expression: Expr) -> bool:
        used = set(extract_type(expression, Constant))
        return not used.isdisjoint([self._symbols.t, *self.stand_ins])

    @property
    def inputs(self) -> dict[Scalar, float]:
        """The present values, for graphs that are evaluated on the host."""
        found = {number("t"): self.numbers["t"]}
        for name in self.signals:
            values = self.numbers[name]
            found |= dict(zip(inputs(name, len(values), "number"), values))
        return found
