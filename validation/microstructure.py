"""Several materials and grains, with known answers."""

import tempfile
from typing import Any

import numpy as np

from cupymag_fx import Simulation
from validation.closed_forms import MU0, Comparison
from validation.dynamics import QUIET

HARD = {"Ms": 1 / MU0, "A": 1e-11, "Ku": 1e6}
SOFT = {"Ms": 0.25 / MU0, "A": 0.25e-11, "Ku": 1e5}
PINNED = (("A", "Ku", "Ms"), ("A", "Ku"), ("A", "Ms"), ("A",))

type Estimate = tuple[float, float, float]  # the closed form, ours, and its standard error


def summary_of(config: dict[str, Any], backend: str = "cpu") -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        return Simulation.from_dict(config | {"output": QUIET}, backend).run(folder)


def wall_at_the_interface(x: np.ndarray) -> Any:
    return 0.3, 0, -np.tanh((x[2] - 39e-9) / 3e-9)


def depinning_field(lower: tuple[str, ...]) -> float:
    """Heistracher et al. (2022), in A/m."""
    eM, eA, eK = (SOFT[key] / HARD[key] if key in lower else 1 for key in ("Ms", "A", "Ku"))
    return 2 * HARD["Ku"] / (MU0 * HARD["Ms"]) * (1 - eA * eK) / (1 + np.sqrt(eA * eM)) ** 2


def pinned_bar(lower: tuple[str, ...], size: float, cell: str = "hex") -> dict[str, Any]:
    """The soft half is along +z already, and a field along +z pushes the wall into the hard one."""
    width = size * (1 if cell == "hex" else 2)
    half = {"shape": "cuboid", "size": [width, width, 40e-9], "center": [width / 2] * 2 + [20e-9]}
    mesh = {"box": [width, width, 80e-9], "size": size, "cell": cell, "periodic": "xy"}
    study = {"kind": "hysteresis", "start": [0, 0, 5e5], "stop": [0, 0, 2e6], "step": 1e5}
    return {
        "material": HARD,
        "materials": {"soft": HARD | {key: SOFT[key] for key in lower}},
        "mesh": mesh | {"regions": [half | {"material": "soft"}]},
        "demag": False,
        "initial": wall_at_the_interface,
        "study": study | {"refine": 100, "stop_below": -0.9},
        "solver": {"torque": 10, "stability_check": False},
    }


def depinning(lower: tuple[str, ...], size: float, cell: str = "hex") -> Comparison:
    """By bisection, since the mean m need not change sign when the wall breaks free."""
    sim = Simulation.from_dict(pinned_bar(lower, size, cell), "cpu")
    sim.relax((0, 0, field := 5e5))
    step = 2e5
    pinned = sim.magnetization
    while step > 20:
        sim.set_magnetization(pinned)
        sim.relax((0, 0, field + step))
        if sim.mean_magnetization[2] > 0.9:
            step /= 2
        else:
            field = field + step
            pinned = sim.magnetization
    return Comparison(depinning_field(lower), field + step)


def loose_grains(count: int, cells: int, **constants: float) -> dict[str, Any]:
    """So little exchange that each node is a particle, and a layer between any two grains."""
    grains = {"count": count, "seed": 3, "boundary": {"thickness": 1.75e-9, "material": "none"}}
    return {
        "material": {"Ms": 1e6, "A": 1e-14, **constants},
        "mesh": {"box": [cells * 1e-9] * 3, "size": 1e-9, "grains": grains},
        "demag": False,
        "initial": [0, 0, 1],
        "solver": {"torque": 100, "stability_check": False},
    }


def grain_results(config: dict[str, Any], backend: str = "cpu") -> tuple[dict[str, Any], Any, Any]:
    """The summary, each grain's mz at zero field, and how many equal grains they are worth."""
    sim = Simulation.from_dict(config | {"output": QUIET}, backend)
    with tempfile.TemporaryDirectory() as folder:
        summary = sim.run(folder)
        means = np.genfromtxt(f"{folder}/grains.csv", delimiter=",", names=True)
        rows = np.genfromtxt(f"{folder}/table.csv", delimiter=",", names=True)
    mesh = sim._engine.mesh
    sizes = np.bincount(np.asarray(mesh.grains)[mesh.regions == 0])
    at_zero = means[means["row"] == np.abs(rows["Hz"]).argmin()]
    return summary, at_zero["mz"], sizes.sum() ** 2 / (sizes**2.0).sum()


def stoner_wohlfarth(count: int, cells: int, backend: str = "cpu") -> dict[str, Estimate]:
    unit = 2e5 / (MU0 * 1e6)
    study = {"kind": "hysteresis", "start": [0, 0, 0.1 * unit], "stop": [0, 0, -unit]}
    study |= {"step": 0.1 * unit, "stop_below": 0, "refine": 0.002 * unit}  # type: ignore[dict-item]
    summary, mz, worth = grain_results(
        loose_grains(count, cells, Ku=1e5) | {"study": study}, backend
    )
    # The grains' mz scatter by 0.42 at the coercivity, where the mean falls by 1.8 a unit of field.
    return {
        "uniaxial remanence": (0.5, summary["remanence"], mz.std() / worth**0.5),
        "uniaxial coercivity": (0.482, summary["coercivity"] / unit, 0.42 / 1.8 / worth**0.5),
    }


def cubic_remanence(K1: float, count: int, cells: int, backend: str = "cpu") -> Estimate:
    study = {"kind": "hysteresis", "start": [0, 0, 3e5], "stop": [0, 0, 0], "step": 5e4}
    summary, mz, worth = grain_results(
        loose_grains(count, cells, K1=K1) | {"study": study}, backend
    )
    return 0.831 if K1 > 0 else 0.866, summary["remanence"], mz.std() / worth**0.5


def saturation_strain(
    material: dict[str, Any], count: int, cells: int, backend: str = "cpu"
) -> float:
    """The mean strain along m, averaged over all directions of m, which six of them do exactly."""
    mesh = {"box": [cells * 1e-8] * 3, "size": 1e-8, "grains": {"count": count, "seed": 1}}
    sim = Simulation.from_dict({"material": material, "mesh": mesh, "demag": False}, backend)
    golden = (1 + 5**0.5) / 2
    strains = []
    for m in (
        np.roll([0, sign, golden], k) / np.hypot(1, golden) for sign in (1, -1) for k in range(3)
    ):
        sim.set_magnetization(m)
        strains.append(m @ sim.mean_strain @ m)
    return float(np.mean(strains))


def strain_bounds(
    l100: float, l111: float, c11: float, c12: float, c44: float
) -> tuple[float, float]:
    """At uniform stress, and at uniform strain."""
    return (2 * l100 + 3 * l111) / 5, l111 + (l100 - l111) * (c11 - c12) / (c11 - c12 + 3 * c44)
