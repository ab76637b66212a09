"""Torques in one layer, constants that follow the time, and how solids are loaded."""

import numpy as np
import pytest
from cases import MU0, simulate
from scipy.constants import e, hbar, physical_constants
from scipy.special import erf

from cupymag_fx.forms import GYROMAGNETIC_RATIO as GAMMA

FREE = {"Ms": 8e5, "A": 1.3e-11, "alpha": 0}
CURRENT = {"use": "slonczewski", "J": 1e11, "polariser": [0, 0, 1], "thickness": 1e-9}


def stack(lower, backend="cpu", cell="hex", **more):
    """A film of 3 nm, whose lowest nanometre is a material of its own."""
    layer = {"shape": "cuboid", "size": [2e-9, 2e-9, 1e-9], "center": [1e-9, 1e-9, 0.5e-9]}
    mesh = {"box": [2e-9, 2e-9, 3e-9], "size": 1e-9, "periodic": "xy", "cell": cell}
    mesh["regions"] = [layer | {"material": "lower"}]
    config = {"material": FREE, "materials": {"lower": FREE | lower}, "demag": False, "mesh": mesh}
    return simulate(config | more, backend)


@pytest.mark.slow_except("cpu")
def test_a_torque_acts_in_its_layer_alone(backend_name):
    sim = stack({"Ms": 4e5}, backend_name, torques=[CURRENT | {"where": "lower"}])
    sim.advance(2e-11)
    rate = GAMMA * hbar * 1e11 / (2 * e * (8e5 * 2e-9 + 4e5 * 1e-9))
    assert sim.mean_magnetization[2] == pytest.approx(np.tanh(rate * 2e-11), rel=5e-3)


def test_the_field_like_torque_is_a_field_along_the_polariser():
    sim = stack({}, torques=[CURRENT | {"P": 0, "epsilon_prime": 0.3}])
    expected = 0.3 * hbar * 1e11 / (e * MU0 * 1e-9 * 8e5)
    np.testing.assert_allclose(sim.effective_field(term="slonczewski")[2], expected)


def test_a_spiral_drifts_with_the_spin_of_both_layers():
    """The current brings angular momentum by volume, and the layers hold it as Ms/γ."""
    gamma = 0.5 * GAMMA
    layer = {"shape": "cuboid", "size": [64e-9, 1e-9, 1e-9], "center": [32e-9, 0.5e-9, 0.5e-9]}
    mesh = {"box": [64e-9, 1e-9, 2e-9], "size": 1e-9, "periodic": "xy"}
    config = {"material": FREE, "materials": {"lower": FREE | {"Ms": 2e5, "gamma": gamma}}}
    config |= {"mesh": mesh | {"regions": [layer | {"material": "lower"}]}, "demag": False}
    sim = simulate(config | {"torques": [{"use": "zhang_li", "J": [1e12, 0, 0]}]})
    k = 2 * np.pi / 64e-9
    sim.set_magnetization(lambda x: (np.cos(k * x[0]), np.sin(k * x[0]), 0 * x[0]))
    field = np.abs(sim.effective_field(term="zhang_li")[2, np.isclose(1e9 * sim.points[2], 1)])
    flux = physical_constants["Bohr magneton"][0] * 1e12 / e * (1 / GAMMA + 1 / gamma)
    np.testing.assert_allclose(field, flux * k / (MU0 * (8e5 + 2e5)), rtol=3e-3)


def pulse(t):
    return 2e5 * np.exp(-(((t - 30e-12) / 2e-12) ** 2))


@pytest.mark.parametrize("term", ["volume", "layer", "surface"])
@pytest.mark.slow_except("cpu-layer")
def test_a_pulse_of_anisotropy_turns_m_by_its_area(backend_name, term):
    given = {"use": "uniaxial_anisotropy", "K": {"use": pulse}, "axis": [0, 0, 1]}
    share = 1
    if term == "layer":
        given["where"] = "lower"
        share = 1 / 3
    elif term == "surface":
        given = {"use": "surface_anisotropy", "where": "zmin"}
        given["Ks"] = {"use": lambda t: 1e-9 * pulse(t)}
        share = 1 / 3
    sim = stack({}, backend_name, terms=[given], initial=[0.8, 0, 0.6])
    sim.advance(40e-12)
    area = 2e5 * 2e-12 * np.sqrt(np.pi) * (1 + erf(5)) / 2
    mx, my, _ = sim.mean_magnetization
    assert np.arctan2(my, mx) == pytest.approx(GAMMA * 2 * share * area * 0.6 / 8e5, rel=5e-3)


