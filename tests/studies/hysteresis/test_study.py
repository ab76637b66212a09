import json
import os
import signal

import meshio
import numpy as np
import pytest
from cases import MS, MU0, TILTED_SWEEP, simulate, small, table

from cupymag_fx import RunError

ANISOTROPY_FIELD = 2 * 1e4 / (MU0 * MS)


def particle(study):
    """Stoner-Wohlfarth, with the easy axis at 30° to the field."""
    terms = [{"use": "uniaxial_anisotropy", "K": 1e4, "axis": [np.sqrt(3), 1, 0]}]
    study = {"kind": "hysteresis", "start": [2e4, 0, 0], "stop": [-2e4, 0, 0], "step": 3e3} | study
    mesh = {"box": [2e-8] * 3, "size": 1e-8}
    return simulate(
        {
            "material": {"Ms": MS, "A": 1e-11},
            "mesh": mesh,
            "terms": terms,
            "study": study,
            "solver": {"torque": 0.01},
        }
    )


@pytest.mark.parametrize("stop_below", [None, -0.5])
@pytest.mark.slow_except("None")
def test_a_refined_loop_has_the_stoner_wohlfarth_coercivity(tmp_path, stop_below):
    summary = particle({"loop": True, "refine": 1, "stop_below": stop_below}).run(tmp_path)
    angle, fields = np.pi / 6, table(tmp_path)["Hx"]
    astroid = ANISOTROPY_FIELD * (np.cos(angle) ** (2 / 3) + np.sin(angle) ** (2 / 3)) ** -1.5
    assert summary["coercivity"] == pytest.approx(astroid, abs=1)
    assert summary["remanence"] == pytest.approx(np.cos(angle), abs=1e-5)
    assert fields[0] == fields[-1] == 2e4
    assert (fields.min() == -2e4) == (stop_below is None)
    assert np.count_nonzero(np.diff(np.sign(np.diff(fields)))) == 1


def test_a_branch_ends_exactly_at_stop_and_may_have_no_coercivity(tmp_path):
    summary = particle({"stop": [1e4, 0, 0]}).run(tmp_path)
    assert table(tmp_path)["Hx"].tolist() == [2e4, 17e3, 14e3, 11e3, 1e4]
    assert summary["coercivity"] is summary["remanence"] is None


def test_the_output_folder(cell, tmp_path):
    config = small(cell, study=TILTED_SWEEP | {"stop_below": -0.5}, stress={"xy": 76e6})
    del config["output"]
    config["mesh"]["defects"] = [{"shape": "cuboid", "size": [80e-9, 70e-9, 10e-9]}]
    config["material"] |= {"lambda100": 0, "lambda111": 0}
    config |= {
        "body": {"demag_factors": [0, 0, 0.5]},
        "study": {"kind": "relax", "field": [0, 0, 2e6]},
        "initial": [0, 0, 1],
    }
    summary = simulate(config).run(tmp_path)
    (row,) = table(tmp_path)
    assert summary == json.loads((tmp_path / "summary.json").read_text())
    assert {
        "coercivity",
        "remanence",
        "backend",
        "nodes",
        "steps",
        "field_evaluations",
        "versions",
        "config",
    } < set(summary)
    assert row["E_total"] == pytest.approx(
        sum(row[n] for n in row.dtype.names[8:] if n.startswith("E_")), rel=1e-12, abs=0
    )
    assert (tmp_path / "domains.png").read_bytes().startswith(b"\x89PNG")
    with meshio.xdmf.TimeSeriesReader(tmp_path / "fields.xdmf") as reader:
        points, _ = reader.read_points_cells()
        _, fields, regions = reader.read_data(0)
    # Layers across z: the local field is -Ms (m - m̄), and the far field -Ms N m̄, with m̄ = 0.8.
    in_magnet = np.abs(points[:, 2] - 25e-9) > 4.9e-9
    np.testing.assert_allclose(
        fields["H_d"][in_magnet], [[0, 0, -MS * (0.2 + 0.4)]] * in_magnet.sum(), atol=1
    )
    np.testing.assert_allclose(fields["m"][in_magnet, 2], 1)
    np.testing.assert_allclose(fields["strain"], [[0, 5e-4, 0, 0, 0, 0]] * len(points), atol=1e-10)
    np.testing.assert_allclose(fields["strain_xy"], 5e-4, atol=1e-10)
    np.testing.assert_allclose(fields["strain_yy"], 0, atol=1e-10)
    assert set(regions["region"][0]) == {0, 1}


def test_dynamics_samples_at_the_stated_times(tmp_path):
    study = {"kind": "dynamics", "field": [0, 1e4, 0], "duration": "25 ps", "every": "10 ps"}
    simulate(small(study=study, output={"pictures": True})).run(tmp_path)
    rows = table(tmp_path)
    assert rows["t"].tolist() == [0, 1e-11, 2e-11, 2.5e-11]
    assert (np.diff(rows["E_total"]) < 0).all()
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")


SQUARE = {
    "material": {"Ms": MS, "A": 1e-11, "K1": 958},
    "mesh": {"box": [1e-8] * 3, "size": 5e-9},
    "study": {"kind": "hysteresis", "start": [7958, 0, 0], "stop": [-7958, 0, 0], "step": 2387},
    "output": {"pictures": False},
}


@pytest.mark.parametrize("changes", [{}, {"loop": True}, {"step": 2e4}, {"stop_below": 0}])
def test_a_jump_is_bounded_and_never_interpolated(changes, tmp_path):
    summary = simulate(SQUARE | {"study": SQUARE["study"] | changes}).run(tmp_path)
    (low, high), switch = summary["coercivity_bounds"], 2 * 958 / (MU0 * MS)
    assert low <= switch + 1 and switch <= high <= 1.01 * low
    assert low <= summary["coercivity"] <= high
    assert summary["remanence"] == pytest.approx(1, abs=1e-6)
    steps = (7958 - table(tmp_path)["Hx"]) / changes.get("step", 2387)
    assert np.allclose(steps, steps.round()) or (steps != steps.round()).sum() <= 2


def test_a_run_stopped_between_rows_resumes_to_the_same_bounds(tmp_path, monkeypatch):
    from cupymag_fx.studies.hysteresis.study import Hysteresis

    config, find = SQUARE | {"study": SQUARE["study"] | {"stop_below": 0}}, Hysteresis.find
    whole = simulate(config).run(tmp_path / "whole")

    def stopping(study, watch):
        if study.is_probing and len(study.saved_progress()["survey"]["points"]) == 5:
            os.kill(os.getpid(), signal.SIGTERM)
        return find(study, watch)

    with monkeypatch.context() as patch, pytest.raises(RunError, match="SIGTERM"):
        patch.setattr(Hysteresis, "find", stopping)
        simulate(config).run(tmp_path / "cut")
    resumed = simulate(config).run(tmp_path / "cut", resume=True)
    assert resumed["coercivity_bounds"] == whole["coercivity_bounds"]
    assert len(table(tmp_path / "cut")) == len(table(tmp_path / "whole"))


@pytest.mark.slow
def test_a_second_run_counts_only_its_own_work(tmp_path):
    sim, counts = particle({}), []
    for name in "ab":
        sim.set_magnetization((1, 0, 0))
        summary = sim.run(tmp_path / name)
        counts.append((summary["steps"], summary["field_evaluations"]))
    assert counts[0] == counts[1]
