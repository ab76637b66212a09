"""Terms that are nonlinear and have gradients: a kernel between two sparse products."""

from collections.abc import Sequence

import numpy as np
import ufl

from cupymag_fx.assembly.calculus import gradient, tangent
from cupymag_fx.assembly.codegen import Program, per_item, uniform
from cupymag_fx.assembly.quadrature import quadrature
from cupymag_fx.assembly.scalars import parameter
from cupymag_fx.assembly.sites import Sites
from cupymag_fx.physics.part import Context, Part
from cupymag_fx.physics.terms import Term


class NonlinearTerms(Part):
    def __init__(self, context: Context, terms: Sequence[Term]) -> None:
        super().__init__()
        backend, symbols, rule = context.backend, context.sites.symbols, quadrature(context.layout)
        self._evaluate, self._integrate = map(backend.operator, (rule.evaluate, rule.integrate))
        jet = per_item("jet", 12)
        slopes = jet[3:].reshape(3, 3).T * parameter(1 / context.length)
        sites = Sites(symbols, rule.points, {symbols.m: jet[:3], ufl.grad(symbols.m): slopes})
        weight, is_owned = sites.table(np.column_stack([rule.weights, rule.is_owned]))
        directions = dict(zip(jet, per_item("d_jet", 12)))
        self._programs: list[tuple[Program, Program]] = []
        for index, term in enumerate(terms):
            energy = weight * sites.lower(term.density).item() * parameter(1 / context.density_unit)
            flux = gradient(energy, jet)
            self._programs.append(
                (
                    Program(backend, "term_flux", {"flux": flux}, [is_owned * energy]),
                    Program(backend, "term_flux_derivative", {"flux": tangent(flux, directions)}),
                )
            )
            context.allocate(f"slope{index}", (context.nodes.count, 3))
            context.allocate(f"total{index}", 1, np.float64)
            self.energies[term.name] = context.spread(uniform(f"total{index}", 1)[0])
            self.gradients[term.name] = per_item(f"slope{index}", 3)
        self._nodal, self._count = context.arrays, len(rule.weights)
        self._arrays = {name: backend.upload(table) for name, table in sites.data.items()}
        self._arrays |= {
            name: backend.zeros((self._count, 12)) for name in ("jet", "d_jet", "flux")
        }

    def prepare(self, error: float) -> None:
        self._evaluate.apply(self._nodal["m"], self._arrays["jet"])
        for index, (program, _) in enumerate(self._programs):
            program(self._count, self._arrays | {"result": self._nodal[f"total{index}"]})
            self._integrate.apply(self._arrays["flux"], self._nodal[f"slope{index}"])

    def prepare_derivative(self, reduction: float) -> None:
        self._evaluate.apply(self._nodal["d_m"], self._arrays["d_jet"])
        for index, (_, program) in enumerate(self._programs):
            program(self._count, self._arrays)
            self._integrate.apply(self._arrays["flux"], self._nodal[f"d_slope{index}"])
