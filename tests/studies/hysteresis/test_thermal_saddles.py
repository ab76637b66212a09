"""A thermal coercivity rests on the lowest saddle, and says when the mesh or the period sets it."""

import numpy as np
import pytest
from cases import MU0, simulate, spins
from scipy.constants import Boltzmann
from scipy.optimize import brentq

NM = 1e-9
SOFT = {"Ms": 8e5, "A": 1e-11, "Ku": 2e5}
HARD = {"Ms": 1.28e6, "A": 7.7e-12, "Ku": 4.3e6}
COBALT = {"Ms": 1.4e6, "A": 3e-11, "Ku": 5.2e5}
BARRIER = Boltzmann * 300 * np.log(1e9)


def anisotropy_field(material):
    return 2 * material["Ku"] / (MU0 * material["Ms"])


def rod(material, box, size, periodic="none", tilt=0.02):
    HK = anisotropy_field(material)
    study = {"kind": "hysteresis", "start": [0, 0, 0], "stop": [1.2 * tilt * HK, 0, -1.2 * HK]}
    return {
        "material": material,
        "mesh": {"box": NM * np.array(box), "size": NM * np.array(size), "periodic": periodic},
        "demag": False,
        "initial": [0, 0, 1],
        "study": study | {"step": HK / 7, "thermal": {"temperature": 300}},
        "output": {"pictures": False, "fields_every": 0},
    }


def with_wall_at_one_end(material, width):
    """The thermal coercivity of a long rod along its axis, from the wall's first integral."""
    scale = 4 * (width * NM) ** 2 * (material["A"] * material["Ku"]) ** 0.5

    def excess(h):
        return scale * ((1 - h) ** 0.5 - h * np.arctanh((1 - h) ** 0.5)) - BARRIER

    return anisotropy_field(material) * brentq(excess, 1e-6, 0.999)


@pytest.mark.slow
def test_a_long_step_back_does_not_land_on_a_higher_saddle(tmp_path):
    summary = simulate(rod(HARD, (2.6, 2.6, 26), (2.6, 2.6, 0.325))).run(tmp_path)
    assert summary["thermal_coercivity"] < with_wall_at_one_end(HARD, 2.6)
    H, barriers, volumes = np.loadtxt(tmp_path / "thermal.csv", skiprows=1, delimiter=",").T
    slopes = np.diff(barriers) / np.diff(H) / (MU0 * HARD["Ms"])
    assert ((volumes[:-1] < 1.05 * slopes) & (slopes < 1.05 * volumes[1:])).all()


@pytest.mark.parametrize(("width", "length", "tilt"), [(6, 1200, 0.02), (4.5, 600, 0.005)])
@pytest.mark.slow
def test_a_long_rod_reverses_from_its_end(width, length, tilt, tmp_path):
    """The tilt lowers the field by up to 3%, and a nucleus in the middle would raise it by half."""
    config = rod(SOFT, (width, width, length), (width, width, 1.5), tilt=tilt)
    summary = simulate(config).run(tmp_path)
    assert 0.965 < summary["thermal_coercivity"] / with_wall_at_one_end(SOFT, width) < 1
    assert summary["warnings"] == []


@pytest.mark.parametrize("size", [15, 12, 4])
@pytest.mark.slow_except("15")
def test_a_saddle_is_resolved_or_warns(size, tmp_path):
    summary = simulate(rod(COBALT, (3.5, 3.5, 120), (3.5, 3.5, size), tilt=0.005)).run(tmp_path)
    error = summary["thermal_coercivity"] / with_wall_at_one_end(COBALT, 3.5) - 1
    warns = any("in the saddle" in warning for warning in summary["warnings"])
    assert warns == (summary["max_angle"] > 30) == (abs(error) > 0.03) == (size > 4)


@pytest.mark.parametrize(("length", "warns"), [(4, True), (120, False)])
@pytest.mark.slow_except("4-True")
def test_a_barrier_that_is_one_periods_says_so(length, warns, tmp_path, caplog):
    config = rod(SOFT, (16, 4, length), (16, 4, 2), "z")
    config["material"] = SOFT | {"Ku": 1e6, "A": 3e-11}
    config["study"]["stop"] = 5 * np.array(config["study"]["stop"])
    config["study"]["step"] *= 5
    summary = simulate(config).run(tmp_path)
    assert any("that of one period" in warning for warning in summary["warnings"]) == warns
    caplog.clear()
    simulate(config).barrier((0, 0, -1), (0, 0, -summary["thermal_coercivity"]))
    assert ("that of one period" in caplog.text) == warns


@pytest.mark.parametrize(("first", "warns"), [(38e5, True), (10e5, False)])
@pytest.mark.slow
def test_parts_that_switch_between_the_two_coercivities_are_named(first, warns, tmp_path):
    """m passes zero once two have switched, and heat lowers the small one's field to 1.2 MA/m."""
    parts = {"host": (1.4e6, first, 20), "small": (2e5, 40e5, 20), "hard": (1.5e6, 100e5, 20)}
    study = {"kind": "hysteresis", "start": [0, 0, 0], "stop": [-3e6, 0, 0], "step": 2e5}
    config = spins(parts, edge=8 * NM) | {"study": study | {"thermal": {"temperature": 300}}}
    summary = simulate(config).run(tmp_path)
    assert any("the last part to switch" in warning for warning in summary["warnings"]) == warns


@pytest.mark.parametrize(("thickness", "frozen"), [(20, True), (2, True), (6, False)])
@pytest.mark.slow_except("20-True")
def test_an_inert_layer_leaves_the_activation_volume(thickness, frozen, tmp_path):
    """One spin of volume V has the activation volume V (1 - h)."""
    free = {"Ms": 8e5, "A": 3e-11, "Ku": 1e6}
    config = rod(free, (6, 6, 4 + thickness), (2, 2, 2), tilt=1e-6)
    inert = {"shape": "cuboid", "size": NM * np.array([6, 6, thickness]), "material": "inert"}
    config["mesh"]["regions"] = [inert | {"center": NM * np.array([3, 3, thickness / 2])}]
    config["materials"] = {"inert": {"Ms": 1e5, "A": 1e-11, "Ku": 1e6, "frozen": frozen}}
    config["interfaces"] = [{"between": ["host", "inert"], "J": 0}]
    expected = 144e-27 * (BARRIER / (1e6 * 144e-27)) ** 0.5
    found = simulate(config).run(tmp_path)["activation_volume"]
    assert found == pytest.approx(expected, rel=0.02, abs=0)
