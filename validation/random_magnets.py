"""Small random magnets of seven kinds, each with a sweep that reverses it in several switches."""

from collections.abc import Callable
from typing import Any

import numpy as np

from validation.closed_forms import MU0

type Config = dict[str, Any]

NM = 1e-9


def _sweep(rng: np.random.Generator, axis: int, first: float, last: float) -> Config:
    """Return a sweep that is tilted a little from an axis, so that no state is symmetric."""
    direction = np.eye(3)[axis] + rng.uniform(-0.1, 0.1, 3)
    direction /= np.linalg.norm(direction)
    return {"kind": "hysteresis", "start": first * direction, "stop": last * direction}


def _texture(rng: np.random.Generator, count: int) -> Config:
    spread = f"{rng.uniform(10, 40)} deg"
    orientations = {"axis": [0, 0, 1], "along": [1, 0, 0], "spread": spread}
    return {"count": count, "seed": int(rng.integers(1000)), "orientations": orientations}


def separate_grains(rng: np.random.Generator, cell: str) -> Config:
    """Return hard grains with no exchange between them and no stray field."""
    Ku = rng.uniform(3e5, 1e6)
    HK = 2 * Ku / (MU0 * 1e6)
    count = int(rng.integers(6, 14)) if cell == "hex" else int(rng.integers(3, 6))
    mesh = {"box": [18 * NM, 18 * NM, 3 * NM], "size": (2 if cell == "hex" else 5) * NM}
    return {
        "material": {"Ms": 1e6, "A": 1e-11, "Ku": Ku},
        "mesh": mesh | {"periodic": "none", "grains": _texture(rng, count)},
        "interfaces": [{"between": "grains", "J": 0}],
        "demag": False,
        "study": _sweep(rng, 0, 0.2 * HK, -HK),
    }


def coupled_grains(rng: np.random.Generator, cell: str) -> Config:
    """Return the same grains with a weak exchange between them, and with their stray field."""
    J = 10 ** rng.uniform(-4.3, -3)
    interfaces = [{"between": "grains", "J": J}]
    return separate_grains(rng, cell) | {"interfaces": interfaces, "demag": True}


def boundary_phase(rng: np.random.Generator, cell: str) -> Config:
    """Return a cube of hard grains with a soft magnetic phase between them."""
    HK = 2 * 1e6 / (MU0 * 1e6)
    grains = _texture(rng, int(rng.integers(4, 8)) if cell == "hex" else 3)
    grains["boundary"] = {"thickness": 2.5 * NM, "material": "soft"}
    mesh = {"box": [12 * NM] * 3, "size": (2 if cell == "hex" else 5) * NM}
    return {
        "material": {"Ms": 1e6, "A": 6e-12, "Ku": 1e6},
        "materials": {"soft": {"Ms": rng.uniform(1e5, 5e5), "A": 10 ** rng.uniform(-13.3, -12.3)}},
        "mesh": mesh | {"periodic": "xyz" if cell == "hex" else "none", "grains": grains},
        "study": _sweep(rng, 0, 0.2 * HK, -1.1 * HK),
    }


def _wall_near_the_end(x: np.ndarray) -> Any:
    return 0.3, 0.1, -np.tanh((x[2] - 10 * NM) / (2 * NM))


def pinned_wall(rng: np.random.Generator, cell: str) -> Config:
    """Return a bar in which a wall meets four soft layers, each of which pins it harder."""
    HK = 2 * 1e6 / (MU0 * 8e5)
    width = 1.25 * NM if cell == "hex" else 1.5 * NM
    materials = {}
    regions = []
    for index, depth in enumerate(np.sort(rng.uniform(0.15, 0.95, 4))):
        materials[f"site{index}"] = {"Ms": 8e5, "A": 6e-12, "Ku": 1e6 * (1 - depth)}
        centre = [width / 2, width / 2, (10 + 12.5 * index) * NM]
        layer = {"shape": "cuboid", "size": [width, width, 2.5 * NM], "center": centre}
        regions.append(layer | {"material": f"site{index}"})
    mesh = {"box": [width, width, 60 * NM], "size": width, "periodic": "none", "regions": regions}
    return {
        "material": {"Ms": 8e5, "A": 6e-12, "Ku": 1e6},
        "materials": materials,
        "mesh": mesh,
        "demag": bool(rng.integers(2)),
        "initial": _wall_near_the_end,
        "study": _sweep(rng, 2, 0.02 * HK, 0.3 * HK),
    }


