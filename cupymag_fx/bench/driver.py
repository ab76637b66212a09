"""Run the benchmark's jobs one after another, and compare their answers."""

import itertools
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cupymag_fx import processes
from cupymag_fx.backends.compiler import processor
from cupymag_fx.backends.selection import gpu_count
from cupymag_fx.bench import problems, report
from cupymag_fx.config import loading
from cupymag_fx.errors import RunError
from cupymag_fx.mesh.build import Demand, build
from cupymag_fx.messages import Logger
from cupymag_fx.studies.recorder import versions

log = Logger(__name__)

# How far answers may differ, in double and in single. A step's increment is solved to 2% by design.
_AGREEMENT = {"step": (0.1, 0.1), "curve": (0.02, 0.02)}
_SOLVE_AGREEMENT = (1e-4, 1e-2)


def _jobs(
    backends: Sequence[str], parts: Sequence[str], ranks: Sequence[int]
) -> Iterator[dict[str, Any]]:
    for backend in backends:
        is_reference = backend == "petsc"
        for precision in ("double",) if is_reference else ("double", "single"):
            left_out = {"kernels"} if is_reference else set()
            if (backend, precision) != ("cpu", "double"):
                left_out |= {"published", "term"}
            for count in ranks if is_reference else (1,):
                yield {
                    "backend": backend,
                    "precision": precision,
                    "is_reference": is_reference,
                    "ranks": count,
                    "parts": [part for part in parts if part not in left_out],
                }


def _run(
    job: dict[str, Any], folder: Path, threads: int, module: str = "worker"
) -> list[dict[str, Any]]:
    path = folder / "job.json"
    path.write_text(json.dumps(job))
    # mpi4py ends every rank if one of them fails.
    command = [*processes.python_module("mpi4py"), "-m", f"cupymag_fx.bench.{module}", str(path)]
    if job["ranks"] > 1:
        launcher = shutil.which(
            "mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        )
        command = [launcher or "mpiexec", "-n", str(job["ranks"]), *command]
    environment = processes.environment(threads)
    environment["OPENBLAS_NUM_THREADS"] = "1"
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RunError(f"the {job['backend']} benchmark failed:\n{done.stderr[-2000:]}")
    return [
        r | {key: job[key] for key in ("backend", "precision")}
        for r in json.loads(path.read_text())
    ]


def _scaling(cases: Sequence[str], nodes: int, places: dict[str, int]) -> list[dict[str, Any]]:
    from cupymag_fx.bench import scaling

    found = []
    with tempfile.TemporaryDirectory() as name:
        for job in scaling.jobs(cases, nodes, places):
            log.info("%(kind)s scaling, %(case)s: %(ranks)d x %(threads)d of %(backend)s", job)
            found += _run(job, Path(name), job["threads"], "scaling")
    return scaling.with_gains(found)


def compare(records: list[dict[str, Any]]) -> None:
    """Replace each answer by its relative difference from the first answer to the same task."""
    first: dict[str, np.ndarray] = {}
    for record in records:
        if "answer" in record:
            answer = np.array(record.pop("answer"), dtype=float)
            reference = first.setdefault(record["task"], answer)
            if record["task"] == "curve":
                difference = float(np.abs(answer / reference - 1).max())
            else:
                difference = float(np.linalg.norm(answer - reference) / np.linalg.norm(reference))
            is_single = record["precision"] == "single"
            allowed = _AGREEMENT.get(record["task"], _SOLVE_AGREEMENT)[is_single]
            is_solved = record.get("residual", 0) <= (1e-3 if is_single else 1.05e-7)
            record |= {"difference": difference, "agrees": difference <= allowed and is_solved}


def bench(
    output: Path,
    *,
    cells: Sequence[str],
    sizes: Sequence[int],
    parts: Sequence[str],
    backends: Sequence[str],
    ranks: Sequence[int],
    curve_nodes: int,
    peer_python: str,
    peer_problems: Sequence[str],
    oommf: Path | None,
    oommf_problems: Sequence[str],
    scaling_cases: Sequence[str],
    scaling_nodes: int,
) -> None:
    cores = processes.cores()
    (gpus, why_not) = gpu_count()
    machine = {"cpu": processor().get("model name"), "cores": cores, "versions": versions()}
    machine["gpu"] = "present" if gpus else f"missing: {why_not}"
    log.info("GPU: %s", machine["gpu"])
    present = [name for name in backends if gpus or name != "cuda"]
    records = []
    with tempfile.TemporaryDirectory() as name:
        for cell, size in itertools.product(
            cells, sizes if set(parts) - {"peer", "scaling"} else ()
        ):
            mesh = build(
                loading.from_data(problems.config(cell, size), Path()).config.mesh, Demand(True)
            )
            path = Path(name) / "mesh.npz"
            np.savez(path, points=mesh.points, cells=mesh.cells, regions=mesh.regions)
            wanted = [part for part in parts if part != "curve" or size <= curve_nodes]
            found = []
            for job in _jobs(present, wanted, ranks or [cores]):
                log.info(
                    "%s, about %d nodes: %s in %s", cell, size, job["backend"], job["precision"]
                )
                job |= {"config": problems.config(cell, size, job["precision"]), "mesh": str(path)}
                threads = 1 if job["is_reference"] else cores
                found += [record | {"cell": cell} for record in _run(job, Path(name), threads)]
            compare(found)
            records += found
            report.write(output, machine, records)
    fast = [name for name in present if name != "petsc"]
    if "scaling" in parts:
        places = {name: gpus if name == "cuda" else cores for name in fast}
        records += _scaling(scaling_cases, scaling_nodes, places)
        report.write(output, machine, records)
    if oommf:
        from cupymag_fx.bench.oommf import measure

        records += measure(oommf, oommf_problems, fast)
        report.write(output, machine, records)
    if "peer" in parts:
        from cupymag_fx.bench import peer

        if peer.is_installed(peer_python):
            records += peer.measure(peer_python, peer_problems, fast)
        else:
            log.warning("magnum.np is not installed, so it is left out: pip install magnumnp")
        report.write(output, machine, records)
    log.info("%s\nresults are in %s", report.table(machine, records), output)
    if wrong := [record for record in records if not record.get("agrees", True)]:
        raise RunError(f"{len(wrong)} answers disagree or miss their residual; see the table")
