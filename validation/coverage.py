"""How often `converge`'s bar covers a closed form: `python -m validation.coverage [COUNT]`.

Layers, radii and times are drawn at random, so that they fit no grid.
"""

import json
import logging
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import j0, j1, k0, k1

from cupymag_fx.backends.selection import select
from cupymag_fx.config import loading
from cupymag_fx.convergence.driver import converge
from cupymag_fx.errors import RunError
from cupymag_fx.forms import GYROMAGNETIC_RATIO, MU0

type Problem = tuple[dict[str, Any], str, float]  # the config, a result's name and its true value

MS = 1e6
A = 1e-11
_PLAIN = {"demag": False, "output": {"pictures": False, "fields_every": 0}}


def _soft_spot(Ku: float, mesh: dict[str, Any], shape: dict[str, Any]) -> dict[str, Any]:
    return _PLAIN | {
        "material": {"Ms": MS, "A": A, "Ku": Ku},
        "materials": {"soft": {"Ms": MS, "A": A}},
        "mesh": mesh | {"regions": [shape | {"material": "soft"}]},
        "initial": [0, 0, 1],
        "study": {"kind": "modes", "count": 1},
    }


def _lowest(mismatch: Callable[[float, float], float], Ku: float, largest: float) -> float:
    """The frequency of a mode with the wave number k inside, which decays as q outside."""
    top = np.sqrt(Ku / A)
    k = brentq(lambda k: mismatch(k, np.sqrt(top**2 - k**2)), 1e3, min(top, largest) * (1 - 1e-9))
    return float(GYROMAGNETIC_RATIO * A * k**2 / (np.pi * MS))


def layer(rng: np.random.Generator) -> Problem:
    length, width, size = 1e-9 * rng.uniform([35, 6, 2], [60, 18, 4])
    Ku = rng.uniform(2e5, 6e5)
    mesh = {"box": [length, 1e-9, 1e-9], "size": [size, 1e-9, 1e-9]}
    shape = {"shape": "cuboid", "size": [width, 1e-9, 1e-9]}
    shape["center"] = [length * rng.uniform(), 0.5e-9, 0.5e-9]

    def mismatch(k: float, q: float) -> float:
        return float(k * np.tan(k * width / 2) - q * np.tanh(q * (length - width) / 2))

    return _soft_spot(Ku, mesh, shape), "frequency0", _lowest(mismatch, Ku, np.pi / width)


def disc(rng: np.random.Generator) -> Problem:
    edge, radius, size = 1e-9 * rng.uniform([50, 7, 2.5], [60, 11, 4])
    Ku = rng.uniform(5e5, 8e5)
    mesh = {"box": [edge, edge, 1e-9], "size": [size, size, 1e-9], "periodic": "xy"}
    mesh["uniform_along"] = "z"
    shape = {"shape": "cylinder", "radius": radius, "height": 1e-9}
    shape["center"] = [*(edge * rng.uniform(0.4, 0.6, 2)), 0.5e-9]

    def mismatch(k: float, q: float) -> float:
        inside = k * j1(k * radius) / j0(k * radius)
        return float(inside - q * k1(q * radius) / k0(q * radius))

    return _soft_spot(Ku, mesh, shape), "frequency0", _lowest(mismatch, Ku, 2.4048 / radius)


def precession(rng: np.random.Generator) -> Problem:
    B, alpha, duration = rng.uniform([0.1, 0.001, 0.3e-9], [0.9, 0.05, 2e-9])
    config = _PLAIN | {
        "material": {"Ms": MS, "A": A, "alpha": alpha},
        "mesh": {"box": [8e-9] * 3, "size": 8e-9},
        "study": {"kind": "dynamics", "field": [0, 0, B / MU0], "duration": duration},
    }
    return config, "first_zero", np.pi * (1 + alpha**2) / (2 * GYROMAGNETIC_RATIO * B)


KINDS = (layer, disc, layer, precession, layer, disc)


def judged(seed: int, folder: Path) -> tuple[float, float | None]:
    """The true error and the bar, as shares of the true value."""
    config, name, truth = KINDS[seed % len(KINDS)](np.random.default_rng(seed))
    case = loading.from_data(config, folder)
    with suppress(RunError):  # a bar that is wider than was asked for still counts
        converge(case, select("cpu", "double"), folder, 0.02, 4)
    result = json.loads((folder / "converge.json").read_text())[name]
    return abs(result["value"] / truth - 1), result["error"] and result["error"] / truth


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    count = int(sys.argv[1]) if sys.argv[1:] else 30
    found = []
    for seed in range(count):
        with tempfile.TemporaryDirectory() as place:
            error, bar = judged(seed, Path(place))
        print(seed, KINDS[seed % len(KINDS)].__name__, f"{error:.2e}", bar, flush=True)
        found += [(error, bar)] * (bar is not None)
    errors, bars = np.array(found).T
    print(f"{len(found)} of {count} have a bar, and {(bars >= errors).sum()} cover the truth")
    print(f"the median bar is {np.median(bars / errors):.1f} times the true error")