def soft_particles(rng: np.random.Generator, cell: str) -> Config:
    """Return three permalloy bars side by side, or as many weakly anisotropic loose ones."""
    has_stray_field = rng.random() < 0.7
    particles = []
    materials = {}
    for index in range(3):
        size = np.array([5 * rng.integers(4, 9), 5 * rng.integers(2, 4), 5]) * NM
        corner = np.array([5 * rng.integers(0, 3), 20 * index, 0]) * NM
        particles.append({"shape": "cuboid", "size": size, "center": corner + size / 2})
        angle = rng.uniform(-0.7, 0.7)
        axes = [[np.sin(angle), 0, np.cos(angle)], [-np.cos(angle), 0, np.sin(angle)]]
        Ku = rng.uniform(500, 1500)
        materials[f"bar{index}"] = {"preset": "permalloy", "Ku": Ku, "axes": axes}
    regions = [shape | {"material": name} for shape, name in zip(particles, materials)]
    mesh = {"box": [50 * NM, 55 * NM, 5 * NM], "size": (5 if cell == "hex" else 7) * NM}
    largest = 1.5e5 if has_stray_field else 3e3
    return {
        "material": {"preset": "permalloy"},
        "materials": materials,
        "mesh": mesh | {"periodic": "none", "particles": particles, "regions": regions},
        "demag": bool(has_stray_field),
        "study": _sweep(rng, 0, 0.2 * largest, -largest),
        "solver": {"torque": 1 if has_stray_field else 0.05},
    }


def elastic_grains(rng: np.random.Generator, cell: str) -> Config:
    """Return galfenol grains under stress that feel each other through their strain alone."""
    grains = {"count": 5 if cell == "hex" else 3, "seed": int(rng.integers(1000))}
    mesh = {"box": [48 * NM, 48 * NM, 8 * NM], "size": (8 if cell == "hex" else 14) * NM}
    return {
        "material": {"preset": "Fe81Ga19", "lambda100": rng.uniform(2e-4, 4e-4)},
        "mesh": mesh | {"periodic": "xyz" if cell == "hex" else "none", "grains": grains},
        "interfaces": [{"between": "grains", "J": 0}],
        "stress": {"xx": rng.uniform(-2e7, 4e7)},
        "demag": False,
        "study": _sweep(rng, 0, 1e4, -4e4),
    }


def film_with_defect(rng: np.random.Generator, cell: str) -> Config:
    """Return a coupled soft film around an ellipsoid, whose first state passes near a saddle."""
    radii = rng.uniform([18, 14, 12], [32, 26, 15]) * NM
    centre = rng.uniform([50, 45, 17], [70, 65, 23]) * NM
    defect = {"shape": "ellipsoid", "radii": radii, "center": centre}
    mesh = {"box": [120 * NM, 110 * NM, 40 * NM], "size": (10 if cell == "hex" else 17) * NM}
    return {
        "material": {"preset": "Ni50Fe50"},
        "body": {"demag_factors": [0, 0, 1]},
        "mesh": mesh | {"potential": "linear", "defects": [defect]},
        "study": _sweep(rng, 0, 2e3, -1.2e4),
    }


KINDS: list[Callable[[np.random.Generator, str], Config]] = [
    separate_grains,
    coupled_grains,
    boundary_phase,
    pinned_wall,
    soft_particles,
    elastic_grains,
    film_with_defect,
]


def described(seed: int) -> tuple[str, str, str]:
    """Return the kind, the cell and the field step, which consecutive seeds take in turn."""
    turn, kind = divmod(seed, len(KINDS))
    return KINDS[kind].__name__, "tet" if turn % 3 == 2 else "hex", ("fine", "coarse")[turn % 2]


def random_magnet(seed: int) -> Config:
    """Return the config of one magnet, whose sweep has 30 to 45 steps or 5 to 10."""
    rng = np.random.default_rng(seed)
    _, cell, step = described(seed)
    config = KINDS[seed % len(KINDS)](rng, cell)
    study = config["study"]
    rows = rng.uniform(30, 45) if step == "fine" else rng.uniform(5, 10)
    study["step"] = np.linalg.norm(study["stop"] - study["start"]) / rows
    config["mesh"]["cell"] = cell
    return config | {"output": {"pictures": False}}
