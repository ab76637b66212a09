import json

import numpy as np
import pytest
from cases import TILTED_SWEEP, save, small

from cupymag_fx.config.geometry import MeshSpec
from cupymag_fx.convergence.extrapolation import limit
from cupymag_fx.convergence.outcomes import Outcome
from cupymag_fx.mesh import surfaces
from cupymag_fx.mesh.build import build
from cupymag_fx.mesh.generate import cache, tetrahedra
from cupymag_fx.mesh.generate.refinement import refined
from cupymag_fx.mesh.periodic import pair
from cupymag_fx.output import digits
from validation import error_bars
from validation.closed_forms import GAMMA, MU0

# The first standing wave in a rod of 40 nm, whose frequency is known in closed form.
ROD = {
    "material": {"preset": "permalloy"},
    "mesh": {"box": [4e-8, 5e-9, 5e-9], "size": 5e-9, "periodic": "none"},
    "demag": False,
    "study": {"kind": "modes", "field": [8e4, 0, 0], "count": 2},
}
WAVE = GAMMA * (MU0 * 8e4 + 2 * 1.3e-11 / 8e5 * (np.pi / 4e-8) ** 2) / (2 * np.pi)


def results(tmp_path):
    return json.loads((tmp_path / "out/converge.json").read_text())


def test_the_error_covers_the_limit_of_random_series():
    rng, stated = np.random.default_rng(0), 0
    for _ in range(500):
        fineness = np.array([(1, 2, 3), (2, 3, 4), (1, 2, 4), (4, 6, 8)][rng.integers(4)])
        order, next_term = rng.uniform(1, 2), rng.uniform(-0.15, 0.15)
        values = 5 + fineness**-order * (1 + next_term * fineness[0] / fineness)
        found = limit(fineness, values + rng.uniform(-1e-4, 1e-4, 3), 1e-4, 0)
        stated += found.error is not None
        assert found.error is None or abs(found.value - 5) <= found.error
    assert stated > 480
    assert limit([1, 2, 4], [5 + 1, 5 + 1 / 4, 5 + 1 / 16], 0, 0).order == pytest.approx(2)


@pytest.mark.parametrize("values", [(1, 2), (1, 2, 3), (1, 2, 0), (1, 1, 2), (1, 1.1, 1.5)])
def test_values_that_do_not_settle_get_no_error(values):
    assert limit([1, 2, 4][: len(values)], values, 1e-6, 1e-3).error is None


def test_mirror_images_are_one_branch_and_other_states_are_not():
    def outcome(*m):
        return Outcome({}, {}, 0, {(k,): np.array(m) for k in range(4)}, 0, 4, False)

    assert not outcome(0.8, 0.6, 0).parts_from(outcome(0.78, -0.62, 0))
    assert outcome(0.8, 0.6, 0).parts_from(outcome(1, 0, 0))


def test_a_mode_converges_and_a_second_call_resumes(cli, tmp_path):
    command = "converge", save(tmp_path / "rod.yaml", ROD), "-o", "out"
    code, text = cli(*command, "--levels", "2")
    assert code == 1
    assert "no error bar" in text
    assert results(tmp_path)["frequency1"]["error"] is None
    first = (tmp_path / "out/mesh1/summary.json").read_text()
    code, text = cli(*command)
    found = results(tmp_path)["frequency1"]
    assert code == 0, text
    assert abs(found["value"] - WAVE) <= found["error"] < 0.01 * WAVE
    assert (found["order"], found["knob"]) == (pytest.approx(2, abs=0.05), "mesh")
    assert (tmp_path / "out/mesh1/summary.json").read_text() == first
    assert all((tmp_path / "out" / name).exists() for name in ("converge.png", "report.html"))
    assert "is of another case" in cli(*command, "--set", "material.A=1e-11")[1]


@pytest.mark.slow
def test_a_mesh_file_converges_until_memory_ends(cli, tmp_path, monkeypatch, cell):
    config = ROD | {"mesh": ROD["mesh"] | {"cell": cell}}
    assert cli("mesh", save(tmp_path / "rod.yaml", config), "-o", "rod.msh")[0] == 0
    save(
        tmp_path / "rod.yaml", ROD | {"mesh": {"file": "rod.msh", "unit": "nm", "periodic": "none"}}
    )
    monkeypatch.setattr("cupymag_fx.mesh.build.bytes_a_node", lambda *_: 1e6)
    monkeypatch.setattr("cupymag_fx.mesh.build.machine_memory", lambda: 8e9)
    code, text = cli("converge", "rod.yaml", "-o", "out", "--to", "1e-6")
    assert code == 1
    assert "will not fit in memory" in text
    assert (
        abs(results(tmp_path)["frequency1"]["value"] - WAVE)
        < results(tmp_path)["frequency1"]["error"]
    )


