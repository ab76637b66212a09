"""The coercivity's derivatives against differences of whole curves, and what they cost.

Run as `python -m validation.derivatives [CASE ...]`.
"""

import logging
import sys
import tempfile
from pathlib import Path
from typing import Any

import ufl

from cupymag_fx import Simulation
from cupymag_fx.config import loading, parameters
from cupymag_fx.forms import MU0, Expr

NM = 1e-9
type Data = dict[str, Any]


def tilted_easy_axis(m: Expr, K: Expr, angle: Expr, Ms: Expr) -> Expr:
    along = ufl.cos(angle) * m[2] + ufl.sin(angle) * m[0]
    return -K * along**2 + 0.05 * MU0 * Ms**2 * m[1] ** 2


def _curve(field: list[float], steps: int = 30) -> Data:
    ends = {"start": [-0.2 * h for h in field], "stop": field}
    return {"kind": "hysteresis", "step": max(map(abs, field)) / steps, "stop_below": -0.3} | ends


def _body(box: list[float], size: float, **more: Any) -> Data:
    return {"box": [NM * x for x in box], "size": NM * size, "periodic": "none"} | more


def cases(scale: float = 1.0) -> dict[str, Data]:
    """`scale` enlarges the cells."""
    spin = {"Ms": 8e5, "A": 1e-11, "Ku": 2e5}
    tiny = {"material": spin, "mesh": _body([6, 4, 4], 2), "initial": [0, 0, 1]}
    shell = {"shape": "cuboid", "size": [12 * NM, 10 * NM, 4 * NM], "center": [6 * NM, 5 * NM, 0]}
    hole = {"shape": "cuboid", "size": [60 * NM, 40 * NM, 20 * NM], "misfit": 1e-4}
    grains = {"count": 5, "seed": 2, "orientations": {"spread": "25 deg"}}
    return {
        "hard": {
            "material": {"preset": "Nd2Fe14B"},
            "materials": {"soft": {"Ms": 1.7e6, "A": 1e-11, "Ku": 1e6}},
            "mesh": _body([12, 10, 14], scale, regions=[shell | {"material": "soft"}]),
            "initial": [0, 0, 1],
            "study": _curve([-5e5, -2e5, -6e6]),
        },
        "film": {
            "material": {"preset": "Ni50Fe50"},
            "mesh": {"box": [200 * NM, 160 * NM, 40 * NM], "size": 10 * NM, "defects": [hole]},
            "body": {"demag_factors": [0, 0, 1]},
            "stress": {"xx": 4e7, "xy": -5e6},
            "study": _curve([-2e4, -4e3, 0]),
            "solver": {"torque": 0.1},
        },
        "grains": {
            "material": {"preset": "Nd2Fe14B"},
            "mesh": _body([30, 24, 6], 1.5 * scale, grains=grains),
            "interfaces": [{"between": "grains", "J": 4e-3, "J2": 5e-4}],
            "initial": [0, 0, 1],
            "study": _curve([0, 0, -6e6]),
        },
        "fold": tiny
        | {
            "terms": [
                {"use": tilted_easy_axis, "K": 1e5, "angle": 0.5},
                {"use": "surface_anisotropy", "Ks": -1e-4},
                {"use": "bulk_dmi", "D": 1e-3},
            ],
            "study": _curve([0, 0, -1e6]),
        },
        "symmetric": tiny | {"study": _curve([0, 0, -1e6])},
        "smooth": tiny | {"study": _curve([0, -5e5, -2e5])},
    }


def summary_of(case: loading.Case, backend: str = "cpu", **study: Any) -> Data:
    config = case.config
    output = config.output.model_copy(update={"pictures": False, "fields_every": 0})
    changes = {"study": config.stages[0].model_copy(update=study), "output": output}
    with tempfile.TemporaryDirectory() as folder:
        own = loading.Case(config.model_copy(update=changes), Path(folder))
        return Simulation(own, backend).run(folder)


def by_differences(case: loading.Case, path: str, coercivity: float, share: float = 0.005) -> float:
    (parameter,) = (own for own in parameters.of(case.config) if own.path == path)
    configs = (parameter.moved(case.config, sign * share * parameter.value) for sign in (1, -1))
    ahead, behind = (
        summary_of(loading.Case(config, Path()), refine=2e-5 * coercivity)["coercivity"]
        for config in configs
    )
    return float((ahead - behind) / (2 * share * coercivity))


def rule_sum(logarithmic: dict[str, float]) -> float:
    """Over every energy, with half of each Ms. Scaling them all shows that it is ½."""
    energies = ("A", "K", "K1", "Ku", "Ku2", "Ks", "D", "J", "J2", "c11", "c12", "c44")
    shares = dict.fromkeys((*energies, "xx", "yy", "zz", "yz", "xz", "xy"), 1.0) | {"Ms": 0.5}
    return sum(shares.get(key.rpartition(".")[2], 0) * value for key, value in logarithmic.items())


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for name in sys.argv[1:] or cases():
        case = loading.from_data(cases()[name], Path())
        summary_of(case, sensitivities=True)  # fills the compile cache
        plain, found = (summary_of(case, sensitivities=asked) for asked in (False, True))
        ranked = found["logarithmic_sensitivities"]
        cost = found["seconds"]["solve"] / plain["seconds"]["solve"]
        counts = f"{plain['field_evaluations']} to {found['field_evaluations']} evaluations"
        print(f"{name}: sum rule {rule_sum(ranked):.4f}, {cost:.2f} times the time, {counts}")
        for path, value in list(ranked.items())[:4]:
            other = by_differences(case, path, found["coercivity"])
            print(f"  {path}: {value:.4f}, by differences {other:.4f}", flush=True)
