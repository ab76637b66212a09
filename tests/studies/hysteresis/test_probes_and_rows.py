"""The figures come from the branch that the table shows."""

import numpy as np
import pytest
from cases import MU0, assert_same_table, run_with_copies, simulate, spins, table

from cupymag_fx.studies.hysteresis.surveyor import Surveyor
from validation.random_magnets import random_magnet

NM = 1e-9
RACE = 50  # two of its grains both reverse in a long step, and only one in a slow sweep


def test_three_loose_particles_have_the_middle_ones_coercivity(tmp_path):
    def cube(x):
        return {"shape": "cuboid", "size": [2 * NM] * 3, "center": [x * NM, NM, NM]}

    hard = {"Ms": 8e5, "A": 1e-11, "Ku": 1e6}
    mesh = {"box": [10 * NM, 2 * NM, 2 * NM], "size": 2 * NM, "periodic": "none"}
    mesh["defects"] = [cube(3), cube(7)]
    mesh["regions"] = [{"material": "a", **cube(1)}, {"material": "b", **cube(9)}]
    study = {"kind": "hysteresis", "start": [0, 0, 3e6], "stop": [0, 0, -3e6], "step": 3e5}
    config = {
        "material": hard,
        "materials": {"a": hard | {"Ku": 5e5}, "b": hard | {"Ku": 2.5e5}},
        "mesh": mesh,
        "demag": False,
        "initial": [0, 0, 1],
        "study": study | {"loop": True},
        "output": {"pictures": False},
    }
    summary = simulate(config).run(tmp_path)
    switches = {
        name: 2 * Ku / (MU0 * 8e5) for name, Ku in (("host", 1e6), ("a", 5e5), ("b", 2.5e5))
    }
    assert summary["coercivity"] == pytest.approx(switches["a"], rel=0.004)
    assert summary["coercivities"] == pytest.approx(switches, rel=0.004)
    assert summary["loop_area"] == pytest.approx(8 * 1.75e6 / 3, rel=0.008)
    assert summary["warnings"] == []


def race(finer=1, **solver):
    config = random_magnet(RACE)
    config["study"]["step"] /= finer
    return config | {"solver": solver}


def rows_around_reversal(folder):
    rows = table(folder)
    after = np.argmax(rows["mx"] < 0)
    return np.linalg.norm([rows[f"H{axis}"][after - 1 : after + 1] for axis in "xyz"], axis=0)


@pytest.mark.parametrize("check", [True, False])
@pytest.mark.slow_except("cpu-True")
def test_a_row_that_its_probes_contradict_is_redone(backend_name, check, tmp_path, caplog):
    slow = simulate(race(4)).run(tmp_path / "slow")
    caplog.set_level("INFO")
    summary = simulate(race(stability_check=check), backend_name).run(tmp_path / "fast")
    assert "which is redone" in caplog.text
    assert summary["coercivity"] == pytest.approx(slow["coercivity"], rel=0.008)
    low, high = rows_around_reversal(tmp_path / "fast")
    assert low < summary["coercivity"] < high
    assert table(tmp_path / "fast")["proved"].any() == check


def test_a_small_material_that_a_long_step_leaves_behind_is_noticed(tmp_path):
    """It reverses first in a slow sweep. In a long step the host does, and then holds it."""
    config = spins({"host": (1e6, 5e5, 45), "small": (4e4, 9e5, 0)}, -3.5e5 * MU0 * 4e4 * 2 * NM)
    study = {"kind": "hysteresis", "start": [12e5, 0, 0], "stop": [-12e5, 0, 0], "loop": True}
    coarse, fine = (
        simulate(config | {"study": study | {"step": step}}).run(tmp_path / str(step))
        for step in (400_000, 50_000)
    )
    assert coarse["loop_area"] == pytest.approx(fine["loop_area"], rel=0.008)
    rows = table(tmp_path / "400000")
    assert coarse["coercivities"]["small"] < 4e5
    assert rows["mx_small"][rows["Hx"] == -4e5][0] < 0


def test_a_contradiction_that_cannot_be_redone_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(Surveyor, "must_redo_row", False)
    summary = simulate(race()).run(tmp_path)
    assert summary["coercivity_bounds"] == pytest.approx(rows_around_reversal(tmp_path))
    for found in (summary, simulate(race()).run(tmp_path, resume=True)):
        assert any("a slower sweep takes another branch" in own for own in found["warnings"])


@pytest.mark.slow
def test_a_kill_at_any_write_around_a_redone_row_ends_alike(tmp_path, monkeypatch):
    config = race() | {"output": {"pictures": False, "checkpoint_every": 0.01, "fields_every": 0}}
    whole, copies = run_with_copies(config, tmp_path, monkeypatch)
    sim = simulate(race())
    for copy in copies[2 :: 1 + len(copies) // 40]:
        resumed = sim.run(copy, resume=True)
        assert resumed["coercivity_bounds"] == pytest.approx(whole["coercivity_bounds"])
        assert_same_table(copy, tmp_path / "whole", 1e-3)
