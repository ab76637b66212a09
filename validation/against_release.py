"""Time this checkout against another: `python -m validation.against_release FOLDER PART...`.

FOLDER holds a checkout of commit 5a9e057 or later. Each part runs in both, in turn, in a process of
its own. The parts are setup-hex, setup-tet, step-hex, step-tet, row, curve, and solve-cube,
solve-block, solve-film and solve-tet; `setup-tet=1000000` asks for so many nodes.
"""

import json
import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

_REPEATS = {"setup": 3, "step": 7, "row": 5, "curve": 1, "solve": 1}
_SOFT = {"preset": "permalloy", "alpha": 0.02}
_FIELDS = {"start": ["0.02 T", 0, "2 T"], "stop": ["-0.1 T", 0, "-10 T"], "step": "0.1 T"}


def open_body(name: str) -> dict[str, Any]:
    """A hard cube's curve, or a thick block, a film or tetrahedra in time."""
    from cupymag_fx.config.geometry import MeshSpec

    box, size, duration = {
        "cube": ([24, 24, 24], [1] * 3, 0),
        "block": ([320, 320, 80], [5] * 3, 2e-11),
        "film": ([500, 125, 3], [5, 5, 3], 5e-10),
        "tet": ([100, 60, 30], [4] * 3, 2e-11),
    }[name]
    mesh: dict[str, Any] = {"box": [1e-9 * x for x in box], "size": [1e-9 * x for x in size]}
    mesh |= {"periodic": "none", "cell": "tet" if name == "tet" else "hex"}
    if name == "film" and "uniform_along" in MeshSpec.model_fields:
        mesh["uniform_along"] = "z"
    config = {"mesh": mesh, "output": {"pictures": False, "fields_every": 0}}
    if name == "cube":
        study: dict[str, Any] = {"kind": "hysteresis", **_FIELDS}
        return config | {"material": {"preset": "Nd2Fe14B"}, "initial": [0, 0, 1], "study": study}
    study = {"kind": "dynamics", "field": [0, "50 mT", 0], "duration": duration}
    return config | {"material": _SOFT, "study": study | {"every": duration / 10}}


def _task(kind: str, cell: str, nodes: int) -> Callable[[], Any]:
    from cupymag_fx import Simulation
    from cupymag_fx.bench import problems, worker

    def run(config: Any) -> dict[str, Any]:
        with tempfile.TemporaryDirectory() as folder:
            return Simulation.from_dict(config, "cpu").run(folder)

    def timed(work: Callable[[], object]) -> float:
        started = time.perf_counter()
        work()
        return time.perf_counter() - started

    if kind == "solve":
        body = open_body(cell)
        brief = {"stop": ["0.02 T", 0, "1.9 T"]} if cell == "cube" else {"duration": 2e-12}
        run(body | {"study": body["study"] | brief | ({} if cell == "cube" else {"every": 1e-12})})

        def solve() -> list[float]:
            summary = run(body)
            return [summary["seconds"]["solve"], summary["field_evaluations"]]

        return solve
    config = problems.config(cell, nodes)
    run(problems.config(cell, 4000) | {"study": {"kind": "relax"}})  # fills the compile cache
    if kind == "step":
        sim: Any = Simulation.from_dict(config, "cpu")
        stepping = worker._Stepping(sim._engine if hasattr(sim, "_readout") else sim._model)
        return lambda: [timed(lambda: stepping.advance(50)) / 50]
    if kind == "setup":

        def new_mesh() -> None:
            config["mesh"]["size"] *= 1 + 1e-9  # so that no cache holds it
            Simulation.from_dict(config, "cpu")

        return lambda: [timed(new_mesh)]
    if kind == "row":
        config |= {"study": config["study"] | {"step": 1000, "stop_below": None}}
        config |= {"solver": {"torque": 1e9, "stability_check": False}}

        def row() -> list[float]:
            """The fields alone, and with the checkpoint. There is no solve to hide behind."""
            whole, bare = (
                run(config | {"output": {"pictures": False, "fields_every": k}})["seconds"]["solve"]
                for k in (1, 0)
            )
            return [(whole - bare) / 11, whole / 12]  # the last of 12 rows always has fields

        return row

    def curve() -> list[float]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path("examples/reference.yaml")
            started = time.perf_counter()
            summary = Simulation.from_file(path, "cpu").run(folder)
        return [time.perf_counter() - started, summary["coercivity"], summary["field_evaluations"]]

    return curve


def compare(other: str, part: str) -> None:
    (kind, _, cell) = part.partition("=")[0].partition("-")
    nodes = part.partition("=")[2]
    repeats = 1 if nodes else _REPEATS[kind]
    nodes = nodes or ("20000" if cell == "tet" else "65536")
    command = [sys.executable, __file__, kind, cell or "hex", nodes]
    workers = []
    for folder in (os.path.abspath(other), str(Path(__file__).parent.parent)):
        pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        workers.append(
            subprocess.Popen(command, cwd=folder, env=os.environ | {"PYTHONPATH": folder}, **pipes)
        )

    def ask(process: Any) -> list[float]:
        print(file=process.stdin, flush=True)
        return list(json.loads(process.stdout.readline()))

    for process in workers:
        ask(process)
    turns = [[ask(process) for process in workers] for _ in range(repeats)]
    old, new = sorted(turns, key=lambda turn: turn[0][0] / turn[1][0])[repeats // 2]
    print(f"{part}: there {old}, here {new}, ratio {old[0] / new[0]:.2f}", flush=True)
    for process in workers:
        process.communicate()


if __name__ == "__main__" and __spec__:
    for name in sys.argv[2:]:
        compare(sys.argv[1], name)
elif __name__ == "__main__":
    logging.disable(logging.WARNING)
    input()
    task = _task(sys.argv[1], sys.argv[2], int(sys.argv[3]))
    print([], flush=True)
    for _ in sys.stdin:
        print(json.dumps(task()), flush=True)
