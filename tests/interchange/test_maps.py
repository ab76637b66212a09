"""Orientation maps, written here from a run's own grains."""

import h5py
import numpy as np
import pytest
from cases import SHARED, simulate, wavy
from PIL import Image
from scipy.spatial.transform import Rotation

from cupymag_fx import InputError

HARD = {"Ms": 1e6, "A": 1e-11, "Ku": 1e5, "K1": 3e4}
STEPS = np.array([2.0, 3.0, 2.5])  # nm


def ctf(path, angles, phases):
    axes = "XYZ"[: 2 + (phases.shape[2] > 1)]
    lines = ["Channel Text File", "JobMode\tGrid"]
    lines += [f"{a}Cells\t{n}\n{a}Step\t{s / 1e3}" for a, n, s in zip(axes, phases.shape, STEPS)]
    lines += ["Phases\t2", "3;3;3\t90;90;90\tIron\t11", "3;3;5\t90;90;120\tCobalt\t9"]
    lines.append("\t".join(["Phase", *axes, "Bands", "Euler1", "Euler2", "Euler3", "MAD"]))
    for place in (index[::-1] for index in np.ndindex(phases.shape[::-1])):
        row = phases[place], *(place * STEPS / 1e3)[: len(axes)], 8, *np.degrees(angles[place]), 0.5
        lines.append("\t".join(map(str, row)))
    path.write_text("\r\n".join(lines) + "\r\n")


def ang(path, angles, phases, stagger=0.0):
    lines = ["# Phase 1", "# MaterialName Iron", "# Symmetry 43", f"# NROWS: {phases.shape[1]}"]
    lines.append(f"# NCOLS_ODD: {len(phases)}")
    for y, x in np.ndindex(phases.shape[1], len(phases)):
        if not (stagger and y % 2 and x == len(phases) - 1):
            place = (x + stagger * (y % 2), y) * STEPS[:2] / 1e3
            lines.append(" ".join(map(str, [*angles[x, y, 0], *place, 90, 0.5, 0, 1, 1.0])))
    path.write_text("\n".join(lines) + "\n")


def dream3d(path, angles, phases, version=7):
    with h5py.File(path, "w") as file:
        group = file.create_group("Some/Name")
        if version == 7:
            group["_SIMPL_GEOMETRY/DIMENSIONS"] = phases.shape
            group["_SIMPL_GEOMETRY/SPACING"] = np.float32(STEPS / 1e3)
        else:
            group.attrs.update(_DIMENSIONS=phases.shape, _SPACING=STEPS, Units=5)
        group["Points/EulerAngles"] = angles.transpose(2, 1, 0, 3)
        group["Points/Phases"] = phases.T[..., None]
        group["Kinds/CrystalStructures"] = [[999], [1], [0]]


WRITERS = {"a.ctf": ctf, "a.ang": ang, "a.dream3d": dream3d}
WRITERS["b.dream3d"] = lambda *given: dream3d(*given, version=8)


def magnet(mesh, **more):
    sim = simulate({"material": HARD, "mesh": mesh} | more)
    sim.set_magnetization(lambda x: wavy(x, (28e-9, 33e-9, 10e-9)))
    return sim


def of_map(path, mesh=(), others=(), **keys):
    return magnet({"map": {"file": str(path)} | keys} | dict(mesh), **dict(others))


def own_grains(shape, **more):
    mesh = {"box": 1e-9 * STEPS * shape, "size": 1e-9 * STEPS, "grains": {"count": 5, "seed": 3}}
    sim = magnet(mesh, **more)
    built = sim._engine.mesh
    grains = built.grains.reshape(shape)
    return sim.energies(), grains, Rotation.from_matrix(built.orientations).as_euler("ZXZ")


@pytest.mark.parametrize("layers", [1, 4])
@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.slow_except("a.ctf-4", "a.ang-1", "b.dream3d-4")
def test_own_grains_read_back(name, layers, tmp_path):
    others = {"interfaces": [{"between": "grains", "J": 1e-3}]}
    shape = 14, 11, 1 if name == "a.ang" else layers
    energies, grains, angles = own_grains(shape, **others)
    WRITERS[name](tmp_path / name, angles[grains], np.ones(shape, int))
    for keys in ({}, {"segment": "1 deg"}):
        keys |= {"thickness": 2.5e-9} if shape[2] == 1 else {}
        found = of_map(tmp_path / name, others=others, **keys).energies()
        assert found == pytest.approx(energies, rel=1e-4, abs=1e-30)


@pytest.mark.parametrize("suffix", ["png", "tif", "npy", "csv"])
def test_images_and_arrays(suffix, tmp_path):
    mesh = {"box": [28e-9, 22e-9, 3e-9], "size": [2e-9, 2e-9, 3e-9], "grains": {"count": 5}}
    sim = magnet(mesh)
    picture = (sim._engine.mesh.grains.reshape(14, 11).T + 1).astype(np.uint8)
    path = tmp_path / f"grains.{suffix}"
    if suffix == "npy":
        np.save(path, picture)
    elif suffix == "csv":
        np.savetxt(path, picture, "%d", ",")
    else:
        Image.fromarray(picture).save(path)
    found = of_map(path, unit="2 nm", thickness="3 nm").energies()
    assert found == pytest.approx(sim.energies(), rel=1e-9, abs=1e-30)


