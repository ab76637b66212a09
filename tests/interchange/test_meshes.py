import itertools
import re
from pathlib import Path

import meshio
import numpy as np
import pytest
from cases import ROOT, SHARED, execute, save, simulate, small

from cupymag_fx import InputError
from cupymag_fx.config.geometry import MeshSpec
from cupymag_fx.config.section import validate
from cupymag_fx.interchange import meshes as formats
from cupymag_fx.mesh.build import build
from cupymag_fx.mesh.mesh import Mesh

CAVITY = {
    "box": [100e-9] * 3,
    "size": 12e-9,
    "cell": "tet",
    "defects": [{"shape": "sphere", "radius": 30e-9}],
}


def made(**spec):
    return build(validate(MeshSpec, spec, Path()))


def demag(mesh):
    return simulate(small(body={}) | {"mesh": mesh}).energies()["demag"]


def volumes(mesh):
    return np.bincount(mesh.regions, mesh.volumes())


def comsol_text(mesh, field):
    """Second order, six digits, another origin, gaps in the ids, some cells inside out, a surface
    cell and an unused node."""
    rng, cells = np.random.default_rng(0), mesh.cells.copy()
    cells[::2, :2] = cells[::2, 1::-1]
    pairs = np.sort(cells[:, [[0, 1], [1, 2], [0, 2], [0, 3], [1, 3], [2, 3]]], axis=2)
    edges, middle = np.unique(pairs.reshape(-1, 2), axis=0, return_inverse=True)
    points = np.vstack([mesh.points, mesh.points[edges].mean(axis=1), [[5e-7, 0, 0]]]) * 1e9 + [
        -30,
        7,
        0.123,
    ]
    points *= 1 + 1e-6 * rng.uniform(-1, 1, points.shape)
    cells = np.hstack([cells, len(mesh.points) + middle.reshape(-1, 6)])

    def card(name, *values):
        if field == "free":
            return ",".join([name, *values[:8]]) + (
                ",+CONT\n+CONT," + ",".join(values[8:]) if values[8:] else ""
            )
        width, count, mark = (16, 4, "*") if field == "large" and name == "GRID" else (8, 8, "+")
        rows = [
            "".join(v.rjust(width) for v in values[i : i + count])
            for i in range(0, len(values), count)
        ]
        return (name + "*" * (mark == "*")).ljust(8) + f"{mark}CONT\n{mark}CONT   ".join(rows)

    lines = ["$ written by the tests", "BEGIN BULK"]
    lines += [
        card("GRID", str(3 * i + 2), "", *(f"{x:#.6g}"[:8] for x in p))
        for i, p in enumerate(points)
    ]
    lines.append(card("CTRIA3", "900000", "7", *map(str, 3 * cells[0, :3] + 2)))
    lines += [
        card("CTETRA", str(2 * i + 1), str(r + 1), *map(str, 3 * c + 2))
        for i, (c, r) in enumerate(zip(cells, mesh.regions))
    ]
    return "\n".join([*lines, "ENDDATA\n"])


@pytest.mark.parametrize(
    ("field", "encoding"), [("free", "utf-8-sig"), ("small", "utf-16"), ("large", "ascii")]
)
@pytest.mark.slow_except("large-ascii")
def test_a_comsol_style_file_gives_the_energy_of_its_source(field, encoding, tmp_path, caplog):
    path = tmp_path / "CAVITY.NAS"
    path.write_bytes(comsol_text(made(**CAVITY), field).replace("\n", "\r\n").encode(encoding))
    assert demag({"file": path, "unit": "nm", "defect_tags": [2]}) == pytest.approx(
        demag(CAVITY), rel=2e-5, abs=0
    )
    assert "interpolation" not in caplog.text


