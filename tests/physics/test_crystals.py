"""Hexagonal and tetragonal crystals, and misfit, against closed forms."""

import numpy as np
import pytest
import ufl
from cases import simulate

from cupymag_fx import InputError

SOFT = {"Ms": 1e6, "A": 1e-11}
HEXAGONAL = SOFT | {"c11": 300e9, "c12": 160e9, "c13": 100e9, "c33": 350e9, "c44": 75e9}
HEXAGONAL |= {"lambda_alpha1": 95e-6, "lambda_alpha2": -126e-6}
HEXAGONAL |= {"lambda_gamma": 57e-6, "lambda_epsilon": -286e-6}
ISOTROPIC = SOFT | {"c11": 240e9, "c12": 80e9, "c44": 80e9, "lambda100": 0, "lambda111": 0}
BOX = {"box": [12e-9, 10e-9, 8e-9], "size": 2e-9}
VOLUME = 960e-27


def solid(material, mesh=BOX, backend="cpu", **more):
    return simulate({"material": material, "mesh": mesh, "demag": False} | more, backend)


def test_the_easy_cone():
    sim = solid(SOFT | {"Ku": -1e5, "Ku2": 1.5e5}, initial=[0.1, 0, 1])
    sim.relax()
    assert 1 - sim.mean_magnetization[2] ** 2 == pytest.approx(1 / 3, rel=1e-4)


@pytest.mark.parametrize(
    "tetragonal", [{}, {"c66": 120e9, "lambda_delta": -40e-6}], ids=["hexagonal", "tetragonal"]
)
def test_a_stressed_crystal_has_its_strain(tetragonal):
    x, y, z = m = np.array([0.36, 0.48, 0.8])
    stress = dict(zip(("xx", "yy", "zz", "yz", "xz", "xy"), 1e7 * np.array([3, -1, 2, 4, -2, 5])))
    sim = solid(HEXAGONAL | tetragonal, initial=m, stress=stress)
    C = np.diag([0, 0, 0, 75e9, 75e9, tetragonal.get("c66", 70e9)])
    C[:3, :3] = 1e9 * np.array([[300, 160, 100], [160, 300, 100], [100, 100, 350]])
    expected = np.linalg.solve(C, list(stress.values())) * [1, 1, 1, 0.5, 0.5, 0.5]
    expected[:3] += 1e-6 * np.array([95, 95, -126]) * (z * z - 1 / 3)
    expected[:2] += 57e-6 / 2 * (x * x - y * y) * np.array([1, -1])
    expected[3:] += [
        -286e-6 * y * z,
        -286e-6 * x * z,
        tetragonal.get("lambda_delta", 57e-6) * x * y,
    ]
    found = sim.mean_strain[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]]
    np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"lambda100": 1e-5}, "lambda100 is cubic"),
        ({"c13": 290e9}, "not positive definite"),
        ({"c33": None}, "also needs c33"),
        ({"misfit": [[0, 1e-3, 0], [0, 0, 0], [0, 0, 0]]}, "symmetric"),
    ],
)
def test_impossible_crystals_are_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        solid(HEXAGONAL | changes)


@pytest.mark.parametrize("key", ["defects", "regions"])
@pytest.mark.slow_except("hex-cpu-defects", "hex-cpu-regions")
def test_a_misfitting_layer(cell, backend_name, key):
    """Bitter and Crum: the energy is f (1 - f) ε² E / (1 - ν), whatever the shape."""
    layer = {"shape": "cuboid", "size": [12e-9, 10e-9, 2e-9], "center": [6e-9, 5e-9, 3e-9]}
    layer |= {"misfit": 2e-3} if key == "defects" else {"material": "other"}
    others = {"other": SOFT | {"misfit": 2e-3}} if key == "regions" else {}
    sim = solid(ISOTROPIC, BOX | {"cell": cell, key: [layer]}, backend_name, materials=others)
    np.testing.assert_allclose(sim.mean_strain, 0.25 * 2e-3 * np.eye(3), atol=1e-9)
    expected = 0.25 * 0.75 * 4e-6 * 200e9 / 0.75
    assert sim.energies()["elastic"] / VOLUME == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_a_precipitate_converges_to_bitter_and_crum():
    cube = {"shape": "cuboid", "size": [4e-9] * 3, "misfit": 2e-3}
    expected = 0.125 * 0.875 * 4e-6 * 200e9 / 0.75 * 512e-27
    errors = []
    for size in (1e-9, 0.5e-9, 0.25e-9):
        sim = solid(ISOTROPIC, {"box": [8e-9] * 3, "size": size, "defects": [cube]})
        errors.append(abs(sim.energies()["elastic"] / expected - 1))
    assert errors[2] < 0.01
    assert errors[2] < errors[1] / 2.5 < errors[0] / 2.5**2


@pytest.mark.parametrize(
    "misfit", [1e-3, {"use": lambda x: 1e-3 + 0 * ufl.sin(x[0])}], ids=["number", "x"]
)
def test_a_film_that_its_substrate_strains_gains_an_anisotropy(misfit):
    material = ISOTROPIC | {"lambda100": 1e-7, "lambda111": 1e-7, "misfit": misfit}
    sim = solid(material, BOX | {"periodic": "xy", "clamped": ["zmin"]})
    in_plane = sim.energies()["elastic"]
    sim.set_magnetization((0, 0, 1))
    expected = 1.5e-7 * -1e-3 * 200e9 / 0.75
    assert (sim.energies()["elastic"] - in_plane) / VOLUME == pytest.approx(expected, rel=1e-3)


def test_a_defects_misfit_acts_on_m_as_a_materials_does():
    material = ISOTROPIC | {"lambda100": 1e-4, "lambda111": 1e-4}
    layer = {"shape": "cuboid", "size": [12e-9, 10e-9, 2e-9], "center": [6e-9, 5e-9, 3e-9]}
    gaps = []
    for misfit in (0, 1e-3):
        sim = solid(material, BOX | {"defects": [layer | {"misfit": misfit}]})
        in_plane = sim.energies()["elastic"]
        sim.set_magnetization((0, 0, 1))
        gaps.append(sim.energies()["elastic"] - in_plane)
    stress = 0.25 * 1e-3 * 200e9 / 0.75
    assert (gaps[1] - gaps[0]) / (0.75 * VOLUME) == pytest.approx(1.5e-4 * stress, rel=1e-6)
