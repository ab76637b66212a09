"""The `petsc` backend: PETSc's matrices, vectors and GAMG, on any number of MPI ranks.

Pointwise kernels are those of `cpu`, run on the rows that a rank owns.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.cpu import CpuBackend
from cupymag_fx.backends.kernel import Kernel, unrolled
from cupymag_fx.backends.products import KernelOperator
from cupymag_fx.backends.protocol import Array, Operator
from cupymag_fx.errors import InputError

# The matrices are singular, so the coarsest level takes a pseudo-inverse.
_GAMG_OPTIONS = {"mg_coarse_pc_type": "svd", "pc_gamg_coarse_eq_limit": 60}


def to_petsc(matrix: BlockMatrix, comm: Any, fill_empty_rows: bool = False) -> Any:
    assert matrix.owned is not None
    (height, width), csr = matrix.block, matrix.to_scipy()
    if fill_empty_rows:
        empty = 1.0 * (matrix.diagonal().ravel() == 0)
        if empty.any():
            csr += sparse.diags_array(empty, offsets=matrix.owned.start * width, shape=csr.shape)
    own_columns = (matrix.owned.stop - matrix.owned.start) * width
    return PETSc.Mat().createAIJ(
        ((csr.shape[0], None), (own_columns, csr.shape[1])),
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


def _after_product(kernel: Kernel, height: int) -> Kernel:
    load = f"real y[{height}];\n" + unrolled(height, f"y[#] = product_[{height} * i + #];")
    parameters = f"const real* product_, const real* x, {kernel.parameters}"
    return replace(kernel, parameters=parameters, body=f"{load}\n{kernel.body}")


class PetscOperator:
    def __init__(self, backend: "PetscBackend", matrix: BlockMatrix) -> None:
        self._backend, self.rows, self._height = backend, matrix.rows, matrix.block[0]
        self._scalar = matrix if matrix.block == (1, 1) else None
        native = to_petsc(matrix, backend.comm)
        self._multiply = on_arrays(native, native.mult)
        self._product = backend.zeros((self.rows, self._height))
        self._fused: dict[Kernel, Kernel] = {}

    def for_components(self, count: int) -> Operator:
        assert self._scalar
        return PetscOperator(self._backend, self._scalar.for_components(count))

    def apply(self, x: Array, y: Array) -> None:
        self._multiply(x, y)

    def apply_then(self, x: Array, kernel: Kernel, *arguments: Any) -> None:
        self.apply(x, self._product)
        if kernel not in self._fused:
            self._fused[kernel] = _after_product(kernel, self._height)
        self._backend.launch(self._fused[kernel], self.rows, self._product, x, *arguments)


class PetscBackend(CpuBackend):
    name = "petsc"

    def __init__(self, precision: str, comm: Any) -> None:
        if precision != "double":
            raise InputError("solver.precision: the petsc backend runs in double precision only")
        super().__init__(precision, comm)
        self.threads = 1
        # Fitted to the benchmark's peaks on one and two ranks; every rank keeps the mesh.
        self.memory_share = 0.35 + 2.25 / comm.size
        self.hardware = f"{comm.size} MPI rank{'s' * (comm.size > 1)}"

    def launch(self, kernel: Kernel, count: int, *arguments: Any) -> None:
        super().launch(kernel, count, *arguments)
        if self.comm.size > 1 and kernel.sums:
            self.comm.Allreduce(MPI.IN_PLACE, arguments[-1][: kernel.sums])
        if self.comm.size > 1 and kernel.maxima:
            maxima = arguments[-1][kernel.sums : kernel.sums + kernel.maxima]
            self.comm.Allreduce(MPI.IN_PLACE, maxima, op=MPI.MAX)

    def operator(self, matrix: BlockMatrix) -> Operator:
        return KernelOperator(self, matrix) if matrix.owned is None else PetscOperator(self, matrix)

    def sum_over_ranks(self, array: Array) -> None:
        self.comm.Allreduce(MPI.IN_PLACE, array)

    def own_preconditioner(self, matrix: BlockMatrix) -> Callable[[Array, Array], None]:
        native = to_petsc(matrix, self.comm, fill_empty_rows=True)
        return on_arrays(native, krylov(native, with_gamg=True).getPC().apply)
