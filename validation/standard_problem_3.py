"""µMAG standard problem 3: where a cube's flower and vortex states have equal energy.

Lengths are in lex = √(A/Km), and energies in Km L³.
"""

from typing import Any

import numpy as np

from validation.closed_forms import MS, MU0, A, Comparison, simulation

KM = MU0 * MS**2 / 2
LEX = np.sqrt(A / KM)
PARTS = ("demag", "exchange", "uniaxial_anisotropy")
PUBLISHED_CROSSING = 8.47
PUBLISHED_TOTAL = 0.3027
PUBLISHED_PARTS = {"flower": (0.2792, 0.0177, 0.0056), "vortex": (0.0780, 0.1724, 0.0521)}
EDGES = (8.3, 8.5)


def energies(edge: float, cells: int, spacing: int = 0) -> np.ndarray:
    """The three parts of the energy, for the flower and then the vortex.

    The cube has `cells` a side. It is alone, or else it has periodic images `spacing` edges apart,
    whose dipole field a spherical body cancels.
    """
    length = edge * LEX
    particle = {"shape": "cuboid", "size": [length] * 3}
    mesh: dict[str, Any] = {"box": [(spacing or 1) * length] * 3, "size": length / cells}
    sim = simulation(
        {"Ms": MS, "A": A},
        mesh | ({"particles": [particle]} if spacing else {"periodic": "none"}),
        body={"semi_axes": [1, 1, 1]} if spacing else {},
        terms=[{"use": "uniaxial_anisotropy", "K": 0.1 * KM}],
        # The problem asks for the symmetric flower, even where a twisted one lies lower.
        solver={"torque": 10, "stability_check": False},
    )
    x, y, z = sim.points / length - (spacing or 1) / 2
    vortex = np.array([0.2 + 0 * x, -3 * z, 3 * y])
    found = []
    for start in ((0, 0, 1), vortex):
        sim.set_magnetization(start)
        sim.relax()
        parts = sim.energies()
        found.append([parts[name] / (KM * length**3) for name in PARTS])
    return np.array(found)


def extrapolated(cell_counts: tuple[int, ...]) -> dict[str, Comparison]:
    """At zero cell size, by a polynomial in h² through the meshes."""
    table = np.array([[energies(edge, cells) for edge in EDGES] for cells in cell_counts])
    squares = 1 / np.array(cell_counts) ** 2
    fit = np.polyfit(squares, table.reshape(len(squares), -1), len(squares) - 1)
    small, large = fit[-1].reshape(table.shape[1:])
    gaps = [parts[0].sum() - parts[1].sum() for parts in (small, large)]
    share = gaps[0] / (gaps[0] - gaps[1])
    parts = small + share * (large - small)
    found = {
        "crossing (lex)": Comparison(PUBLISHED_CROSSING, EDGES[0] + share * (EDGES[1] - EDGES[0])),
        "energy at the crossing": Comparison(PUBLISHED_TOTAL, parts[0].sum()),
    }
    for values, (state, published) in zip(parts, PUBLISHED_PARTS.items()):
        for name, expected, value in zip(PARTS, published, values):
            found[f"{state}, {name.removeprefix('uniaxial_')}"] = Comparison(expected, value)
    return found
