"""µMAG's problems 2, 4 and 5, and the standard problem for resonance. All are finite bodies."""

import tempfile
from typing import Any

import numpy as np

from cupymag_fx import Simulation
from validation.closed_forms import MU0, Comparison
from validation.dynamics import MS, QUIET, table_of
from validation.finite_bodies import EXCHANGE_LENGTH, body

type Results = dict[str, Comparison]

# Donahue's entry, by d/lex: the remanent mx and my, and Hc/Ms.
_PROBLEM_2 = {
    5: (0.9999, 0.0, 0.05612),
    20: (0.9701, 0.0819, 0.04991),
    30: (0.9627, 0.0756, 0.04594),
}
# OOMMF on cells of 2.5 nm, by ps: mx and my.
PROBLEM_4 = {
    50: (0.8779, 0.3254),
    100: (0.5206, 0.6654),
    150: (-0.1905, 0.6646),
    200: (-0.8168, -0.0648),
    300: (-0.7445, -0.0084),
}


def problem_2(ratio: int, backend: str = "cpu") -> Results:
    d = ratio * EXCHANGE_LENGTH
    unit = MS * np.ones(3) / np.sqrt(3)
    across = max(ratio, 10)
    study = {"kind": "hysteresis", "start": [0, 0, 0], "stop": -0.08 * unit, "step": 0.01 * MS}
    study |= {"refine": 1e-4 * MS, "stop_below": 0}
    mesh = {"box": [5 * d, d, 0.1 * d], "size": [d / across, d / across, 0.05 * d]}
    sim = body(mesh, backend, study=study, output=QUIET, initial=[1, 1, 1], solver={"torque": 10})
    for share in (1, 0.3, 0.1, 0.03, 0):
        sim.relax(share * unit)
    (mx, my, _) = sim.mean_magnetization
    expected = _PROBLEM_2[ratio]
    with tempfile.TemporaryDirectory() as folder:
        found = {"mx": mx, "my": my, "Hc/Ms": sim.run(folder)["coercivity"] / MS}
    return {
        f"d/lex = {ratio}, {name}": Comparison(e, v)
        for (name, v), e in zip(found.items(), expected)
        if e
    }


def relaxed_bar(
    cell: str, backend: str, duration: float, every: float, **solver: Any
) -> Simulation:
    study = {
        "kind": "dynamics",
        "field": [-24.6e-3 / MU0, 4.3e-3 / MU0, 0],
        "duration": duration,
        "every": every,
    }
    mesh = {
        "box": [500e-9, 125e-9, 3e-9],
        "cell": cell,
        "size": [5e-9, 5e-9, 3e-9] if cell == "hex" else 5e-9,
    }
    sim = body(
        mesh,
        backend,
        study=study,
        output=QUIET,
        initial=[1, 0.25, 0.1],
        solver={"torque": 10} | solver,
    )
    sim.relax()
    return sim


def problem_4(cell: str, backend: str = "cpu") -> tuple[Comparison, float]:
    """The first zero of mx in ps, and the largest distance from OOMMF's table."""
    rows = table_of(
        relaxed_bar(cell, backend, 3e-10, 2e-12, tolerance=1e-5 if cell == "hex" else 1e-4)
    )
    after = int(np.argmax(rows["mx"] < 0))
    zero = np.interp(0, rows["mx"][[after, after - 1]], 1e12 * rows["t"][[after, after - 1]])
    distance = max(
        np.abs(np.array(m) - [rows["mx"][t // 2], rows["my"][t // 2]]).max()
        for t, m in PROBLEM_4.items()
    )
    return Comparison(138.5, float(zero)), float(distance)


def problem_5(backend: str = "cpu") -> Results:
    stages = [
        {"kind": "relax", "torques": False},
        {"kind": "dynamics", "duration": 1e-9, "every": 1e-9},
    ]
    torques = [{"use": "zhang_li", "J": [1e12, 0, 0], "P": 1, "xi": 0.05}]
    mesh = {"box": [1e-7, 1e-7, 1e-8], "size": [2e-9, 2e-9, 1e-8 / 3]}
    sim = body(mesh, backend, 0.1, study=stages, torques=torques, initial="vortex", output=QUIET)
    with tempfile.TemporaryDirectory() as folder:
        sim.run(folder)
    expected = {"mx": -0.2348, "my": -0.0945, "mz": 0.0230}
    return {
        f"{name} at 1 ns": Comparison(e, v)
        for (name, e), v in zip(expected.items(), sim.mean_magnetization)
    }


def resonance(backend: str = "cpu") -> Results:
    """The two lowest modes that show in the mean of my."""
    direction = np.array([1, 0.7, 0])
    sim = body({"box": [120e-9, 120e-9, 10e-9], "size": 5e-9}, backend, 0.008, initial=direction)
    modes = sim.modes(5, 8e4 * direction / np.linalg.norm(direction))
    shown = modes.frequencies[np.abs(modes.shapes[:, 1].mean(axis=1)) > 0.01] / 1e9
    return {
        "first peak (GHz)": Comparison(8.27, shown[0]),
        "second peak (GHz)": Comparison(11.25, shown[1]),
    }
