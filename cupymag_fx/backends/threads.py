"""As many threads as there are cores that no other program keeps busy.

A thread that has lost its core makes all the others wait at the end of each kernel. The work is
always cut into the same shares, so the number of threads that take them changes no digit.
"""

import ctypes
import functools
import math
import time
from pathlib import Path

import psutil

from cupymag_fx import processes
from cupymag_fx.backends import compiler

_EVERY = 0.25  # seconds


def _others_seconds() -> float:
    """Of processor time on our cores."""
    times = psutil.cpu_times(percpu=True)
    own = (t for core, t in enumerate(times) if core in processes.ALLOWED_CORES)
    return sum(t.user + t.nice + t.system for t in own) - time.process_time()


def _active_seconds() -> float:
    """How long we have run, or waited for a core; NaN where the kernel does not tell."""
    try:
        files = Path("/proc/self/task").glob("*/schedstat")
        waited = sum(int(file.read_text().split()[1]) for file in files)
    except OSError:
        waited = 0
    return time.thread_time() + 1e-9 * waited if waited else math.nan


def free_cores(cores: int, others_load: float) -> int:
    return max(1, round(cores - others_load - 0.2))


class Threads:
    def __init__(self) -> None:
        self._openmp = compiler.openmp()
        if not processes.asked_threads() and self._openmp.threads() > processes.cores():
            self._openmp.set_threads(processes.cores())
        self._set = self._asked = int(self._openmp.threads())
        self.limit = ctypes.c_int(processes.cores())  # kernels read it at each launch
        self._looked = time.monotonic()
        self._others = _others_seconds()
        self._active = _active_seconds()

    @property
    def asked(self) -> int:
        if (now := int(self._openmp.threads())) != self._set:  # the caller has changed it
            self._set = self._asked = now
        return self._asked

    def adapt(self) -> None:
        if (elapsed := time.monotonic() - self._looked) < _EVERY or self.asked == 1:
            return
        others = _others_seconds()
        active = _active_seconds()
        cores = len(processes.ALLOWED_CORES)
        taken = others - self._others
        ran = min(elapsed, active - self._active)
        self._looked = self._looked + elapsed
        self._others = others
        self._active = active
        if ran < _EVERY / 4:
            return
        # What others did while we paused took nothing from us.
        free = free_cores(cores, max(0, taken - cores * (elapsed - ran)) / ran)
        self.limit.value = min(free, processes.cores())
        self._set = min(self._asked, self.limit.value)
        self._openmp.set_threads(self._set)  # for FFTW


shared = functools.cache(Threads)
