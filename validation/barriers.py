"""Barriers with known answers, and what a thermal coercivity costs.

Run as `python -m validation.barriers [ellipse|shell]`.
"""

import logging
import sys
import time
from pathlib import Path

from cupymag_fx import Simulation
from cupymag_fx.config import loading, studies
from validation.derivatives import summary_of

NM = 1e-9


def ellipse() -> None:
    """1.710e-18 J by MicroMagnetic.jl, on a staircase of finite differences."""
    shape = {"shape": "cylinder", "radii": [235 * NM, 85 * NM], "height": 4 * NM}
    mesh = {"box": [470 * NM, 170 * NM, 4 * NM], "size": [5 * NM, 5 * NM, 4 * NM]}
    own = {"particles": [shape], "periodic": "none", "uniform_along": "z"}
    started = time.perf_counter()
    sim = Simulation.from_dict({"material": {"preset": "permalloy"}, "mesh": mesh | own}, "cpu")
    energy = sim.barrier((-1, 0, 0)).energy
    seconds = time.perf_counter() - started
    print(f"{energy:.4g} J, which is {energy / 1.71e-18 - 1:+.1%} off, in {seconds:.0f} s")


def shell() -> None:
    """A hard grain with a soft shell, at 300 K."""
    core = {"shape": "cuboid", "size": [16 * NM] * 3, "material": "hard"}
    study = {"kind": "hysteresis", "start": [0, 0, 0], "stop": [-3e5, 0, -6e6], "step": 1e5}
    config = {
        "material": {"Ms": 1.28e6, "A": 7.7e-12},
        "materials": {"hard": {"preset": "Nd2Fe14B"}},
        "mesh": {"box": [20 * NM] * 3, "size": NM, "periodic": "none", "regions": [core]},
        "initial": [0, 0, 1],
        "study": study | {"stop_below": -0.5},
    }
    case = loading.from_data(config, Path())
    for thermal in (None, None, studies.Thermal(temperature=300)):
        found = summary_of(case, thermal=thermal)
        names = "coercivity", "thermal_coercivity", "activation_volume", "field_evaluations"
        print({name: found[name] for name in names}, f"{found['seconds']['solve']:.1f} s")


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    for part in (ellipse, shell):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
