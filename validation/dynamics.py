"""Motion with known answers. Each problem takes a cell type and a backend."""

import tempfile
from typing import Any

import numpy as np
from scipy.constants import Boltzmann, e, hbar, physical_constants

from cupymag_fx import Simulation
from validation.closed_forms import GAMMA, MU0, Comparison, rod

MS = 8e5
A = 1.3e-11
PERMALLOY = {"Ms": MS, "A": A}


def permalloy(mesh: dict[str, Any], backend: str, alpha: float, **more: Any) -> Simulation:
    material = PERMALLOY | {"alpha": alpha} | more.pop("material", {})
    return Simulation.from_dict({"material": material, "mesh": mesh, **more}, backend)


def table_of(sim: Simulation) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        sim.run(folder)
        return np.genfromtxt(f"{folder}/table.csv", delimiter=",", names=True)


QUIET = {"fields_every": 0, "pictures": False}


def _wave_frequency(H: float, cell: str, k: float, h: float) -> float:
    """On a grid with the mesh's own k², so that the whole error is that of time."""
    squared = (2 - 2 * np.cos(k * h)) / h**2 if cell == "hex" else k**2
    return GAMMA * (MU0 * H + 2 * A / MS * squared) / (2 * np.pi)


def spin_wave(cell: str, backend: str, length: float = 20e-9) -> Comparison:
    """γ μ0 (H + 2 A k² / (μ0 Ms)) / 2π, or on tetrahedra the mesh's own mode (Hz)"""
    sim = permalloy(rod(cell, round(length / 2.5e-9), length), backend, 0)
    phases = [0.0]
    if cell == "hex":
        k = 2 * np.pi / length
        shape = np.outer([0, 1, -1j], np.exp(-1j * k * sim.points[0]))
        expected = _wave_frequency(8e4, cell, k, 2.5e-9)
    else:
        modes = sim.modes(2, (8e4, 0, 0))
        shape = modes.shapes[1]
        expected = modes.frequencies[1]
    sim.set_magnetization(np.eye(3)[:, :1] + 0.02 * shape.real)
    for _ in range(10):
        sim.advance(4.5e-12, field=(8e4, 0, 0))
        phases.append(float(np.angle(np.vdot(shape[1:], sim.magnetization[1:]))))
    return Comparison(expected, np.unwrap(phases)[-1] / 45e-12 / (2 * np.pi))


def pulse(cell: str, backend: str) -> Comparison:
    """my = sin 0.1 after 0.5 ps of field in 100 ps"""
    sim = permalloy(rod(cell, 3, 15e-9), backend, 0)
    H = 0.1 / (GAMMA * MU0 * 0.5e-12)
    sim.advance(1e-10, lambda t: (0, 0, H * (10e-12 <= t < 10.5e-12)))
    return Comparison(np.sin(0.1), sim.mean_magnetization[1])


def spiral_drift(cell: str, backend: str) -> Comparison:
    """u = -P J μB / (e Ms (1 + ξ²)), when ξ = α (m/s)"""
    k = 2 * np.pi / 200e-9
    J = 1e12
    xi = 0.1
    torques = [{"use": "zhang_li", "J": [J, 0, 0], "P": 0.7, "xi": xi}]
    sim = permalloy(rod(cell, 64, 200e-9), backend, xi, torques=torques)
    sim.set_magnetization(lambda x: (0, np.cos(k * x[0]), np.sin(k * x[0])))
    sim.advance(2e-11)
    m = sim.magnetization
    phase = np.angle(((m[1] + 1j * m[2]) * np.exp(-1j * k * sim.points[0])).mean())
    u = -0.7 * J * physical_constants["Bohr magneton"][0] / (e * MS * (1 + xi**2))
    return Comparison(u, -phase / k / 2e-11)


def slonczewski_threshold(cell: str, backend: str) -> Comparison:
    """4 e α t Ku / (ħ P) (A/m²)"""
    alpha = 0.05
    thickness = 2e-9
    Ku = 1e5
    P = 0.5
    expected = 4 * e * alpha * thickness * Ku / (hbar * P)
    growth = []
    for share in (0.9, 1.1):
        torque = {"use": "slonczewski", "J": -share * expected, "P": P, "thickness": thickness}
        terms = [{"use": "uniaxial_anisotropy", "K": Ku}]
        torques = [torque | {"polariser": [0, 0, 1]}]
        sim = permalloy(
            rod(cell, 3, 30e-9), backend, alpha, terms=terms, torques=torques, initial=[0.01, 0, 1]
        )
        sim.advance(1e-10)
        growth.append(np.log(np.hypot(*sim.mean_magnetization[:2]) / np.sin(np.arctan(0.01))))
    return Comparison(expected, expected * float(np.interp(0, growth, (0.9, 1.1))))


def kittel(cell: str, backend: str) -> Comparison:
    """γ μ0 √(H (H + Ms)) / 2π (Hz)"""
    sim = permalloy(rod(cell, 4, 20e-9), backend, 0.01, body={"demag_factors": [0, 0, 1]})
    expected = GAMMA * MU0 * np.sqrt(8e4 * (8e4 + MS)) / (2 * np.pi)
    return Comparison(expected, sim.modes(1, (8e4, 0, 0)).frequencies[0])


