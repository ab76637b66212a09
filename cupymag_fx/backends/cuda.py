"""The `cuda` backend: the kernels compiled by NVRTC, and cuFFT, through CuPy."""

import ctypes
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from cupymag_fx import ranks
from cupymag_fx.backends.protocol import Backend, Transform
from cupymag_fx.errors import TooLarge
from cupymag_fx.kernels.arguments import Array, Start
from cupymag_fx.kernels.kernel import Kernel, preamble

BLOCK = 128
MAX_REDUCING_BLOCKS = 1024
_MOST_HOISTED = 24

_SOURCE = """\
{preamble}
#define ZERO4 real4{{0, 0, 0, 0}}
#define FOLLOWS 0
#define prefetch(address)
struct real4 {{
    real lane[4];
    __device__ real operator[](int k) const {{ return lane[k]; }}
    __device__ void operator+=(const real4& b) {{ for (int k = 0; k < 4; ++k) lane[k] += b[k]; }}
}};
__device__ inline real4 operator*(const real4& a, const real4& b) {{
    return {{a[0] * b[0], a[1] * b[1], a[2] * b[2], a[3] * b[3]}};
}}
__device__ inline real4 operator+(const real4& a, const real4& b) {{
    return {{a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]}};
}}
__device__ inline real4 operator-(const real4& a, const real4& b) {{
    return {{a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3]}};
}}
__device__ inline real4 operator*(real a, const real4& b) {{ return real4{{a, a, a, a}} * b; }}
__device__ inline real4 operator*(const real4& a, real b) {{ return b * a; }}
__device__ inline real4 load4(const real* from, int count) {{
    return {{from[0], from[1], count > 2 ? from[2] : 0, count > 3 ? from[3] : 0}};
}}

extern "C" __global__ void {name}_kernel(long n, {signature}) {{
{prologue}
{start}
for (long i = blockIdx.x * (long){block} + threadIdx.x; i < n; {onward}) {{
{body}
}}
{reduce}
}}
"""

# One launch and no wait on the host: each block stores its share, and the last to finish adds the
# shares up in a fixed order, so that runs repeat.
_REDUCE = """\
__shared__ double shared[{block}];
__shared__ bool is_last;
double own[{count}] = {{{names}}};
for (int pass = 0; pass < 2; ++pass) {{
    for (int k = 0; k < {count}; ++k) {{
        if (pass == 1) {{
            own[k] = 0;
            for (unsigned b = threadIdx.x; b < gridDim.x; b += {block}) {{
                const double share = partial[k * gridDim.x + b];
                own[k] = k < {sums} ? own[k] + share : LARGER(own[k], share);
            }}
        }}
        shared[threadIdx.x] = own[k];
        __syncthreads();
        for (unsigned half = {block} / 2; half > 0; half /= 2) {{
            if (threadIdx.x < half) {{
                const double a = shared[threadIdx.x], b = shared[threadIdx.x + half];
                shared[threadIdx.x] = k < {sums} ? a + b : LARGER(a, b);
            }}
            __syncthreads();
        }}
        if (threadIdx.x == 0 && pass == 0) partial[k * gridDim.x + blockIdx.x] = shared[0];
        if (threadIdx.x == 0 && pass == 1) result[k] = shared[0];
    }}
    if (pass == 1) break;
    if (threadIdx.x == 0) {{
        __threadfence();
        is_last = atomicInc(finished, gridDim.x - 1) == gridDim.x - 1;
    }}
    __syncthreads();
    if (!is_last) break;
}}"""

_SCRATCH = ("double* result", "volatile double* partial", "unsigned* finished")


def strides(kernel: Kernel) -> bool:
    """Whether a thread takes several items, which shares the cost of a reduction. But a loop holds
    all that is alike for them in registers, so a kernel with much of that takes one."""
    return bool(kernel.reductions) and kernel.prologue.count(";") <= _MOST_HOISTED


