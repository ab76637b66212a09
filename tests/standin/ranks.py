"""Run cases on several ranks, and count what a step asks of each rank's stand-in device.

Run from `tests/` as `../dev mpiexec -n 2 python -m mpi4py -m standin.ranks [CELLS]`.
"""

import logging
import sys

from cases import simulate
from mpi4py import MPI

from cupymag_fx.bench import scaling, worker
from standin.device import installed
from standin.traffic import COLUMNS

if __name__ == "__main__":
    logging.disable(logging.WARNING)
    cells = int(sys.argv[1]) if sys.argv[1:] else 32
    comm = MPI.COMM_WORLD
    with installed(comm.size) as device:
        for case in ("open", "coupled"):
            sim = simulate(scaling.config(case, cells**3, 1), "cuda")
            worker._WARM_UP_STEPS = 1
            stepping = worker._Stepping(sim._engine)
            before = device.counts.copy()
            stepping.advance(10)
            counts = {name: (device.counts[name] - before[name]) / 10 for name in COLUMNS}
            if comm.rank == 0:
                print(case, len(sim._engine.m), "nodes on a rank:", counts)
