"""Recoils, first magnetisation curves and inverted loops."""

import numpy as np
import pytest
from cases import MU0, simulate, table

from cupymag_fx.studies.hysteresis.path import FieldPath

NM = 1e-9
X = np.eye(3)[0]
HK = 2 * 1e5 / (MU0 * 8e5)
QUIET = {"pictures": False, "fields_every": 0}


def path_of(fields, step):
    return {"kind": "hysteresis", "through": [H * X for H in fields], "step": step}


def particle(fields):
    """Its easy axis is at 45° to the fields, which are in units of HK."""
    return {
        "material": {"preset": "permalloy"},
        "terms": [{"use": "uniaxial_anisotropy", "K": 1e5, "axis": [1, 1, 0]}],
        "mesh": {"box": [4 * NM] * 3, "size": 2 * NM},
        "demag": False,
        "study": path_of(HK * np.array(fields), 0.11 * HK),
        "output": QUIET,
    }


@pytest.mark.parametrize(
    "fields",
    [
        (1.5, -0.2, 0, -0.4, 0, -0.6, 0, -1.5),
        (0.5, -0.2, 0, -0.6, 0, -1.5),
        (0, -0.3, 0, -0.6, 0, -0.9),
        (0, -0.6, 0.3),
        (1, -0.3, 0, -1, 0.3, 0, 1),
    ],
)
@pytest.mark.slow_except("fields0", "fields1", "fields3")
def test_recoils_change_no_figure(fields, tmp_path):
    config = particle(fields)
    config["study"]["sensitivities"] = True
    summary = simulate(config).run(tmp_path)
    assert summary["coercivity"] == pytest.approx(HK / 2, rel=0.005)
    assert summary["remanence"] == pytest.approx(0.5**0.5, abs=1e-4)
    assert summary["logarithmic_sensitivities"]["terms.0.K"] == pytest.approx(1, abs=0.01)
    assert summary["warnings"] == []
    rows = table(tmp_path)
    ends = np.flatnonzero(np.diff(rows["leg"], append=np.inf))
    np.testing.assert_allclose(rows["Hx"][ends], HK * np.array(fields[1:]), atol=1e-6)
    assert rows["leg"][ends].tolist() == list(range(len(fields) - 1))


@pytest.mark.parametrize("fields", [(1, -0.2, 0, -1, 1), (1, -0.6, 0.6, -1, 0.3, 0, 1)])
@pytest.mark.slow_except("fields0")
def test_recoils_leave_the_major_loops_area(fields, tmp_path):
    """At 45° the particle falls from m across the field, and loses (3√3/4) K each way."""
    summary = simulate(particle(fields)).run(tmp_path)
    assert summary["loop_area"] == pytest.approx(1.5 * 3**0.5 * 1e5, rel=0.008)


def test_a_sweep_from_a_demagnetised_state_warns(tmp_path):
    config = particle([0, 1])
    config["terms"][0]["axis"] = [0.02, 1, 0]
    summary = simulate(config | {"initial": [-0.02, -1, 0]}).run(tmp_path)
    assert "with hardly any mean m" in summary["warnings"][0]


@pytest.mark.slow
def test_a_recoil_through_zero_m_is_no_loop(tmp_path):
    """Between its coercivity and its remanent one, a polycrystal's m recoils to above zero."""
    config = {
        "material": {"Ms": 8e5, "A": 1e-11, "Ku": 1e5},
        "mesh": {"box": [24 * NM, 24 * NM, 2 * NM], "size": 2 * NM, "grains": {"count": 30}},
        "interfaces": [{"between": "grains", "J": 0}],
        "demag": False,
        "output": QUIET,
    }
    plain = simulate(config | {"study": path_of([HK, -HK], 0.1 * HK)}).run(tmp_path / "plain")
    turn = -1.02 * plain["coercivity"]
    study = path_of([HK, 0.5 * turn, 0, turn, 0, -2 * HK], 0.1 * HK)
    found = simulate(config | {"study": study}).run(tmp_path / "recoil")
    rows = table(tmp_path / "recoil")
    assert rows["mx"][rows["leg"] == 2][-1] < 0 < rows["mx"][rows["leg"] == 3][-1]
    for key in ("coercivity", "remanence", "energy_product"):
        assert found[key] == pytest.approx(plain[key], rel=0.008), key
    assert found["loop_shift"] is None


def test_a_first_magnetisation_curve_has_a_remanence_once_it_comes_back(tmp_path):
    out = simulate(particle([0, 1.5])).run(tmp_path / "out")
    assert out["remanence"] is None
    assert "does not come back" in out["undefined"]["remanence"]
    back = simulate(particle([0, 1.5, 0])).run(tmp_path / "back")
    assert back["remanence"] == pytest.approx(0.5**0.5, abs=1e-4)


@pytest.mark.parametrize(
    ("fields", "majors"),
    [
        ([3, -3, 3, -3], [[0], [1], [2]]),
        ([3, -1, 0, -1, 0, -3, 3], [[0, 4], [5]]),
        ([1, -1, 2, -2, 3], [[0], [1], [2], [3]]),
        ([3, -2, 1, -0.5], [[0], [1], [2]]),
    ],
)
def test_major_sweeps_leave_out_recoils(fields, majors):
    assert FieldPath([H * X for H in fields], 1).majors == majors


def opposed_layers(**study):
    """A thick soft layer that the coupling turns against a thin hard one."""
    thin = {"shape": "cuboid", "size": [2 * NM, 2 * NM, NM], "center": [NM, NM, 2.5 * NM]}
    mesh = {"box": [2 * NM, 2 * NM, 3 * NM], "size": NM, "periodic": "xy"}
    sweep = {"kind": "hysteresis", "start": [0, 0, 1.5e6], "stop": [0, 0, -1.5e6], "step": 1.3e5}
    return {
        "material": {"Ms": 8e5, "A": 2e-10, "Ku": 2e3},
        "materials": {"thin": {"Ms": 8e5, "A": 2e-10, "Ku": 5e5}},
        "mesh": mesh | {"regions": [thin | {"material": "thin"}]},
        "interfaces": [{"between": ["host", "thin"], "J": -1e-4}],
        "demag": False,
        "initial": [0.01, 0, 1],
        "study": sweep | study,
        "output": QUIET,
    }


def test_an_inverted_loop_has_a_negative_coercivity(tmp_path):
    """The soft layer turns where the coupling's field has passed its own anisotropy field.

    The hard layer gives way a little, which adds the square of that field over its stiffness.
    """
    summary = simulate(opposed_layers(loop=True, sensitivities=True)).run(tmp_path)
    coupling = 1e-4 / (MU0 * 8e5 * 2 * NM)
    hard, soft = (2 * Ku / (MU0 * 8e5) for Ku in (5e5, 2e3))
    turning = coupling - soft + 2 * coupling**2 / (hard - coupling)
    assert -turning < summary["coercivity"] < -(coupling - soft)
    assert summary["remanence"] == pytest.approx(-1 / 3, abs=1e-4)
    assert ["is inverted" in warning for warning in summary["warnings"]] == [True]
    assert summary["logarithmic_sensitivities"]["interfaces.0.J"] > 0.9
    assert set(table(tmp_path)["leg"]) == {0, 1}


def test_one_way_of_an_inverted_loop_warns(tmp_path):
    summary = simulate(opposed_layers(stop=[0, 0, -1e5])).run(tmp_path)
    whole, soft = summary["warnings"]
    assert "before the field opposes it" in whole
    assert soft.startswith("in the material host, m passes zero at")