def source(kernel: Kernel, is_single: bool) -> str:
    names = kernel.reductions
    reduce = _REDUCE.format(block=BLOCK, count=len(names), sums=kernel.sums, names=", ".join(names))
    return _SOURCE.format(
        preamble=preamble(is_single),
        name=kernel.name,
        signature=kernel.signature(*_SCRATCH * bool(names)),
        prologue=kernel.prologue,
        start="\n".join(f"double {name} = 0;" for name in names),
        block=BLOCK,
        body=f"{kernel.row}\n{kernel.body}",
        onward=f"i += gridDim.x * (long){BLOCK}" if strides(kernel) else "i = n",
        reduce=reduce if names else "",
    )


def _in_c_order(array: Array) -> Any:
    """What the planner reads of an array. It would refuse a one-cell-wide grid as Fortran order."""
    flags = SimpleNamespace(c_contiguous=True, f_contiguous=False)
    return SimpleNamespace(shape=array.shape, ndim=array.ndim, dtype=array.dtype, flags=flags)


def _plan(array: Array, shape: tuple[int, ...], kind: str) -> Any:
    """Over the first axes, for each item of the last."""
    from cupyx.scipy.fft import get_fft_plan

    with _naming_memory():
        return get_fft_plan(_in_c_order(array), shape, tuple(range(len(shape))), kind)


def _complex(array: Array) -> Array:
    return array.view(np.result_type(array.dtype, 1j))


@contextmanager
def _naming_memory() -> Iterator[None]:
    import cupy

    try:
        yield
    except cupy.cuda.memory.OutOfMemoryError as error:
        raise TooLarge(
            f"the GPU's memory is full ({error}). Use larger cells, or more GPUs"
        ) from None


