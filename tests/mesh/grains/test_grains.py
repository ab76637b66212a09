"""Voronoi grains, their layers, and orientations from textures, CSV files and Neper."""

import itertools

import numpy as np
import pytest
from cases import SHARED, simulate

from cupymag_fx import InputError
from cupymag_fx.config.geometry import MeshSpec
from cupymag_fx.config.microstructure import Fibre
from cupymag_fx.interchange import meshes as formats
from cupymag_fx.mesh.build import build
from cupymag_fx.mesh.grains import orientations
from cupymag_fx.mesh.grains.voronoi import Voronoi
from cupymag_fx.mesh.periodic import pair
from cupymag_fx.mesh.shapes import Box

BOX = np.array([6e-8, 5e-8, 4e-8])
# Neper's manual: v_crystal = g v_sample for Bunge's (0, 30, 0).
G = np.array([[1, 0, 0], [0, 3**0.5 / 2, 0.5], [0, -0.5, 3**0.5 / 2]])


def spec(cell="hex", periodic="xyz", size=5e-9, **grains):
    return MeshSpec(box=BOX, size=size, cell=cell, periodic=periodic, grains={"count": 5} | grains)


@pytest.mark.parametrize("periodic", ["xyz", "y", "none"])
def test_a_cell_takes_its_nearest_seed(periodic):
    mesh = build(own := spec(periodic=periodic, seed=4))
    seeds = Voronoi(own.grains, Box.of(own, mesh))._seeds * BOX.max()
    gaps = np.abs(mesh.centroids()[:, None] - seeds)
    gaps = np.where(own.is_periodic, np.minimum(gaps, BOX - gaps), gaps)
    np.testing.assert_array_equal(mesh.grains, (gaps**2).sum(axis=2).argmin(axis=1))


@pytest.mark.parametrize(
    ("periodic", "thickness"), [("xyz", 0), *itertools.product(["xyz", "x", "none"], [2e-9])]
)
@pytest.mark.slow_except("none-2e-09")
def test_tetrahedra_conform_to_grains_and_thin_layers(periodic, thickness, caplog):
    layer = {"boundary": {"thickness": thickness, "material": "none"}} if thickness else {}
    mesh = build(own := spec("tet", periodic, 1e-8, **layer))
    cells = Voronoi(own.grains, Box.of(own, mesh))
    near_corners = 0.99 * mesh.points[mesh.cells] + 0.01 * mesh.centroids()[:, None]

    def fits(places, rows):
        grains, in_layer = (a.reshape(places.shape[:2]) for a in cells.locate(np.vstack(places)))
        is_layer = (mesh.regions[rows] != 0)[:, None]
        return (in_layer == is_layer) & (is_layer | (grains == mesh.grains[rows, None]))

    rows, corners = np.nonzero(~fits(near_corners, slice(None)))
    # That mesh has slivers, and the ends of their edges move by up to 3% of the cell size.
    assert bool(len(rows)) == ((periodic, thickness) == ("xyz", 2e-9))
    if len(rows):
        ways = np.random.default_rng(0).normal(size=(500, 3))
        around = 3e-10 * ways / np.linalg.norm(ways, axis=1, keepdims=True)
        assert fits(near_corners[rows, corners, None] + around, rows).any(axis=1).all()
    assert mesh.regions.any() == bool(thickness)
    assert pair(mesh).is_matching
    assert not caplog.text


@pytest.mark.parametrize(
    ("thickness", "warning"), [(1e-12, "no cell"), (4e-9, "touch"), (9e-9, "")]
)
def test_a_layer_is_resolved_or_draws_a_warning(thickness, warning, caplog):
    build(spec(boundary={"thickness": thickness, "material": "none"}))
    assert warning in caplog.text
    assert bool(caplog.text) == bool(warning)


def test_textures():
    rng = np.random.default_rng(0)
    turns = orientations.random(20_000, rng)
    np.testing.assert_allclose((turns**4).mean(axis=0), 1 / 5, atol=0.01)
    turns = orientations.fibre(Fibre(axis=[1, 1, 0], along=[0, 0, 2], spread="10 deg"), 20_000, rng)
    tilts = np.arccos((turns @ [1, 1, 0])[:, 2] / 2**0.5)
    assert np.degrees(np.sqrt((tilts**2).mean())) == pytest.approx(10, rel=0.02)
    np.testing.assert_allclose((turns[:, :2, 2] ** 2).mean(axis=0), 0.5, atol=0.02)


@pytest.mark.parametrize(
    ("descriptor", "values"),
    [
        ("rodrigues", "0.267949192 0 0"),
        ("euler-bunge", "0 30 0"),
        ("euler-kocks", "270 30 90"),
        ("euler-roe", "270 30 90"),
        ("rotmat", " ".join(map(str, G.ravel()))),
        ("axis-angle", "1 0 0 30"),
        ("quaternion", "0.965926 0.258819 0 0"),
    ],
)
def test_nepers_descriptors_and_conventions(descriptor, values):
    for version, word, expected in (
        ("2.3", "passive", G.T),
        ("2.3", "active", G),
        ("2.2.1", "active", G.T),
        ("2.2.1", "passive", G),
    ):
        found = orientations.from_neper(f"1 {descriptor}:{word}\n7 {values}\n", version)
        np.testing.assert_allclose(found[7], expected, atol=1e-6)


