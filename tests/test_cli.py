import json

import pytest
from cases import TERM_FILE, TILTED_SWEEP, execute, save, small, table


@pytest.fixture
def config(tmp_path):
    return save(tmp_path / "case.yaml", small(study=TILTED_SWEEP))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("material.ms=1", "material: unknown key 'ms'; did you mean 'Ms'?"),
        ("sovler.dt=1", "did you mean 'solver'?"),
        ("study.stepp=1", "study: unknown key 'stepp'; did you mean 'step'?"),
        ("study.kind=hysterisis", "did you mean 'hysteresis'?"),
        ("material.K1=.nan", "material.K1: must be a finite number"),
        ("material.Ms=-1", "material.Ms: must be greater than 0"),
        ("material.Ms=5 nm", "material.Ms: 'nm' cannot be converted to A/m"),
        ("material.c12=300e9", "not positive definite"),
        ("material={Ms: 1e6, A: 1e-11, c11: 1e11}", "also needs c12, c44, lambda100, lambda111"),
        ("material.axes=[[1,0,0],[1,1,0]]", "perpendicular"),
        ("body.demag_factors=[0.5,0.5,0.5]", "demag_factors sum to 1.5"),
        ("study.step=0", "study.step: must be greater than 0"),
        ("initial=missing.h5", "initial: "),
        ("initial=case.yaml", "is not a saved state"),
        ("initial=[0,0,0]", "initial: must not be the zero vector"),
        ("mesh.defects.0.radii=[1 nm, 1 nm, 1 nm]", "mesh.defects.0: covers no cell"),
        ("mesh.defects.0.radii=[90 nm, 90 nm, 90 nm]", "mesh.defects: the defects cover all"),
        ("mesh.size=1e-12", "mesh.size: about 2.8e+14 nodes need"),
        ("mesh={file: a.nas}", "'unit' is required"),
        ("terms=[{use: bulk_dim}]", "did you mean 'bulk_dmi'?"),
        ("terms=[{use: 'none.py:f'}]", "terms.0: cannot read"),
        ("solver.precision=half", "solver.precision"),
        ("study=null", "study: is required"),
    ],
)
def test_bad_input_exits_2_and_names_the_key(cli, config, tmp_path, change, message):
    code, text = cli("run", config, "--set", change, "-o", "out")
    assert code == 2
    assert "Traceback" not in text
    assert message in text
    assert not (tmp_path / "out").exists()


def test_a_run_that_does_not_converge_exits_1_and_can_be_given_more_steps(cli, config, tmp_path):
    code, text = cli("run", config, "-o", "out", "--set", "solver.max_steps=2")
    assert code == 1
    assert "no equilibrium in 2 steps" in text
    assert table(tmp_path / "out")["converged"].tolist() == [0]
    assert json.loads((tmp_path / "out/summary.json").read_text())["status"] == "failed"
    assert cli("run", config, "-o", "out", "--resume")[0] == 0
    assert set(table(tmp_path / "out")["converged"]) == {1}


def test_check_reports_how_each_term_is_lowered(cli, tmp_path):
    (tmp_path / "terms.py").write_text(TERM_FILE)
    terms = [
        {"use": "terms.py:stiffening", "B": 1e-27},
        {"use": "terms.py:easy_plane", "K": "1 kJ/m^3"},
        {"use": "bulk_dmi", "D": 1e-4},
    ]
    code, text = cli("check", save(tmp_path / "case.yaml", small(terms=terms)))
    lines = {line.split()[0]: line for line in text.splitlines()}
    assert code == 0
    assert "3.13 exchange lengths" in text
    assert "GB" in lines["memory:"]
    for name, kind in (
        ("stiffening", "quadrature points"),
        ("easy_plane", "pointwise"),
        ("bulk_dmi", "sparse matrix"),
    ):
        assert kind in lines[name]
        assert float(lines[name].split()[1]) < 1e-6
    assert not (tmp_path / "results").exists()


def test_coarse_cells_draw_a_warning(cli, config):
    assert (
        "warning: cells of 1e-08 m are 9.91 exchange lengths"
        in cli("check", config, "--set", "material.A=1e-12")[1]
    )


@pytest.mark.slow
def test_bench_compares_the_backends_and_reports_a_missing_gpu(tmp_path):
    done = execute(
        "bench",
        "-o",
        tmp_path,
        "--cells",
        "tet",
        "--nodes",
        "300",
        "--parts",
        "systems,step,published,curve",
    )
    assert done.returncode == 0, done.stderr
    result = json.loads((tmp_path / "bench.json").read_text())
    records = result["records"]
    assert {r["task"] for r in records} == {"assembly", "(a)", "(b)", "(c)", "step", "curve"}
    assert {"KSP CG", "KSP CG with GAMG", "published way, one core"} <= {
        r["method"] for r in records
    }
    assert all(r["agrees"] for r in records if r["task"] != "assembly")
    assert result["machine"]["gpu"].startswith("missing") == all(
        r["backend"] != "cuda" for r in records
    )
    assert (tmp_path / "bench-tet.png").read_bytes().startswith(b"\x89PNG")


def test_bench_notices_an_answer_that_differs():
    from cupymag_fx.bench.driver import compare

    records = [{"task": "(a)", "precision": "double", "answer": [1, x]} for x in (1, 1, 1.01)]
    compare(records)
    assert [record["agrees"] for record in records] == [True, True, False]


def test_help_imports_no_numerical_library():
    import sys

    from cases import execute

    done = execute("--help", command=[sys.executable, "-X", "importtime", "-m", "cupymag_fx"])
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "cupymag_fx.cli" in imported
    assert imported.isdisjoint({"numpy", "scipy", "ufl", "dolfinx", "h5py", "cupy"})
