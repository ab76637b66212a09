"""The largest rank's peak memory in a whole run: `python -m validation.peaks CELLS CASE...`.

The fixed part is the peak of the same run on a small cube.
"""

import json
import logging
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cupymag_fx import Simulation
from cupymag_fx.bench.worker import peak_bytes_by_rank
from cupymag_fx.processes import environment

_SMALL = 16
_SIZE = 3e-9


def config(case: str, cells: int) -> dict[str, Any]:
    edge = _SIZE * cells
    mesh: dict[str, Any] = {"box": [edge] * 3, "size": _SIZE, "periodic": "none"}
    study = {"kind": "dynamics", "duration": 1e-14, "every": 1e-14}
    found = {"material": {"preset": "Fe"}, "magnetoelastic": case in ("coupled", "body")}
    if case == "coupled":
        mesh |= {"periodic": "xyz", "defects": [{"shape": "sphere", "radius": edge / 5}]}
    elif case == "grains":
        mesh |= {"periodic": "xy", "grains": {"count": 8}}
        found |= {"interfaces": [{"between": "grains", "J": 5e-3}]}
        study |= {"temperature": 300}
    elif case == "tet":
        mesh["cell"] = "tet"
    return found | {"mesh": mesh, "study": study, "initial": "vortex"}


def peaks(case: str, cells: int, ranks: int) -> list[int]:
    """Of each rank, in bytes."""
    launcher = [str(Path(sys.executable).parent / "mpiexec"), "-n", str(ranks)]
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["-m", "mpi4py", "-m", "validation.peaks", "--run", case, str(cells), folder]
        printed = subprocess.check_output(
            [*launcher, sys.executable, *arguments],
            env=environment(1),
            cwd=Path(__file__).parents[1],
        )
    return json.loads(printed)


def above_fixed_part(case: str, cells: int, ranks: int) -> tuple[int, list[int]]:
    fixed = max(peaks(case, _SMALL, ranks))
    return fixed, [peak - fixed for peak in peaks(case, cells, ranks)]


def _run(case: str, cells: str, folder: str) -> None:
    from mpi4py import MPI

    logging.disable(logging.WARNING)
    Simulation.from_dict(config(case, int(cells)), "cpu").run(folder)
    found = peak_bytes_by_rank(MPI.COMM_WORLD)
    if not MPI.COMM_WORLD.rank:
        print(found)


def main(cells: int, cases: Sequence[str]) -> None:
    for case in cases:
        peaks(case, _SMALL, 1)  # fills the compile cache
        for ranks in (1, 2, 4):
            fixed, above = above_fixed_part(case, cells, ranks)
            each = ", ".join(f"{own / 1e6:.0f}" for own in above)
            print(f"{case}, {ranks} ranks: {fixed / 1e6:.0f} MB fixed, and {each} MB", flush=True)


if __name__ == "__main__":
    if sys.argv[1] == "--run":
        _run(*sys.argv[2:])
    else:
        main(int(sys.argv[1]), sys.argv[2:])
