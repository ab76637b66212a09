"""The FFT on the host."""

import functools
import importlib.util
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import numpy as np

from cupymag_fx.backends.compiler import cache_path
from cupymag_fx.backends.protocol import Backend

_WORTH_TUNING = 10_000  # values


@functools.cache
def _library() -> Any:
    """pyFFTW's extension alone. Its package imports much of SciPy, for interfaces that we skip."""
    package = importlib.util.find_spec("pyfftw")
    name = "pyfftw.pyfftw"
    if name not in sys.modules and package:
        spec = PathFinder.find_spec(name, package.submodule_search_locations)
        if spec and spec.loader:
            sys.modules[name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(sys.modules[name])
    return sys.modules.get(name) or importlib.import_module("pyfftw")


def _share(path: Path, data: bytes) -> None:
    own = path.with_suffix(f".{os.getpid()}")
    with suppress(OSError):  # without it the next run only plans again
        own.write_bytes(data)
        own.replace(path)


@contextmanager
def _planning(identity: tuple[Any, ...], size: int, threads: int) -> Iterator[dict[str, Any]]:
    """Plans are measured, since FFTW's guess is twenty times slower on some odd sizes, and then
    kept on disk, so that runs repeat to the last digit."""
    pyfftw = _library()
    is_large = size > _WORTH_TUNING
    wisdom = cache_path((*identity, threads, os.stat(pyfftw.__file__).st_size), ".wisdom")
    pyfftw.forget_wisdom()
    if is_known := wisdom.exists():
        pyfftw.import_wisdom(wisdom.read_bytes().split(b"\0"))
    yield {
        "flags": ("FFTW_MEASURE" if is_large else "FFTW_ESTIMATE",),
        "threads": threads if is_large else 1,
        "planning_timelimit": 2.0,
    }
    if is_large and not is_known:
        _share(wisdom, b"\0".join(pyfftw.export_wisdom()))


def along_first_axis(spectrum: np.ndarray, length: int, threads: int) -> tuple[Any, ...]:
    if not spectrum.size:
        return (lambda: None,) * 2
    waves = spectrum.view(np.result_type(spectrum.dtype, 1j)).reshape(length, -1)
    with _planning((waves.shape, waves.dtype), waves.size, threads) as options:
        ways = "FFTW_FORWARD", "FFTW_BACKWARD"
        return tuple(_library().FFTW(waves, waves, (0,), way, **options).execute for way in ways)


class FftwTransform:
    """It goes axis by axis where that skips lines which are all padding."""

    def __init__(
        self,
        backend: Backend,
        shape: tuple[int, ...],
        components: int,
        dtype: Any,
        filled: tuple[int, ...],
        threads: int,
        axes: tuple[int, ...] = (0, 1, 2),
    ) -> None:
        FFTW = _library().FFTW
        half = (*shape[:2], shape[2] // 2 + 1)
        self.layout = (*filled[:2], shape[2])
        self.values = backend.zeros((math.prod(self.layout), components), dtype)
        self.results = self.values if filled == shape else backend.zeros(self.values.shape, dtype)
        self.spectrum = backend.zeros((math.prod(half), components, 2), dtype)
        real, back = (a.reshape(*self.layout, components) for a in (self.values, self.results))
        waves = self.spectrum.view(np.result_type(dtype, 1j)).reshape(*half, components)
        planes = waves[: filled[0]]
        lines = planes[:, : filled[1]]
        self._padding = [part for part in (planes[:, filled[1] :], waves[filled[0] :]) if part.size]
        passes = [(planes, 1), (waves, 0)] if self._padding else []
        passes = [(part, axis) for part, axis in passes if shape[axis] > 1 and axis in axes]
        first = (2,) if passes else axes
        identity = real.shape, shape, real.dtype, axes
        self._forward: list[Any] = []
        self._inverse: list[Any] = []
        if not real.size:
            return
        with _planning(identity, math.prod(shape) * components, threads) as options:
            self._forward = [FFTW(real, lines, first, **options)]
            self._forward += [FFTW(part, part, (axis,), **options) for part, axis in passes]
            options["direction"] = "FFTW_BACKWARD"
            self._inverse = [FFTW(part, part, (axis,), **options) for part, axis in passes[::-1]]
            options["flags"] += ("FFTW_DESTROY_INPUT",)
            self._inverse.append(FFTW(lines, back, first, **options))
        self.values.fill(0)  # planning wrote there

    def forward(self) -> None:
        for part in self._padding:
            part.fill(0)
        for plan in self._forward:
            plan.execute()

    def inverse(self) -> None:
        for plan in self._inverse:
            plan.execute()
