import errno
import json
import os
import random
import shutil
import signal
import time

import forked
import meshio
import numpy as np
import pytest
from cases import (
    ROOT,
    TERM_FILE,
    TILTED_SWEEP,
    assert_same_table,
    execute,
    save,
    simulate,
    small,
    table,
)

from cupymag_fx.interchange import hdf5
from cupymag_fx.output import checkpoint
from cupymag_fx.studies import basis

LOOP = TILTED_SWEEP | {"start": [16e3, 4e3, 0], "loop": True, "step": 400, "refine": 50}


def start(config, folder):
    return forked.started("run", config, "-o", folder, "--resume")


def wait_for_a_row(output):
    assert any("torque" in line for line in output)


def frames(folder):
    with meshio.xdmf.TimeSeriesReader(folder / "fields.xdmf") as reader:
        reader.read_points_cells()
        return np.array([reader.read_data(k)[1]["m"] for k in range(reader.num_steps)])


@pytest.mark.slow
def test_twenty_kills_lose_and_double_nothing(tmp_path, cli):
    config = save(
        tmp_path / "case.yaml",
        small(study=LOOP, solver={"torque": 0.01}, output={"checkpoint_every": 0.005}),
    )
    seldom = ("--set", "output.checkpoint_every=600")
    assert cli("run", config, "-o", "whole", *seldom)[0] == 0
    rng = random.Random(5)
    for kill in range(20):
        with start(config, tmp_path / "killed") as (process, output):
            if kill % 5:
                wait_for_a_row(output)
            time.sleep(rng.uniform(0, 0.12 if kill % 5 else 0.5))
            process.kill()
        assert process.exitcode == -signal.SIGKILL
    assert cli("run", config, "-o", "killed", "--resume", *seldom)[0] == 0
    assert_same_table(tmp_path / "whole", tmp_path / "killed", 1e-4)
    assert len(frames(tmp_path / "killed")) == len(table(tmp_path / "whole"))
    np.testing.assert_allclose(frames(tmp_path / "killed"), frames(tmp_path / "whole"), atol=1e-3)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_signals_save_first(number, tmp_path, cli):
    study = {"kind": "dynamics", "field": [1e4, 1e4, 0], "duration": 2e-10, "every": 1e-10}
    config = save(tmp_path / "case.yaml", small(study=study, solver={"dt": 2e-13}))
    assert cli("run", config, "-o", "whole")[0] == 0
    with start(config, tmp_path / "stopped") as (process, output):
        wait_for_a_row(output)
        time.sleep(0.1)
        os.kill(process.pid, number)
        assert "continue with --resume" in output.read()
    assert process.exitcode == 128 + number
    assert 0 < checkpoint.load(tmp_path / "stopped/checkpoint.h5").study["time"] < 2e-10
    assert cli("run", config, "-o", "stopped", "--resume")[0] == 0
    assert_same_table(tmp_path / "whole", tmp_path / "stopped", 1e-8)


@pytest.fixture
def finished(tmp_path, cli):
    (tmp_path / "terms.py").write_text(TERM_FILE)
    config = small(
        study=TILTED_SWEEP | {"step": 5e3}, terms=[{"use": "terms.py:easy_plane", "K": 100}]
    )
    assert cli("run", save(tmp_path / "case.yaml", config), "-o", "out")[0] == 0
    return tmp_path / "out"


def test_results_are_never_overwritten_without_the_flag(finished, cli):
    before, run = (finished / "table.csv").read_bytes(), ("run", "case.yaml", "-o", "out")
    (finished / "notes.txt").write_text("mine")
    code, text = cli(*run)
    assert code == 2
    assert "--overwrite" in text
    assert cli(*run, "--overwrite", "--set", "mesh.defects.0.radii=[1e-10,1e-10,1e-10]")[0] == 2
    assert cli(*run, "--resume", "--set", "solver.torque=2")[0] == 0
    assert (finished / "table.csv").read_bytes() == before
    assert cli(*run, "--overwrite", "--set", "study.step=3e4")[0] == 0
    assert len(table(finished)) == len(list(finished.glob("fields/0*"))) == 2
    assert (finished / "notes.txt").exists()


def test_a_resume_refuses_other_physics(finished, cli, tmp_path):
    run = ("run", "case.yaml", "-o", "out", "--resume")
    for change, key in (
        ("material.K1=900", "material.K1 was 958"),
        ("stress.xx=1", "stress.xx"),
        ("terms.0.K=1", "terms.0.K"),
        ("study.step=1", "study.step"),
    ):
        code, text = cli(*run, "--set", change)
        assert code == 2
        assert key in text
    (tmp_path / "terms.py").write_text(TERM_FILE.replace("/ 2", "/ 3"))
    assert "terms.0.use" in cli(*run)[1]


