"""What one step asks of the device, counted on the stand-in, and the Python that it takes to ask.

Run from `tests/` as `../dev python -m standin.traffic`.
"""

import itertools
import logging
import statistics
import time
from collections import deque
from unittest.mock import patch

import cupy
from cases import simulate, small

from cupymag_fx.solvers.damping import Damping
from cupymag_fx.solvers.landscape import ignore
from cupymag_fx.solvers.minimizer import Minimizer
from standin.device import DeviceArray, Plan, installed

COLUMNS = ("launches", "ffts", "synchronisations", "bytes", "allocations")


def marks(cell, method, reading):
    """The step's number and a reading, each time that the solver looks at its state."""
    engine = simulate(small(cell, solver={"torque": 1e-3}), "cuda")._engine
    engine.model.apply_field((2e4, 2e3, 0))
    solver = (Damping if method == "gspm" else Minimizer)(engine.model, engine.case.config.solver)
    found = []
    with solver.evaluated(engine.m) as at:
        at = solver.relax(at, 3, ignore)
        solver.relax(at, 30, lambda _: found.append((solver.steps, reading())))
    return found[:21]


def per_step(device, cell, method):
    (first, before), *_, (last, after) = marks(cell, method, device.counts.copy)
    return {name: (after[name] - before[name]) / (last - first) for name in COLUMNS}


def python_a_launch(device, cell, method):
    """In seconds. A run is repeated on a device that does nothing but give the same answers."""
    answers, get = deque(), DeviceArray.get

    def kept(array):
        answers.append(get(array))
        return answers[-1].copy()

    with patch.object(DeviceArray, "get", kept):
        counted = marks(cell, method, lambda: device.counts["launches"])
    with (
        patch.object(cupy, "RawKernel", lambda *_: lambda *_: None),
        patch.object(Plan, "fft", lambda *_: None),
        patch.multiple(DeviceArray, get=lambda _: answers.popleft(), set=lambda *_: None),
    ):
        timed = marks(cell, method, time.perf_counter)
    return statistics.median(
        (end - start) / (b - a)
        for ((_, a), (_, start)), ((_, b), (_, end)) in itertools.pairwise(zip(counted, timed))
    )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with installed() as device:
        print("| Cells | Method | " + " | ".join(COLUMNS) + " | µs of Python a launch |")
        for cell, method in itertools.product(("hex", "tet"), ("gspm", "minimize")):
            python = 1e6 * python_a_launch(device, cell, method)
            row = " | ".join(f"{x:.3g}" for x in (*per_step(device, cell, method).values(), python))
            print(f"| {cell} | {method} | {row} |")
