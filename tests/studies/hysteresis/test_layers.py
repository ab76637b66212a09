"""Each material's own mean m, and its own loop."""

import csv
import json

import numpy as np
import pytest
from cases import MU0, save, simulate, table

NM = 1e-9
SWITCH = 2 * 2e4 / (MU0 * 8e5)
SHIFT = -4e-5 / (MU0 * 8e5 * 2 * NM)


def biased(name="Bias", frozen=True, cell="hex"):
    """A free layer on one with more moment, so that the whole magnet's m never passes zero."""
    layer = {"shape": "cuboid", "size": [2 * NM] * 3, "center": [NM] * 3, "material": name}
    mesh = {"box": [2 * NM, 2 * NM, 4 * NM], "size": NM, "periodic": "xy", "cell": cell}
    study = {"kind": "hysteresis", "start": [0, 0, 1e5], "stop": [0, 0, -1e5], "step": 2.3e4}
    return {
        "material": {"preset": "permalloy", "Ku": 2e4},
        "materials": {name: {"preset": "Nd2Fe14B", "frozen": frozen}},
        "mesh": mesh | {"regions": [layer]},
        "interfaces": [{"between": ["host", name], "J": 4e-5}],
        "demag": False,
        "initial": [0, 0, 1],
        "study": study | {"loop": True},
        "output": {"pictures": False, "fields_every": 0},
    }


@pytest.mark.parametrize("frozen", [True, False])
@pytest.mark.slow_except("hex-cpu-True", "hex-cuda-True")
def test_a_free_layers_loop_is_read_beside_its_bias(cell, backend_name, frozen, tmp_path):
    summary = simulate(biased(frozen=frozen, cell=cell), backend_name).run(tmp_path)
    assert summary["coercivity"] is None
    assert summary["coercivities"] == {"host": pytest.approx(SWITCH, rel=0.005), "Bias": None}
    assert summary["loop_shifts"]["host"] == pytest.approx([0, 0, SHIFT], rel=0.005)
    assert "this material did not reverse" in summary["undefined"]["coercivities.Bias"]
    rows = table(tmp_path)
    assert rows.dtype.names[-7:-4] == ("leg", "mx_host", "my_host")
    np.testing.assert_allclose(rows["mz_Bias"], 1, atol=1e-6)
    np.testing.assert_allclose(rows["mz"], (0.8 * rows["mz_host"] + 1.28) / 2.08, atol=1e-6)


def test_any_name_leaves_the_table_plain(tmp_path):
    config = biased('a,="b"') | {"study": {"kind": "dynamics", "duration": 1e-13, "every": 1e-13}}
    simulate(config).run(tmp_path)
    header = (tmp_path / "table.csv").read_text().splitlines()[0]
    assert header.endswith("mz_host,mx_a___b_,my_a___b_,mz_a___b_")


def test_one_material_has_no_such_figures(tmp_path):
    config = biased() | {"materials": {}, "interfaces": []}
    config["mesh"] |= {"regions": [], "grains": {"count": 2}}
    config["study"] |= {"stop": [0, 0, 9e4], "loop": False}
    assert simulate(config).run(tmp_path)["coercivities"] is None
    assert table(tmp_path).dtype.names[-1] == "leg"


@pytest.mark.slow
def test_the_figures_reach_stages_a_sweep_the_report_and_converge(cli, tmp_path):
    config = biased() | {"output": {"fields_every": 0}}
    path = save(tmp_path / "case.yaml", config)
    code, text = cli("run", path, "-o", "run")
    assert code == 0
    assert "coercivity of host: 39" in text
    assert "coercivity of host" in (tmp_path / "run/report.html").read_text()
    staged = simulate(config | {"study": [config["study"], {"kind": "relax"}]}).run(tmp_path / "s")
    assert staged["coercivities"]["host"] == pytest.approx(SWITCH, rel=0.005)
    assert cli("sweep", path, "--vary", "material.Ku=1e4", "-o", "sweep")[0] == 0
    (row,) = csv.DictReader((tmp_path / "sweep/sweep.csv").read_text().splitlines())
    assert float(row["coercivities.host"]) == pytest.approx(SWITCH / 2, rel=0.005)
    assert cli("converge", path, "-o", "bars")[0] == 0
    found = json.loads((tmp_path / "bars/converge.json").read_text())["coercivities.host"]
    assert abs(found["value"] - SWITCH) <= found["error"] < 0.01 * SWITCH
