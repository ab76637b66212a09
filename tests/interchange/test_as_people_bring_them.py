"""Files and values as other programs write them."""

import csv
import itertools
import re
import struct

import meshio
import numpy as np
import pytest
from cases import MU0, execute, save, simulate, small

from cupymag_fx import InputError
from cupymag_fx.config.quantities import FIELD_UNITS, to_si
from cupymag_fx.mesh.grains.orientations import from_csv, from_descriptor
from cupymag_fx.output.levels import verdict
from cupymag_fx.studies.sweep_cases import cases

PLAIN = {"material": {"preset": "permalloy"}, "demag": False}
TETRAHEDRON = np.vstack([np.zeros(3), np.eye(3)])


@pytest.mark.parametrize("unit", ["K", None, FIELD_UNITS])
@pytest.mark.parametrize("text", ["25 degC", "25 °C", "25 celsius", "77 degF", "536.67 degR"])
def test_a_temperature_keeps_its_offset(text, unit):
    assert to_si(text, unit) == pytest.approx(298.15)


@pytest.mark.parametrize("text", ["3 dB", "10 dBm", "1 octave"])
def test_a_logarithmic_unit_is_refused(text):
    with pytest.raises(ValueError, match="logarithmic"):
        to_si(text, None)


@pytest.mark.parametrize(
    "text",
    [
        "grainId,phi1,Phi,phi2\n2,90,45,0\n1,180,90,45\n",
        "Grain No.;phi1;Phi;phi2\n2;90;45;0\n1;180;90;45\n",
        "2\nFeature_ID,AvgEuler_0,AvgEuler_1,AvgEuler_2\n1,{0},{1},{2}\n2,{1},{2},0\n2\nA,B,C,D\n",
        "phi1 (rad),Phi (rad),phi2 (rad)\n{0},{1},{2}\n{1},{2},0\n",
    ],
)
def test_orientations_go_to_their_own_grains(text, tmp_path):
    (tmp_path / "o.csv").write_text(text.format(np.pi, np.pi / 2, np.pi / 4))
    expected = from_descriptor("euler-bunge", np.array([[180.0, 90, 45], [90, 45, 0]]))
    np.testing.assert_allclose(from_csv(tmp_path / "o.csv", np.array([1, 2])), expected, atol=1e-12)


def test_an_unknown_numbering_of_grains_is_refused(tmp_path):
    (tmp_path / "o.csv").write_text("Korn,phi1,Phi,phi2\n2,90,45,0\n1,180,90,45\n")
    with pytest.raises(InputError, match="'korn' seems to number the grains"):
        from_csv(tmp_path / "o.csv", np.array([1, 2]))


def volume_of(path, unit="nm", size=4e-9):
    sim = simulate(PLAIN | {"mesh": {"geometry": path, "unit": unit, "size": size}})
    return -1e27 * sim.energies((1, 0, 0))["zeeman"] / (MU0 * 8e5)


@pytest.mark.slow
def test_an_stl_with_rounding_noise_is_closed(tmp_path):
    facets = 20 * TETRAHEDRON[[(0, 2, 1), (0, 1, 3), (0, 3, 2), (1, 2, 3)]]
    facets[0, 0, 2] = 1e-17
    facets[1, 1, 0] += 2e-6
    rows = b"".join(struct.pack("<12fH", 0, 0, 0, *facet.ravel(), 0) for facet in facets)
    (tmp_path / "a.stl").write_bytes(b"solid".ljust(80) + struct.pack("<I", 4) + rows)
    assert volume_of(tmp_path / "a.stl") == pytest.approx(8000 / 6, rel=1e-5)


def solid(low, high):
    corners = np.array(list(itertools.product(*zip(low, high))))
    text = "solid a\n"
    for a, b, c, d in ("0132", "4675", "0451", "2376", "0264", "1573"):
        for triangle in ((a, b, c), (a, c, d)):
            vertices = "".join("vertex {} {} {}\n".format(*corners[int(k)]) for k in triangle)
            text += f"facet normal 0 0 0\nouter loop\n{vertices}endloop\nendfacet\n"
    return text + "endsolid a\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("low", "high", "more"),
    [((0, 0, 12), (12, 12, 15), 432), ((3,) * 3, (9,) * 3, 0), ((7,) * 3, (17,) * 3, 875)],
)
def test_an_stls_solids_are_united(low, high, more, tmp_path):
    (tmp_path / "a.stl").write_text(solid((0,) * 3, (12,) * 3) + solid(low, high))
    assert volume_of(tmp_path / "a.stl") == pytest.approx(12**3 + more)


@pytest.mark.slow
def test_a_step_file_at_its_true_scale(tmp_path):
    import gmsh

    gmsh.initialize(interruptible=False)
    gmsh.model.occ.addBox(0, 0, 0, 20, 12, 8)
    gmsh.model.occ.synchronize()
    gmsh.write(str(tmp_path / "a.step"))
    gmsh.finalize()
    text = re.sub(
        r"CARTESIAN_POINT\('',\([^)]*\)",
        lambda point: re.sub(r"\d+\.\d*", lambda x: f"{1e-9 * float(x[0]):E}", point[0]),
        (tmp_path / "a.step").read_text().replace(".MILLI.", "$").replace("1.E-07", "1.E-14"),
    )
    (tmp_path / "a.step").write_text(text)
    assert volume_of(tmp_path / "a.step", "m") == pytest.approx(20 * 12 * 8)


