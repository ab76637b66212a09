"""The `cpu` backend: the kernels compiled with OpenMP, and FFTW."""

import ctypes
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from cupymag_fx.backends import compiler
from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.fftw import FftwTransform
from cupymag_fx.backends.kernel import Kernel, preamble
from cupymag_fx.backends.products import KernelOperator
from cupymag_fx.backends.protocol import Array, Backend, Operator, Transform

_SCALARS = {"int": ctypes.c_int, "double": ctypes.c_double}
_ALIGNMENT = 64

# Each thread takes one fixed range, and partial results are combined in order, so runs repeat.
# The trailing underscores keep these names apart from any kernel's own.
_SOURCE = """\
#include <math.h>
{preamble}
typedef real real4 __attribute__((vector_size(4 * sizeof(real)), aligned(sizeof(real)), may_alias));
#define load4(address, count) (*(const real4*)(address))
#define prefetch(address) __builtin_prefetch(address)

static __attribute__((noinline)) void range(long from_, long to_, {signature}, double* share_) {{
{prologue}
{start}
{vectorise}
for (long i = from_; i < to_; ++i) {{
{body}
}}
{finish}
}}

void run(int threads_, long n_, {parameters}{result}) {{
    double shares_[threads_][{slots}];
    if (n_ < {threshold}) threads_ = 1;
    #pragma omp parallel for num_threads(threads_) if (threads_ > 1)
    for (int t_ = 0; t_ < threads_; ++t_)
        range(n_ * t_ / threads_, n_ * (t_ + 1) / threads_, {names}, shares_[t_]);
    {combine}
}}
"""
_COMBINE = """\
for (int k = 0; k < {count}; ++k) {{
        result[k] = 0;
        for (int t = 0; t < threads_; ++t)
            result[k] = k < {sums} ? result[k] + shares_[t][k] : LARGER(result[k], shares_[t][k]);
    }}"""


def source(kernel: Kernel, is_single: bool) -> str:
    reductions = kernel.reductions
    clauses = "".join(f" reduction({'+' if 'sum' in r else 'max'}:{r})" for r in reductions)
    return _SOURCE.format(
        preamble=preamble(is_single),
        signature=kernel.signature(),
        prologue=kernel.prologue,
        start="\n".join(f"double {name} = 0;" for name in reductions),
        vectorise="" if kernel.is_sparse else f"#pragma omp simd{clauses}",
        body=kernel.body,
        finish="\n".join(f"share_[{k}] = {name};" for k, name in enumerate(reductions)),
        parameters=kernel.parameters,
        result=", double* result" if reductions else "",
        slots=len(reductions) + 1,
        threshold=1000 if kernel.is_sparse else 4000,
        names=", ".join(name for _, name in kernel.declarations),
        combine=_COMBINE.format(count=len(reductions), sums=kernel.sums) if reductions else "",
    )


def _compile(kernel: Kernel, is_single: bool) -> Callable[..., None]:
    function = compiler.load(source(kernel, is_single)).run
    scalars: dict[str, Any] = _SCALARS | {"real": ctypes.c_float if is_single else ctypes.c_double}
    kinds = [scalars.get(kind, ctypes.c_void_p) for kind, _ in kernel.declarations]
    result = [ctypes.c_void_p] if kernel.reductions else []
    function.argtypes, function.restype = [ctypes.c_int, ctypes.c_long, *kinds, *result], None
    return function


class CpuBackend(Backend):
    name = "cpu"

    def __init__(self, precision: str, comm: Any) -> None:
        super().__init__(precision, comm)
        self.threads = int(compiler.openmp().threads())
        self.hardware = f"{self.threads} thread{'s' * (self.threads > 1)}"
        self._compiled: dict[Kernel, Callable[..., None]] = {}
        # Asking NumPy for each address would take longer than a small kernel does.
        self._addresses: dict[int, int] = {}

    def _zeros(self, shape: int | tuple[int, ...], dtype: Any) -> Array:
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        # The spare bytes at the end let a kernel load a whole SIMD vector at the last node.
        raw = np.zeros(size + 2 * _ALIGNMENT, dtype=np.uint8)
        offset = -raw.ctypes.data % _ALIGNMENT
        array = raw[offset : offset + size].view(dtype).reshape(shape)
        self._addresses[id(array)] = array.ctypes.data
        weakref.finalize(array, self._addresses.pop, id(array))
        return array

    def write(self, array: Array, host: np.ndarray) -> None:
        array[...] = host.reshape(array.shape)

    def download(self, array: Array) -> np.ndarray:
        return array.astype(np.float64)

    def launch(self, kernel: Kernel, count: int, *arguments: Any) -> None:
        if kernel not in self._compiled:
            self._compiled[kernel] = _compile(kernel, self.is_single)
        known = self._addresses.get
        raw = [(known(id(a)) or a.ctypes.data) if type(a) is np.ndarray else a for a in arguments]
        self._compiled[kernel](self.threads, count, *raw)

    def operator(self, matrix: BlockMatrix) -> Operator:
        return KernelOperator(self, matrix)

    def transform(self, shape: tuple[int, ...], components: int) -> Transform:
        return FftwTransform(self, shape, components, self.threads)