def test_the_angles_are_bunges_and_turn_when_asked(tmp_path):
    phi1, Phi, _ = angles = 0.7, 1.1, 2.3
    ang(tmp_path / "a.ang", np.full((3, 4, 1, 3), angles), np.ones((3, 4, 1)), stagger=0.5)
    axis = np.array([np.sin(phi1) * np.sin(Phi), -np.cos(phi1) * np.sin(Phi), np.cos(Phi)])
    for turn, signs in ((None, 1), ({"axis": [1, 0, 0], "angle": "180 deg"}, [1, -1, -1])):
        sim = of_map(tmp_path / "a.ang", thickness=1e-9, turn=turn)
        sim.set_magnetization(axis * signs)
        assert abs(sim.energies()["anisotropy"]) < 1e-32
        assert sim._engine.volumes["magnet"] == pytest.approx(72e-27, rel=1e-9, abs=0)


def test_segmenting_knows_the_symmetry_and_takes_the_mean(tmp_path):
    rng = np.random.default_rng(5)
    means = Rotation.random(2, rng=rng)
    halves = np.repeat([0, 1], 30)
    noise = Rotation.from_rotvec(rng.normal(0, 0.004, (60, 3)))
    turns = means[halves] * noise * Rotation.create_group("O")[rng.integers(24, size=60)]
    ctf(tmp_path / "a.ctf", turns.as_euler("ZXZ").reshape(10, 6, 1, 3), np.ones((10, 6, 1), int))
    mesh = of_map(tmp_path / "a.ctf", thickness=1e-9, segment="5 deg")._engine.mesh
    np.testing.assert_array_equal(mesh.grains, halves)
    np.testing.assert_allclose(
        np.abs(means.as_matrix().mT @ mesh.orientations).max(1), 1, atol=1e-5
    )
    with pytest.raises(InputError, match=r"give mesh\.map\.segment"):
        others = {"interfaces": [{"between": "grains", "J": 0}]}
        of_map(tmp_path / "a.ctf", others=others, thickness=1e-9)


def test_phases_crop_and_size(tmp_path, caplog):
    phases = np.ones((10, 6, 1), int)
    phases[7:] = 2
    phases[2, 2:4] = 0
    ctf(path := tmp_path / "a.ctf", np.zeros((10, 6, 1, 3)), phases)
    keys = {"thickness": "2 nm", "crop": [[0, 0], ["16 nm", "12 nm"]]}
    sim = of_map(path, {"size": 1e-9}, phases={1: "host", "cobalt": "none"}, **keys)
    assert sim._engine.volumes["magnet"] == pytest.approx(14 * 12 * 2e-27, rel=1e-9, abs=0)
    assert len(sim._engine.mesh.cells) == 16 * 12 * 2
    assert "2 of its 32 points are not indexed" in caplog.text
    with pytest.raises(InputError, match="phase 2 has no material; the map has 1 Iron, 2 Cobalt"):
        of_map(path, phases={1: "host"}, **keys)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("share", [0.05, 0.5, 0.93])
def test_a_cut_off_file_is_refused(name, share, tmp_path):
    path = tmp_path / name
    WRITERS[name](path, np.ones((9, 8, 1, 3)), np.ones((9, 8, 1), int))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=r"cut off|no line"):
        of_map(path, thickness=1e-9)


def test_a_run_on_a_map_resumes_unless_the_map_has_changed(tmp_path):
    angles = np.random.default_rng(0).random((6, 5, 1, 3))
    ctf(path := tmp_path / "a.ctf", angles, np.ones((6, 5, 1), int))
    others = {"study": {"kind": "relax"}}
    of_map(path, others=others, thickness=1e-9).run(tmp_path / "run")
    assert "orientation" in (tmp_path / "run" / "report.html").read_text()
    of_map(path, others=others, thickness=1e-9).run(tmp_path / "run", resume=True)
    ctf(path, angles[::-1], np.ones((6, 5, 1), int))
    with pytest.raises(InputError, match="the physics has changed"):
        of_map(path, others=others, thickness=1e-9).run(tmp_path / "run", resume=True)


@pytest.mark.skipif(not (SHARED / "maps").exists(), reason="the microscopes' files are not here")
def test_files_from_microscopes(caplog):
    us, european = (
        of_map(SHARED / "maps" / f"Test_{name}_1.ctf", thickness="10 nm").energies()
        for name in ("US", "European")
    )
    assert us == european
    assert "10 of its 200 points are not indexed" in caplog.text
    assert "mesh.map.crop" in caplog.text
    with pytest.raises(InputError, match="none of its 160 points is indexed"):
        of_map(SHARED / "maps" / "Test_1.ang", thickness="10 nm")
