"""`converge` from meshes that are too coarse. A problem is a config, a result and its truth."""

import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from cupymag_fx import RunError
from cupymag_fx.backends.selection import select
from cupymag_fx.config import loading
from cupymag_fx.convergence.driver import converge
from cupymag_fx.output import levels
from validation import microstructure
from validation.closed_forms import MU0
from validation.dynamics import MS, QUIET
from validation.finite_bodies import EXCHANGE_LENGTH

type Problem = tuple[dict[str, Any], str, float]

_PERMALLOY = {"material": {"preset": "permalloy", "alpha": 0.02}, "solver": {"torque": 10}}


def _noisy(x: np.ndarray) -> np.ndarray:
    return np.eye(3)[:, :1] + 0.1 * np.random.default_rng(0).standard_normal(x.shape)


def periodic_film() -> Problem:
    mesh = {"box": [320e-9, 320e-9, 40e-9], "size": [20e-9, 20e-9, 10e-9], "potential": "accurate"}
    mesh["defects"] = [{"shape": "cuboid", "size": [80e-9, 80e-9, 20e-9]}]
    study = {"kind": "hysteresis", "start": [1000, 100, 0], "stop": [-3000, -300, 0], "step": 200}
    config = {"material": {"preset": "Ni50Fe50"}, "body": {"demag_factors": [0, 0, 1]}}
    return (
        config | {"mesh": mesh, "study": study | {"stop_below": 0}, "initial": _noisy},
        "coercivity",
        1547,
    )


def depinning() -> Problem:
    """With Ms lower in the soft half, the mean m changes sign as the wall breaks free."""
    lower = microstructure.PINNED[0]
    config = microstructure.pinned_bar(lower, 2e-9)
    config["study"] |= {"refine": None, "stop_below": None}
    return config, "coercivity", microstructure.depinning_field(lower)


def problem_2() -> Problem:
    d = 20 * EXCHANGE_LENGTH
    unit = MS * np.ones(3) / np.sqrt(3)
    sweep = {"kind": "hysteresis", "start": 0 * unit, "stop": -0.08 * unit, "step": 0.01 * MS}
    stages = [{"kind": "relax", "field": share * unit} for share in (1, 0.1)] + [
        sweep | {"stop_below": 0}
    ]
    mesh = {"box": [5 * d, d, d / 10], "size": [d / 6, d / 6, d / 10], "periodic": "none"}
    return (
        _PERMALLOY | {"mesh": mesh, "study": stages, "initial": [1, 1, 1]},
        "coercivity",
        0.04991 * MS,
    )


def problem_4() -> Problem:
    field = [-24.6e-3 / MU0, 4.3e-3 / MU0, 0]
    stages = [
        {"kind": "relax"},
        {"kind": "dynamics", "field": field, "duration": 15e-11, "every": 5e-12},
    ]
    mesh = {"box": [500e-9, 125e-9, 3e-9], "size": [12.5e-9, 12.5e-9, 3e-9], "periodic": "none"}
    return (
        _PERMALLOY | {"mesh": mesh, "study": stages, "initial": [1, 0.25, 0.1]},
        "first_zero",
        138.5e-12,
    )


def resonance() -> Problem:
    direction = np.array([1, 0.7, 0])
    study = {"kind": "modes", "field": 8e4 * direction / np.linalg.norm(direction), "count": 1}
    mesh = {"box": [120e-9, 120e-9, 10e-9], "size": [15e-9, 15e-9, 10e-9], "periodic": "none"}
    return _PERMALLOY | {"mesh": mesh, "study": study, "initial": direction}, "frequency0", 8.27e9


def converged(problem: Any, backend: str = "cpu") -> tuple[float, dict[str, Any], list[Any]]:
    config, name, known = problem()
    with tempfile.TemporaryDirectory() as folder:
        case = loading.from_data(config | {"output": QUIET}, Path())
        with suppress(RunError):  # a shortfall shows in the results
            converge(case, select(backend, "double"), Path(folder), 0.01, 8)
        results, meshes = levels.load(Path(folder))
    return known, results[name], meshes


PROBLEMS = (depinning, resonance, problem_4, problem_2, periodic_film)
