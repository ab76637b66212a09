"""Permalloy problems against magnum.np, on the same cores, each with its error beside its time."""

import json
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cupymag_fx import processes
from cupymag_fx.bench.oommf import FIRST_ZERO, first_zero
from cupymag_fx.bench.timing import best_times
from cupymag_fx.errors import RunError
from cupymag_fx.forms import MU0
from cupymag_fx.output import table
from cupymag_fx.simulation import Simulation

type Job = dict[str, Any]

_MS = 8e5
_WIDTH = 20 * (2 * 1.3e-11 / (MU0 * _MS**2)) ** 0.5
_COERCIVITY = 0.04991 * _MS  # of µMAG problem 2


def _jobs(problem: str) -> list[Job]:
    film: Job = {"size": [5e-9] * 3, "initial": [1, 0, 0]}
    if problem == "evaluation":
        return [film | {"kind": problem, "cells": [64, 64, 16], "hole": [10, 10, 6]}]
    if problem == "curve":
        sweep = {"kind": problem, "initial": [1, 1, 1], "step": 0.005 * _MS, "refine": 2e-4 * _MS}
        sweep["saturating"] = [share * _MS for share in (1, 0.3, 0.1, 0.03, 0)]
        return [
            sweep | {"cells": [5 * n, n, 1], "size": [_WIDTH / n, _WIDTH / n, _WIDTH / 10]}
            for n in (10, 20)
        ]
    if problem == "problem4":
        bar = {"cells": [100, 25, 1], "size": [5e-9, 5e-9, 3e-9], "initial": [1, 0.25, 0.1]}
        drive = {"before": [0, 0, 0], "field": [-24.6e-3 / MU0, 4.3e-3 / MU0, 0], "every": 1e-11}
        return [bar | drive | {"kind": "motion", "rows": 100, "tolerance": 1e-5}]
    film |= {"kind": "motion", "cells": [32, 24, 2], "hole": [8, 8, 2], "rows": 100, "every": 3e-12}
    drive = {"before": [3e4, 1e4, 0], "field": [-4e4, 7e3, 0]}
    # Equal tolerances do not give equal errors, so several run. The last is the limit.
    return [film | drive | {"tolerance": tolerance} for tolerance in (1e-3, 1e-5, 1e-7, 1e-9)]


def _simulation(job: Job, backend: str, study: Job | None = None, **solver: Any) -> Simulation:
    size = np.array(job["size"])
    mesh: Job = {"box": size * job["cells"], "size": size, "periodic": "none"}
    if "hole" in job:
        mesh |= {"periodic": "xyz", "defects": [{"shape": "cuboid", "size": size * job["hole"]}]}
    config = {"material": {"preset": "permalloy", "alpha": 0.02}, "mesh": mesh, "study": study}
    config |= {"initial": job["initial"], "output": {"fields_every": 0, "pictures": False}}
    return Simulation.from_dict(config | {"solver": {"torque": 10} | solver}, backend)


def _ours(job: Job, backend: str) -> Job:
    if job["kind"] == "evaluation":
        engine = _simulation(job, backend)._engine
        return {"seconds": best_times(engine.model.backend, [engine.measure])[0]}
    if job["kind"] == "curve":
        unit = np.ones(3) / 3**0.5
        study = {
            "kind": "hysteresis",
            "start": 0 * unit,
            "stop": -0.08 * _MS * unit,
            "stop_below": 0,
        }
        study |= {"step": job["step"], "refine": job["refine"]}
        sim = _simulation(job, backend, study, stability_check=False)  # the peer has none
        for H in job["saturating"]:
            sim.relax(H * unit)
    else:
        study = {"kind": "dynamics", "field": job["field"], "every": job["every"]}
        study["duration"] = job["rows"] * job["every"]
        sim = _simulation(job, backend, study, tolerance=job["tolerance"])
        sim.advance(1e-12)  # so that nothing is compiled on the clock
        sim.set_magnetization(job["initial"])
        sim.relax(job["before"])
    with tempfile.TemporaryDirectory() as folder:
        summary = sim.run(folder)
        rows = table.read(Path(folder) / table.NAME)
    m = np.column_stack([rows[f"m{axis}"] for axis in "xyz"])
    return {"seconds": summary["seconds"]["solve"], "value": summary["coercivity"], "m": m}


def _error(problem: str, result: Job, finest: Job) -> tuple[float, str]:
    if problem == "curve":
        return abs(result["value"] / _COERCIVITY - 1), "of the coercivity"
    if problem == "problem4":
        zero = first_zero(np.array(result["m"])[:, 0], 1e-11)
        return abs(zero / FIRST_ZERO - 1), "of the first zero"
    return float(np.abs(np.subtract(result["m"], finest["m"])).max()), "in m, from its own limit"


def is_installed(python: str) -> bool:
    probe = "import importlib.util, sys; sys.exit(not importlib.util.find_spec('magnumnp'))"
    try:
        return not subprocess.run([python, "-c", probe], capture_output=True).returncode
    except OSError:
        return False


def _theirs(python: str, jobs: list[Job]) -> tuple[str, list[Job]]:
    command = [python, str(Path(__file__).with_name("peer_script.py"))]
    environment = processes.environment(processes.asked_threads() or processes.cores())
    done = subprocess.run(
        command, input=json.dumps(jobs), env=environment, capture_output=True, text=True
    )
    if done.returncode:
        raise RunError(f"magnum.np failed:\n{done.stderr[-2000:]}")
    answer = json.loads(done.stdout.splitlines()[-1])
    return f"magnum.np {answer['version']}", answer["results"]


def measure(python: str, problems: Sequence[str], backends: Sequence[str]) -> Iterator[Job]:
    for problem in problems:
        jobs = _jobs(problem)
        runs = dict([_theirs(python, jobs)])
        runs |= {backend: [_ours(job, backend) for job in jobs] for backend in backends}
        for code, results in runs.items():
            for job, result in list(zip(jobs, results))[: -1 if problem == "film" else None]:
                record = {
                    "task": f"peer: {problem}",
                    "cell": "hex",
                    "nodes": int(np.prod(job["cells"])),
                }
                record |= {
                    "backend": code,
                    "precision": "double",
                    "on": "the same machine",
                    "method": f"tolerance {job['tolerance']:g}" if "tolerance" in job else "",
                }
                if problem != "evaluation":
                    record["error"], record["error_is"] = _error(problem, result, results[-1])
                yield record | {"seconds": result["seconds"]}
