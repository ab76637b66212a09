"""The work in five kinds of curve: `python -m validation.curves [NAME...] [--every-row]`.

With another checkout on PYTHONPATH, `python validation/curves.py` counts that one's.
"""

import json
import logging
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from cupymag_fx import Simulation

_HARD = {"preset": "Nd2Fe14B"}
_SOFT = {"soft": {"Ms": "1.6 T", "A": 1e-11}}
_FILM = {"material": {"preset": "Ni50Fe50"}, "body": {"demag_factors": [0, 0, 1]}}


def _sweep(start: list[Any], stop: list[Any], step: Any, **more: Any) -> dict[str, Any]:
    return {"kind": "hysteresis", "start": start, "stop": stop, "step": step, **more}


CASES: dict[str, dict[str, Any]] = {
    "cube": {
        "material": _HARD,
        "mesh": {"box": [20e-9] * 3, "size": 1.25e-9, "periodic": "none"},
        "initial": [0, 0, 1],
        "study": _sweep(["0.02 T", 0, "2 T"], ["-0.1 T", 0, "-10 T"], "0.1 T"),
    },
    "film": _FILM
    | {
        "mesh": {
            "box": [320e-9, 320e-9, 80e-9],
            "size": 10e-9,
            "potential": "linear",
            "defects": [{"shape": "cuboid", "size": [60e-9, 60e-9, 40e-9]}],
        },
        "study": _sweep([200, 0, 0], [-3000, 0, 0], 20, stop_below=-0.9),
    },
    "grains": {
        "material": _HARD,
        "mesh": {
            "box": [36e-9, 36e-9, 3e-9],
            "size": 1.5e-9,
            "potential": "accurate",
            "grains": {
                "count": 5,
                "seed": 1,
                "orientations": {"axis": [0, 0, 1], "along": [1, 0, 0], "spread": "15 deg"},
            },
        },
        "study": _sweep(["2 T", 0, 0], ["-7 T", 0, 0], "0.1 T"),
    },
    "phases": {
        "material": _HARD,
        "materials": _SOFT,
        "mesh": {
            "box": [18e-9, 18e-9, 18e-9],
            "size": 1.5e-9,
            "periodic": "none",
            "regions": [
                {
                    "material": "soft",
                    "shape": "cuboid",
                    "size": [6e-9] * 3,
                    "center": [3e-9, 6e-9, 9e-9],
                }
            ],
        },
        "initial": [0, 0, 1],
        "study": _sweep(["0.1 T", 0, "2 T"], ["-0.3 T", 0, "-6 T"], "0.05 T"),
    },
    "tetrahedra": _FILM
    | {
        "mesh": {
            "box": [160e-9, 160e-9, 60e-9],
            "size": 10e-9,
            "cell": "tet",
            "potential": "linear",
            "defects": [{"shape": "ellipsoid", "radii": [30e-9, 20e-9, 20e-9]}],
        },
        "study": _sweep([1000, 100, 0], [-6000, -600, 0], 50, stop_below=-0.8),
    },
}


def counted(name: str, solver: dict[str, Any]) -> dict[str, Any]:
    config = CASES[name] | {"solver": solver, "output": {"pictures": False, "fields_every": 0}}
    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        sim = Simulation.from_dict(config, "cpu")
        summary = sim.run(folder)
        rows = np.genfromtxt(Path(folder) / "table.csv", delimiter=",", names=True)
    return {
        "case": name,
        "rows": len(rows),
        "proved": int(rows["proved"].sum()) if "proved" in str(rows.dtype) else len(rows),
        "sum of m": [round(float(np.abs(rows[f"m{axis}"]).sum()), 3) for axis in "xyz"],
        "bounds": summary["coercivity_bounds"],
        "evaluations": summary["field_evaluations"],
        "of which": getattr(getattr(sim._engine.equilibrator, "check", None), "products", None),
        "seconds": round(time.perf_counter() - started, 1),
    }


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    settings = {"stability_check": "every_row"} if "--every-row" in sys.argv else {}
    for case in [word for word in sys.argv[1:] if word in CASES] or CASES:
        print(json.dumps(counted(case, settings)), flush=True)
