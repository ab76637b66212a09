"""Prints the table of launches and transfers in docs/performance.md.

Run from `tests/` as `../dev python -m standin.traffic`.
"""

from cases import simulate, small

from cupymag_fx.solvers.damping import Damping
from cupymag_fx.solvers.minimizer import Minimizer
from cupymag_fx.solvers.preconditioner import HessianPreconditioner
from cupymag_fx.solvers.watch import ignore
from standin.device import installed

COLUMNS = ("launches", "ffts", "synchronisations", "bytes", "allocations")


def per_step(device, cell, method):
    model = simulate(small(cell, solver={"torque": 1e-3}), "cuda")._model
    model.energy.apply_field((2e4, 2e3, 0))
    solver = Damping(model) if method == "gspm" else Minimizer(model, HessianPreconditioner(model))
    solver.relax(3, ignore)
    marks = []
    solver.relax(30, lambda _: marks.append((solver.steps, device.counts.copy())))
    (first, before), (last, after) = marks[0], marks[min(len(marks) - 1, 20)]
    return {name: (after[name] - before[name]) / (last - first) for name in COLUMNS}


if __name__ == "__main__":
    with installed() as device:
        print("| Cells | Method | " + " | ".join(COLUMNS) + " |")
        for cell in ("hex", "tet"):
            for method in ("gspm", "minimize"):
                counts = per_step(device, cell, method).values()
                print(f"| {cell} | {method} | " + " | ".join(f"{n:.3g}" for n in counts) + " |")
