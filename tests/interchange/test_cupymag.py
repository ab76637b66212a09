import h5py
import meshio
import numpy as np
import pytest
import yaml
from cases import MS, ROOT, SHARED, save, table

from cupymag_fx import Simulation
from cupymag_fx.config import loading


def cupymag(**simulation):
    return {
        "physics": {
            "magnetic": {"ms": MS, "exchange_stiffness": 1e-11, "anisotropy_k1": 958},
            "elastic": {"c11": 240e9, "c12": 89e9, "c44": 76e9},
            "magnetostriction": {"lambda100": 1e-5, "lambda111": 3e-5},
            "demagnetization": {"n_x": 0, "n_y": 0, "n_z": 1},
            "external_field": {"hext1": 8000, "dhext1": 8000, "hext2": 2000},
            "external_stress": {"sigma23": 1e6},
            "magnetoelastic_coupling": True,
            "characteristic_length": 1e-8,
        },
        "grid": {
            "type": "Hex",
            "defect_center": [4, 3, 2],
            "cubic_mesh": {"nx": 8, "ny": 7, "nz": 5, "ndx": 3, "ndy": 2, "ndz": 2},
            "tet_mesh": {"mesh_file": "absent.nas"},
        },
        "simulation": {
            "llg": {"timestep": 3e-12, "alpha_damping": 0.15, "llg_accuracy_factor": 1e-10},
            "stop_condition": {"component": 0, "value": -0.5},
        }
        | simulation,
        "output": {"directory": "out", "save_frequency": 500},
    }


def test_a_cupymag_config_runs_and_writes_cupymags_files(cli, tmp_path):
    assert cli("run", save(tmp_path / "config.yaml", cupymag()))[0] == 0
    out = tmp_path / "out"
    curve, ours = np.genfromtxt(out / "hysteresis.txt", names=True, delimiter="\t"), table(out)
    assert curve.dtype.names == ("Hext1", "Hext2", "Hext3", "avg_m1", "avg_m2", "avg_m3")
    np.testing.assert_allclose(curve["avg_m1"], ours["mx"] * (1 - 12 / 280))
    assert curve["avg_m1"][-1] <= -0.5 < curve["avg_m1"][-2]
    last = meshio.read(out / f"field_{curve['Hext1'][-1]:.0f}_{len(curve)}.vtu")
    assert set(last.point_data) == {
        "m1",
        "m2",
        "m3",
        "Htilde1",
        "Htilde2",
        "Htilde3",
        "E11",
        "E22",
        "E33",
        "E12",
        "E23",
        "E13",
    }
    assert last.point_data["E23"].mean() == pytest.approx(1e6 / 76e9, rel=0.15)
    with h5py.File(out / "last_m.h5") as file:
        m = file["data"][()].reshape(8, 7, 5, 3)
    is_zero = np.zeros((8, 7, 5), dtype=bool)
    is_zero[2:6, 2:5, 1:4] = True
    np.testing.assert_allclose(np.linalg.norm(m, axis=3), ~is_zero)
    np.testing.assert_allclose(
        m[1, 6, 0, 0], last.point_data["m1"][(last.points.round(6) == [1, 6, 0]).all(axis=1)]
    )
    assert cli("run", "config.yaml")[0] == 2


@pytest.mark.slow
def test_a_run_starts_from_last_m_and_keeps_a_copy(cli, tmp_path):
    data = np.tile([0.0, -1.0, 0.0], (8, 7, 5, 1))
    data[2:6, 2:5, 1:4], data[7, 1, 3] = 0, [0, 0, 1]
    with h5py.File(tmp_path / "last_m.h5", "w") as file:
        file["data"] = data.reshape(-1, 3)
    before = (tmp_path / "last_m.h5").read_bytes()
    config = save(tmp_path / "config.yaml", cupymag(restart=True) | {"output": {}})
    sim = Simulation.from_file(config, "cpu")
    np.testing.assert_allclose(sim.points[:, sim.magnetization[1] != -1].T, [[7e-8, 1e-8, 3e-8]])
    assert "this mesh needs (320, 3)" in cli("run", config, "--set", "grid.cubic_mesh.ny=8")[1]
    assert cli("run", config)[0] == 0
    assert (tmp_path / "initial_m_1.h5").read_bytes() == before