@pytest.mark.slow
def test_a_comment_in_another_script_is_read_in_an_ascii_locale(tmp_path, monkeypatch):
    for name, value in {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}.items():
        monkeypatch.setenv(name, value)
    text = "$ Länge in µm\n" + comsol_text(made(**CAVITY), "free")
    (tmp_path / "a.nas").write_text(text, "utf-8")
    config = save(tmp_path / "case.yaml", small() | {"mesh": {"file": "a.nas", "unit": "nm"}})
    done = execute("mesh", config, "-o", tmp_path / "a.vtu")
    assert done.returncode == 0, done.stderr
    assert made(file=tmp_path / "a.vtu", unit=1).volumes().sum() == pytest.approx(1e6, rel=1e-5)


@pytest.mark.parametrize(
    ("suffix", "tag"), [("msh", "defect1"), ("nas", 2), ("inp", "DEFECT1"), ("xdmf", 2), ("vtu", 2)]
)
@pytest.mark.slow_except("tet-msh-defect1")
def test_written_meshes_read_back(cell, suffix, tag, cli, tmp_path):
    config = small(cell)
    assert cli("mesh", save(tmp_path / "case.yaml", config), "-o", f"cell.{suffix}")[0] == 0
    read = {"file": tmp_path / f"cell.{suffix}", "unit": 1e-9, "defect_tags": [tag]}
    read["potential"] = config["mesh"]["potential"]
    assert demag(read) == pytest.approx(demag(config["mesh"]), rel=1e-7, abs=0)
    assert cli("mesh", "case.yaml", "-o", f"cell.{suffix}")[0] == 2


@pytest.mark.parametrize(
    ("version", "binary", "degree"), list(itertools.product([2.2, 4.1], [0, 1], [1, 2]))
)
@pytest.mark.slow_except("4.1-1-2")
def test_gmsh_formats_from_the_scripts(version, binary, degree, tmp_path, caplog):
    import gmsh

    gmsh.initialize(interruptible=False)
    for name, value in {
        "General.Terminal": 0,
        "Mesh.MshFileVersion": version,
        "Mesh.Binary": binary,
    }.items():
        gmsh.option.setNumber(name, value)
    gmsh.open(str(ROOT / "meshes/cuboid.geo"))
    gmsh.model.addPhysicalGroup(2, [1], 2, "a face")
    gmsh.model.addPhysicalGroup(3, [2, 3], 9, "everything")
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(degree)
    gmsh.write(str(tmp_path / "cell.msh"))
    gmsh.finalize()
    by_shape = {"defects": [{"shape": "cuboid", "size": [30, 30, 20]}]}
    for defect in ({"defect_tags": [2]}, {"defect_tags": ["defect"]}, by_shape):
        np.testing.assert_allclose(
            volumes(made(file=tmp_path / "cell.msh", unit=1, **defect)), [366e3, 18e3]
        )


@pytest.mark.parametrize(
    ("name", "volume"), [("cuboid", 18e3), ("sphere", 33510), ("ellipsoid", 33778)]
)
def test_the_ready_meshes_are_periodic(name, volume, caplog):
    sim = simulate(
        small()
        | {"mesh": {"file": ROOT / f"meshes/{name}.msh", "unit": "nm", "defect_tags": ["defect"]}}
    )
    assert volumes(sim._readout._layout.mesh)[1] * 1e27 == pytest.approx(volume, rel=0.12)
    assert "WARNING" not in caplog.text


def _broken(kind):
    mesh = made(box=[3, 3, 3], size=1)
    points, cells = mesh.points.copy(), mesh.cells
    if kind == "flat":
        points[21] = points[22]
    elif kind == "parts":
        points, cells = (
            np.vstack([points, points + 3 * np.eye(3)[0]]),
            np.vstack([cells, cells + len(points)]),
        )
    else:
        cells = np.delete(cells, {"hole": 13, "notch": 26}[kind], axis=0)
    return Mesh(points, cells, np.zeros(len(cells), dtype=int))


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("hole", "a hole around (1.5, 1.5, 1.5). Mesh the hole"),
        ("notch", "not a box: its surface at ("),
        ("flat", "flat or twisted, the first at ("),
        ("parts", "2 disconnected parts, the smallest around (1.5, 1.5, 1.5)"),
    ],
)
def test_bad_meshes_are_refused_with_the_place(kind, message, tmp_path):
    formats.write(_broken(kind), tmp_path / "bad.vtu", 1)
    with pytest.raises(InputError, match=re.escape(message)):
        made(file=tmp_path / "bad.vtu", unit=1)


