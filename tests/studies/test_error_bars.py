"""A bar must cover the truth, also where a grid rounds the geometry."""

import json

import numpy as np
import pytest
from cases import save

from validation import coverage

SKYRMION = """
import numpy as np
def skyrmion(x):
    a, b = x[0] - 30e-9, x[1] - 30e-9
    r = np.hypot(a, b) + 1e-15
    t = 2 * np.arctan(np.sinh(8 / 5) / np.sinh(r / 5e-9))
    return np.array([-np.sin(t) * a / r, -np.sin(t) * b / r, np.cos(t)])
"""
QUIET = {"demag": False, "output": {"pictures": False}}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow_except("0")
def test_the_bar_covers_a_closed_form(seed, tmp_path):
    error, bar = coverage.judged(seed, tmp_path)
    assert error <= bar < 0.05


@pytest.mark.slow
def test_a_collapsed_state_is_not_handed_on(cli, tmp_path):
    (tmp_path / "state.py").write_text(SKYRMION)
    config = QUIET | {"material": {"Ms": 580e3, "A": 15e-12, "Ku": 5.9e5}}
    config["terms"] = [{"use": "interfacial_dmi", "D": -3e-3}]
    config["mesh"] = {"box": [60e-9, 60e-9, 1e-9], "size": [12e-9, 12e-9, 1e-9], "periodic": "xy"}
    config["mesh"]["uniform_along"] = "z"
    config |= {"initial": {"use": "state.py:skyrmion"}}
    config["study"] = {"kind": "relax", "field": [0, 0, "1 mT"]}
    cli("converge", save(tmp_path / "case.yaml", config), "-o", "out", "--levels", 5)
    result = json.loads((tmp_path / "out/converge.json").read_text())["mz"]
    assert result["value"] < 0.95
    assert result["error"] is None or abs(result["value"] - 0.886) < result["error"] + 0.005


def test_an_energy_of_zero_converges(cli, tmp_path):
    config = QUIET | {"material": {"preset": "Co"}, "mesh": {"box": [4e-9] * 3, "size": 2e-9}}
    config |= {"initial": [0.3, 0.1, 1], "study": {"kind": "relax"}}
    assert cli("converge", save(tmp_path / "case.yaml", config), "-o", "out")[0] == 0
    result = json.loads((tmp_path / "out/converge.json").read_text())["E_total"]
    assert np.abs(result["value"]) <= result["error"] + 1e-32
