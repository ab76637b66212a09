"""The `cuda` backend: the kernels compiled by NVRTC, and cuFFT, through CuPy."""

import math
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from cupymag_fx.backends.products import KernelOperator, Storage
from cupymag_fx.backends.protocol import Backend, Operator, Transform
from cupymag_fx.backends.stencils import Matrix
from cupymag_fx.kernels.arguments import Array, Start
from cupymag_fx.kernels.kernel import Kernel, preamble

BLOCK = 128
MAX_REDUCING_BLOCKS = 1024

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
for (long i = blockIdx.x * (long){block} + threadIdx.x; i < n; i += gridDim.x * (long){block}) {{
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
        reduce=reduce if names else "",
    )


def _in_c_order(array: Array) -> Any:
    """What the planner reads of an array. It would refuse a one-cell-wide grid as Fortran order."""
    flags = SimpleNamespace(c_contiguous=True, f_contiguous=False)
    return SimpleNamespace(shape=array.shape, ndim=array.ndim, dtype=array.dtype, flags=flags)


class CufftTransform:
    def __init__(
        self, backend: "CudaBackend", shape: tuple[int, ...], components: int, dtype: Any
    ) -> None:
        from cupy.cuda import cufft
        from cupyx.scipy.fft import get_fft_plan

        half = (*shape[:2], shape[2] // 2 + 1)
        self.values = backend.zeros((math.prod(shape), components), dtype)
        self.results = self.values
        self.layout = shape
        self.spectrum = backend.zeros((math.prod(half), components, 2), dtype)
        self._real = self.values.reshape(*shape, components)
        waves = self.spectrum.view(np.result_type(dtype, 1j))
        self._waves = waves.reshape(*half, components)
        self._forward = get_fft_plan(_in_c_order(self._real), shape, (0, 1, 2), "R2C")
        self._inverse = get_fft_plan(_in_c_order(self._waves), shape, (0, 1, 2), "C2R")
        self._directions = cufft.CUFFT_FORWARD, cufft.CUFFT_INVERSE

    def forward(self) -> None:
        self._forward.fft(self._real, self._waves, self._directions[0])

    def inverse(self) -> None:
        self._inverse.fft(self._waves, self._real, self._directions[1])


class CudaBackend(Backend):
    name = "cuda"
    lanes = 32

    def __init__(self, precision: str, comm: Any) -> None:
        import cupy

        super().__init__(precision, comm)
        self._cupy = cupy
        device = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())
        self.hardware = device["name"].decode()
        self._finished = self.zeros(1, np.uint32)
        self._compiled: dict[Kernel, Any] = {}
        self._partials: dict[int, Array] = {}  # kernels run one after another, and can share them

    def _zeros(self, shape: int | tuple[int, ...], dtype: Any) -> Array:
        return self._cupy.zeros(shape, dtype=dtype)

    def write(self, array: Array, host: np.ndarray) -> None:
        array.set(np.ascontiguousarray(host, dtype=array.dtype).reshape(array.shape))

    def download(self, array: Array) -> np.ndarray:
        return array.get().astype(np.float64)

    def address(self, array: Any) -> int | None:
        return int(array.data.ptr) if type(array) is type(self._finished) else None

    def prepare(self, kernel: Kernel, count: int, arrays: Sequence[Array]) -> Start:
        if kernel not in self._compiled:
            code = source(kernel, self.is_single)
            self._compiled[kernel] = self._cupy.RawKernel(code, f"{kernel.name}_kernel")
        function = self._compiled[kernel]
        blocks = max(1, -(-count // BLOCK))
        fixed = (np.int64(count), *arrays)
        if results := len(kernel.reductions):
            blocks = min(blocks, MAX_REDUCING_BLOCKS)
            if (size := results * blocks) not in self._partials:
                self._partials[size] = self.zeros(size, np.float64)
            fixed += (self._partials[size], self._finished)
        grid = (blocks,)
        block = (BLOCK,)
        # Numbers are floats, Python's or NumPy's, both of which CuPy passes as doubles.
        return lambda *numbers: function(grid, block, fixed + numbers)

    def operator(self, matrix: Matrix) -> Operator:
        return KernelOperator(self, Storage.of(self, matrix), matrix.mixing)

    def transform(
        self,
        shape: tuple[int, ...],
        components: int,
        dtype: Any = None,
        filled: tuple[int, ...] | None = None,
    ) -> Transform:
        return CufftTransform(self, shape, components, dtype or self.real)