def test_stopping_far_from_equilibrium_draws_a_warning(cli, tmp_path):
    config = save(tmp_path / "config.yaml", cupymag(stop_condition={"value": -0.01}))
    rough = ["simulation.llg.llg_accuracy_factor=1", "simulation.initial_magnetization=[-1,1,1]"]
    assert "above the field step" in cli("run", config, *(f"--set={x}" for x in rough))[1]


@pytest.mark.parametrize("kind", ["Hex", "Tet"])
def test_conversion_keeps_the_physics(cli, tmp_path, kind):
    config = cupymag()
    config["physics"] |= {
        "rotation_111": True,
        "characteristic_length": 1e-9 if kind == "Tet" else 1e-8,
    }
    if kind == "Tet":
        tet = {
            "mesh_file": str(ROOT / "meshes/sphere.msh"),
            "defect_shape": "sphere",
            "defect_parameters": 20,
        }
        config["grid"] = {"type": "Tet", "defect_center": [40, 40, 30], "tet_mesh": tet}
    assert cli("convert", save(tmp_path / "config.yaml", config), "-o", "ours.yaml")[0] == 0
    ours = yaml.safe_load((tmp_path / "ours.yaml").read_text())
    assert (ours["stress"]["yz"], ours["material"]["axes"], ours["study"]["stop_below"]) == (
        1e6,
        [[1, 1, 1], [-1, 1, 0]],
        -0.5,
    )
    assert (
        loading.from_file(tmp_path / "ours.yaml").config
        == loading.from_file(tmp_path / "config.yaml").config
    )
    assert Simulation.from_file("ours.yaml", "cpu").energies()["demag"] > 0


@pytest.mark.skipif(
    not (SHARED / "cupymag").is_dir(), reason="needs a user's config beside the checkout"
)
def test_a_config_with_every_key_is_understood():
    config = loading.from_file(SHARED / "cupymag/config.yaml").config
    assert config.mesh.defects[0].size == (6e-8, 6e-8, 4e-8)
    assert (config.study.start, config.study.step) == ((400, 0.01, 0), 400)


@pytest.mark.parametrize(
    ("stop", "axis", "value"),
    [
        ({"component": 1, "direction": [1, 0, 0], "value": -0.3}, [0, 1, 0], -0.3),
        ({"component": None, "direction": [3, 0, 4], "value": 0.2}, [0.6, 0, 0.8], -0.95),
        ({"value": -1}, [1, 0, 0], -0.95),
    ],
)
def test_the_stop_condition_and_nulls_mean_what_they_do_there(stop, axis, value, tmp_path):
    config = cupymag(stop_condition=stop, restart_magnetization=None)
    config["output"], config["grid"]["defect_center"] = {"directory": None}, None
    case = loading.from_data(config, tmp_path)
    meant = case.cupymag.simulation.stop_condition
    assert (meant.axis.tolist(), meant.value) == (axis, value)
    assert (case.cupymag.output.save_frequency, case.default_output) == (1000, tmp_path)
    assert case.config.mesh.defects[0].center == (4e-8, 3.5e-8, 2.5e-8)


def test_a_stop_that_cannot_be_met_ends_at_saturation_even_without_damping(cli, tmp_path):
    config = cupymag(stop_condition={"direction": [0.8, 0.6, 0], "value": -0.95})
    config["simulation"]["llg"]["alpha_damping"] = 0
    code, text = cli("run", save(tmp_path / "config.yaml", config))
    assert code == 0
    assert "will end once m is saturated" in text
    assert "alpha_damping is 0" in text
    mx = table(tmp_path / "out")["mx"]
    assert mx[-1] <= -0.95 < mx[-2]