def test_a_constant_with_gradients_follows_the_time():
    ramp = {"use": lambda t: 1e-3 * (1 + t / 1e-15)}
    mesh = {"box": [16e-9, 2e-9, 2e-9], "size": 2e-9}
    config = {"material": FREE, "demag": False, "mesh": mesh}
    sim = simulate(config | {"terms": [{"use": "bulk_dmi", "D": ramp}]})
    fixed = simulate(config | {"terms": [{"use": "bulk_dmi", "D": 1e-3}]})
    for own in (sim, fixed):
        own.set_magnetization(lambda x: (0 * x[0], np.cos(x[0] * 3.927e8), np.sin(x[0] * 3.927e8)))
    expected = fixed.energies()["bulk_dmi"]
    assert sim.energies()["bulk_dmi"] == pytest.approx(expected, rel=1e-9, abs=0)
    sim._engine.model.apply_field((0, 0, 0), 2e-15)
    with sim._engine.method.evaluated(sim._engine.m) as at:
        found = at.state.energies["bulk_dmi"] * sim._engine.model.energy_unit
    assert found == pytest.approx(3 * expected, rel=1e-9, abs=0)


GALFENOL = {"preset": "Fe81Ga19", "lambda100": 0, "lambda111": 0}
PULLED = {"demag": False, "stress": {"xx": 1e8}}


def test_a_layer_with_no_stiffness_takes_the_turned_hosts():
    layer = {"material": "soft", "shape": "cuboid", "size": [6e-9, 6e-9, 4e-9]}
    config = PULLED | {"material": GALFENOL | {"axes": [[1, 1, 0], [-1, 1, 0]]}}
    config |= {"materials": {"soft": {"preset": "permalloy"}}}
    sim = simulate(config | {"mesh": {"box": [6e-9, 6e-9, 8e-9], "size": 2e-9, "regions": [layer]}})
    s = np.linalg.inv(145e9 + 75e9 * np.eye(3))
    along, across = (s[0, 0] + s[0, 1]) / 2 + np.array([1, -1]) / (4 * 130e9)
    np.testing.assert_allclose(
        sim.mean_strain.diagonal()[:2], [1e8 * along, 1e8 * across], rtol=1e-5
    )


@pytest.mark.slow
def test_a_cavity_without_cells_is_a_pore(tmp_path):
    from cupymag_fx.interchange import meshes

    pore = {"shape": "cuboid", "size": [8e-9, 12e-9, 8e-9], "stiffness": "pore"}
    mesh = {"box": [24e-9, 20e-9, 16e-9], "size": 2e-9, "periodic": "none", "defects": [pore]}
    sim = simulate(PULLED | {"material": GALFENOL, "mesh": mesh})
    whole = sim._engine.mesh
    meshes.write(whole.part(whole.regions == 0), tmp_path / "hollow.vtu", 1e-9)
    mesh = {"file": tmp_path / "hollow.vtu", "unit": "nm", "periodic": "none"}
    hollow = simulate(PULLED | {"material": GALFENOL, "mesh": mesh})
    np.testing.assert_allclose(hollow.mean_strain, sim.mean_strain, atol=1e-8)


@pytest.mark.parametrize(
    ("mesh", "warning"),
    [
        ({"periodic": "xy", "clamped": ["zmin"]}, "stress.xx has no effect"),
        ({"periodic": "none", "clamped": ["xmin"]}, "they lock"),
        ({"periodic": "x", "defect_stiffness": "pore"}, "share one mean strain"),
    ],
    ids=["clamped", "flat", "wires"],
)
def test_what_the_elastic_model_leaves_out_is_named(mesh, warning, caplog):
    mesh = mesh | {"box": [20e-9, 12e-9, 1e-9], "size": [4e-9, 4e-9, 1e-9]}
    if "defect_stiffness" in mesh:
        mesh["defects"] = [{"shape": "cuboid", "size": [20e-9, 4e-9, 1e-9]}]
    simulate(PULLED | {"material": GALFENOL, "mesh": mesh, "stress": {"xx": 1e8, "zz": 1e7}})
    assert warning in caplog.text
