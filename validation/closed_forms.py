"""Problems with exact answers. Each takes a cell type and a number of cells along the box's x."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cupymag_fx import Simulation

MU0 = 4e-7 * np.pi
GAMMA = 1.76085963e11
MS = 1.25e6
A = 1e-11
K1 = 958.0
C11 = 240e9
C12 = 89e9
C44 = 76e9
LAMBDA100 = 10e-6
LAMBDA111 = 30.9e-6
ISOTROPIC = {"Ms": MS, "A": A}
COUPLED = {"preset": "Ni50Fe50"}


@dataclass(frozen=True)
class Comparison:
    expected: float
    value: float

    @property
    def error(self) -> float:
        return abs(self.value / self.expected - 1)


def simulation(material: dict[str, Any], mesh: dict[str, Any], **more: Any) -> Simulation:
    """A cell that repeats along every axis takes the linear potential, unless it names another."""
    if mesh.get("periodic", "xyz") == "xyz" and "geometry" not in mesh:
        mesh = {"potential": "linear"} | mesh
    return Simulation.from_dict({"material": material, "mesh": mesh, **more}, backend="cpu")


def rod(cell: str, cells: int, length: float) -> dict[str, Any]:
    """A mesh for states that vary along x only."""
    size = length / cells
    return {"box": [length, 3 * size, 3 * size], "size": size, "cell": cell}


def _spiral(material: dict[str, Any], cell: str, cells: int) -> dict[str, float]:
    """Energy densities of m = (cos kx, sin kx, 0) with one turn in 200 nm."""
    mesh = rod(cell, cells, 200e-9)
    sim = simulation(material, mesh)
    sim.set_magnetization(lambda x: (np.cos(_K * x[0]), np.sin(_K * x[0]), 0))
    return {name: energy / np.prod(mesh["box"]) for name, energy in sim.energies().items()}


_K = 2 * np.pi / 200e-9


def spiral_exchange(cell: str, cells: int) -> Comparison:
    """A k² (J/m³)"""
    return Comparison(A * _K**2, _spiral(ISOTROPIC, cell, cells)["exchange"])


def spiral_demag(cell: str, cells: int) -> Comparison:
    """μ0 Ms² / 4 (J/m³)"""
    return Comparison(MU0 * MS**2 / 4, _spiral(ISOTROPIC, cell, cells)["demag"])


def laminate_elastic(cell: str, cells: int) -> Comparison:
    """(9/64) λ100² (c11 - c12²/c11) (J/m³)"""
    # Layers across x relax every strain but yy, zz and yz, of which only yy varies.
    expected = 9 / 64 * LAMBDA100**2 * (C11 - C12**2 / C11)
    return Comparison(expected, _spiral(COUPLED, cell, cells)["elastic"])


def cavity_energy(mesh: dict[str, Any], fraction: float = 4 / 3 * np.pi * 0.3**3) -> Comparison:
    """For a cube of 100 nm, with a cavity of cubic symmetry."""
    value = simulation(ISOTROPIC, mesh).energies()["demag"] / 100e-9**3
    return Comparison(MU0 * MS**2 * fraction * (1 - fraction) / 6, value)


def spherical_cavity(cell: str, cells: int) -> Comparison:
    """μ0 Ms² f (1 - f) / 6 (J/m³)"""
    sphere = {"shape": "sphere", "radius": 30e-9}
    mesh = {"box": [100e-9] * 3, "size": 100e-9 / cells, "cell": cell, "defects": [sphere]}
    if cell == "tet":
        return cavity_energy(mesh)
    # The formula holds for the staircase too, whose volume wanders about the sphere's.
    centres = (np.indices((cells,) * 3) + 0.5) / cells - 0.5
    return cavity_energy(mesh, float(np.mean((centres**2).sum(axis=0) <= 0.3**2)))


def precession_error(cell: str, dt: float) -> tuple[Comparison, float]:
    """m_z, and the distance of m from the closed form, after 0.2 ns in 1e5 A/m along z."""
    alpha = 0.1
    field = 1e5
    duration = 2e-10
    sim = simulation(ISOTROPIC, rod(cell, 4, 20e-9), solver={"alpha": alpha, "dt": dt})
    sim.advance(duration, field=(0, 0, field))
    angle = GAMMA * MU0 * field * duration / (1 + alpha**2)
    exact = np.array([np.cos(angle), np.sin(angle), np.sinh(alpha * angle)]) / np.cosh(
        alpha * angle
    )
    m = sim.mean_magnetization
    return Comparison(exact[2], m[2]), float(np.linalg.norm(m - exact))


def damped_precession(cell: str, cells: int) -> Comparison:
    """m_z = tanh(α γ μ0 H t / (1 + α²)), at dt = 0.1 ps"""
    return precession_error(cell, 1e-13)[0]


def film(cell: str, cells: int) -> Comparison:
    """m_z of a film in H = (2e4, 0, 1e5) A/m"""
    sim = simulation(ISOTROPIC, rod(cell, cells, 50e-9), body={"demag_factors": [0, 0, 1]})
    sim.relax(field=(2e4, 0, 1e5))
    mz = 0.0
    for _ in range(50):  # zero torque: mz (Ms + Hx / mx) = Hz
        mz = 1e5 / (MS + 2e4 / np.sqrt(1 - mz**2))
    return Comparison(mz, sim.mean_magnetization[2])


def _stress_anisotropy(cell: str, cells: int, axes: list[list[int]]) -> float:
    mesh = rod(cell, cells, 50e-9)
    sim = simulation(COUPLED | {"axes": axes}, mesh, stress={"xx": 6e6})
    along = sim.energies()["elastic"]
    sim.set_magnetization((0, 1, 0))
    return (sim.energies()["elastic"] - along) / np.prod(mesh["box"])


def stress_along_100(cell: str, cells: int) -> Comparison:
    """(3/2) λ100 σ (J/m³)"""
    return Comparison(
        1.5 * LAMBDA100 * 6e6, _stress_anisotropy(cell, cells, [[1, 0, 0], [0, 1, 0]])
    )


def stress_along_111(cell: str, cells: int) -> Comparison:
    """(3/2) λ111 σ (J/m³)"""
    return Comparison(
        1.5 * LAMBDA111 * 6e6, _stress_anisotropy(cell, cells, [[1, 1, 1], [-1, 1, 0]])
    )


def helix_period(cell: str, cells: int) -> Comparison:
    """4π A / D (m)"""
    D = 2e-3
    densities = []
    expected = 4 * np.pi * A / D
    wavenumbers = 2 * np.pi / expected * np.array([0.85, 1.05, 1.2])
    for k in wavenumbers:
        mesh = rod(cell, cells, 2 * np.pi / k)
        sim = simulation(
            ISOTROPIC, mesh, terms=[{"use": "bulk_dmi", "D": D}], solver={"torque": 50}
        )
        sim.set_magnetization(lambda x, k=k: (0.1, np.cos(k * x[0]), np.sin(k * x[0])))  # type: ignore[misc]
        sim.relax()
        densities.append(sim.energies()["total"] / np.prod(mesh["box"]))
    quadratic, linear, _ = np.polyfit(wavenumbers, densities, 2)
    return Comparison(expected, -4 * np.pi * quadratic / linear)


def bloch_wall(cell: str, cells: int) -> Comparison:
    """4 √(A K) (J/m²)"""
    K = 1e5
    length = 240e-9
    mesh = rod(cell, 2 * cells, length)
    sim = simulation(
        ISOTROPIC, mesh, terms=[{"use": "uniaxial_anisotropy", "K": K}], solver={"torque": 50}
    )
    sim.set_magnetization(
        lambda x: (0, np.sin(2 * np.pi * x[0] / length), 3 * np.cos(2 * np.pi * x[0] / length))
    )
    sim.relax()
    return Comparison(4 * np.sqrt(A * K), sim.energies()["total"] / (2 * np.prod(mesh["box"][1:])))


def cubic_voigt(c11: float, c12: float, c44: float) -> np.ndarray:
    normal = [1, 1, 1, 0, 0, 0]
    return np.diag([c11 - c12] * 3 + [c44] * 3) + c12 * np.outer(normal, normal)


def laminate_energy(
    layers: list[tuple[float, np.ndarray, np.ndarray]], stress: np.ndarray
) -> float:
    """The exact density for layers across x, each (fraction, C, E0) in Voigt's notation.

    Each layer is uniform and free in the strains xx, xz and xy; all share the other three.
    """
    size = 3 + 3 * len(layers)
    matrix = np.zeros((size, size))
    load = np.zeros(size)
    constant = 0.0
    for index, (fraction, C, E0) in enumerate(layers):
        own = 3 + 3 * index
        strain = np.eye(size)[[own, 0, 1, 2, own + 1, own + 2]]
        matrix += fraction * strain.T @ C @ strain
        load += fraction * strain.T @ (C @ E0 + stress)
        constant += fraction * E0 @ C @ E0 / 2
    return float(constant - load @ np.linalg.lstsq(matrix, load)[0] / 2)


def spontaneous_voigt(m: np.ndarray) -> np.ndarray:
    shear = 3 * LAMBDA111 * np.array([m[1] * m[2], m[0] * m[2], m[0] * m[1]])
    return np.r_[1.5 * LAMBDA100 * (m**2 - 1 / 3), shear]


def two_stiffness_laminate(cell: str, cells: int) -> Comparison:
    """a soft layer under stress, by lamination (J/m³)"""
    mesh = rod(cell, cells, 80e-9)
    soft = {"c11": 60e9, "c12": 25e9, "c44": 30e9}
    mesh["defects"] = [{"shape": "cuboid", "size": [20e-9, *mesh["box"][1:]], "stiffness": soft}]
    stress = np.array([6e6, -2e6, 0, 1e6, 0, 3e6])
    m = np.array([0.6, 0.48, 0.64])
    keys = ("xx", "yy", "zz", "yz", "xz", "xy")
    sim = simulation(COUPLED, mesh, stress=dict(zip(keys, stress)), initial=m)
    layers = [
        (0.75, cubic_voigt(C11, C12, C44), spontaneous_voigt(m)),
        (0.25, cubic_voigt(**soft), np.zeros(6)),
    ]
    return Comparison(
        laminate_energy(layers, stress), sim.energies()["elastic"] / np.prod(mesh["box"])
    )


PROBLEMS = {
    spiral_exchange: 64,
    spiral_demag: 64,
    laminate_elastic: 256,
    spherical_cavity: 48,
    damped_precession: 4,
    film: 5,
    stress_along_100: 5,
    stress_along_111: 5,
    helix_period: 64,
    bloch_wall: 64,
    two_stiffness_laminate: 8,
}
