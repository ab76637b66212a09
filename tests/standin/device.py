"""The stand-in's arrays, FFT plans and counters, patched over the real CuPy's entry points.

Every call is first bound to the real function's signature, and FFT layouts are the real planner's.
"""

import inspect
import re
from collections import Counter
from contextlib import contextmanager
from types import SimpleNamespace

import cupy
import numpy as np
import pytest
from cupy.cuda import cufft
from cupy.fft._fft import _get_cufft_plan_nd_args
from cupyx.scipy import fftpack

from standin.kernels import HostKernel

_GUARD = 64


def real_signature(function):
    """Cython functions give their signature only as the first line of the docstring."""
    try:
        return inspect.signature(function)
    except ValueError:
        text = re.search(r"\((.*)\)", function.__doc__.splitlines()[0])[1]
        namespace = {}
        exec(f"def f({re.sub(r'\b\w+ (?=\w)', '', text)}): pass", namespace)
        return inspect.signature(namespace["f"])


def like(real, replacement):
    signature = real_signature(real)

    def checked(*arguments, **keywords):
        signature.bind(*arguments, **keywords)
        return replacement(*arguments, **keywords)

    return checked


class DeviceArray:
    """Has only what the backend may use, and never turns into a NumPy array by itself."""

    __array_ufunc__ = None

    def __init__(self, device, data):
        assert data.flags.c_contiguous, "kernels take C-contiguous arrays only"
        self._device, self._data = device, data
        self.data = SimpleNamespace(ptr=data.ctypes.data)
        self.shape, self.dtype, self.ndim = data.shape, data.dtype, data.ndim
        self.size, self.nbytes = data.size, data.nbytes

    def __array__(self, *_, **__):
        raise TypeError("implicit conversion of a device array")

    def __bool__(self):
        raise TypeError("a device array's truth would wait for the device")

    def __len__(self):
        return len(self._data)

    def __getitem__(self, rows):
        if not isinstance(self._data[rows], np.ndarray) or not isinstance(rows, int | slice):
            raise TypeError("only views of whole rows are free on a device")
        return DeviceArray(self._device, self._data[rows])

    def reshape(self, *shape):
        return DeviceArray(self._device, self._data.reshape(*shape))

    def view(self, dtype):
        return DeviceArray(self._device, self._data.view(dtype))

    @property
    def __cuda_array_interface__(self):
        """For an MPI that takes a device's arrays, which here any does."""
        return {
            key: self._data.__array_interface__[key] for key in ("data", "shape", "typestr")
        } | {"version": 3}

    def _set(self, host):
        assert type(host) is np.ndarray
        assert (host.dtype, host.shape) == (self.dtype, self.shape)
        self._device.transferred(self.nbytes)
        self._data[...] = host

    def _get(self, out=None):
        self._device.transferred(self.nbytes)
        if out is None:
            return self._data.copy()
        assert (out.dtype, out.shape) == (self.dtype, self.shape)
        out[...] = self._data
        return out

    set, get = like(cupy.ndarray.set, _set), like(cupy.ndarray.get, _get)


class Plan:
    """cuFFT's advanced data layout, as its manual defines it."""

    def __init__(self, device, layout):
        self._device, self._layout = device, layout

    def _fft(self, source, target, direction):
        shape, inembed, istride, idist, onembed, ostride, odist, kind, batch = self._layout
        if kind in (cufft.CUFFT_C2C, cufft.CUFFT_Z2Z):
            assert (istride, idist, ostride, odist) == (batch, 1, batch, 1)
            assert (source.dtype == np.complex64) == (kind == cufft.CUFFT_C2C)
            x, axes = source._data.reshape(*shape, batch), range(len(shape))
            forward = direction == cufft.CUFFT_FORWARD
            y = np.fft.fftn(x, axes=axes) if forward else np.fft.ifftn(x, None, axes, "forward")
            target._data[...] = y.reshape(target.shape)
            self._device.counts["ffts"] += 1
            return
        is_forward = kind in (cufft.CUFFT_D2Z, cufft.CUFFT_R2C)
        assert direction == (cufft.CUFFT_FORWARD if is_forward else cufft.CUFFT_INVERSE)
        real = np.float64 if kind in (cufft.CUFFT_D2Z, cufft.CUFFT_Z2D) else np.float32
        types = real, np.result_type(real, 1j)
        assert (source.dtype, target.dtype) == (types if is_forward else types[::-1])
        for b in range(batch):
            x = source._data.ravel()[b * idist :: istride][: np.prod(inembed)].reshape(inembed)
            y = (
                np.fft.rfftn(x)
                if is_forward
                else np.fft.irfftn(x, shape, range(len(shape)), "forward")
            )
            assert y.shape == tuple(onembed)
            target._data.ravel()[b * odist :: ostride][: y.size] = y.ravel()
        if not is_forward:
            source._data[...] = np.nan  # cuFFT overwrites the input of an inverse real transform
        self._device.counts["ffts"] += 1

    fft = like(cufft.PlanNd.fft, _fft)


class Device:
    def __init__(self):
        self.counts, self.transfers, self.sources, self._guards = Counter(), [], {}, []
        self.memory = 8e10
        self.number = 0

    def transferred(self, size):
        self.counts.update(synchronisations=1, bytes=size)
        self.transfers.append(size)

    def zeros(self, shape, dtype):
        self.counts["allocations"] += 1
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        if size > self.memory:
            raise cupy.cuda.memory.OutOfMemoryError(size, 0)
        raw = np.full(size + 2 * _GUARD, 255, np.uint8)  # NaN for floats
        raw[_GUARD:-_GUARD] = 0
        self._guards += [raw[:_GUARD], raw[-_GUARD:]]
        return DeviceArray(self, raw[_GUARD:-_GUARD].view(dtype).reshape(shape))

    def raw_kernel(self, code, name):
        kernel = self.sources[code] = self.sources.get(code) or HostKernel(code, name)

        def launch(_, grid, block, args):
            self.counts["launches"] += 1
            kernel.run(*grid, *block, args, DeviceArray)

        checked = like(_REAL_CALL, launch)
        return lambda *arguments, **keywords: checked(None, *arguments, **keywords)

    def plan(self, shape, kind, to_cache, **options):
        return Plan(self, _get_cufft_plan_nd_args(shape, kind, **options))

    def assert_nothing_overran(self):
        assert all((guard == 255).all() for guard in self._guards)


def _REAL_CALL(self, grid, block, args):
    """Held to CuPy's own docstring by test_cuda_api."""


@contextmanager
def installed(count=1):
    device, runtime = Device(), cupy.cuda.runtime
    with pytest.MonkeyPatch.context() as patch:
        for owner, name, replacement in (
            (cupy, "zeros", device.zeros),
            (cupy, "RawKernel", device.raw_kernel),
            (runtime, "getDeviceCount", lambda: count),
            (runtime, "getDevice", lambda: device.number),
            (runtime, "setDevice", lambda number: setattr(device, "number", number)),
            (runtime, "memGetInfo", lambda: (device.memory, device.memory)),
            (runtime, "deviceSynchronize", lambda: device.counts.update(synchronisations=1)),
            (cupy, "get_default_memory_pool", lambda: SimpleNamespace(free_bytes=lambda: 0)),
            (runtime, "getDeviceProperties", lambda _: {"name": b"the stand-in device"}),
        ):
            patch.setattr(owner, name, like(getattr(owner, name), replacement))
        patch.setattr(inspect.getmodule(fftpack.get_fft_plan), "_get_cufft_plan_nd", device.plan)
        yield device
    device.assert_nothing_overran()
