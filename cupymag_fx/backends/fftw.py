"""The FFT on the host."""

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from cupymag_fx.backends.compiler import cache_path
from cupymag_fx.backends.protocol import Backend

_WORTH_TUNING = 10_000  # values


def _share(path: Path, data: bytes) -> None:
    own = path.with_suffix(f".{os.getpid()}")
    with suppress(OSError):  # without it the next run only plans again
        own.write_bytes(data)
        own.replace(path)


class FftwTransform:
    """Plans are measured, since FFTW's guess is twenty times slower on some odd sizes, and then
    kept on disk, so that runs repeat to the last digit."""

    def __init__(
        self, backend: Backend, shape: tuple[int, ...], components: int, dtype: Any, threads: int
    ) -> None:
        import pyfftw

        half = (*shape[:2], shape[2] // 2 + 1)
        self.values = backend.zeros((math.prod(shape), components), dtype)
        self.spectrum = backend.zeros((math.prod(half), components, 2), dtype)
        real = self.values.reshape(*shape, components)
        waves = self.spectrum.view(np.result_type(dtype, 1j)).reshape(*half, components)
        is_large = real.size > _WORTH_TUNING
        options = {
            "axes": (0, 1, 2),
            "flags": ("FFTW_MEASURE" if is_large else "FFTW_ESTIMATE", "FFTW_DESTROY_INPUT"),
            "threads": threads if is_large else 1,
            "planning_timelimit": 5.0,
        }
        wisdom = cache_path((real.shape, real.dtype, threads, pyfftw.__version__), ".wisdom")
        pyfftw.forget_wisdom()
        if is_known := wisdom.exists():
            pyfftw.import_wisdom(wisdom.read_bytes().split(b"\0"))
        self._forward = pyfftw.FFTW(real, waves, **options)
        self._inverse = pyfftw.FFTW(waves, real, direction="FFTW_BACKWARD", **options)
        if is_large and not is_known:
            _share(wisdom, b"\0".join(pyfftw.export_wisdom()))

    def forward(self) -> None:
        self._forward.execute()

    def inverse(self) -> None:
        self._inverse.execute()
