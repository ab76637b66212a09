"""GSPM's steps and linear iterations to one equilibrium, against the time step.

It runs on tetrahedra, because on a uniform grid (a) and (b) are solved exactly, with no iteration.
"""

from pathlib import Path

from cupymag_fx import Simulation


def relaxation(output, dt, edge=320e-9):
    mesh = {"box": [edge, edge, edge / 4], "size": 10e-9, "cell": "tet", "potential": "linear"}
    mesh["defects"] = [{"shape": "ellipsoid", "radii": [edge / 6, edge / 10, edge / 12]}]
    config = {
        "material": {"preset": "Ni50Fe50"},
        "mesh": mesh,
        "body": {"demag_factors": [0, 0, 1]},
        "study": {"kind": "relax", "field": [1e4, 1e3, 0]},
        "solver": {"method": "gspm", "dt": dt, "stability_check": False},
    }
    return Simulation.from_dict(config).run(Path(output) / f"{dt:.3g}", overwrite=True)


if __name__ == "__main__":
    print("dt (ps) | steps | iterations in a solve of (a) | (b) | (c)")
    for picoseconds in (2, 3, 5, 8, 11):
        summary = relaxation("results/time_step", picoseconds * 1e-12)
        iterations = (f"{count:.1f}" for count in summary["iterations_per_solve"].values())
        print(picoseconds, summary["steps"], *iterations, sep=" | ")