class CufftTransform:
    """Of the whole grid, or plane by plane, since cuFFT takes batches along one axis only."""

    def __init__(
        self, backend: Backend, shape: tuple[int, ...], components: int, dtype: Any, is_whole: bool
    ) -> None:
        from cupy.cuda import cufft

        half = (*shape[:2], shape[2] // 2 + 1)
        self.values = backend.zeros((math.prod(shape), components), dtype)
        self.results = self.values
        self.layout = shape
        self.spectrum = backend.zeros((math.prod(half), components, 2), dtype)
        real = self.values.reshape(*shape, components)
        waves = _complex(self.spectrum).reshape(*half, components)
        self._parts = (
            [(real, waves)] if is_whole else [(real[k], waves[k]) for k in range(shape[0])]
        )
        for real, waves in self._parts[:1]:
            self._forward = _plan(real, real.shape[:-1], "R2C")
            self._inverse = _plan(waves, real.shape[:-1], "C2R")
        self._directions = cufft.CUFFT_FORWARD, cufft.CUFFT_INVERSE

    def forward(self) -> None:
        for real, waves in self._parts:
            self._forward.fft(real, waves, self._directions[0])

    def inverse(self) -> None:
        for real, waves in self._parts:
            self._inverse.fft(waves, real, self._directions[1])


def _mpi_takes_device_arrays() -> bool:
    from mpi4py import MPI

    query = getattr(ctypes.CDLL(MPI.__file__), "MPIX_Query_cuda_support", None)
    return os.environ.get("MPICH_GPU_SUPPORT_ENABLED") == "1" or bool(query and query() == 1)


class CudaBackend(Backend):
    name = "cuda"
    lanes = 32

    def __init__(self, precision: str, comm: Any) -> None:
        import cupy

        super().__init__(precision, comm)
        self._cupy = cupy
        if comm.size > 1:
            machine = ranks.on_this_machine(comm)
            cupy.cuda.runtime.setDevice(machine.rank % cupy.cuda.runtime.getDeviceCount())
            machine.Free()
        self._is_direct = comm.size > 1 and _mpi_takes_device_arrays()
        device = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())
        self.hardware = device["name"].decode() + f" on each of {comm.size} ranks" * (comm.size > 1)
        self._finished = self.zeros(1, np.uint32)
        self._compiled: dict[Kernel, Any] = {}
        self._partials: dict[int, Array] = {}  # kernels run one after another, and can share them

    def _zeros(self, shape: int | tuple[int, ...], dtype: Any) -> Array:
        with _naming_memory():
            return self._cupy.zeros(shape, dtype=dtype)

    def require_memory(self, size: float) -> None:
        free = self._cupy.cuda.runtime.memGetInfo()[0]
        free += self._cupy.get_default_memory_pool().free_bytes()
        if size > (free := min(self.comm.allgather(free))):
            raise TooLarge(
                f"mesh: it needs at least {size / 1e9:.3g} GB on each GPU, and one has "
                f"{free / 1e9:.3g} GB free. Use larger cells, or more GPUs"
            )

    def exchange(
        self, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]
    ) -> Callable[[], None]:
        sent, received = ({r: a for r, a in own.items() if a.size} for own in (outgoing, incoming))
        if self._is_direct:
            directly = super().exchange(sent, received)

            def after_the_kernels() -> None:
                self._cupy.cuda.runtime.deviceSynchronize()
                directly()

            return after_the_kernels
        staged = [
            {r: np.empty(a.shape, a.dtype) for r, a in own.items()} for own in (sent, received)
        ]
        on_the_host = super().exchange(*staged)

        def through_the_host() -> None:
            for rank, array in sent.items():
                array.get(out=staged[0][rank])
            on_the_host()
            for rank, array in received.items():
                array.set(staged[1][rank])

        return through_the_host

    def reduce_over_ranks(self, totals: Array, sums: int) -> None:
        """Through the host, since some MPIs that send a device's arrays cannot add them."""
        super().reduce_over_ranks(own := totals.get(), sums)
        totals.set(own)

    def write(self, array: Array, host: np.ndarray) -> None:
        array.set(np.ascontiguousarray(host, dtype=array.dtype).reshape(array.shape))

    def download(self, array: Array) -> np.ndarray:
        return array.get().astype(np.float64)

    def address(self, array: Any) -> int | None:
        return int(array.data.ptr) if type(array) is type(self._finished) else None

    def _prepare(self, kernel: Kernel, count: int, arrays: Sequence[Array]) -> Start:
        if kernel not in self._compiled:
            code = source(kernel, self.is_single)
            self._compiled[kernel] = self._cupy.RawKernel(code, f"{kernel.name}_kernel")
        function = self._compiled[kernel]
        blocks = max(1, -(-count // BLOCK))
        fixed = (np.int64(count), *arrays)
        if results := len(kernel.reductions):
            blocks = min(blocks, MAX_REDUCING_BLOCKS) if strides(kernel) else blocks
            if (size := results * blocks) not in self._partials:
                self._partials[size] = self.zeros(size, np.float64)
            fixed += (self._partials[size], self._finished)
        grid = (blocks,)
        block = (BLOCK,)
        # Numbers are floats, Python's or NumPy's, both of which CuPy passes as doubles.
        return lambda *numbers: function(grid, block, fixed + numbers)

    def _transform(
        self, shape: tuple[int, ...], components: int, dtype: Any, filled: tuple[int, ...]
    ) -> Transform:
        return CufftTransform(self, shape, components, dtype, True)

    def planes(
        self, shape: tuple[int, ...], components: int, dtype: Any, filled: tuple[int, ...]
    ) -> Transform:
        return CufftTransform(self, shape, components, dtype, False)

    def lines(self, spectrum: Array, length: int) -> tuple[Callable[[], None], ...]:
        from cupy.cuda import cufft

        if not spectrum.size:
            return (lambda: None,) * 2
        # CuPy's plans of one axis must have it last, so this has a second of length 1.
        waves = _complex(spectrum).reshape(length, 1, -1)
        plan = _plan(waves, (length, 1), "C2C")
        ways = cufft.CUFFT_FORWARD, cufft.CUFFT_INVERSE
        return tuple(partial(plan.fft, waves, waves, way) for way in ways)