def exchange_branch(cell: str, backend: str) -> Comparison:
    """the first standing wave, as above (Hz)"""
    mesh, h = (rod(cell, 16, 100e-9), 100e-9 / 16) if cell == "hex" else (rod(cell, 64, 100e-9), 0)
    found = permalloy(mesh, backend, 0.01).modes(3, (8e4, 0, 0)).frequencies
    expected = _wave_frequency(8e4, cell, 2 * np.pi / 100e-9, h)
    return Comparison(expected, found[1 + np.abs(found[1:] - expected).argmax()])


def peak(t: np.ndarray, values: np.ndarray, low: float = 0, high: float = np.inf) -> float:
    padded = 64 * len(t)
    power = np.abs(np.fft.rfft((values - values.mean()) * np.hanning(len(t)), padded))
    frequencies = np.fft.rfftfreq(padded, t[1] - t[0])
    return float(frequencies[(power * (frequencies > low) * (frequencies < high)).argmax()])


def holed_film(cell: str, cells: tuple[int, int, int] = (32, 24, 2)) -> dict[str, Any]:
    box = 5e-9 * np.array(cells)
    hole = 5e-9 * np.array([cells[0] // 4, cells[0] // 4, cells[2]])
    return {"box": box, "size": 5e-9, "cell": cell, "defects": [{"shape": "cuboid", "size": hole}]}


def ringdown(cell: str, backend: str) -> Comparison:
    """the peak of a ringdown, against the lowest mode (Hz)"""
    study = {"kind": "dynamics", "field": [2e5, 0, 0], "duration": 6e-10, "every": 1e-11}
    sim = permalloy(holed_film(cell, (8, 6, 2)), backend, 0.002, study=study, output=QUIET)
    lowest = sim.modes(1, (2e5, 0, 0)).frequencies[0]
    sim.relax((2e5, 1e3, 0))
    rows = table_of(sim)
    return Comparison(lowest, peak(rows["t"], rows["my"]))


def switching_film(cell: str, backend: str, tolerance: float | None) -> Simulation:
    """A film with a hole, relaxed and about to be switched."""
    study = {"kind": "dynamics", "field": [-4e4, 7e3, 0], "duration": 3e-10}
    solver = {"tolerance": tolerance} if tolerance else {}
    sim = permalloy(holed_film(cell), backend, 0.02, study=study, solver=solver, output=QUIET)
    sim.relax((3e4, 1e4, 0))
    return sim


def mean_and_error(samples: np.ndarray, blocks: int = 10) -> tuple[float, float]:
    means = [block.mean() for block in np.array_split(samples, blocks)]
    return float(np.mean(means)), float(np.std(means, ddof=1) / np.sqrt(blocks))


def langevin(
    backend: str, temperature: float, cell: str = "hex", solver: Any = None
) -> tuple[float, float, float]:
    """Free spins in 50 mT: the closed form, the mean mz and its standard error."""
    size = 1e-25 ** (1 / 3)
    more = {"demag": False, "initial": [0, 0, 1], "solver": solver or {}}
    mesh = {"box": [8 * size] * 3, "size": size, "cell": cell}
    sim = permalloy(mesh, backend, 1, material={"A": 1e-30}, **more)
    volumes = sim._model.weights.host * sim._readout.units.volume
    x = MS * volumes * 0.05 / (Boltzmann * temperature)
    samples = []
    for _ in range(66):
        sim.advance(2e-10, (0, 0, 0.05 / MU0), temperature=temperature, seed=1)
        samples.append(sim.mean_magnetization[2])
    expected = float(np.average(1 / np.tanh(x) - 1 / x, weights=volumes))
    return expected, *mean_and_error(np.array(samples[6:]))


def heat_a_node(backend: str) -> tuple[float, float, float]:
    """The energy above the ground state on graded tetrahedra, in kB T a node."""
    sphere = {"shape": "sphere", "radius": 8e-9}
    mesh = {
        "box": [5e-8] * 3,
        "size": 12e-9,
        "defect_size": 4e-9,
        "cell": "tet",
        "defects": [sphere],
    }
    sim = permalloy(mesh, backend, 0.5)
    field = (1e6, 0, 0)
    samples = []
    sim.relax(field)
    ground = sim.energies(field)["total"]
    for _ in range(110):
        sim.advance(2e-12, field, temperature=30, seed=2)
        samples.append(sim.energies(field)["total"] - ground)
    return 1.0, *mean_and_error(np.array(samples[10:]) / (Boltzmann * 30 * sim.points.shape[1]))


# With the share by which each may be off.
PROBLEMS: dict[Any, float] = {
    spin_wave: 3e-3,
    pulse: 1e-2,
    spiral_drift: 1e-2,
    slonczewski_threshold: 1e-2,
    kittel: 1e-3,
    exchange_branch: 1e-3,
    ringdown: 3e-3,
}
