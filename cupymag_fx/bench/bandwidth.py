"""The sparse kernels' memory traffic against what plain streaming reaches on the same backend."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from cupymag_fx.backends.products import KernelOperator
from cupymag_fx.bench.timing import best_times
from cupymag_fx.kernels import Launcher, Real, pointwise
from cupymag_fx.linalg import vectors
from cupymag_fx.linalg.systems import IterativeSystem
from cupymag_fx.physics import Model, Readout

_STREAM_BYTES = 256e6


@pointwise
def _triad(a: Real, b: Real) -> Real:
    return a + 3 * b


def measure(model: Model, readout: Readout) -> Iterator[dict[str, Any]]:
    backend = model.backend
    run = Launcher(backend)
    count = int(_STREAM_BYTES / np.dtype(backend.real).itemsize)
    a, b, c = (backend.upload(np.ones(count, backend.real)) for _ in range(3))
    tasks = {
        "triad": (partial(run, _triad, a=a, b=b, out=c), 3 * _STREAM_BYTES),
        "dot": (
            partial(run, vectors.inner, x=a, y=b),
            2 * _STREAM_BYTES,
        ),
    }
    operators = dict(zip(("right sides", "gradients"), readout.linear.operators))
    operators["Laplacian"] = model.diffusion.operators[3]
    for name, system in zip(("K of (a)", "K of (b)"), readout.linear.systems.values()):
        if isinstance(system, IterativeSystem):
            operators[name] = system.operator
    for name, operator in operators.items():
        assert isinstance(operator, KernelOperator)
        x, y = backend.upload(np.ones(operator.input_shape)), backend.zeros(operator.output_shape)
        # The least that the product must move: each array once.
        tasks[name] = partial(operator.apply, x, y), operator.nbytes + x.nbytes + y.nbytes
    seconds = dict(zip(tasks, best_times(backend, [task for task, _ in tasks.values()])))
    rates = {name: size / seconds[name] for name, (_, size) in tasks.items()}
    stream = max(rates["triad"], rates["dot"])
    for name in operators:
        yield {
            "task": f"kernel: {name}",
            "method": "",
            "seconds": seconds[name],
            "megabytes": tasks[name][1] / 1e6,
            "stream_gb_per_s": stream / 1e9,
            "share_of_stream": rates[name] / stream,
        }
