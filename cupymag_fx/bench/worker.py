"""One magnet on one backend in one precision, in a process of its own.

Run as `python -m cupymag_fx.bench.worker JOB.json`; it replaces the job with its records.
"""

import json
import logging
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from cupymag_fx.backends.selection import select
from cupymag_fx.bench import bandwidth, problems, published, systems
from cupymag_fx.bench.timing import best_times
from cupymag_fx.config import loading
from cupymag_fx.config.geometry import LINEAR
from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.physics import Gradient, host_matrices
from cupymag_fx.solvers.damping import CHECK_EVERY, Damping
from cupymag_fx.studies import stages
from cupymag_fx.studies.basis import Basis
from cupymag_fx.studies.engine import Engine

type Record = dict[str, Any]

_WARM_UP_STEPS = 20
_ONE_MORE_TERM = {"use": "uniaxial_anisotropy", "K": 100, "axis": [1, 2, 3]}


class _Stepping:
    """GSPM from the uniform state, exactly as a relaxation takes it."""

    def __init__(self, engine: Engine) -> None:
        model = engine.model
        self._readout = engine.readout
        self._mesh = engine.mesh
        self.damping = Damping(model, engine.case.config.solver)
        count = engine.readout.nodes.count
        self._m = model.backend.upload(np.tile([1.0, 0.0, 0.0], (count, 1)))
        model.apply_field(problems.FIELD)
        gradient = Gradient(model.backend.zeros((count, 3)), model.backend.zeros(count))
        self._at = self.damping.accurately(self._m, gradient)
        self.advance(_WARM_UP_STEPS)

    def advance(self, steps: int) -> None:
        self._at, _ = self.damping.advance(self._at, steps)

    def change_in_one_step(self) -> list[float]:
        before = self._readout.on_mesh(self._m)
        self.advance(1)
        own = self._mesh.by_node(self._readout.on_mesh(self._m) - before)
        change = self._mesh.comm.bcast(own[:])
        return change[:: 1 + len(change) // 5000].ravel().tolist()


def _steps(engine: Engine, job: Record) -> Iterator[Record]:
    engines = {"": engine}
    if "term" in job["parts"]:
        case = loading.from_data(job["config"] | {"terms": [_ONE_MORE_TERM]}, Path())
        engines["with one more term"] = Engine(
            case, engine.model.backend, Basis(engine.mesh, LINEAR)
        )
    runs = list(map(_Stepping, engines.values()))
    answer = runs[0].change_in_one_step()
    tasks = [partial(run.advance, CHECK_EVERY) for run in runs]
    for method, seconds in zip(engines, best_times(engine.model.backend, tasks)):
        record = {"task": "step", "method": method, "seconds": seconds / CHECK_EVERY}
        yield record | ({} if method else {"answer": answer})


def _published_step(engine: Engine) -> Record:
    run = _Stepping(engine)
    matrices = host_matrices(engine.case.config, engine.mesh)
    published.install(engine.model, engine.readout, matrices)
    with threadpool_limits(1, user_api="blas"):
        answer = run.change_in_one_step()
        started = time.perf_counter()
        run.advance(2)
        seconds = (time.perf_counter() - started) / 2
    return {
        "task": "step",
        "method": "published way, one core",
        "seconds": seconds,
        "answer": answer,
    }


def _curve(engine: Engine) -> Record:
    engine.set_magnetisation(np.array([1.0, 0.0, 0.0]))
    backend = engine.model.backend
    with tempfile.TemporaryDirectory() as folder:
        summary = stages.run(engine.case, backend, lambda _: engine, Path(folder))
    return {
        "task": "curve",
        "method": "minimize",
        "seconds": summary["seconds"]["solve"],
        "field_evaluations": summary["field_evaluations"],
        "answer": [summary["coercivity"], summary["remanence"]],
    }


def peak_bytes_by_rank(comm: Any) -> list[int]:
    return comm.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)


def records(job: Record) -> list[Record]:
    case = loading.from_data(job["config"], Path())
    parts = job["parts"]
    backend = select(job["backend"], case.config.solver.precision)
    with np.load(job["mesh"]) as arrays:
        mesh = Mesh(**arrays)
    engine = Engine(case, backend, Basis(mesh, LINEAR))
    found = []
    engine.reserve(has_time=False)
    peaks = peak_bytes_by_rank(backend.comm)
    found.append(
        {"task": "assembly", "method": "", "seconds": engine.setup_seconds}
        | {"peak_bytes_by_rank": peaks, "held_bytes": backend.bytes_held}
    )
    if "step" in parts:
        found += _steps(engine, job)
    if "curve" in parts:
        found.append(_curve(engine))
    if "systems" in parts:
        found += systems.measure(engine, job["is_reference"])
    if "kernels" in parts:
        found += bandwidth.measure(engine.model, engine.readout)
    if "published" in parts:
        found.append(_published_step(engine))
    return [
        record | {"nodes": engine.readout.all_nodes.total, "on": backend.hardware}
        for record in found
    ]


def serve(measure: Callable[[Record], list[Record]]) -> None:
    """Replace the job that the command line names with its records."""
    from mpi4py import MPI

    logging.disable(logging.WARNING)
    path = Path(sys.argv[1])
    result = measure(json.loads(path.read_text()))
    if MPI.COMM_WORLD.rank == 0:
        path.write_text(json.dumps(result))


if __name__ == "__main__":
    serve(records)
