import json
import shutil

import numpy as np
import pytest
import ufl
from cases import MS, MU0, assert_same_table, execute, save, simulate, small, table

from cupymag_fx import InputError
from cupymag_fx.output import checkpoint

STAGES = [
    {"kind": "relax", "field": [8e4, 0, 0], "torques": False},
    {"kind": "dynamics", "field": [0, 8e4, 0], "duration": 18e-12, "every": 6e-12},
    {"kind": "dynamics", "duration": 6e-12, "every": 2e-12, "temperature": "300 K", "seed": 1},
    {
        "kind": "hysteresis",
        "through": [[9e4, 0, 0], [5e4, 0, 0], [8e4, 0, 0]],
        "step": 2e4,
        "torques": False,
    },
]
CASE = small(
    study=STAGES,
    magnetoelastic=False,
    torques=[{"use": "zhang_li", "J": [1e12, 0, 0]}],
    initial={"use": "random", "seed": 4},
    output={"checkpoint_every": 1e-9},
)


@pytest.mark.slow
def test_a_kill_in_any_stage_resumes_to_the_same_tables(tmp_path, monkeypatch):
    save_once = checkpoint.save
    copies = []

    def copying(path, mesh, states, record, *journal):
        save_once(path, mesh, states, record, *journal)
        name = f"{path.parent.name}-{len(record.rows)}"
        if name in ("0-0", "1-2", "2-2", "3-3") and copies.count(name) < 2:
            shutil.copytree(tmp_path / "whole", tmp_path / name, dirs_exist_ok=True)
            copies.append(name)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "save", copying)
        summary = simulate(CASE).run(tmp_path / "whole")
    assert [stage["status"] for stage in summary["stages"]] == ["finished"] * 4
    assert len(set(copies)) == 4
    for name in set(copies):
        simulate(CASE).run(tmp_path / name, resume=True)
        for k in "0123":
            tolerance = 1e-12 if name > "2" and k == "2" else 1e-4
            assert_same_table(tmp_path / "whole" / k, tmp_path / name / k, tolerance)


def test_stages_follow_each_other_and_guard_their_folders(tmp_path, cli):
    config = CASE | {"output": {"pictures": False}, "initial": [1, 0, 0]}
    run = ("run", save(tmp_path / "case.yaml", config), "-o", "out")
    assert cli(*run)[0] == 0
    first, second, _, minor = (table(tmp_path / "out" / k) for k in "0123")
    assert second["mx"][0] == first["mx"][0]
    assert minor["Hx"].tolist() == [9e4, 7e4, 5e4, 7e4, 8e4]
    assert "--overwrite" in cli(*run)[1]
    assert "study.field" in cli(*run, "--resume", "--set", "study.0.field=[1,0,0]")[1]
    assert cli(*run, "--overwrite", "--set", "study=[{kind: relax, torques: false}]")[0] == 0
    assert not list((tmp_path / "out").glob("[123]/table.csv"))
    assert len(json.loads((tmp_path / "out/summary.json").read_text())["stages"]) == 1


@pytest.mark.slow
def test_two_ranks_repeat_every_kind_of_stage(cell, tmp_path, cli):
    modes = {"kind": "modes", "field": [9e4, 0, 0], "count": 2, "torques": False}
    config = CASE | {"mesh": small(cell)["mesh"], "output": {"pictures": False}}
    path = save(
        tmp_path / "case.yaml",
        config
        | {"study": [*STAGES[:3], modes], "initial": [1, 0.2, 0], "solver": {"torque": 0.01}},
    )
    assert cli("run", path, "-o", "cpu")[0] == 0
    done = execute("run", path, "-o", tmp_path / "petsc", ranks=2)
    assert done.returncode == 0, done.stderr
    for k in "0123":
        assert_same_table(tmp_path / "cpu" / k, tmp_path / "petsc" / k, 1e-5)
    found = (
        json.loads((tmp_path / name / "summary.json").read_text()) for name in ("cpu", "petsc")
    )
    np.testing.assert_allclose(*(summary["frequencies"] for summary in found), rtol=1e-4)


def test_a_way_through_several_fields_reports_its_longest_leg(tmp_path):
    through = [[0, 0, 0], [2e3, 0, 0], [-3e3, 0, 0], [2e3, 0, 0], [-500, 0, 0]]
    config = {
        "material": {"Ms": MS, "A": 1e-11, "K1": 958},
        "mesh": {"box": [1e-8] * 3, "size": 5e-9},
    }
    study = {"kind": "hysteresis", "through": through, "step": 900}
    summary = simulate(config | {"study": study, "initial": [-1, 0, 0]}).run(tmp_path)
    assert summary["coercivity"] == pytest.approx(2 * 958 / (MU0 * MS), rel=0.01)
    assert summary["remanence"] == pytest.approx(1)
    assert table(tmp_path)["mx"][-1] == pytest.approx(1)
    with pytest.raises(InputError, match="'loop' cannot go with 'through'"):
        simulate(config | {"study": study | {"loop": True}})


def test_initial_states():
    def state(initial):
        sim = simulate(small(initial=initial, magnetoelastic=False))
        return sim.points, sim.magnetization

    (x, y, _), m = state(
        {"use": "vortex", "core": "5 nm", "center": [4e-8, 3e-8, 0], "polarity": -1}
    )
    expected = np.array([3e-8 - y, x - 4e-8, 0 * x - 5e-9])
    np.testing.assert_allclose(m, expected / np.linalg.norm(expected, axis=0), atol=1e-12)
    for library in (np, ufl):
        m = state(lambda x, f=library: (f.cos(1e8 * x[0]), f.sin(1e8 * x[0]), 0))[1]
        np.testing.assert_allclose(m[1], np.sin(1e8 * x), atol=1e-12)
    m = state("random")[1]
    np.testing.assert_allclose(np.cov(m), np.eye(3) / 3, atol=0.06)
    with pytest.raises(InputError, match=r"initial.*three components"):
        state(lambda x: x[0])
