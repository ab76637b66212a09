"""The periodic assembly and the solvers as a general tool, for any symmetric positive form."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from cupymag_fx.assembly.assembler import Assembler
from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.selection import select
from cupymag_fx.backends.stencils import Matrix
from cupymag_fx.config.geometry import LINEAR, MeshSpec
from cupymag_fx.config.section import validate
from cupymag_fx.errors import InputError, RunError, blaming
from cupymag_fx.forms import Expr
from cupymag_fx.linalg.cg import NotPositive
from cupymag_fx.linalg.grid import Grid
from cupymag_fx.linalg.null_space import FreeConstants
from cupymag_fx.linalg.systems import periodic_system
from cupymag_fx.mesh.build import build
from cupymag_fx.mesh.partition import scattered

_NOT_POSITIVE = "the form a must be symmetric and positive"


class PeriodicCell:
    """A periodic mesh, described as in a config's `mesh` section, on which to solve a(u, v) = L(v).

    `x` is the position and `dx` the measure: `dx(0)` is the host and `dx(k)` the k-th defect.
    """

    def __init__(self, mesh: Mapping[str, Any], backend: str = "auto") -> None:
        spec = validate(MeshSpec, mesh, Path.cwd(), "mesh")
        if not all(spec.is_periodic) or any(
            (spec.potential, spec.uniform_along, spec.clamped, spec.regions, spec.grains)
        ):
            raise InputError(
                "mesh: a PeriodicCell is periodic along xyz, and takes no potential, "
                "uniform_along, clamped, regions or grains"
            )
        spec = spec.model_copy(update={"potential": LINEAR})  # its nodes lie on the shapes
        self._backend = select(backend, "double")
        comm = self._backend.comm
        # Its answers are whole arrays on every rank, so each holds all the nodes.
        self._assembler = Assembler(scattered(comm, lambda: build(spec), math.inf))
        self._nodes = self._assembler.layout.all
        symbols = self._assembler.symbols
        self._grid = Grid(self._backend, self._assembler.layout)
        self.x = symbols.x
        self.dx = symbols.dx

    @property
    def points(self) -> np.ndarray:
        """The nodes, (3, n), with periodic images counted once."""
        return self._nodes.points.T.copy()

    def functions(self, *shape: int) -> tuple[Expr, Expr]:
        """The trial and the test function: scalars, or with `functions(3)` vectors."""
        return self._assembler.symbols.trial(*shape), self._assembler.symbols.test(*shape)

    def assemble(self, L: Expr) -> np.ndarray:
        """A linear form as (n,) or (components, n), so that L(u) is `(assemble(L) * u).sum()`."""
        self._check(L, 1)
        return self._vector(L).T.reshape(*L.arguments()[0].ufl_shape, -1)

    def _vector(self, L: Expr) -> np.ndarray:
        return self._nodes.gather(self._assembler.vector(L, self._nodes))

    def _check(self, form: Expr, rank: int) -> None:
        if len(form.arguments()) != rank:
            raise InputError(
                "a needs the trial and the test function, and L the test function only"
            )
        regions = self._assembler.regions
        for integral in form.integrals():
            is_known = integral.subdomain_id() in ("everywhere", *regions)
            if integral.integral_type() != "cell" or not is_known:
                raise InputError(f"integrals must be over dx, or over dx(k) with k in {regions}")

    def _balanced(self, a: Expr) -> tuple[BlockMatrix, np.ndarray]:
        """The matrix with each component in a unit that makes its entries about 1, and those."""
        assembler = self._assembler
        nodes = self._nodes
        symbols = self._assembler.symbols
        shape = a.arguments()[0].ufl_shape

        def sizes(matrix: Matrix) -> float:
            return float(np.abs(nodes.gather(matrix.diagonal())).mean()) or 1.0

        if not shape:
            matrix = assembler.matrix(a, nodes).expanded()
            return matrix.scaled(1 / sizes(matrix)), np.array([sizes(matrix) ** -0.5])

        def alone(component: np.ndarray) -> Expr:
            chosen = symbols.constant(component)
            scalars = (symbols.test(), symbols.trial())
            return ufl.replace(a, {f: chosen * s for f, s in zip(a.arguments(), scalars)})

        components = np.eye(int(np.prod(shape))).reshape(-1, *shape)
        units = np.array([sizes(assembler.matrix(alone(c), nodes)) ** -0.5 for c in components])
        factors = symbols.constant(units.reshape(shape))
        scaled = ufl.replace(a, {f: ufl.elem_mult(factors, f) for f in a.arguments()})
        return assembler.matrix(scaled, nodes).expanded(), units

    def _require_symmetry(self, matrix: BlockMatrix) -> None:
        nodes = self._nodes
        x, y = np.random.default_rng(0).standard_normal((2, nodes.total, matrix.block[0]))
        asymmetry = (nodes.gather(matrix.dot(x)) * y - nodes.gather(matrix.dot(y)) * x).sum()
        if abs(asymmetry) > 1e-9 * np.sqrt(x.size) or nodes.gather(matrix.diagonal()).min() < -1e-9:
            raise InputError(_NOT_POSITIVE)

    def _sources(self, L: Expr) -> np.ndarray:
        """L without its terms in ∇v, which no constant feels, and which may be all rounding."""
        (v,) = L.arguments()
        symbols = self._assembler.symbols
        columns = []
        for component in np.eye(int(np.prod(v.ufl_shape))).reshape(-1, *v.ufl_shape):
            form = expand_derivatives(ufl.replace(L, {v: symbols.constant(component)}))
            parts = [i.reconstruct(i.integrand() * symbols.test()) for i in form.integrals()]
            columns.append(
                self._vector(ufl.Form(parts)) if parts else np.zeros((self._nodes.total, 1))
            )
        return np.hstack(columns)

    def _volumes(self, a: Expr) -> np.ndarray:
        """Each node's share of the regions that a covers."""
        regions = {integral.subdomain_id() for integral in a.integrals()}
        dx = self.dx if "everywhere" in regions else self.dx(tuple(sorted(regions)))
        return self._vector(self._assembler.symbols.test() * dx)

    def solve(self, a: Expr, L: Expr, tolerance: float = 1e-10) -> np.ndarray:
        """The solution at `points`. Where it is free by a constant, its mean is zero."""
        backend = self._backend
        nodes = self._nodes
        self._check(a, 2)
        self._check(L, 1)
        if len({f.ufl_shape for f in (*a.arguments(), *L.arguments())}) > 1:
            raise InputError("the functions in a and L must all have one shape")
        with blaming("the form a"):
            matrix, units = self._balanced(a)
        self._require_symmetry(matrix)
        load = self._vector(L) * units
        free = FreeConstants(matrix, nodes)
        if not np.isfinite(load).all():
            raise InputError("the form L gives NaN")
        if free.imbalance(load) > 1e-2 and free.imbalance(self._sources(L) * units) > 1e-2:
            raise InputError(
                "there is no periodic solution: L(v) must vanish for a constant v, on each piece "
                "that a covers, and wherever a does not reach"
            )
        load = free.centred(load)
        size = np.abs(load).max() or 1.0
        system = periodic_system(backend, matrix, self._grid, "periodic", is_in_pieces=True)
        backend.write(system.rhs, load[nodes.owned] / size)
        try:
            u = size * nodes.gather(backend.download(system.solve_from_zero(tolerance)))
        except NotPositive:
            raise InputError(_NOT_POSITIVE) from None
        self._require_solved(matrix, load, u, tolerance)
        u = units * free.centred(u, self._volumes(a))
        return u.T.reshape(*L.arguments()[0].ufl_shape, -1)

    def _require_solved(
        self, matrix: BlockMatrix, load: np.ndarray, u: np.ndarray, tolerance: float
    ) -> None:
        """An FFT cannot fail by itself, and CG does not see where the form is very weak."""
        residual = np.abs(load - self._nodes.gather(matrix.dot(u)))
        diagonal = self._nodes.gather(matrix.diagonal())
        allowed = max(10 * tolerance, 1e-9)
        rounding = 1e-13 * np.linalg.norm(diagonal * u)
        if np.linalg.norm(residual) > allowed * np.linalg.norm(load) + rounding:
            raise InputError(f"{_NOT_POSITIVE}, or L has a part that it cannot balance")
        if (residual > allowed**0.5 * np.abs(u).max() * diagonal)[diagonal > 0].any():
            raise RunError("the form a varies too much from place to place; lower the tolerance")
