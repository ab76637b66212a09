"""Run each config in a folder, in one start of MPI: `on_ranks.py FOLDER BACKEND`."""

import sys
from contextlib import nullcontext
from pathlib import Path

from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).parent.parent))
from drawn_cases import in_small_blocks
from standin.device import installed
from standin.real_compiler import compiled

from cupymag_fx import Simulation

folder, backend = Path(sys.argv[1]), sys.argv[2]
comm = MPI.COMM_WORLD
with in_small_blocks(), installed(comm.size) if backend == "cuda" else nullcontext() as device:
    for path in sorted(folder.glob("*.yaml")):
        print(path.stem, file=sys.stderr, flush=True)
        summary = Simulation.from_file(path, backend).run(folder / "ranks" / path.stem)
        assert summary["backend"] == backend
        assert device is None or device.number == comm.rank
    if device and not comm.rank:
        assert b"to_halo" in compiled(device.sources, "sm_80")
