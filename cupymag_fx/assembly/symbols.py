"""UFL objects on an abstract mesh, and the values that stand behind them."""

from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import ufl

from cupymag_fx.forms import Expr
from cupymag_fx.mesh.mesh import MAGNET
from cupymag_fx.parallel.cloud import Cloud

QUADRATURE_DEGREE = 2  # exact for products of linear elements on cells with parallel edges

type Sampler = Callable[[np.ndarray], np.ndarray]  # points (n, 3) -> values (n, ...)


class Symbols:
    """Without `points`, the magnet's nodes, users' functions are tried on a few in a small box."""

    def __init__(self, cell_name: str) -> None:
        self.cell_name = cell_name
        self._spaces = dict[Any, Any]()
        self.points = Cloud(1e-8 * np.random.default_rng(0).random((7, 3)))
        self.box = np.full(3, 1e-8)
        self.domain = ufl.Mesh(self.element((3,)))
        self.x = ufl.SpatialCoordinate(self.domain)
        self.m = ufl.Coefficient(self.space((3,)))
        self.beyond = ufl.Constant(self.domain, (3,))  # m on an interface's second side
        self.n = ufl.Constant(self.domain, (3,))  # a surface's outward normal
        self.t = ufl.Constant(self.domain)
        self.dx = ufl.Measure("dx", self.domain, metadata={"quadrature_degree": QUADRATURE_DEGREE})
        self.dx_magnet = self.dx(MAGNET)
        self.constants: dict[Expr, np.ndarray] = {}
        self.fields: dict[Expr, Sampler] = {self.m: lambda points: np.zeros_like(points)}
        self.by_phase: dict[Expr, np.ndarray] = {}
        self.traced: list[tuple[str, Expr, Cloud]] = []  # users' functions, and their points

    def element(self, shape: tuple[int, ...], degree: int = 1) -> Any:
        family = "Lagrange" if degree else "DG"
        return basix.ufl.element(family, self.cell_name, degree, shape=shape or None)

    def space(self, shape: tuple[int, ...], degree: int = 1) -> Any:
        if (shape, degree) not in self._spaces:
            self._spaces[shape, degree] = ufl.FunctionSpace(
                self.domain, self.element(shape, degree)
            )
        return self._spaces[shape, degree]

    def test(self, *shape: int) -> Expr:
        return ufl.TestFunction(self.space(shape))

    def trial(self, *shape: int) -> Expr:
        return ufl.TrialFunction(self.space(shape))

    def constant(self, value: Any) -> Expr:
        """A value that compiled code reads at run time, so that changing it compiles nothing."""
        array = np.array(value, dtype=float, order="C")
        constant = ufl.Constant(self.domain, array.shape)
        self.constants[constant] = array
        return constant

    def cellwise(self, values: np.ndarray) -> Expr:
        """A coefficient with a value for each phase."""
        coefficient = ufl.Coefficient(self.space(values.shape[1:], 0))
        self.by_phase[coefficient] = values
        return coefficient

    def field(self, sampler: Sampler, shape: tuple[int, ...]) -> Expr:
        coefficient = ufl.Coefficient(self.space(shape))
        self.fields[coefficient] = sampler
        return coefficient
