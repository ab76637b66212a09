"""Each rank has only a piece of the mesh, and together they write what one rank does."""

import sys
import time
from pathlib import Path
from subprocess import DEVNULL

import psutil
import pytest
from backends.drawn_cases import FUNCTIONS, assert_same_files, drawn
from cases import COMMAND, assert_same_table, execute, save, simulate

from cupymag_fx import Simulation
from cupymag_fx.processes import environment
from validation import peaks

HERE = Path(__file__).parent
ABORTING = [sys.executable, "-m", "mpi4py"]


def test_the_primitives_match_numpy():
    done = execute(ranks=3, command=[*ABORTING, HERE / "primitives_on_ranks.py"])
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.parametrize(
    ("backend", "ranks", "seeds"),
    [
        ("cpu", 2, (14,)),
        ("cpu", 1, (3, 42)),
        ("cpu", 3, (9, 15, 27, 29, 36)),
        ("cpu", 4, (12, 24, 25, 46, 48)),
        ("cuda", 4, (13, 26)),
        ("petsc", 2, (3, 35)),
    ],
    ids=["quick", "blocks", "three", "four", "cuda", "petsc"],
)
@pytest.mark.slow_except("quick")
def test_drawn_cases_give_one_ranks_files(backend, ranks, seeds, tmp_path):
    (tmp_path / "drawn.py").write_text(FUNCTIONS)
    for seed in seeds:
        save(tmp_path / f"{seed}.yaml", drawn(seed))
    done = execute(tmp_path, backend, ranks=ranks, command=[*ABORTING, HERE / "on_ranks.py"])
    assert done.returncode == 0, done.stderr[-3000:]
    for name in map(str, seeds):
        Simulation.from_file(tmp_path / f"{name}.yaml", "cpu").run(tmp_path / name)
        assert_same_files(tmp_path / name, tmp_path / "ranks" / name)


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "seed"), [(2, 206), (2, 215), (3, 207)])
def test_larger_grids_give_one_ranks_files(ranks, seed, tmp_path):
    """Seeds 207 and 215 have enough like rows to take their products line by line."""
    (tmp_path / "drawn.py").write_text(FUNCTIONS)
    path = save(tmp_path / "case.yaml", drawn(seed, most=44))
    done = execute("run", path, "-o", tmp_path / "ranks", "--backend", "cpu", ranks=ranks)
    assert done.returncode == 0, done.stderr[-3000:]
    Simulation.from_file(path, "cpu").run(tmp_path / "one")
    assert_same_files(tmp_path / "one", tmp_path / "ranks")


@pytest.mark.slow
def test_a_killed_rank_ends_the_run_and_fewer_resume_it(tmp_path):
    config = {
        "material": {"preset": "Fe", "alpha": 0.5},
        "mesh": {"box": [33e-9, 21e-9, 15e-9], "size": 3e-9, "grains": {"count": 4}},
        "interfaces": [{"between": "grains", "J": 5e-3}],
        "magnetoelastic": False,
        "study": {"kind": "dynamics", "duration": 3e-12, "every": 1e-13, "temperature": 300},
        "output": {"pictures": False},
    }
    save(tmp_path / "case.yaml", config)
    arguments = ["run", tmp_path / "case.yaml", "-o", tmp_path / "ranks"]
    launcher = [Path(sys.executable).parent / "mpiexec", "-n", "3"]
    run = psutil.Popen([*launcher, *COMMAND, *arguments], env=environment(1), stdout=DEVNULL)
    while not (tmp_path / "ranks" / "checkpoint.h5").exists():
        assert run.poll() is None
        time.sleep(0.02)
    ranks = [own for own in run.children(recursive=True) if own.cmdline()[:3] == COMMAND]
    ranks[-1].kill()
    assert run.wait(60) != 0
    assert not psutil.wait_procs(ranks, 60)[1] or all(r.status() == "zombie" for r in ranks)
    done = execute(*arguments, "--resume", ranks=2)
    assert done.returncode == 0, done.stderr[-3000:]
    simulate(config).run(tmp_path / "one")
    assert_same_table(tmp_path / "one", tmp_path / "ranks", 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["open", "coupled"])
def test_four_ranks_each_need_about_a_quarter_of_the_memory(case):
    peaks.above_fixed_part(case, 32, 1)  # compiling takes memory too
    alone, of_four = (max(peaks.above_fixed_part(case, 64, ranks)[1]) for ranks in (1, 4))
    assert of_four < alone / 3