@pytest.mark.slow
def test_a_depinning_field_gets_an_error_that_covers_it():
    known, found, _ = error_bars.converged(error_bars.depinning)
    assert abs(found["value"] - known) <= found["error"] <= 0.01 * known


def test_heat_is_refused(cli, tmp_path):
    hot = ROD | {"study": {"kind": "dynamics", "duration": 1e-12, "temperature": 300}}
    assert "study.temperature" in cli("converge", save(tmp_path / "hot.yaml", hot))[1]


def test_refinement_keeps_volumes_faces_and_periodicity(cell):
    mesh = build(MeshSpec(**small(cell)["mesh"], periodic="xy", clamped="zmin"))
    fine = refined(mesh)
    np.testing.assert_allclose(fine.volumes(), np.repeat(mesh.volumes() / 8, 8), rtol=1e-9)
    for cells in (lambda own: own.cells, lambda own: own.cells[own.regions == 1]):
        coarse, skin = (surfaces.boundary(own, cells(own)) for own in (mesh, fine))
        assert len(skin.facets) == 4 * len(coarse.facets)
    bottom = surfaces.of_magnet(fine, fine.marks["surface zmin"])
    assert bottom.areas.sum(axis=0) == pytest.approx([0, 0, -56e-16], abs=1e-24)
    assert pair(fine).is_matching


def test_a_generated_mesh_is_kept_by_its_config(monkeypatch, tmp_path):
    monkeypatch.setenv("CUPYMAG_FX_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "WORTH_KEEPING", 0)
    first = build(spec := MeshSpec(box=[3e-8] * 3, size=1e-8, cell="tet"))
    assert len(build(spec.model_copy(update={"size": (7e-9,) * 3})).points) > len(first.points)
    with monkeypatch.context() as patch:
        patch.setattr(tetrahedra, "_at_any_seam", None)
        np.testing.assert_array_equal(build(spec).cells, first.cells)
    for file in tmp_path.glob("meshes/*"):
        file.write_bytes(file.read_bytes()[:-50])
    np.testing.assert_array_equal(build(spec).cells, first.cells)


def test_a_run_names_its_steepest_turn(cli, tmp_path):
    (tmp_path / "wall.py").write_text(
        "def wall(x):\n    return 1.0 * (x[1] < 32e-9), 1.0 * (x[1] > 32e-9), 0\n"
    )
    config = small(
        initial={"use": "wall.py:wall"}, study={"kind": "relax"}, body={}, magnetoelastic=False
    )
    config["mesh"] |= {"periodic": "xz", "defects": [], "potential": "accurate"}
    config["solver"] = {"torque": 1e9, "stability_check": False}
    code, text = cli("run", save(tmp_path / "case.yaml", config), "-o", "out")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (code, summary["max_angle"]) == (0, pytest.approx(90))
    assert "m turns by 90°" in text
    assert ", 35, " in summary["warnings"][-1]


@pytest.mark.slow
def test_long_steps_find_the_same_switch_in_fewer_rows(cli, tmp_path):
    study = TILTED_SWEEP | {"step": 100, "stop_below": 0}
    config, found = save(tmp_path / "case.yaml", small(study=study)), []
    for name, more in (("short", ()), ("long", ("--set", "study.max_step=2000"))):
        assert cli("run", config, "-o", name, *more)[0] == 0
        found.append(json.loads((tmp_path / name / "summary.json").read_text()))
    assert found[1]["coercivity_bounds"] == pytest.approx(found[0]["coercivity_bounds"])
    assert found[1]["settings"][0]["last_row"] < found[0]["settings"][0]["last_row"] / 2


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (digits.with_error(1546.83, 7.2), "1547 ± 8"),
        (digits.with_error(1.38512e-10, 1.21e-12), "1.385e-10 ± 1.3e-12"),
        (digits.with_error(0.96972, 0.00042), "0.9697 ± 0.0005"),
        (digits.with_bounds(3232.39, 2860.5, 3614.2, "A/m"), "3200 A/m, between 2800 and 3700"),
    ],
)
def test_only_digits_that_mean_something(text, expected):
    assert text == expected


@pytest.mark.slow
def test_dynamics_converges_on_its_first_zero(cli, tmp_path):
    study = {"kind": "dynamics", "field": [0, 0, 4e5], "duration": 3e-11, "every": 3e-12}
    config = ROD | {"study": study, "solver": {"alpha": 0}}
    assert cli("converge", save(tmp_path / "rod.yaml", config), "-o", "out")[0] == 0
    found = results(tmp_path)["first_zero"]
    assert abs(found["value"] - np.pi / 2 / (GAMMA * MU0 * 4e5)) < found["error"] < 2e-13
