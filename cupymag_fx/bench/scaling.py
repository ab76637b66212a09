"""Strong and weak scaling of a GSPM step over ranks, beside that over threads.

Run as `python -m cupymag_fx.bench.scaling JOB.json`; it replaces the job with its record.
"""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from cupymag_fx.backends.selection import select
from cupymag_fx.bench.timing import best_times
from cupymag_fx.bench.worker import Record, _Stepping, peak_bytes_by_rank, serve
from cupymag_fx.config import loading
from cupymag_fx.studies.engine import Engine

_STEPS = 5


def config(case: str, nodes: int, copies: int) -> Record:
    """A cube of about so many nodes, or several of them in a row."""
    cells = round((nodes / (0.78 if case == "tet" else 1)) ** (1 / 3))
    mesh: Record = {"box": [5e-9 * cells * n for n in (copies, 1, 1)], "size": 5e-9}
    if case == "coupled":
        mesh["defects"] = [{"shape": "cuboid", "size": [1e-8 * max(1, cells // 8)] * 3}]
        return {"material": {"preset": "Ni50Fe50"}, "mesh": mesh}
    mesh |= {"periodic": "none", "cell": "tet" if case == "tet" else "hex"}
    return {"material": {"preset": "permalloy"}, "mesh": mesh}


def jobs(cases: Sequence[str], nodes: int, places: dict[str, int]) -> Iterator[Record]:
    """`places` are each backend's cores or GPUs."""
    for case, (backend, most) in itertools.product(cases, places.items()):
        counts = sorted({*(2**k for k in range(most.bit_length())), most} - {1})
        ways = [("strong", 1, 1), *(("strong", count, 1) for count in counts)]
        ways += [("strong", 1, most)] * (backend == "cpu" and most > 1)
        ways += [("weak", count, 1) for count in counts]
        for kind, ranks, threads in ways:
            own = config(case, nodes, ranks if kind == "weak" else 1)
            names = {"backend": backend, "precision": "double", "case": case, "kind": kind}
            yield names | {"ranks": ranks, "threads": threads, "config": own}


def with_gains(records: list[Record]) -> list[Record]:
    """Against one rank with one thread, in nodes a second."""
    firsts: dict[Any, Record] = {}
    for record in records:
        first = firsts.setdefault((record["task"], record["backend"]), record)
        record["gain"] = record["nodes"] / record["seconds"] * first["seconds"] / first["nodes"]
    return records


def _measure(job: Record) -> Record:
    backend = select(job["backend"], "double")
    engine = Engine(loading.from_data(job["config"], Path()), backend)
    (seconds,) = best_times(backend, [partial(_Stepping(engine).advance, _STEPS)])
    peaks = peak_bytes_by_rank(backend.comm)
    return {
        "task": f"scaling, {job['case']}",
        "cell": "tet" if job["case"] == "tet" else "hex",
        "method": job["kind"],
        "seconds": seconds / _STEPS,
        "setup_seconds": engine.setup_seconds,
        "nodes": engine.readout.all_nodes.total,
        "on": backend.hardware,
        "peak_bytes_by_rank": peaks,
        "held_bytes": backend.comm.allreduce(backend.bytes_held),
    }


if __name__ == "__main__":
    serve(lambda job: [_measure(job)])
