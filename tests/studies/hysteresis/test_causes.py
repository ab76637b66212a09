"""The coercivity's derivatives, against closed forms and differences of whole curves."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from cases import MU0, simulate

from cupymag_fx.config import loading
from validation import derivatives, microstructure

CASES = derivatives.cases(2.0) | {"hard": derivatives.cases(1.0)["hard"]}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow_except("symmetric", "smooth")
def test_against_differences_of_curves(name):
    case = loading.from_data(CASES[name], Path())
    summary = derivatives.summary_of(case, sensitivities=True)
    ranked = summary["logarithmic_sensitivities"]
    assert ranked, summary["undefined"]
    assert derivatives.rule_sum(ranked) == pytest.approx(0.5, abs=0.01)
    paths = {"film": ["stress.xx", "material.lambda111"], "fold": ["terms.0.angle", "terms.2.D"]}
    paths |= {"grains": ["interfaces.0.J"], "hard": ["materials.soft.Ms"]}
    for path in paths.get(name, ["material.Ku"]):
        expected = derivatives.by_differences(case, path, summary["coercivity"])
        assert ranked[path] == pytest.approx(expected, abs=0.02), path


@pytest.mark.slow
def test_the_depinning_field_has_its_closed_form(tmp_path):
    config = microstructure.pinned_bar(("A", "Ku", "Ms"), 0.25e-9)
    config["study"] |= {"start": [0, 0, 5e5], "sensitivities": True}
    found = simulate(config).run(tmp_path)["logarithmic_sensitivities"]
    constants = {f"material.{key}": value for key, value in microstructure.HARD.items()}
    constants |= {f"materials.soft.{key}": value for key, value in microstructure.SOFT.items()}

    def closed_form(values):
        Ms, A, Ku, soft_Ms, soft_A, soft_Ku = values.values()
        return (
            Ku
            / Ms
            * (1 - soft_A * soft_Ku / (A * Ku))
            / (1 + (soft_A * soft_Ms / (A * Ms)) ** 0.5) ** 2
        )

    for key, value in constants.items():
        expected = 1e6 * np.log(
            closed_form(constants | {key: 1.000001 * value}) / closed_form(constants)
        )
        assert found[key] == pytest.approx(expected, abs=0.01), key


@pytest.mark.slow_except("hex-cpu")
def test_a_stressed_loop_on_each_backend_and_its_map(cell, backend_name, tmp_path):
    """Hc = (2 K1 + 3 λ100 σ) / (μ0 Ms) for a stress along m, of which the map has K1's part."""
    material = {"preset": "Ni50Fe50", "K1": 2e3, "lambda111": 1e-5}
    study = {"kind": "hysteresis", "start": [6e3, 0, 0], "stop": [-6e3, 0, 0], "step": 1e3}
    config = {"material": material, "mesh": {"box": [9e-9] * 3, "size": 4e-9, "cell": cell}}
    config |= {"stress": {"xx": 5e7}, "study": study | {"loop": True, "sensitivities": True}}
    summary = simulate(config, backend_name).run(tmp_path)
    found = summary["sensitivities"]
    expected = {"material.K1": 2, "stress.xx": 3e-5, "material.lambda100": 15e7}
    for key, value in expected.items():
        assert found[key] == pytest.approx(value / (MU0 * 1.25e6), rel=5e-3), key
    # m may leave towards y or z, and a stress along y lowers one of those fields alone.
    assert found["stress.yy"] is None
    assert "two switches coincide" in summary["undefined"]["sensitivities.stress.yy"]
    densities = meshio.read(tmp_path / "sensitivity.vtu").cell_data["K1"][0]
    assert densities.mean() * 729e-27 == pytest.approx(found["material.K1"], rel=1e-3)
    assert "The mode that starts the reversal" in (tmp_path / "report.html").read_text()


def test_a_curve_without_a_switch_keeps_its_rows(tmp_path):
    config = CASES["symmetric"] | {"output": {"pictures": False}}
    config["study"] = config["study"] | {"stop": [0, 0, -1e4], "sensitivities": True}
    summary = simulate(config).run(tmp_path)
    assert (summary["status"], summary["sensitivities"]) == ("finished", None)
    assert "did not reverse" in summary["undefined"]["sensitivities"]


@pytest.mark.slow_except("cpu")
def test_each_ms_also_weights_a_mean_m_that_passes_zero_smoothly(backend_name, tmp_path):
    hard = {"shape": "cuboid", "size": [1e-9, 1e-9, 8e-9], "center": [5e-10, 5e-10, 4e-9]}
    mesh = {"box": [1e-9, 1e-9, 30e-9], "size": 1e-9, "periodic": "xy"}
    study = {"kind": "hysteresis", "start": [0, 0, 0], "stop": [2e3, 0, -4e5], "step": 4e4}
    spring = {
        "material": {"Ms": 1e6, "A": 1e-11},
        "materials": {"hard": {"Ms": 1e6, "A": 1e-11, "Ku": 4e6}},
        "mesh": mesh | {"regions": [hard | {"material": "hard"}]},
        "demag": False,
        "initial": [0, 0, 1],
        "study": study,
    }
    case = loading.from_data(spring, Path())
    summary = derivatives.summary_of(case, backend_name, sensitivities=True)
    for path in ("material.Ms", "materials.hard.Ms"):
        expected = derivatives.by_differences(case, path, summary["coercivity"])
        assert summary["logarithmic_sensitivities"][path] == pytest.approx(expected, abs=0.02)
