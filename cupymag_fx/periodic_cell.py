"""The periodic assembly and the solvers as a general tool, for any symmetric positive form."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cupymag_fx.assembly.assembler import Assembler
from cupymag_fx.backends.selection import select
from cupymag_fx.config.geometry import MeshSpec
from cupymag_fx.config.section import validate
from cupymag_fx.errors import InputError, blaming
from cupymag_fx.forms import Expr
from cupymag_fx.linalg.grid import Grid
from cupymag_fx.linalg.systems import is_singular, periodic_system
from cupymag_fx.mesh.build import build
from cupymag_fx.ranks import on_first_rank


class PeriodicCell:
    """A periodic mesh, described as in a config's `mesh` section, on which to solve a(u, v) = L(v).

    `x` is the position and `dx` the measure: `dx(0)` is the host and `dx(k)` the k-th defect.
    """

    def __init__(self, mesh: Mapping[str, Any], backend: str = "auto") -> None:
        spec = validate(MeshSpec, mesh, Path.cwd(), "mesh")
        self._backend = select(backend, "double")
        comm = self._backend.comm
        self._assembler = Assembler(on_first_rank(comm, lambda: build(spec)), comm)
        self._nodes, symbols = self._assembler.layout.all, self._assembler.symbols
        self._grid = Grid(self._backend, self._assembler.layout)
        self.x, self.dx = symbols.x, symbols.dx
        self._weights = self._assembler.vector(symbols.test() * self.dx, self._nodes)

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
        return self._in_public_shape(self._assembler.vector(L, self._nodes), L)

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

    def _in_public_shape(self, values: np.ndarray, L: Expr) -> np.ndarray:
        return self._nodes.gather(values).T.reshape(*L.arguments()[0].ufl_shape, -1)

    def solve(self, a: Expr, L: Expr, tolerance: float = 1e-10) -> np.ndarray:
        """The solution at `points`. Where it is free by a constant, its mean is zero."""
        backend, assembler, total = self._backend, self._assembler, self._backend.comm.allreduce
        self._check(a, 2)
        self._check(L, 1)
        with blaming("the form a"):
            matrix = assembler.matrix(a, self._nodes)
        load = assembler.vector(L, self._nodes)
        if not np.isfinite(total(load.sum())):
            raise InputError("the form L gives NaN")
        # Entries near 1, whatever the units.
        scale = total(np.abs(matrix.diagonal()).sum()) / self._nodes.total
        matrix, load = replace(matrix, values=matrix.values / scale), load / scale
        probes = np.random.default_rng(0).standard_normal((2, self._nodes.total, matrix.block[0]))
        one, other = (
            total((matrix.dot(x) * y[self._nodes.owned]).sum()) for x, y in (probes, probes[::-1])
        )
        if abs(one - other) > 1e-9 * np.sqrt(probes.size) or total(
            int((matrix.diagonal() < 0).sum())
        ):
            raise InputError("the form a must be symmetric and positive")
        singular = is_singular(matrix, backend)
        if singular and np.abs(total(load.sum(axis=0))).max() > 1e-2 * total(np.abs(load).sum()):
            raise InputError("there is no periodic solution: L(v) must vanish for a constant v")
        system = periodic_system(backend, matrix, self._grid, "periodic")
        backend.write(system.rhs, load)
        u = backend.download(system.solve_from_zero(tolerance))
        if singular:
            u -= total((self._weights * u).sum(axis=0)) / total(self._weights.sum())
        return self._in_public_shape(u, L)
