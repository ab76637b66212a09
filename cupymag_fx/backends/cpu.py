"""The `cpu` backend: the kernels compiled with OpenMP, and FFTW."""

import ctypes
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cupymag_fx import processes, ranks
from cupymag_fx.backends import compiler, threads
from cupymag_fx.backends.cpu_loops import loop
from cupymag_fx.backends.fftw import FftwTransform, along_first_axis
from cupymag_fx.backends.protocol import Backend, Transform
from cupymag_fx.kernels.arguments import Array, Start
from cupymag_fx.kernels.kernel import Kernel, preamble

_ALIGNMENT = 64
_PAGE = 4096
_starts = itertools.count()

# Each thread takes one fixed range, and partial results are combined in order, so runs repeat.
# A kernel's own names end in an underscore, or are those of the row loop.
_SOURCE = """\
#include <math.h>
{preamble}
typedef real real4 __attribute__((vector_size(4 * sizeof(real)), aligned(sizeof(real)), may_alias));
#define load4(address, count) (*(const real4*)(address))
#define ZERO4 (real4){{0, 0, 0, 0}}
#define FOLLOWS (i != first_item)
#define prefetch(address) __builtin_prefetch(address)

static __attribute__((noinline)) void range(
    long first_item, long end_item, {signature}, double* own_share) {{
{prologue}
{start}
{loop}
{finish}
}}

void run(int threads, const int* limit, long items, {parameters}) {{
    double shares[threads][{slots}];
    if (items < {threshold}) threads = 1;
    const int team = threads < *limit ? threads : *limit;
    #pragma omp parallel for num_threads(team) if (team > 1)
    for (int thread = 0; thread < threads; ++thread)
        range(items * thread / threads, items * (thread + 1) / threads,
              {names}, shares[thread]);
    {combine}
}}
"""
_COMBINE = """\
for (int k = 0; k < {count}; ++k) {{
        result[k] = 0;
        for (int t = 0; t < threads; ++t)
            result[k] = k < {sums} ? result[k] + shares[t][k] : LARGER(result[k], shares[t][k]);
    }}"""


def source(kernel: Kernel, is_single: bool) -> str:
    reductions = kernel.reductions
    return _SOURCE.format(
        preamble=preamble(is_single),
        signature=kernel.signature(),
        prologue=kernel.prologue,
        start="\n".join(f"double {name} = 0;" for name in reductions),
        loop=loop(kernel),
        finish="\n".join(f"own_share[{k}] = {name};" for k, name in enumerate(reductions)),
        parameters=kernel.signature(*["double* result"] * bool(reductions)),
        slots=len(reductions) + 1,
        threshold=1000 if kernel.row else 4000,
        names=", ".join([*(name for _, name in kernel.arrays), *kernel.numbers]),
        combine=_COMBINE.format(count=len(reductions), sums=kernel.sums) if reductions else "",
    )


@functools.cache
def _compile(kernel: Kernel, is_single: bool) -> Callable[..., None]:
    function = compiler.load(source(kernel, is_single)).run
    pointers = [ctypes.c_void_p] * (len(kernel.arrays) + bool(kernel.reductions))
    sizes = ctypes.c_int, ctypes.c_void_p, ctypes.c_long
    numbers = [ctypes.c_double] * len(kernel.numbers)
    function.argtypes = [*sizes, *pointers, *numbers]
    function.restype = None
    return function


class CpuBackend(Backend):
    name = "cpu"

    def __init__(self, precision: str, comm: Any) -> None:
        super().__init__(precision, comm)
        self._team = threads.shared()
        self.threads = self._team.asked
        if comm.size > 1 and not processes.asked_threads():
            self.threads = max(1, min(self.threads, ranks.share_of_cores(comm)))
        self.hardware = f"{self.threads} thread{'s' * (self.threads > 1)}"
        if comm.size > 1:
            self.hardware = f"{comm.size} ranks of {self.hardware}"

    def _zeros(self, shape: int | tuple[int, ...], dtype: Any) -> Array:
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        # The spare bytes at the end let a kernel load a whole SIMD vector at the last node.
        raw = np.zeros(size + _PAGE + _ALIGNMENT, dtype=np.uint8)
        # Arrays that start alike within a page would fight for the same few lines of the cache.
        offset = (next(_starts) * 11 * _ALIGNMENT - raw.ctypes.data) % _PAGE
        return raw[offset : offset + size].view(dtype).reshape(shape)

    def write(self, array: Array, host: np.ndarray) -> None:
        array[...] = host.reshape(array.shape)

    def download(self, array: Array) -> np.ndarray:
        self._team.adapt()
        return array.astype(np.float64)

    def address(self, array: object) -> int | None:
        return (
            array.ctypes.data
            if isinstance(array, np.ndarray) and array.flags.c_contiguous
            else None
        )

    def _prepare(self, kernel: Kernel, count: int, arrays: Sequence[Array]) -> Start:
        pointers = (ctypes.c_void_p(array.ctypes.data) for array in arrays)
        limit = ctypes.c_void_p(ctypes.addressof(self._team.limit))
        sizes = ctypes.c_int(self.threads), limit, ctypes.c_long(count)
        return functools.partial(_compile(kernel, self.is_single), *sizes, *pointers)

    def _transform(
        self, shape: tuple[int, ...], components: int, dtype: Any, filled: tuple[int, ...]
    ) -> Transform:
        return FftwTransform(self, shape, components, dtype, filled, self.threads)

    def planes(
        self, shape: tuple[int, ...], components: int, dtype: Any, filled: tuple[int, ...]
    ) -> Transform:
        return FftwTransform(self, shape, components, dtype, filled, self.threads, (1, 2))

    def lines(self, spectrum: Array, length: int) -> tuple[Callable[[], None], ...]:
        return along_first_axis(spectrum, length, self.threads)
