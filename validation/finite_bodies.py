"""Films, wires and finite bodies with known answers."""

from typing import Any

import numpy as np

from cupymag_fx import Simulation
from validation.closed_forms import MU0, Comparison
from validation.dynamics import MS, A, permalloy

KM = MU0 * MS**2 / 2
EXCHANGE_LENGTH = np.sqrt(A / KM)


def body(
    mesh: dict[str, Any], backend: str = "cpu", alpha: float = 0.02, **more: Any
) -> Simulation:
    return permalloy({"periodic": "none"} | mesh, backend, alpha, **more)


def factors(sim: Simulation, volume: float) -> np.ndarray:
    found = []
    for direction in np.eye(3):
        sim.set_magnetization(direction)
        found.append(sim.energies()["demag"] / (KM * volume))
    return np.array(found)


def worst(expected: Any, found: Any) -> Comparison:
    return max(map(Comparison, np.ravel(expected), np.ravel(found)), key=lambda c: c.error)


def long_prism(backend: str) -> Comparison:
    """500 x 125 x 3 nm on a grid: the worst of three factors"""
    box = np.array([500e-9, 125e-9, 3e-9])
    return worst(
        [0.00918, 0.03818, 0.95264],
        factors(body({"box": box, "size": [25e-9, 25e-9, 3e-9]}, backend), box.prod()),
    )


def _square_plate(backend: str, **mesh: Any) -> Comparison:
    box = np.array([120e-9, 120e-9, 10e-9])
    return Comparison(0.085907, factors(body({"box": box} | mesh, backend), box.prod())[0])


def square_prism(backend: str) -> Comparison:
    """120 x 120 x 10 nm on a grid: Nx"""
    return _square_plate(backend, size=[10e-9, 8e-9, 2.5e-9])


def coarse_plate(backend: str) -> Comparison:
    """the same on tetrahedra as large as it is thick"""
    return _square_plate(backend, size=10e-9, cell="tet")


def _ellipsoid(radii: np.ndarray, backend: str) -> np.ndarray:
    # Gmsh's edges come out about a third longer than `size` within, and as asked on the surface.
    mesh = {
        "box": 2.2 * radii,
        "size": radii.min() / 4,
        "cell": "tet",
        "particles": [{"shape": "ellipsoid", "radii": radii}],
    }
    return factors(body(mesh, backend), 4 / 3 * np.pi * radii.prod())


def sphere(backend: str) -> Comparison:
    """on tetrahedra of a quarter of the radius: the worst of three factors"""
    return worst([1 / 3] * 3, _ellipsoid(np.full(3, 1e-8), backend))


def spheroid(backend: str) -> Comparison:
    """2:1:1, likewise"""
    e = np.sqrt(3) / 2
    along = (1 - e**2) / e**2 * (np.arctanh(e) / e - 1)
    return worst([along, *[(1 - along) / 2] * 2], _ellipsoid(np.array([2e-8, 1e-8, 1e-8]), backend))


def film_spiral(backend: str, cell: str = "hex") -> Comparison:
    """m = (cos kx, sin kx, 0) in a film: (1 - (1 - exp(-k d)) / (k d)) / 2 in μ0 Ms² / 2"""
    box = np.array([200e-9, 12.5e-9, 10e-9])
    k = 2 * np.pi / 200e-9
    sim = body({"box": box, "size": 200e-9 / 64, "cell": cell, "periodic": "xy"}, backend)
    sim.set_magnetization(lambda x: (np.cos(k * x[0]), np.sin(k * x[0]), 0))
    return Comparison(
        (1 + np.expm1(-k * box[2]) / (k * box[2])) / 2, sim.energies()["demag"] / (KM * box.prod())
    )


def film_spiral_on_tetrahedra(backend: str) -> Comparison:
    """likewise"""
    return film_spiral(backend, "tet")


def _cavity(
    shape: dict[str, Any], mesh: dict[str, Any], fraction: float, backend: str
) -> Comparison:
    mesh |= {
        "box": [9e-8] * 3,
        "size": 1e-8,
        "periodic": "xyz",
        "potential": "accurate",
        "defects": [shape],
    }
    return Comparison(
        fraction * (1 - fraction) / 3, body(mesh, backend).energies()["demag"] / (KM * 9e-8**3)
    )


def cubic_cavity(backend: str) -> Comparison:
    """3 cells along its edge, in a periodic cube: f (1 - f) / 3"""
    return _cavity({"shape": "cuboid", "size": [3e-8] * 3}, {}, 1 / 27, backend)


def spherical_cavity(backend: str) -> Comparison:
    """3 tetrahedra along its radius, likewise"""
    return _cavity(
        {"shape": "sphere", "radius": 3e-8}, {"cell": "tet"}, 4 / 3 * np.pi / 27, backend
    )


_DMI: dict[str, Any] = {
    "material": {"Ms": 0.86e6, "Ku": 0.4e6},
    "demag": False,
    "solver": {"torque": 10},
    "terms": [{"use": "interfacial_dmi", "D": 3e-3}],
}


def dmi_wire(backend: str) -> Comparison:
    """|mx| at its ends, D / (2 √(A Ku))"""
    sim = body(
        {"box": [100e-9, 1e-9, 1e-9], "size": 1e-9, "periodic": "yz"},
        backend,
        initial=[0, 0, 1],
        **_DMI,
    )
    sim.relax()
    return Comparison(0.6578, np.abs(sim.magnetization[0]).max())


def skyrmion(backend: str) -> Comparison:
    """where mz = 0 in a disc of radius 50 nm (m)"""
    disc = {"shape": "cylinder", "radius": 50e-9, "height": 2e-9}
    sim = body(
        {"box": [104e-9, 104e-9, 2e-9], "size": 2e-9, "cell": "tet", "particles": [disc]},
        backend,
        **_DMI,
    )
    x, y, _ = sim.points - 52e-9
    r = np.hypot(x, y)
    angle = np.pi * r / 44e-9
    sim.set_magnetization(
        (np.sin(angle) * x / (r + 1e-15), np.sin(angle) * y / (r + 1e-15), -np.cos(angle))
    )
    sim.relax()
    mz = sim.magnetization[2]
    near = (np.abs(mz) < 0.5) & (r < 35e-9)
    return Comparison(22.03e-9, float(np.polyfit(np.arcsin(mz[near]), r[near], 2)[-1]))


# With the share by which each may be off.
PROBLEMS: dict[Any, float] = {
    long_prism: 2e-3,
    square_prism: 2e-3,
    coarse_plate: 0.02,
    sphere: 1e-2,
    spheroid: 1e-2,
    film_spiral: 1e-2,
    film_spiral_on_tetrahedra: 1e-2,
    cubic_cavity: 5e-3,
    spherical_cavity: 2e-2,
    dmi_wire: 2e-2,
    skyrmion: 2e-2,
}