def test_bad_files_and_tags_are_refused(tmp_path):
    text, path = (ROOT / "meshes/sphere.msh").read_text(), tmp_path / "a.msh"
    for content, tags, message in (
        (text[: len(text) // 2], [], "not a valid gmsh file"),
        (re.sub(r"(\d)\.(\d\d)", r"\1,\2", text), [], "decimal points"),
        ("\n", [], "it is empty"),
        (text, [5], "5 covers no cell; the file has tags 1, 2"),
        (text, ["defekt"], "did you mean 'defect'"),
    ):
        path.write_text(content)
        with pytest.raises(InputError, match=message):
            made(file=path, unit=1, defect_tags=tags)
    meshio.write_points_cells(tmp_path / "flat.vtu", np.eye(3), [("triangle", [[0, 1, 2]])])
    with pytest.raises(InputError, match="no solid cells"):
        made(file=tmp_path / "flat.vtu", unit=1)


@pytest.mark.skipif(
    not (SHARED / "meshes").is_dir(), reason="needs other tools' meshes beside the checkout"
)
@pytest.mark.parametrize(
    ("name", "tags", "outcome"),
    [
        ("nested_cubes.msh", [2], [0.875, 0.125]),
        ("periodic-cube.msh", [], [1]),
        ("cube.msh", [], [1]),
        ("twoblocks.nas", [1], [2, 1]),
        ("twoblocks.nas", [2], [1, 2]),
        ("Slot-coarser.nas", [], "not a box"),
        ("cylinder.nas", [], "not a box"),
        ("cylinder_smallfield.nas", [], "not a box"),
        ("cube.bdf", [], "a hole around"),
    ],
)
@pytest.mark.slow
def test_other_tools_meshes(name, tags, outcome):
    config = small() | {
        "mesh": {"file": SHARED / "meshes" / name, "unit": 2e-8, "defect_tags": tags}
    }
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=outcome):
            simulate(config)
        return
    sim = simulate(config)
    sim.relax((1e4, 1e3, 0))
    np.testing.assert_allclose(volumes(sim._readout._layout.mesh) / 8e-24, outcome, rtol=1e-6)


@pytest.mark.slow
def test_many_shapes_rotated_overlapping_and_across_faces(cell):
    turn = [[0.8, -0.6, 0], [0.6, 0.8, 0], [0, 0, 1]]
    defects = [
        {
            "shape": "ellipsoid",
            "radii": [0.3, 0.15, 0.12],
            "rotation": turn,
            "center": [0.05, 0.5, 0.5],
        },
        {"shape": "cuboid", "size": [0.2, 0.2, 0.4], "center": [0.6, 0.9, 0.9]},
        {"shape": "cuboid", "size": [0.2, 0.4, 0.2], "center": [0.7, 0.9, 0.9]},
    ]
    mesh = made(
        box=[1, 1, 1],
        size=0.02 if cell == "hex" else 0.1,
        cell=cell,
        defects=defects,
        defect_size=0.04 if cell == "tet" else None,
    )
    np.testing.assert_allclose(volumes(mesh)[1:], [4 / 3 * np.pi * 0.0054, 0.012, 0.016], rtol=0.04)
    arms = (mesh.centroids()[mesh.regions == 1] - [0.05, 0.5, 0.5] + 0.5) % 1 - 0.5
    assert abs(np.linalg.svd(arms, full_matrices=False)[2][0] @ [0.8, 0.6, 0]) > 0.99