def test_a_saved_state_starts_a_run_on_any_mesh_that_it_covers(finished, cli):
    sim = simulate(small(initial=finished))
    assert sim.mean_magnetization[0] == pytest.approx(table(finished)["mx"][-1], rel=1e-12)
    check = ("check", "case.yaml", "--set", "initial=out/checkpoint.h5", "--set")
    assert cli(*check, "mesh.size=5e-9")[0] == 0
    assert "saved state does not cover" in cli(*check, "mesh.defects=[]")[1]
    code, text = cli(*check, "mesh.box=[100 nm, 70 nm, 50 nm]")
    assert code == 2
    assert "initial: it does not cover the magnet" in text


def test_damaged_and_newer_checkpoints_are_refused(finished, cli):
    path = finished / "checkpoint.h5"
    path.write_bytes(path.read_bytes()[:-2000])
    assert "is damaged" in cli("run", "case.yaml", "-o", "out", "--resume")[1]
    hdf5.write(path, {}, format=checkpoint.FORMAT, version=checkpoint.VERSION + 1)
    assert "Upgrade cupymag-fx" in cli("run", "case.yaml", "-o", "out", "--resume")[1]


@pytest.mark.parametrize("writes", [12, 13, 14, 15, 16])
@pytest.mark.slow_except("13")
def test_a_full_disk_leaves_the_last_good_checkpoint(finished, cli, tmp_path, writes):
    left = iter(range(writes))

    def fsync(_):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "full")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        code, text = cli("run", "case.yaml", "-o", "full")
    assert code == 1
    assert "No space left on device" in text
    assert "Traceback" not in text
    assert checkpoint.load(tmp_path / "full/checkpoint.h5").rows
    assert cli("run", "case.yaml", "-o", "full", "--resume")[0] == 0
    assert_same_table(tmp_path / "full", finished, 1e-4)  # the minimiser's history is not saved


@pytest.mark.slow
def test_a_process_that_meets_a_full_device_exits_cleanly(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/.checkpoint.h5.partial").symlink_to("/dev/full")
    done = execute("run", save(tmp_path / "case.yaml", small(study=LOOP)), "-o", tmp_path / "out")
    assert done.returncode == 1
    assert done.stderr.endswith("checkpoint.h5: No space left on device\n")


def test_a_nan_stops_the_run_with_its_cause(cli, tmp_path):
    (tmp_path / "terms.py").write_text(
        "import ufl\ndef fragile(m):\n    return 1e-9 * ufl.sqrt(m[0] + 0.5)\n"
    )
    config = save(
        tmp_path / "case.yaml", small(study=TILTED_SWEEP, terms=[{"use": "terms.py:fragile"}])
    )
    code, text = cli("run", config, "-o", "out")
    assert code == 1
    assert "term 'fragile' gives NaN" in text
    saved = checkpoint.load(tmp_path / "out/checkpoint.h5")
    assert len(saved.rows) == len(table(tmp_path / "out")) > 1
    assert np.isfinite(saved.state("m")).all()


@pytest.mark.parametrize(
    "folder", sorted((ROOT / "tests/studies/checkpoints").glob("format*")), ids=lambda p: p.name
)
def test_released_checkpoints_open_whole_and_resume(folder, cli, tmp_path, monkeypatch):
    """These files must never be written again: they stand for what users have stored."""
    (tmp_path / "old").mkdir()
    shutil.copy(folder / "checkpoint.h5", tmp_path / "old")
    assert cli("run", folder / "case.yaml", "-o", "old", "--resume")[0] == 0
    began_with = json.loads((tmp_path / "old/summary.json").read_text())["potential"]
    expected = "accurate" if folder.name >= "format3" else "linear"
    assert began_with == ("cell means" if folder.name == "format2" else expected)
    monkeypatch.setattr(basis, "ACCURATE", began_with)
    assert cli("run", folder / "case.yaml", "-o", "new")[0] == 0
    assert (tmp_path / "old/table.csv").read_text().startswith((folder / "table.csv").read_text())
    names = table(tmp_path / "new").dtype.names
    further = names[names.index("max_angle") :]
    old, new = (json.loads((tmp_path / n / "summary.json").read_text()) for n in ("old", "new"))
    for figure in ("loop_area", "energy_product"):  # old rows were not probed for these
        assert (old[figure] is None) == (new[figure] is None)
        if new[figure]:
            low, high = old[f"{figure}_bounds"]
            assert low <= new[f"{figure}_bounds"][1] * (1 + 1e-9)
            assert high >= new[f"{figure}_bounds"][0] * (1 - 1e-9)
    for figure in ("coercivity", "remanence"):
        assert old[figure] == (new[figure] and pytest.approx(new[figure], rel=0.01)), figure
    if folder.name != "format2-stride":  # a stride follows the curvature, which is an estimate
        assert_same_table(tmp_path / "old", tmp_path / "new", 1e-3, further)