def test_bunges_angles_follow_their_textbook_matrix():
    (c1, c, c2), (s1, s, s2) = np.cos(a := np.radians([20, 50, 70])), np.sin(a)
    g = [
        [c1 * c2 - s1 * s2 * c, s1 * c2 + c1 * s2 * c, s2 * s],
        [-c1 * s2 - s1 * c2 * c, -s1 * s2 + c1 * c2 * c, c2 * s],
        [s1 * s, -c1 * s, c],
    ]
    for name, angles in (
        ("bunge", [20, 50, 70]),
        ("kocks", [-70, 50, 20]),
        ("roe", [-70, 50, 160]),
    ):
        found = orientations.from_descriptor(f"euler-{name}", np.array([angles]))
        np.testing.assert_allclose(found[0].T, g, atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "phi1,Phi,phi2\n0,30.0,0\n10.5,20,30\n",
        "\ufeffEBSD, sample 3\r\n\r\nPHI1;PHI;PHI2\r\n0;30,0;0\r\n10,5;20;30\r\n;;\r\n",
        "Grain\tφ2 (°)\tΦ\tφ1\n2\t30\t20\t10.5\n1\t0\t30\t0\n",
    ],
)
def test_a_csv_as_spreadsheets_save_it(text, tmp_path):
    (tmp_path / "o.csv").write_text(text, encoding="utf-8")
    turns = orientations.from_csv(tmp_path / "o.csv", np.array([1, 2]))
    np.testing.assert_allclose(turns[0], G.T, atol=1e-12)
    assert np.degrees(np.arctan2(turns[1, 0, 2], -turns[1, 1, 2])) == pytest.approx(10.5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("phi1,Phi,phi2\n0,30,0\n", "1 rows of angles for 2 grains"),
        ("a,b,c\n0,30,0\n0,30,0\n", "needs a header"),
        ("phi1,Phi,phi2\n0,30,0\n0,5,30,0\n", "line 3 has more values"),
        ("phi1,Phi,phi2\n0,30,0\n0,#N/A,0\n", "line 3: phi must be a number"),
        ("grain,phi1,Phi,phi2\n1,0,30,0\n1,0,30,0\n", "each grain from 1 to 2 once"),
    ],
)
def test_a_bad_csv_is_refused_with_its_cause(text, cause, tmp_path):
    (tmp_path / "o.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        orientations.from_csv(tmp_path / "o.csv", np.array([1, 2]))


def test_radians_draw_a_warning(tmp_path, caplog):
    (tmp_path / "o.csv").write_text("phi1,Phi,phi2\n6.1,0.5,2\n")
    orientations.from_csv(tmp_path / "o.csv", np.array([1]))
    assert "radians" in caplog.text


def easy_axis_energy(path, m, **mesh):
    mesh = {"file": path, "unit": 2e-8, "periodic": "none", "grains": {}} | mesh
    config = {"material": {"preset": "Co"}, "mesh": mesh, "initial": m, "demag": False}
    return simulate(config).energies()["anisotropy"] / (5.2e5 * 8e-24)


def test_a_files_tags_are_grains_with_its_orientations(tmp_path):
    quarter = {"shape": "cuboid", "size": [0.25, 1, 1], "center": [0.125, 0.5, 0.5]}
    formats.write(
        build(MeshSpec(box=[1] * 3, size=0.25, defects=[quarter])), path := tmp_path / "g.msh", 1
    )
    section = (
        "$ElsetOrientations\n2 euler-bunge:active\n2 0 90 0\n1 0 30 0\n$EndElsetOrientations\n"
    )
    path.write_text(path.read_text() + section)
    assert easy_axis_energy(path, [0, 0, 1]) == pytest.approx(0.75 * 0.25 + 0.25)
    with pytest.raises(InputError, match=r"mesh\.regions\.0\.tag: 9 covers no cell"):
        easy_axis_energy(path, [0, 0, 1], regions=[{"material": "host", "tag": 9}])


@pytest.mark.skipif(not SHARED.exists(), reason="other people's files are not here")
@pytest.mark.slow
def test_nepers_own_file():
    r = np.array(
        [[-2.444015198, 0.618305126, 2.829029762], [0.441042954, 0.731096527, -0.307369633]]
    )
    c_along_x = 2 * (r[:, 0] * r[:, 2] + r[:, 1]) / (1 + (r**2).sum(axis=1))
    found = easy_axis_energy(SHARED / "meshes/neper_2grains.msh", [1, 0, 0])
    assert found == pytest.approx(np.dot([0.440020, 0.559980], 1 - c_along_x**2), rel=1e-5)


def test_a_run_does_not_replace_its_own_orientations(tmp_path):
    (path := tmp_path / "orientations.csv").write_text(
        text := "phi1,Phi,phi2,note\n10,20,30,mine\n"
    )
    mesh = {"box": BOX, "size": 1e-8, "grains": {"count": 1, "orientations": path}}
    sim = simulate({"material": {"preset": "Co"}, "mesh": mesh, "study": {"kind": "relax"}})
    with pytest.raises(InputError, match="would replace its own input"):
        sim.run(tmp_path, overwrite=True)
    assert path.read_text() == text
