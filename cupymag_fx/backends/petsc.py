"""The `petsc` backend: PETSc's matrices, vectors and GAMG, on any number of MPI ranks.

Pointwise kernels are those of `cpu`, run on the rows that a rank owns.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.cpu import CpuBackend
from cupymag_fx.backends.protocol import Operator
from cupymag_fx.backends.stencils import Matrix
from cupymag_fx.errors import InputError
from cupymag_fx.kernels.arguments import Array, Start
from cupymag_fx.kernels.kernel import Kernel

# The matrices are singular, so the coarsest level takes a pseudo-inverse.
_GAMG_OPTIONS = {"mg_coarse_pc_type": "svd", "pc_gamg_coarse_eq_limit": 60}


def to_petsc(matrix: BlockMatrix, comm: Any, fill_empty_rows: bool = False) -> Any:
    shard = matrix.shard
    assert shard
    (height, width) = matrix.block
    csr = matrix.to_scipy()
    if fill_empty_rows:
        empty = 1.0 * (matrix.diagonal().ravel() == 0)
        if empty.any():
            csr += sparse.diags_array(empty, offsets=shard.own.start * width, shape=csr.shape)
    if comm.size > 1:
        numbers = (width * shard.numbers[:, None] + np.arange(width)).ravel()
        shape = csr.shape[0], shard.total * width
        csr = sparse.csr_array((csr.data, numbers[csr.indices], csr.indptr), shape)
        csr.sum_duplicates()
    return PETSc.Mat().createAIJ(
        ((csr.shape[0], None), (shard.count * width, csr.shape[1])),
        bsize=height if fill_empty_rows else None,
        csr=(csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data),
        comm=comm,
    )


def krylov(matrix: Any, with_gamg: bool) -> Any:
    """PETSc's CG. Options with the prefix `cupymag_` in PETSC_OPTIONS override ours."""
    options = PETSc.Options("cupymag_")
    for key, value in _GAMG_OPTIONS.items():
        if key not in options:
            options[key] = value
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOptionsPrefix("cupymag_")
    solver.setOperators(matrix)
    solver.setType("cg")
    solver.getPC().setType("gamg" if with_gamg else "none")
    solver.setFromOptions()
    solver.setUp()
    return solver


def on_arrays(matrix: Any, action: Callable[[Any, Any], None]) -> Callable[[Array, Array], None]:
    """Let an action on PETSc vectors work in place on the backend's arrays."""
    right, left = matrix.createVecs()

    def act(x: Array, y: Array) -> None:
        right.placeArray(x.reshape(-1))
        left.placeArray(y.reshape(-1))
        action(right, left)
        right.resetArray()
        left.resetArray()

    return act


class PetscOperator(Operator):
    def __init__(self, backend: "PetscBackend", matrix: BlockMatrix) -> None:
        assert matrix.shard
        height, width = matrix.block
        super().__init__(backend, (matrix.shard.count, width), (matrix.rows, height))
        self._scalar = matrix if matrix.block == (1, 1) else None
        native = to_petsc(matrix, backend.comm)
        self._multiply = on_arrays(native, native.mult)
        self._product = backend.zeros(self.output_shape)

    def for_components(self, count: int) -> Operator:
        assert self._scalar
        return self._backend.operator(self._scalar.for_components(count))

    def apply(self, x: Array, y: Array) -> None:
        self._multiply(x, y)

    def prepare(self, x: Array, kernel: Kernel, arrays: Sequence[Array]) -> Start:
        body = re.sub(r"\by\[", f"product[{self.output_shape[1]} * i + ", kernel.body)
        after = replace(kernel, arrays=(("const real", "product"), *kernel.arrays), body=body)
        finish = self._backend.prepare(after, self.rows, [self._product, *arrays])

        def start(*numbers: float) -> None:
            self._multiply(x, self._product)
            finish(*numbers)

        return start


class PetscBackend(CpuBackend):
    name = "petsc"
    has_own_preconditioner = True
    memory_share = 2.6  # fitted to the benchmark's peaks

    def __init__(self, precision: str, comm: Any) -> None:
        if precision != "double":
            raise InputError("solver.precision: the petsc backend runs in double precision only")
        super().__init__(precision, comm)
        self.threads = 1
        self.hardware = f"{comm.size} MPI rank{'s' * (comm.size > 1)}"

    def operator(self, matrix: Matrix) -> Operator:
        if matrix.shard is None:
            return super().operator(matrix)
        return PetscOperator(self, matrix.expanded())

    def own_preconditioner(
        self, matrix: BlockMatrix, motions: np.ndarray | None
    ) -> Callable[[Array, Array], None]:
        native = to_petsc(matrix, self.comm, fill_empty_rows=True)
        if motions is not None:
            own = motions.reshape(-1, motions.shape[2])
            sizes, axes = np.linalg.eigh(self.comm.allreduce(own.T @ own))
            columns = (own @ axes / np.sqrt(sizes)).T
            basis = [
                PETSc.Vec().createWithArray(v.copy(), bsize=matrix.block[0], comm=self.comm)
                for v in columns
            ]
            native.setNearNullSpace(
                PETSc.NullSpace().create(vectors=[v.copy() for v in basis], comm=self.comm)
            )
        return on_arrays(native, krylov(native, with_gamg=True).getPC().apply)
