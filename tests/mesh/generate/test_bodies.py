"""Finite bodies from CAD and from mesh files."""

import meshio
import numpy as np
import pytest
from cases import SHARED, save, table

from cupymag_fx import InputError
from cupymag_fx.config.geometry import MeshSpec
from cupymag_fx.interchange import meshes as formats
from cupymag_fx.mesh.build import build
from cupymag_fx.mesh.generate import gmsh_session
from cupymag_fx.mesh.mesh import HEX_CORNERS, Mesh
from validation import finite_bodies

LOOP = {"kind": "hysteresis", "start": [3e4, 0, 3e5], "stop": [-3e4, 0, -3e5], "step": 1.2e5}
QUADS = [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [2, 3, 7, 6], [0, 4, 7, 3], [1, 2, 6, 5]]
TRIANGLES = np.array(QUADS)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


def _write_rod(gmsh, path):
    gmsh.model.occ.addCylinder(3, 4, 5, 0, 0, 24, 6)
    gmsh.model.occ.synchronize()
    gmsh.write(path)


def cubes_as_stl(path, cubes, triangles=TRIANGLES):
    points = np.vstack([corner + edge * HEX_CORNERS for corner, edge in cubes])
    cells = np.vstack([triangles + 8 * k for k in range(len(cubes))])
    meshio.write(path, meshio.Mesh(points.astype(float), [("triangle", cells)]))
    return MeshSpec(geometry=path, unit="nm", size=4e-9)


def assert_open_loop(cli, tmp_path, mesh):
    material = {"Ms": 8e5, "A": 1.3e-11, "Ku": 5e4}
    config = {"material": material, "mesh": mesh, "study": LOOP | {"loop": True}}
    config |= {"solver": {"torque": 100}, "initial": [0, 0, 1]}
    code, text = cli("run", save(tmp_path / "case.yaml", config), "-o", "out")
    assert code == 0, text
    mz = table(tmp_path / "out")["mz"]
    assert min(mz[0], -mz.min(), mz[-1]) > 0.8
    assert "coercivity" in text


@pytest.mark.parametrize("kind", ["step", "brep"])
@pytest.mark.slow_except("step")
def test_a_curved_solid_keeps_its_volume(tmp_path, kind):
    gmsh_session.run(_write_rod, str(path := tmp_path / f"rod.{kind}"))
    mesh = build(MeshSpec(geometry=path, unit="nm", size=4e-9))
    assert mesh.volumes().sum() == pytest.approx(np.pi * 36 * 24e-27, rel=5e-3)


@pytest.mark.slow
def test_a_step_file_gives_a_loop(cli, tmp_path):
    gmsh_session.run(_write_rod, str(tmp_path / "rod.step"))
    assert_open_loop(cli, tmp_path, {"geometry": "rod.step", "unit": "nm", "size": "5 nm"})


@pytest.mark.slow
@pytest.mark.skipif(not SHARED.exists(), reason="other people's files are not here")
def test_comsols_cylinder_gives_a_loop(cli, tmp_path):
    path = SHARED / "meshes/cylinder.nas"
    unit = 3e-8 / float(np.ptp(formats.load(path).points, axis=0).max())
    assert_open_loop(cli, tmp_path, {"file": str(path), "unit": unit, "periodic": "none"})


@pytest.mark.parametrize(
    ("cubes", "volume"), [([(0, 12), (20, 8)], 12**3 + 8**3), ([(0, 16), (4, 8)], 16**3 - 8**3)]
)
@pytest.mark.slow
def test_an_stl_may_have_pieces_and_cavities(tmp_path, cubes, volume):
    spec = cubes_as_stl(tmp_path / "part.stl", cubes)
    assert build(spec).volumes().sum() == pytest.approx(1e-27 * volume)
    sim = finite_bodies.body({"geometry": spec.geometry, "unit": "nm", "size": 2.5e-9})
    assert finite_bodies.factors(sim, 1e-27 * volume).sum() == pytest.approx(1, abs=0.03)


def test_an_stl_with_holes_is_refused(tmp_path):
    with pytest.raises(InputError, match="its surface has holes"):
        build(cubes_as_stl(tmp_path / "part.stl", [(0, 12)], TRIANGLES[1:]))


@pytest.mark.slow
def test_hexahedra_that_are_no_grid_get_their_air(tmp_path):
    grid = build(MeshSpec(box=[1] * 3, size=1 / 6))
    formats.write(Mesh(grid.points**1.2, grid.cells, grid.regions), tmp_path / "cube.vtu", 1)
    sim = finite_bodies.body({"file": tmp_path / "cube.vtu", "unit": 2e-8})
    np.testing.assert_allclose(finite_bodies.factors(sim, 8e-24), 1 / 3, rtol=0.02)
