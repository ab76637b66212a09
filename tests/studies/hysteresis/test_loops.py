"""Whole curves against Stoner and Wohlfarth's closed forms, at steps that fit nothing."""

import csv
import json

import numpy as np
import pytest
import ufl
from cases import MU0, save, simulate

MS, K = 1e6, 1e5
HK = 2 * K / (MU0 * MS)
X, Y = np.eye(3)[:2]


def switching_field(angle):
    return HK * (np.sin(angle) ** (2 / 3) + np.cos(angle) ** (2 / 3)) ** -1.5


def coercivity(angle):
    return switching_field(angle) if angle < np.pi / 4 else HK * np.sin(angle) * np.cos(angle)


def area(angle):
    """Twice the drop in energy at the switch, from a scan of the one angle."""
    h = switching_field(angle) / HK
    turns = np.linspace(-np.pi, np.pi, 200_001)
    energies = np.sin(turns - angle) ** 2 + 2 * h * np.cos(turns)
    fold = angle + np.arctan(np.tan(angle) ** (1 / 3))
    return 2 * K * (np.interp(fold, turns, energies) - energies.min())


def bias(m, H):
    return -MU0 * MS * ufl.dot(H, m)


def particle(angle, study, shift=0.0, **changes):
    terms = [{"use": "uniaxial_anisotropy", "K": K, "axis": [np.cos(angle), np.sin(angle), 0]}]
    return {
        "material": {"Ms": MS, "A": 1e-11},
        "terms": terms + [{"use": bias, "H": -shift * X}] * bool(shift),
        "demag": False,
        "mesh": {"box": [4e-9] * 3, "size": 4e-9},
        "study": {"kind": "hysteresis"} | study,
        "output": {"pictures": False, "fields_every": 0},
    } | changes


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.slow_except("0", "3")
def test_shifted_loops_whatever_the_step(seed, tmp_path):
    rng = np.random.default_rng(seed)
    angle = rng.uniform(0.05, 1.4) * bool(seed % 5)
    shift = HK * rng.uniform(0.2, 4) * rng.choice([-1, 1])
    high, low, end = shift + HK * rng.uniform(1.2, 3, 3) * [1, -1, 1]
    study = {"step": HK * 10 ** rng.uniform(-1.2, 0.8)}
    if seed % 2:
        study |= {"through": [high * X, low * X, end * X]}
    else:
        study |= {"start": high * X, "stop": low * X, "loop": True}
    summary = simulate(particle(angle, study, shift)).run(tmp_path)
    assert summary["coercivity"] == pytest.approx(coercivity(angle), rel=0.01)
    assert summary["loop_shift"] == pytest.approx([shift, 0, 0], rel=0.01)
    assert summary["loop_area"] == pytest.approx(area(angle), rel=0.01)
    low, high = summary["loop_area_bounds"]
    assert low <= 1.0001 * area(angle) and area(angle) <= 1.0001 * high


@pytest.mark.parametrize("step", [0.13, 0.9, 7.0])
@pytest.mark.slow_except("0.9")
def test_a_minor_loop_of_two_particles_holds_the_soft_ones_area(step, tmp_path):
    """The soft one is a quarter of the magnet, so m never passes zero."""
    shapes = [
        {"shape": "cuboid", "size": [length, 4e-9, 4e-9], "center": [x, 2e-9, 2e-9]}
        for length, x in ((4e-9, 2e-9), (12e-9, 14e-9))
    ]
    study = {"start": 1.7 * HK * X, "stop": -1.4 * HK * X, "step": step * HK, "loop": True}
    config = particle(0.4, study, materials={"hard": {"Ms": MS, "A": 1e-11, "Ku": 9 * K}})
    config["materials"]["hard"]["axes"] = [[0, 0, 1], [1, 0, 0]]
    config["mesh"] = {"box": [24e-9, 4e-9, 4e-9], "size": 4e-9, "particles": shapes}
    config["mesh"]["regions"] = [shapes[1] | {"material": "hard"}]
    summary = simulate(config).run(tmp_path)
    assert summary["loop_area"] == pytest.approx(area(0.4) / 4, rel=0.01)
    assert summary["coercivity"] is summary["loop_shift"] is None
    assert "did not reverse" in summary["undefined"]["coercivity"]


@pytest.mark.parametrize("step", [3.3e5, 9.1e6])
@pytest.mark.parametrize(("Ku", "N"), [(4e6, 0), (4e6, 0.3), (2e5, 0)])
@pytest.mark.slow_except("4000000.0-0.3-9100000.0")
def test_a_square_loops_area_and_product(step, Ku, N, tmp_path):
    study = {"start": [0, 0, 8e6], "stop": [0, 0, -8e6], "step": step, "loop": True}
    config = particle(0, study, demag=True, terms=[], initial=[0, 0, 1])
    config |= {"material": {"Ms": MS, "A": 1e-11, "Ku": Ku}, "body": {"demag_factors": [N] * 3}}
    summary = simulate(config).run(tmp_path)
    switch = 2 * Ku / (MU0 * MS)
    inner = min(switch, MS / 2)
    assert summary["loop_area"] == pytest.approx(4 * MU0 * MS * switch, rel=0.01)
    assert summary["energy_product"] == pytest.approx(MU0 * inner * (MS - inner), rel=0.01)


