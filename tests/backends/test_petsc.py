import json
import sys

import numpy as np
import pytest
from cases import TERM_FILE, TILTED_SWEEP, assert_same_table, execute, save, small

from cupymag_fx.interchange import hdf5
from cupymag_fx.output import checkpoint

TERMS = [
    {"use": "terms.py:stiffening", "B": 1e-27},
    {"use": "terms.py:easy_plane", "K": 1e3},
    {"use": "bulk_dmi", "D": 5e-5},
]


def case(tmp_path, cell="hex", **changes):
    (tmp_path / "terms.py").write_text(TERM_FILE)
    config = small(
        cell,
        terms=TERMS,
        study=TILTED_SWEEP | {"step": 5e3},
        solver={"torque": 0.01},
        mesh={"defect_stiffness": 0.5},
    )
    return save(tmp_path / "case.yaml", config | changes)


def on_ranks(ranks, config, folder, *more):
    return execute("run", config, "-o", folder, "--backend", "petsc", *more, ranks=ranks)


@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.slow_except("hex-2")
def test_ranks_agree_with_cpu(cell, ranks, tmp_path, cli):
    # Three ranks on two cores wait for each other at every sum, so they get a shorter sweep.
    config = case(
        tmp_path,
        cell,
        **({"study": {"kind": "relax", "field": [2e4, 5e3, 0]}} if ranks == 3 else {}),
    )
    assert cli("run", config, "-o", "cpu", "--backend", "cpu")[0] == 0
    if ranks == 1:
        code, text = cli("run", config, "-o", "petsc", "--backend", "petsc")
    else:
        done = on_ranks(ranks, config, tmp_path / "petsc")
        code, text = done.returncode, done.stdout + done.stderr
    assert code == 0, text
    assert text.count("results are in") == 1
    assert_same_table(tmp_path / "cpu", tmp_path / "petsc", 1e-5)
    with (
        hdf5.reading(tmp_path / "cpu/fields/000000.h5") as a,
        hdf5.reading(tmp_path / "petsc/fields/000000.h5") as b,
    ):
        for name in ("m", "H_d", "strain"):
            np.testing.assert_allclose(b[name], a[name], atol=1e-4 * np.abs(a[name]).max())


@pytest.mark.slow
def test_gspm_in_time_agrees_on_two_ranks(tmp_path, cli):
    config = case(
        tmp_path,
        "tet",
        study={"kind": "dynamics", "field": [1e4, 1e4, 0], "duration": 1e-11, "every": 5e-12},
        solver={"dt": 5e-13},
    )
    assert (
        cli("run", config, "-o", "cpu")[0]
        == on_ranks(2, config, tmp_path / "petsc").returncode
        == 0
    )
    assert_same_table(tmp_path / "cpu", tmp_path / "petsc", 1e-4)


@pytest.mark.slow
def test_checkpoints_move_between_cpu_and_ranks(tmp_path, cli):
    config, few = case(tmp_path, "tet"), ("--set", "solver.max_steps=5")
    assert cli("run", config, "-o", "whole")[0] == 0
    assert on_ranks(2, config, tmp_path / "a", *few).returncode == 1
    assert cli("run", config, "-o", "a", "--resume")[0] == 0
    assert cli("run", config, "-o", "b", *few)[0] == 1
    assert checkpoint.load(tmp_path / "b/checkpoint.h5").counters["steps"] == 5
    assert on_ranks(2, config, tmp_path / "b", "--resume").returncode == 0
    for folder in "ab":
        assert_same_table(tmp_path / "whole", tmp_path / folder, 1e-5)


def test_the_memory_limit_allows_for_petscs_larger_matrices(cli, tmp_path, monkeypatch):
    # 280 coupled nodes fit in 4 MB on top of the libraries as stencils, but not at 23 kB each.
    monkeypatch.setattr("cupymag_fx.mesh.build.machine_memory", lambda: 404e6)
    config = save(tmp_path / "case.yaml", small())
    assert cli("check", config, "--backend", "cpu")[0] == 0
    assert "mesh.size: about 280 nodes need" in cli("check", config, "--backend", "petsc")[1]


@pytest.mark.slow
def test_an_error_on_one_rank_ends_them_all_with_one_message(tmp_path):
    config = case(tmp_path, terms=[{"use": "rank.py:moody"}])
    (tmp_path / "rank.py").write_text(
        "from mpi4py import MPI\ndef moody(m):\n    return m[0] * (1 / (1 - MPI.COMM_WORLD.rank))\n"
    )
    done = on_ranks(2, config, tmp_path / "out")
    assert done.returncode == 2
    assert done.stderr.strip().count("\n") == 0
    assert "term 'moody'" in done.stderr


@pytest.mark.slow
def test_no_rank_holds_a_whole_matrix_even_where_one_has_no_magnet(tmp_path):
    script = """
import json
from cupymag_fx import Simulation
particle = {"shape": "cuboid", "size": [2e-8] * 3, "center": [4e-8, 2e-8, 2e-8]}
mesh = {"box": [16e-8, 4e-8, 4e-8], "size": 1e-8, "particles": [particle]}
sim = Simulation.from_dict({"material": {"preset": "Fe"}, "mesh": mesh}, "petsc")
sim.relax((1e5, 0, 0))
model = sim._model
rows = sim._readout.linear.systems["elastic"].operator.rows
counts = model.backend.comm.gather([rows, sim._readout.nodes.count])
if counts:
    print(json.dumps(counts))
"""
    done = execute(script, command=[sys.executable, "-m", "mpi4py", "-c"], ranks=2)
    assert done.returncode == 0, done.stderr
    rows, magnetic = np.array(json.loads(done.stdout)).T
    assert rows.sum() == 256 > 1.5 * rows.max()
    assert sorted(magnetic) == [0, 27]
