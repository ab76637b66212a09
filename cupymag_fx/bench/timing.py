"""Wall times of work on a backend."""

import math
import time
from collections.abc import Callable, Sequence

from cupymag_fx.backends.protocol import Backend

_BUDGET = 1.5
_MOST_REPEATS = 25


def best_times(backend: Backend, tasks: Sequence[Callable[[], object]]) -> list[float]:
    """The shortest of several runs after a first that compiles. Tasks take turns, so that a
    machine's changing speed affects them alike."""
    flag = backend.zeros(1)
    best = [math.inf] * len(tasks)
    spent = 0.0
    for repeat in range(_MOST_REPEATS):
        for index, task in enumerate(tasks):
            backend.comm.Barrier()
            started = time.perf_counter()
            task()
            backend.download(flag)  # waits for a GPU
            seconds = max(backend.comm.allgather(time.perf_counter() - started))
            best[index] = min(best[index], seconds)
            spent = spent + seconds
        if repeat >= 2 and spent > _BUDGET * len(tasks):
            break
    return best
