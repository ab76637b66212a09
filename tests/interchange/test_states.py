"""States in and out: OVF, VTU, legacy VTK and our own, between any meshes."""

import meshio
import numpy as np
import pytest
from cases import SHARED, simulate, small

from cupymag_fx import InputError
from cupymag_fx.interchange import ovf

BOX = np.array([4e-8, 3e-8, 2e-8])


def tilt(x):
    m = np.array([1 + 0 * x[0], x[0] / 8e-8 - x[2] / 5e-8, x[1] / 9e-8])
    return m / np.linalg.norm(m, axis=0)


def body(cell="hex", size=5e-9, box=BOX, **more):
    mesh = {"box": box, "size": size, "cell": cell, "periodic": "none"}
    return simulate({"material": {"preset": "permalloy"}, "mesh": mesh, "demag": False} | more)


def ovf_bytes(version=2, kind="Text", unit=1.0, origin=0.0, **changes):
    """By OOMMF's guide, and not by our writer."""
    z, y, x = (np.indices((8, 12, 16)).reshape(3, -1) + 0.5) * 2.5e-9
    values, header = 8e5 * tilt(np.array([x, y, z])).T, {"Mesh Type": "rectangular ## a comment"}
    for axis, count in zip("xyz", (16, 12, 8)):
        header |= {f"{axis}nodes": count, f"{axis}stepsize": 2.5e-9 / unit}
        header[f"{axis.upper()}base"] = (origin + 1.25e-9) / unit
    first = "OOMMF OVF 2.0" if version == 2 else "OOMMF: rectangular mesh v1.0"
    lines = [
        first,
        *(f"{key}: {value}" for key, value in (header | changes).items()),
        f"Begin: Data {kind}",
    ]
    if kind == "Text":
        data = "".join(f" {a} {b} {c}\n" for a, b, c in values).encode()
    else:
        check = 1234567.0 if kind[-1] == "4" else 123456789012345.0
        data = (
            np.r_[check, values.ravel()]
            .astype(f"{'<' if version == 2 else '>'}f{kind[-1]}")
            .tobytes()
        )
    return (
        "".join(f"# {line}\n" for line in lines).encode()
        + data
        + f"\n# End: Data {kind}\n".encode()
    )


@pytest.fixture(scope="module")
def sim():
    return body()


def assert_tilted(sim, tolerance=0.04):
    np.testing.assert_allclose(sim.magnetization, tilt(sim.points), atol=tolerance)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("kind", ["Text", "Binary 4", "Binary 8"])
def test_each_kind_of_ovf(sim, version, kind, tmp_path):
    (path := tmp_path / "m.omf").write_bytes(ovf_bytes(version, kind, 1e-9, -2e-8, meshunit="nm"))
    sim.set_magnetization((0, 0, 1))
    sim.set_magnetization(path)
    assert_tilted(sim)


@pytest.mark.parametrize("name", ["m.ovf", "m.vtu", "m.h5"])
def test_our_own_states_go_to_another_mesh(cell, name, tmp_path):
    source = body(cell, 3e-9)
    source.set_magnetization(tilt)
    source.save(tmp_path / name)
    assert_tilted(
        body("hex" if cell == "tet" else "tet", 6e-9, initial=tmp_path / name),
        0.04 if "ovf" in name else 2e-3,
    )


@pytest.mark.parametrize("name", ["m.vtk", "m.vtu"])
def test_vectors_at_cells(sim, cell, name, tmp_path):
    mesh = body(cell, 2.5e-9)._engine.mesh
    data = {"Magnetization": [8e5 * tilt(mesh.centroids().T).T], "H": [mesh.centroids()]}
    cells = [("hexahedron" if cell == "hex" else "tetra", mesh.cells)]
    meshio.write(tmp_path / name, meshio.Mesh(mesh.points, cells, cell_data=data))
    sim.set_magnetization(str(tmp_path / name))
    assert_tilted(sim)


def test_probes_wrap_and_are_zero_in_a_defect(cell):
    sim = simulate(small(cell, magnetoelastic=False, demag=False, initial="random"))
    np.testing.assert_allclose(
        sim.probe(sim.points + np.c_[[8e-8, 0, -1e-7]]), sim.magnetization, atol=1e-7
    )
    assert sim.probe([42e-9, 33e-9, 24e-9]).tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (ovf_bytes(kind="Binary 8")[:-500], "cut short"),
        (ovf_bytes()[:-500], "cut short"),
        (ovf_bytes(1, "Binary 4").replace(b"mesh v1.0", b"mesh v2.0"), "check value"),
        (ovf_bytes(kind="Binary 4", xnodes=10**12), "claims 96000000000000 cells"),
        (ovf_bytes(kind="Binary 4", xnodes=8), "no '# End: Data' follows"),
        (ovf_bytes(xnodes=10**12), "and it holds 1536"),
        (ovf_bytes(valuedim=1), "valuedim is 1"),
        (ovf_bytes(unit=1e-9), "units look wrong"),
        (ovf_bytes(unit=1e9), "units look wrong"),
        (ovf_bytes(unit=1.5), "does not cover the magnet"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_by_name_and_changes_nothing(sim, data, cause, tmp_path):
    (tmp_path / "m.ovf").write_bytes(data)
    before = sim.magnetization
    with pytest.raises(InputError, match=cause):
        sim.set_magnetization(tmp_path / "m.ovf")
    np.testing.assert_array_equal(sim.magnetization, before)


def test_the_parser_gives_finite_values_or_an_input_error():
    rng, refused = np.random.default_rng(0), 0
    samples = [ovf_bytes(v, kind) for v in (1, 2) for kind in ("Text", "Binary 4", "Binary 8")]
    pieces = [b"", b"-", b"0", b"9" * 400, b"e308", b"nan", b"\n", b":", b"#", b"\xff\xfe", b"\0"]
    for _ in range(1500):
        data = bytearray(samples[rng.integers(6)])
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(330 if rng.random() < 0.8 else len(data))
            data[at : at + rng.integers(4)] = pieces[rng.integers(len(pieces))]
        try:
            grid = ovf.parse(bytes(data))
        except InputError:
            refused += 1
            continue
        assert grid.values.size == 3 * 1536
        assert all(np.isfinite(array).all() for array in vars(grid).values())
    assert 500 < refused < 1500


@pytest.mark.skipif(not SHARED.exists(), reason="other people's files are not here")
@pytest.mark.parametrize(
    ("name", "mean"),
    [
        ("oommf_ovf1_bin4.omf", (0, 0, 0.344158)),
        ("oommf_ovf2_text.omf", (0.994279, 0, 0)),
        ("mumax3_ovf2_bin4.ovf", (0.995037, 0.099504, 0)),
        ("ubermag_ovf2_m0.omf", (0, 0.928477, 0.371391)),
    ],
)
def test_other_codes_files(name, mean):
    grid = ovf.parse((path := SHARED / "states" / name).read_bytes())
    m = grid.values / np.linalg.norm(grid.values.astype(float), axis=3, keepdims=True)
    np.testing.assert_allclose(m.mean(axis=(0, 1, 2)), mean, atol=1e-6)
    sim = body(size=grid.steps, box=grid.steps * m.shape[:3], initial=path)
    np.testing.assert_allclose(sim.mean_magnetization, mean, atol=5e-3)
