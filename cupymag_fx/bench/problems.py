"""The benchmark's magnets. On 65,536 hexahedral nodes it is the reference case."""

from typing import Any

import numpy as np

CELL = 10e-9
FIELD = (200.0, 0.0, 0.0)
_TET_NODES_PER_CELL = 0.63  # Gmsh's nodes for each cube of the asked size


def config(cell: str, nodes: int, precision: str = "double") -> dict[str, Any]:
    cubes = nodes / (_TET_NODES_PER_CELL if cell == "tet" else 1)
    layers = max(3, round((cubes / 16) ** (1 / 3)))
    box = CELL * layers * np.array([4, 4, 1])
    if cell == "hex":
        size = CELL * np.maximum(2, 2 * np.rint(layers / 16 * np.array([5, 5, 3])))
        defect = {"shape": "cuboid", "size": size.tolist()}
    else:
        defect = {"shape": "ellipsoid", "radii": (box * [0.14, 0.08, 0.25]).tolist()}
    return {
        "material": {"preset": "Ni50Fe50"},
        "mesh": {
            "box": box.tolist(),
            "size": CELL,
            "cell": cell,
            "defects": [defect],
            "potential": "linear",
        },
        "body": {"demag_factors": [0, 0, 1]},
        "study": {
            "kind": "hysteresis",
            "start": [1000, 100, 0],
            "stop": [-9000, -900, 0],
            "step": 200,
            "stop_below": -0.5,
        },
        # A torque that single precision reaches too, so that both do the same work.
        "solver": {"dt": 3e-12, "alpha": 0.15, "torque": 5.0, "precision": precision},
        "output": {"fields_every": 0, "pictures": False},
    }


def wavy_state(points: np.ndarray, box: np.ndarray) -> np.ndarray:
    """A state with charges and strain throughout, for right sides that test a solver."""
    x, y, z = 2 * np.pi * (points / box).T
    m = np.column_stack(
        [np.cos(x + y), np.sin(x + y) + 0.3 * np.cos(3 * y), 0.4 * np.sin(z + 2 * x)]
    )
    return m / np.linalg.norm(m, axis=1, keepdims=True)
