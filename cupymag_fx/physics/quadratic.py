"""Terms of degree two at most, ½ m·K m + b·m + c, with all their matrices applied in one pass."""

from collections.abc import Sequence

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from cupymag_fx.assembly.assembler import Assembler, restrict
from cupymag_fx.assembly.sites import M
from cupymag_fx.backends.stencils import stacked
from cupymag_fx.errors import blaming
from cupymag_fx.kernels import Array
from cupymag_fx.physics.part import Filled, Part
from cupymag_fx.physics.support import AtNodes
from cupymag_fx.physics.terms import Term
from cupymag_fx.physics.units import Units


class QuadraticTerms(Part):
    def __init__(
        self, home: AtNodes, assembler: Assembler, units: Units, terms: Sequence[Term]
    ) -> None:
        super().__init__()
        symbols = assembler.symbols
        nodes = home.nodes
        m = symbols.m
        dx = symbols.dx_magnet
        self._products = Filled(home.backend, "Km", (nodes.count, 3 * len(terms)))
        self.filled = [self._products]
        matrices = []
        for term, product in zip(terms, self._products.graphs.reshape(-1, 3)):
            first = ufl.derivative(term.density * dx, m, symbols.test(3))
            second = expand_derivatives(ufl.derivative(first, m, symbols.trial(3)))
            if second.empty():
                second = symbols.constant(0) * ufl.dot(symbols.trial(3), symbols.test(3)) * dx
            with blaming(f"term '{term.name}'"):
                matrices.append(assembler.sided_blocks(second).scaled(1 / units.energy))
            self.energies[term.name] = 0.5 * (M @ product)
            self.gradients[term.name] = product
            if not term.is_homogeneous:
                # The assembler takes m as zero, which leaves b and c.
                at_zero = first, term.density * symbols.test() * dx
                vectors = np.hstack([assembler.vector(form, nodes) for form in at_zero])
                *b, c = home.sites.table(vectors / units.energy)
                self.energies[term.name] += M @ np.array(b) + c
                self.gradients[term.name] = product + np.array(b)
        matrix = restrict(stacked(matrices, shared_input=True), nodes, nodes)
        self._operator = home.backend.operator(matrix)

    def prepare(self, m: Array, error: float) -> None:
        self._operator.apply(m, self._products.value)

    def prepare_derivative(self, m: Array, d_m: Array, reduction: float) -> None:
        self._operator.apply(d_m, self._products.derivative)
