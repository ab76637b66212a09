"""Coercivity across a series of alloys whose K1 passes through zero, around three defects.

The series is illustrative: K1 alone changes, and every other constant is Ni50Fe50's.
`k1_series.py 5120` takes a cell of that many nm in place of 2560.
"""

import runpy
import sys
from pathlib import Path

from cupymag_fx import Simulation

SHAPES = runpy.run_path(str(Path(__file__).with_name("shapes.py")))
CONDITIONS = {
    "uncoupled": {"magnetoelastic": False},
    "coupled": {"magnetoelastic": True},
    "tension": {"magnetoelastic": True, "stress": {"xx": "6 MPa"}},
}


def coercivity(output, K1, shape, condition, width=2560e-9, step=200):
    config = SHAPES["config"](shape, width=width, edge=240e-9, fields=(30e3, 10e3, 3e3))
    # The field lies along an easy axis: [100] for K1 > 0, and [111] for K1 < 0.
    axes = [[1, 1, 1], [-1, 1, 0]] if K1 < 0 else [[1, 0, 0], [0, 1, 0]]
    config["material"] |= {"K1": K1, "axes": axes}
    config["initial"] = [1, 0.1, 0.01]  # from a symmetric start, rounding picks the domains
    curve = {"kind": "hysteresis", "start": [step, 0, 0], "stop": [-100 * step, 0, 0], "step": step}
    config["study"].append(curve | {"stop_below": 0, "refine": step / 10})
    config |= {"solver": {"torque": 2}, "output": {"fields_every": 0, "pictures": False}}
    sim = Simulation.from_dict(config | CONDITIONS[condition])
    return sim.run(Path(output) / f"{shape}-{condition}-{K1}", resume=True)["coercivity"]


if __name__ == "__main__":
    width = float(sys.argv[1]) if sys.argv[1:] else 2560.0
    output = f"results/k1_series-{width:g}nm"
    series = (-2000, -700, 0, 700, 2000)
    print("K1 (J/m³)", *series, sep=" | ")
    cases = [(shape, "uncoupled") for shape in SHAPES["SHAPES"]]
    for shape, condition in [*cases, ("ellipsoid", "coupled"), ("ellipsoid", "tension")]:
        values = (coercivity(output, K1, shape, condition, 1e-9 * width) for K1 in series)
        print(f"{shape}, {condition}", *(f"{value:.0f}" for value in values), sep=" | ", flush=True)