@pytest.mark.slow
def test_an_open_magnets_product_takes_its_own_factor(tmp_path):
    """A cube has N = 1/3, so at this coercivity the inner field stops short of Ms/2."""
    study = {"start": [0, 0, 5e5], "stop": [0, 0, -5e5], "step": 1.3e5}
    config = particle(0, study, demag=True, terms=[], initial=[0, 0, 1])
    config["material"] |= {"Ku": 4e4, "A": 1e-10}
    config["mesh"] = {"box": [2e-9] * 3, "size": 1e-9, "periodic": "none"}
    inner = 8e4 / (MU0 * MS) + MS / 3
    product = simulate(config).run(tmp_path)["energy_product"]
    assert product == pytest.approx(MU0 * inner * (MS - inner), rel=0.005)


@pytest.mark.parametrize("step", [0.07, 1.9])
@pytest.mark.slow_except("1.9")
def test_a_curved_branchs_product(step, tmp_path):
    angle = 1.1
    turns = np.linspace(angle, np.pi / 2, 10_000)
    H = -HK * np.sin(2 * (turns - angle)) / (2 * np.sin(turns))
    study = {"start": 2.1 * HK * X, "stop": -2 * HK * X, "step": step * HK}
    product = simulate(particle(angle, study)).run(tmp_path)["energy_product"]
    assert product == pytest.approx(MU0 * np.max(-H * (H + MS * np.cos(turns))), rel=0.01)


@pytest.mark.parametrize(
    "corners",
    [
        [3 * X, -3 * X, 0 * X, 3 * Y, -3 * Y],
        [3 * X, 0 * X, -3 * X, 0 * X, 3 * X],
        [2 * Y, 0 * X, 3 * X, 0.4 * X, -0.9 * X, -3 * X],
        [0 * X, 2 * X, -2 * X, 3 * X],
    ],
)
@pytest.mark.slow_except("corners0", "corners1")
def test_waypoints_and_other_legs_change_nothing(corners, tmp_path):
    study = {"through": [1e5 * corner for corner in corners], "step": 2.3e4}
    summary = simulate(particle(np.pi / 6, study)).run(tmp_path)
    low, high = summary["coercivity_bounds"]
    assert low <= switching_field(np.pi / 6) <= high <= 1.008 * low
    assert summary["remanence"] == pytest.approx(np.cos(np.pi / 6), abs=1e-4)


@pytest.mark.parametrize("stop_below", [0, -0.2])
@pytest.mark.slow_except("0")
def test_a_loop_that_turns_before_its_jump_keeps_its_coercivity(stop_below, tmp_path):
    study = {"start": 2 * HK * X, "stop": -2 * HK * X, "step": 0.045 * HK, "loop": True}
    summary = simulate(particle(1.3, study | {"stop_below": stop_below})).run(tmp_path)
    assert summary["coercivity"] == pytest.approx(coercivity(1.3), rel=0.005)
    assert summary["loop_area"] is summary["loop_shift"] is None
    assert any("never opened" in warning for warning in summary["warnings"])


def test_a_rotating_field_has_no_figures_and_says_why(cli, tmp_path):
    turns = np.linspace(0, 2 * np.pi, 4)
    fields = [[float(3e5 * np.cos(t)), float(3e5 * np.sin(t)), 0] for t in turns]
    config = particle(0, {"through": fields, "step": 1e5})
    config["terms"][0]["axis"] = [1, 0, 0]
    code, text = cli("run", save(tmp_path / "case.yaml", config), "-o", "out")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert code == 0
    assert "turns around zero" in text
    for name in ("coercivity", "remanence", "loop_shift", "loop_area", "energy_product"):
        assert summary[name] is None
        assert "turns around zero" in summary["undefined"][name]


@pytest.mark.slow
def test_the_figures_reach_a_sweep_the_report_and_converge(cli, tmp_path):
    study = {"start": [4e5, 0, 0], "stop": [-4e5, 0, 0], "step": 9e4, "loop": True}
    config = particle(0, study)
    config["terms"][0]["axis"] = [1, 0, 0]
    path = save(tmp_path / "case.yaml", config)
    assert cli("sweep", path, "--vary", "material.A=1e-11", "-o", "sweep")[0] == 0
    (row,) = csv.DictReader((tmp_path / "sweep/sweep.csv").read_text().splitlines())
    assert float(row["loop_area"]) == pytest.approx(8 * K, rel=0.01)
    assert float(row["loop_shift_x"]) == pytest.approx(0, abs=0.01 * HK)
    assert "energy product" in (tmp_path / "sweep/report.html").read_text()
    assert cli("converge", path, "-o", "bars")[0] == 0
    found = json.loads((tmp_path / "bars/converge.json").read_text())
    for name, right in (("loop_area", 8 * K), ("energy_product", MU0 * HK * (MS - HK))):
        assert abs(found[name]["value"] - right) <= found[name]["error"] < 0.02 * right
