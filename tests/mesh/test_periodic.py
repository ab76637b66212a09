import numpy as np
import pytest
from cases import MS, order, simulate, small
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import Delaunay

from cupymag_fx.interchange import meshes as formats
from cupymag_fx.interchange.meshes import checks
from cupymag_fx.mesh.mesh import HEX_CORNERS, Mesh
from cupymag_fx.mesh.periodic import pair
from validation.closed_forms import cavity_energy


@given(st.integers(0, 10**6), st.floats(1e-9, 1e3), st.floats(-3, 3), st.booleans())
def test_rounded_shuffled_graded_grids_pair_exactly_the_images(
    seed, scale, origin, has_close_nodes
):
    rng = np.random.default_rng(seed)
    counts = rng.integers(1, 6, 3)
    gaps = [rng.uniform(0.2, 1, n) for n in counts]
    if has_close_nodes and counts[0] > 2:
        gaps[0][1] = 2e-4 * (1 + abs(origin)) * gaps[0].sum()
    lines = [np.r_[0, np.cumsum(g)] / g.sum() + origin for g in gaps]
    indices = np.indices(counts + 1).reshape(3, -1).T
    points = np.column_stack([line[i] for line, i in zip(lines, indices.T)]) * scale
    points = np.vectorize(lambda x: float(f"{x:.5e}"))(
        points * (1 + 2e-6 * rng.uniform(-1, 1, points.shape))
    )
    nodes = np.arange(len(points)).reshape(counts + 1)
    cells, shuffle = (
        nodes[:-1, :-1, :-1].reshape(-1, 1) + nodes[tuple(HEX_CORNERS.T)],
        rng.permutation(len(points)),
    )
    pairing = pair(
        checks.checked(Mesh(points[shuffle], np.argsort(shuffle)[cells], np.zeros(len(cells))))
    )
    P, wrapped = pairing.prolongation, indices[shuffle] % counts
    assert P.shape[1] == counts.prod()
    assert (P.data == 1).all()
    np.testing.assert_array_equal(wrapped[pairing.kept][P.indices], wrapped)


def test_neighbours_closer_than_the_tolerance_are_not_merged():
    y = [0, 0.5, 0.5 + 1e-6, 1]
    points = np.array(np.meshgrid([0, 1], y, [0, 1], indexing="ij"), dtype=float).reshape(3, -1).T
    nodes = np.arange(16).reshape(2, 4, 2)
    cells = nodes[:-1, :-1, :-1].reshape(-1, 1) + nodes[tuple(HEX_CORNERS.T)]
    assert pair(Mesh(points, cells, np.zeros(3))).prolongation.shape == (16, 3)


def write_unmatched(path, size, radius=None):
    """A unit cube whose faces Gmsh meshes independently, with a size that grows along each axis."""
    import gmsh

    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    box = occ.addBox(0, 0, 0, 1, 1, 1)
    if radius:
        occ.fragment([(3, box)], [(3, occ.addSphere(0.5, 0.5, 0.5, radius))])
    occ.synchronize()
    for _, tag in gmsh.model.getEntities(3):
        gmsh.model.addPhysicalGroup(3, [tag], name="pore" if occ.getMass(3, tag) < 0.5 else "iron")
    gmsh.model.mesh.setSizeCallback(
        lambda _, __, x, y, z, ___: size * (1 + 0.2 * x - 0.15 * y + 0.1 * z)
    )
    gmsh.model.mesh.generate(3)
    gmsh.write(str(path))
    gmsh.finalize()
    return {"file": path, "unit": 100e-9}


def test_faces_that_do_not_match_carry_no_false_charges(tmp_path, caplog):
    config = small(initial=[1, 2, 3], body={}, terms=[{"use": "bulk_dmi", "D": 1e-3}])
    config |= {
        "mesh": write_unmatched(tmp_path / "cube.msh", 0.12),
        "material": {"preset": "Ni50Fe50", "K1": 0},
    }
    assert simulate(config).torque() < 1e-7 * MS
    assert caplog.text.count("by interpolation") == 3
    assert "false charges" not in caplog.text


@pytest.mark.slow
def test_the_cavity_converges_on_faces_that_do_not_match(tmp_path):
    errors = [
        cavity_energy(
            write_unmatched(tmp_path / f"{n}.msh", 1 / n, 0.3) | {"defect_tags": ["pore"]}
        ).error
        for n in (8, 16, 32)
    ]
    assert order(errors) > 1.6
    assert errors[-1] < 0.04


@pytest.mark.parametrize("seed", range(3))
def test_interpolation_on_random_faces_keeps_constants_and_the_volume(seed, tmp_path):
    rng = np.random.default_rng(seed)
    indices = np.indices((7, 6, 5)).reshape(3, -1).T
    is_inside = (indices > 0) & (indices < [6, 5, 4])
    points = (indices + is_inside * rng.uniform(-0.3, 0.3, indices.shape)) / [6, 5, 4]
    cells = Delaunay(points).simplices
    mesh = Mesh(points, cells, np.zeros(len(cells), dtype=int))
    keep = mesh.volumes() > 1e-12
    formats.write(Mesh(points, cells[keep], mesh.regions[keep]), tmp_path / "random.vtu", 1)
    sim = simulate(small() | {"mesh": {"file": tmp_path / "random.vtu", "unit": 5e-8}, "body": {}})
    np.testing.assert_allclose(sim._readout._layout.prolongation.sum(axis=1), 1, atol=1e-12)
    assert sim.energies((1, 0, 0))["zeeman"] == pytest.approx(
        -4e-7 * np.pi * MS * 125e-24, rel=1e-10, abs=0
    )
    assert sim.torque() < 1e-6 * MS