@pytest.mark.parametrize("name", ["a.vtk", "a.vtu", "lagrange.vtu"])
def test_one_file_in_nanometres_is_mesh_and_state(name, tmp_path):
    kind = "VTK_LAGRANGE_TETRAHEDRON" if name == "lagrange.vtu" else "tetra"
    data = {"Magnetization": np.tile([0, 1.0, 0], (4, 1))}
    path = tmp_path / name
    meshio.Mesh(10 * TETRAHEDRON, [(kind, [[0, 1, 2, 3]])], point_data=data).write(path)
    path.write_bytes(path.read_bytes().replace(b'version="0.1"', b'version="2.2"'))
    mesh = {"file": path, "unit": "nm", "periodic": "none"}
    sim = simulate(PLAIN | {"initial": path, "mesh": mesh})
    np.testing.assert_allclose(sim.mean_magnetization, [0, 1, 0])


def test_a_rectilinear_state_of_version_5(tmp_path):
    axes = "".join(f"{axis}_COORDINATES 3 double\n0 2e-9 4e-9\n" for axis in "XYZ")
    head = "# vtk DataFile Version 5.1\nm\nASCII\nDATASET RECTILINEAR_GRID\nDIMENSIONS 3 3 3\n"
    body = "CELL_DATA 8\nVECTORS field double\n" + "0 8e5 0\n" * 8
    (tmp_path / "m.vtk").write_text(head + axes + body)
    mesh = {"box": [4e-9] * 3, "size": 2e-9}
    sim = simulate(PLAIN | {"initial": tmp_path / "m.vtk", "mesh": mesh})
    np.testing.assert_allclose(sim.mean_magnetization, [0, 1, 0])


def test_a_centred_ovf_of_unknown_unit_lands_on_a_disc(cell, tmp_path):
    head = ["OOMMF OVF 2.0", "meshtype: rectangular", "meshunit: unknown"]
    for axis, count in zip("xyz", (8, 8, 1)):
        head += [f"{axis}min: {-2.5e-9 * count}", f"{axis}nodes: {count}", f"{axis}stepsize: 5e-9"]
    text = "".join(f"# {line}\n" for line in [*head, "Begin: Data Text"])
    (tmp_path / "m.ovf").write_text(text + "0 0 1\n" * 64 + "# End: Data Text\n")
    mesh = {"box": [40e-9, 40e-9, 5e-9], "size": 5e-9, "cell": cell, "periodic": "none"}
    mesh["particles"] = [{"shape": "cylinder", "radius": 20e-9, "height": 5e-9}]
    sim = simulate(PLAIN | {"initial": tmp_path / "m.ovf", "mesh": mesh})
    np.testing.assert_allclose(sim.mean_magnetization, [0, 0, 1])


@pytest.mark.parametrize(
    "text",
    [
        "Series 3, annealed\nmaterial.K1,solver.torque\n1.5,2\n",
        "Series 3;;\nmaterial.K1;Remarks;solver.torque\n1,5;as cast, 2 h;2\n",
        'notes,material.K1,solver.torque\n,"1,5",2\n',
    ],
)
def test_cases_as_a_spreadsheet_holds_them(text, tmp_path):
    (tmp_path / "cases.csv").write_text(text)
    assert cases([], tmp_path / "cases.csv") == [{"material.K1": "1.5", "solver.torque": "2"}]


@pytest.mark.slow
def test_a_sweep_notices_a_lost_stage_and_a_shorter_step(cli, tmp_path):
    config = PLAIN | {"mesh": {"box": [4e-9] * 3, "size": 4e-9}, "output": {"pictures": False}}
    config["solver"] = {"dt": 1e-13}
    stages = [{"kind": "modes", "count": 1, "field": [0, 1e5, 1e3]}]
    stages += [{"kind": "dynamics", "field": [0, 0, 1e5], "duration": 2e-11}]
    command = "sweep", "case.yaml", "--vary", "material.K1=0", "-o", "out"
    for count, my in ((2, 0.9), (1, 1)):
        save(tmp_path / "case.yaml", config | {"study": stages[:count]})
        assert cli(*command)[0] == 0
        (row,) = csv.DictReader((tmp_path / "out/sweep.csv").read_text().splitlines())
        assert float(row["my"]) == pytest.approx(my, abs=0.01)
        assert float(row["frequency0"]) == pytest.approx(28.02e9 * MU0 * 1e5, rel=2e-3)
    save(tmp_path / "case.yaml", config | {"study": stages, "solver": {"dt": 1e-14}})
    code, text = cli(*command)
    assert code == 2
    assert "solver.dt 1e-13" in text


@pytest.mark.slow
def test_truncated_libraries_are_built_again(tmp_path, monkeypatch):
    monkeypatch.setenv("CUPYMAG_FX_CACHE", str(tmp_path / "cache"))
    config = small(magnetoelastic=False, demag=False, study={"kind": "relax"})
    command = "run", save(tmp_path / "case.yaml", config), "-o", tmp_path / "out", "--overwrite"
    assert execute(*command).returncode == 0
    libraries = list((tmp_path / "cache").rglob("*.so"))
    assert {"kernels", "forms"} <= {part for path in libraries for part in path.parts}
    for path in libraries:
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert execute(*command).returncode == 0


def test_a_frequency_prints_in_gigahertz():
    result = {"value": 10.39e9, "error": 2.8e7, "unit": "Hz", "doubt": None, "order": 2}
    assert verdict(result | {"knob": "mesh"}).startswith("10.390 ± 0.028 GHz")
