"""Random partitions of a mesh into sets, written in every spelling and read back."""

import itertools

import meshio
import numpy as np
import pytest
from cases import save, simulate, small

from cupymag_fx.config.geometry import MeshSpec
from cupymag_fx.config.section import validate
from cupymag_fx.interchange import meshes as formats
from cupymag_fx.mesh.build import build
from cupymag_fx.mesh.mesh import Mesh

PY = {"Ms": 8e5, "A": 1.3e-11}


def made(**spec):
    return build(validate(MeshSpec, spec, "."))


def partitioned(seed):
    grid = made(box=[3, 2, 2], size=1)
    regions = np.random.default_rng(seed).permutation(np.arange(12) % 3)
    return Mesh(grid.points - [1, 0, 0.5], grid.cells, regions)


def assert_reads_back(path, mesh, tags):
    read = made(file=path, unit=1, defect_tags=tags)
    order, expected = (np.lexsort(m.centroids().round(6).T) for m in (read, mesh))
    np.testing.assert_allclose(read.centroids()[order], mesh.centroids()[expected], atol=1e-9)
    np.testing.assert_array_equal(read.regions[order], mesh.regions[expected])


def listed(*values):
    return ", ".join(map(str, values))


def abaqus(mesh, spelling, folder):
    kind = {"lower": "c3d8", "thermal": "C3D8T", "heat": "DC3D8"}.get(spelling, "C3D8")
    lines = ["*Heading", "** a comment", "*Node"]
    lines += [listed(2 * k + 1, *point) for k, point in enumerate(mesh.points)]
    rows = [listed(5 * k + 5, *(2 * cell + 1)) for k, cell in enumerate(mesh.cells)]
    members = [np.flatnonzero(mesh.regions == region) for region in range(3)]
    if spelling == "blocks":
        for region in (2, 0, 1):
            for k in members[region]:
                lines += [f"*Element, type={kind}, elset=s{region}", rows[k]]
        return lines
    lines += ["*Element, type=S4", "1, 1, 3, 5, 7", f"*ELEMENT, TYPE={kind}", *rows[::-1]]
    for region, own in enumerate(members):
        ids, head = 5 * own + 5, f"*Elset, elset=S{region}"
        if spelling == "generate":
            lines += [f"{head}, generate", *(listed(k, k + 4, 5) for k in ids)]
        elif spelling == "nested":
            lines += [f"*Elset, elset=a{region}", listed(*ids[1:]), head, f"{ids[0]}, A{region}"]
        elif spelling == "include":
            (folder / f"s{region}.inc").write_text(f"{head}\n{listed(*ids)},\n")
            lines.append(f"*Include, input=s{region}.inc")
        else:
            lines += [head, listed(*ids[:2]), "** 5, 10", head, listed(*ids[2:])]
    return lines


@pytest.mark.parametrize(
    ("seed", "spelling"),
    list(
        enumerate(["plain", "blocks", "generate", "nested", "include", "lower", "thermal", "heat"])
    ),
)
def test_abaqus_sets(seed, spelling, tmp_path):
    mesh = partitioned(seed)
    (tmp_path / "a.inp").write_text("\n".join(abaqus(mesh, spelling, tmp_path)))
    assert_reads_back(tmp_path / "a.inp", mesh, ["s1", "S2"])


def fixed(name, values, width, mark):
    count = 64 // width
    rows = [
        "".join(f"{v:>{width}}" for v in values[k : k + count])
        for k in range(0, len(values), count)
    ]
    return f"{name:8}" + f"\n{mark:8}".join(rows)


GRIDS = [
    lambda k, p: fixed("GRID", [k, "", *p], 8, ""),
    lambda k, p: f"GRID,{k},,{p[0]},{p[1]},{p[2]},,,",
    lambda k, p: f"GRID,{k},0," + ",".join(f"{x:.3E}".replace("E", "D") for x in p),
    lambda k, p: fixed("GRID*", [k, "", *(x or "" for x in p)], 16, "*"),
]
CELLS = [
    lambda row: fixed("CHEXA", row, 8, ""),
    lambda row: "CHEXA," + ",".join(map(str, row[:8])) + "\n," + ",".join(map(str, row[8:])),
    lambda row: fixed("CHEXA*", row, 16, "*"),
    lambda row: "chexa," + ",".join(map(str, row[:8])) + f",+A\n+A,{row[8]},{row[9]}",
]


@pytest.mark.parametrize(("grid", "card"), list(np.ndindex(4, 4)))
def test_nastran_cards(grid, card, tmp_path):
    mesh = partitioned(4 * grid + card)
    lines = [GRIDS[grid](k + 1, point.tolist()) for k, point in enumerate(mesh.points)]
    rows = np.column_stack([np.arange(12), mesh.regions, mesh.cells]) + 1
    lines += ["$ a comment", *map(CELLS[card], rows.tolist())]
    (tmp_path / "a.bdf").write_text("\n".join(["BEGIN BULK", *lines, "ENDDATA"]))
    assert_reads_back(tmp_path / "a.bdf", mesh, [2, 3])


def test_negative_coordinates_are_written(tmp_path):
    formats.write(partitioned(0), tmp_path / "a.nas", 1)
    assert_reads_back(tmp_path / "a.nas", partitioned(0), [2, 3])


