"""Fields without an energy. They are taken at the nodes, where ∇m is its mean around each."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from cupymag_fx.assembly.assembler import Assembler, restrict
from cupymag_fx.assembly.binding import call
from cupymag_fx.config.functions import Function
from cupymag_fx.errors import blaming
from cupymag_fx.forms import Expr
from cupymag_fx.kernels import Array
from cupymag_fx.kernels.scalars import apply, in_order, number, parameter, per_item
from cupymag_fx.physics.applied import three_components
from cupymag_fx.physics.clock import Clock
from cupymag_fx.physics.matter import Matter
from cupymag_fx.physics.media import Media
from cupymag_fx.physics.part import Filled, Part
from cupymag_fx.physics.places import volume_of
from cupymag_fx.physics.recovery import sided_charges
from cupymag_fx.physics.support import W
from cupymag_fx.physics.units import Units


class Torques(Part):
    def __init__(
        self,
        matter: Matter,
        assembler: Assembler,
        media: Media,
        units: Units,
        clock: Clock,
        functions: Sequence[Function],
    ) -> None:
        super().__init__()
        symbols = assembler.symbols
        home = matter.home
        self.fields: dict[str, Expr] = {}
        places = {}
        for function in functions:
            with blaming(f"torque '{function.name}'"):
                is_within = media.phases.is_magnetic
                if function.where is not None:
                    is_within = is_within & volume_of(function.where, media)
                places[function.name] = is_within
                values = {"axes": media.axes, "Ms": media.Ms, "gamma": media.gamma, "t": symbols.t}
                field = call(clock.timed(function.anywhere()), symbols, values, symbols.m)
                self.fields[function.name] = three_components(field)
        sums = per_item("slopes", 9)
        volume = home.sites.table(matter.volumes)[()] if media.is_mixed else W
        slopes = sums.reshape(3, 3) * (parameter(1 / units.length) / volume)
        known = {ufl.grad(symbols.m): slopes, **clock.stand_ins}
        constants = np.column_stack([media.by_phase("Ms"), media.by_phase("gamma")])
        for name, field in self.fields.items():
            H: Any = 0
            # Each material's field counts by its share of a node's moment.
            for own in np.unique(constants[places[name]], axis=0):
                is_own = places[name] & (constants == own).all(axis=1)
                share: Any = 1
                if not is_own[media.phases.is_magnetic].all():
                    share = home.sites.table(matter.moment_of(1.0 * is_own) / home.weights)[()]
                given = {
                    symbol: np.array(parameter(value))
                    for symbol, value in zip((media.Ms, media.gamma), own.tolist())
                    if symbol in symbols.by_phase
                }
                with blaming(f"torque '{name}'"):
                    H = H + share * home.sites.lowering(known | given)(field)
            turning = [apply("select", number("driven"), h, 0) for h in H]
            self.gradients[name] = -W * parameter(1 / units.field) * np.array(turning)
        self._operator = None
        if not set(sums).isdisjoint(in_order(np.ravel(list(self.gradients.values())))):
            matrix = sided_charges(assembler, both=True).transposed().expanded()
            each = np.einsum("pk,cd->pckd", matrix.mixing[..., 0], np.eye(3)).reshape(-1, 9, 3)
            own = restrict(replace(matrix, mixing=each), home.nodes, home.nodes)
            self._operator = home.backend.operator(own)
            self.filled = [Filled(home.backend, "slopes", (home.nodes.count, 9))]

    def prepare(self, m: Array, error: float) -> None:
        if self._operator:
            self._operator.apply(m, self.filled[0].value)

    def prepare_derivative(self, m: Array, d_m: Array, reduction: float) -> None:
        if self._operator:
            self._operator.apply(d_m, self.filled[0].derivative)