@pytest.mark.parametrize("option", ["SaveAll", "SaveParametric", "partition", "inp"])
@pytest.mark.slow_except("partition")
def test_gmsh_groups_that_overlap(option, tmp_path):
    import gmsh

    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ, path = gmsh.model.occ, tmp_path / ("a.inp" if option == "inp" else "a.msh")
    occ.fragment([(3, occ.addBox(k, 0, 0, 1, 1, 1)) for k in range(3)], [])
    occ.synchronize()
    gmsh.model.addPhysicalGroup(3, [1, 2, 3], 5, "all")
    gmsh.model.addPhysicalGroup(3, [1, 3], 7, "ends")
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.5)
    gmsh.model.mesh.generate(3)
    if option == "partition":
        gmsh.model.mesh.partition(2)
    elif option == "inp":
        gmsh.model.mesh.setOrder(2)
    else:
        gmsh.option.setNumber(f"Mesh.{option}", 1)
    gmsh.write(str(path))
    gmsh.finalize()
    mesh = made(file=path, unit=1, defect_tags=["ends" if option == "inp" else 7])
    np.testing.assert_allclose(np.bincount(mesh.regions, mesh.volumes()), [1, 2])


def test_dolfinx_mesh_tags(cell, tmp_path):
    import cupymag_fx.assembly  # noqa: F401  (loads MPI first)

    # isort: split
    from dolfinx import io, mesh
    from mpi4py import MPI

    kind = mesh.CellType.hexahedron if cell == "hex" else mesh.CellType.tetrahedron
    domain = mesh.create_unit_cube(MPI.COMM_SELF, 4, 2, 2, kind)
    left = mesh.locate_entities(domain, 3, lambda x: x[0] < 0.26)
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(domain)
        file.write_meshtags(mesh.meshtags(domain, 3, left, 4), domain.geometry)
    read = made(file=tmp_path / "a.xdmf", unit=1, defect_tags=[4])
    assert read.volumes()[read.regions == 1].sum() == pytest.approx(0.25)
    assert read.centroids()[read.regions == 1, 0].max() < 0.25


def test_writing_xdmf_spares_another_h5_file(cli, tmp_path):
    (tmp_path / "sample.h5").write_text("mine")
    assert cli("mesh", save(tmp_path / "case.yaml", small()), "-o", "sample.xdmf")[0] == 2
    assert (tmp_path / "sample.h5").read_text() == "mine"


def test_a_callers_gmsh_session_is_left_alone():
    import gmsh

    gmsh.initialize(interruptible=False)
    gmsh.model.occ.addBox(5, 5, 5, 1, 1, 1)
    gmsh.model.occ.synchronize()
    mesh = made(box=[1, 1, 1], size=0.5, cell="tet")
    assert (len(gmsh.model.getEntities(3)), len(gmsh.model.mesh.getNodes()[0])) == (1, 0)
    gmsh.finalize()
    assert mesh.volumes().sum() == pytest.approx(1)


@pytest.mark.parametrize("centre", [[0, 0.5, 0.5], [0.5, 1, 0.5], [0, 0, 0.5], [0, 0, 0]])
def test_spheres_on_faces_edges_and_corners(centre):
    sphere = {"shape": "sphere", "radius": 0.3, "center": centre}
    mesh = made(box=[1, 1, 1], size=0.1, cell="tet", defects=[sphere])
    assert mesh.volumes()[mesh.regions == 1].sum() == pytest.approx(0.036 * np.pi, rel=0.05)


def test_a_rounded_shape_is_reported(tmp_path, caplog):
    film = {"shape": "cuboid", "size": [2e-8, 2e-8, 3e-9]}
    mesh = {"box": [2e-8, 2e-8, 35e-9], "size": 5e-9, "particles": [film]}
    config = {"material": PY, "mesh": mesh, "study": {"kind": "relax"}}
    summary = simulate(config | {"output": {"pictures": False}}).run(tmp_path)
    assert "off by +66.7%" in caplog.text
    assert summary["volumes"]["magnet"] == pytest.approx(2e-24, rel=1e-9, abs=0)


@pytest.mark.parametrize("backend", ["cpu", "petsc"])
@pytest.mark.slow_except("hex-cpu")
def test_films_that_pores_part_strain_freely(cell, backend):
    films = [
        {"shape": "cuboid", "size": [3e-8, 3e-8, 1e-8], "center": [0, 0, z]}
        for z in (1.5e-8, 4.5e-8)
    ]
    mesh = {"box": [3e-8, 3e-8, 6e-8], "size": 1e-8, "cell": cell, "particles": films}
    config = {"material": {"preset": "Ni50Fe50"}, "initial": [1, 2, 3]}
    free = simulate(config | {"mesh": mesh | {"defect_stiffness": "pore"}}, backend)
    held = simulate(config | {"mesh": mesh}).energies()["elastic"]
    assert abs(free.energies()["elastic"]) < 1e-6 * held
    free.relax((1e4, 0, 0))
    assert free.mean_magnetization[0] == pytest.approx(1)


@pytest.mark.parametrize("backend", ["cpu", "petsc"])
def test_one_cube_of_tetrahedra_is_one_spin(backend, tmp_path):
    points = np.array(list(itertools.product((0.0, 5.0), repeat=3)))
    cells = [[0, a, a + b, 7] for a, b, _ in itertools.permutations((1, 2, 4))]
    meshio.write_points_cells(tmp_path / "a.vtu", points, [("tetra", cells)])
    mesh = {"file": tmp_path / "a.vtu", "unit": "nm"}
    sim = simulate({"material": {"preset": "Ni50Fe50", "K1": 0}, "mesh": mesh}, backend)
    sim.relax((3e4, 4e4, 0))
    np.testing.assert_allclose(sim.mean_magnetization, [0.6, 0.8, 0], atol=1e-4)
