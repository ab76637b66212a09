"""The accurate stray field, against closed forms and a dense sum."""

import itertools

import numpy as np
import pytest
from cases import MU0, simulate
from scipy.spatial.transform import Rotation

PERMALLOY = {"material": {"preset": "permalloy"}}
DENSITY = MU0 * 8e5**2 / 2


def _newell(x, y, z):
    """Newell, Williams and Dunlop's f, J. Geophys. Res. 98, 9551 (1993)."""
    x, y, z = np.abs([x, y, z]) + 1e-12
    r = np.sqrt(x * x + y * y + z * z)
    found = y / 2 * (z * z - x * x) * np.arcsinh(y / np.hypot(x, z))
    found += z / 2 * (y * y - x * x) * np.arcsinh(z / np.hypot(x, y))
    return found - x * y * z * np.arctan(y * z / (x * r)) + (2 * x * x - y * y - z * z) * r / 6


def factor(edges, axis, apart=(0, 0, 0)):
    """Between two like prisms, or of one."""
    edges = np.roll(edges, -axis)
    total = 0
    for steps in itertools.product((-1, 0, 1), repeat=3):
        weight = np.prod([(2, -1)[abs(step)] for step in steps])
        total += weight * _newell(*np.roll(apart, -axis) + np.multiply(steps, edges))
    return total / (4 * np.pi * np.prod(edges))


def body(box, size, cell="hex", backend="cpu", **mesh):
    mesh = {"box": 1e-9 * np.array(box), "size": 1e-9 * np.array(size), "periodic": "none"} | mesh
    mesh["size"] = mesh["size"].tolist()
    return simulate(PERMALLOY | {"mesh": mesh | {"cell": cell}}, backend)


def energy(sim, m):
    sim.set_magnetization(m)
    return 1e27 * sim.energies()["demag"] / DENSITY


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow_except("hex-3", "tet-3")
def test_prisms_from_cubes_to_plates(cell, seed):
    rng = np.random.default_rng(seed)
    box = rng.permutation(rng.uniform(30, 45, 3) * [1, 1, 100 ** (-seed / 3)])
    sim = body(box, rng.uniform(3, 5), cell)
    for axis, m in enumerate(np.eye(3)):
        allowed = 3e-3 if cell == "hex" else 5e-3
        assert energy(sim, m) / box.prod() == pytest.approx(factor(box, axis), rel=allowed)


@pytest.mark.slow
def test_a_tilted_and_graded_plate():
    turn = Rotation.from_rotvec([0.5, -0.7, 0.3]).as_matrix()
    edges = np.array([41, 27, 1.3])
    plate = {"shape": "cuboid", "size": 1e-9 * edges, "rotation": turn}
    sim = body([60] * 3, 5, "tet", particles=[plate], defect_size=2.5e-9)
    for axis, m in enumerate(turn.T):
        assert energy(sim, m) / edges.prod() == pytest.approx(factor(edges, axis), rel=5e-3)


@pytest.mark.parametrize("box", [25, 105])
@pytest.mark.slow_except("hex-105")
def test_two_prisms_at_any_distance(cell, box):
    edges = np.array([10, 10, 5])
    centres = edges / 2, box - edges / 2
    prisms = [{"shape": "cuboid", "size": 1e-9 * edges, "center": 1e-9 * c} for c in centres]
    sim = body([box] * 3, 5, cell, particles=prisms)
    expected = factor(edges, 0) + factor(edges, 0, box - edges)
    assert energy(sim, (1, 0, 0)) / (2 * edges.prod()) == pytest.approx(expected, rel=3e-3)


@pytest.mark.parametrize("periodic", ["none", "xy"])
@pytest.mark.slow_except("tet-none")
def test_a_jump_in_ms_is_a_charge(cell, periodic):
    layer = {"shape": "cuboid", "size": [21e-9, 18e-9, 3e-9], "center": [10.5e-9, 9e-9, 4.5e-9]}
    mesh = {"box": [21e-9, 18e-9, 6e-9], "size": 3e-9, "cell": cell, "periodic": periodic}
    mesh["regions"] = [layer | {"material": "weak"}]
    sim = simulate(PERMALLOY | {"materials": {"weak": {"Ms": 2e5, "A": 1e-11}}, "mesh": mesh})
    edges = [21, 18, 3]
    own, mutual = factor(edges, 2), factor(edges, 2, (0, 0, 3))
    own, mutual = (1, 0) if periodic == "xy" else (own, mutual)
    expected = np.prod(edges) * (own * (1 + 1 / 16) + 2 * mutual / 4)
    assert energy(sim, (0, 0, 1)) == pytest.approx(expected, rel=5e-3)


def dense_operator(sim):
    """From nodal m to the energy's gradient. The field is linear in m."""
    count = sim.points.shape[1]
    weights = sim._engine.model.weights.host
    columns = []
    for node, axis in itertools.product(range(count), range(3)):
        fields = []
        for sign in (1, -1):
            m = np.tile([[0.6], [0.0], [0.8]], count)
            m[:, node] = sign * np.eye(3)[axis]
            sim.set_magnetization(m)
            fields.append(sim.effective_field(term="demag"))
        columns.append(((fields[1] - fields[0]) * weights).T.ravel())
    return np.array(columns)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow_except("hex-1")
def test_the_operator_is_symmetric_and_positive(cell, seed):
    rng = np.random.default_rng(seed)
    box = rng.uniform(8, 13, 3) * [1, 1, (1, 0.02)[seed % 2]]
    sim = body(box, 4, cell, periodic=("none", "none", "x", "xy")[seed])
    matrix = dense_operator(sim)
    assert np.abs(matrix - matrix.T).max() < 1e-6 * np.abs(matrix).max()
    values = np.linalg.eigvalsh(matrix + matrix.T)
    assert values[0] > -1e-5 * values[-1]


def dense_sum(points, cells, m, samples=600):
    """Form (a)'s charges, each as many points, and the mean of 1/r between two sets of those."""
    from scipy.spatial.distance import cdist
    from scipy.stats import qmc

    faces = np.sort(cells[:, [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]], axis=2).reshape(-1, 3)
    _, first, counts = np.unique(faces, axis=0, return_index=True, return_counts=True)
    outer = first[counts == 1]
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    slopes = np.linalg.solve(edges, m[cells[:, 1:]] - m[cells[:, :1]])
    inside = -np.einsum("naa->n", slopes) * np.abs(np.linalg.det(edges)) / 6
    corners = points[faces[outer]]
    areas = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2
    outward = corners[:, 0] - points[cells[outer // 4]].mean(axis=1)
    areas *= np.sign((areas * outward).sum(axis=1, keepdims=True))

    def cloud(seed):
        solid, flat = (
            np.diff(np.sort(qmc.Halton(d, seed=seed).random(count)), prepend=0, append=1)
            for d, count in ((3, samples // 10), (2, samples // 3))
        )
        on_faces = np.einsum("sk,fkx,fx->fs", flat, m[faces[outer]], areas) / len(flat)
        places = np.vstack([*(solid @ points[cells]), *(flat @ corners)])
        return places, np.r_[np.repeat(inside / len(solid), len(solid)), on_faces.ravel()]

    (a, p), (b, q) = cloud(1), cloud(2)
    return sum(p[k::40] @ (1 / cdist(a[k::40], b)) @ q for k in range(40)) / (4 * np.pi)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_tetrahedra_agree_with_a_dense_sum(seed):
    rng = np.random.default_rng(seed)
    sim = body(rng.uniform(8, 13, 3), 6, "tet")
    mesh = sim._engine.mesh
    waves = rng.normal(size=(3, 3)) / 8e-9

    def wavy(x):
        return np.cos(waves @ x + np.c_[0:3]) + np.c_[[0.8, 0, 0]]

    m = wavy(mesh.points.T)
    expected = dense_sum(1e9 * mesh.points, mesh.cells, (m / np.linalg.norm(m, axis=0)).T)
    assert energy(sim, wavy) == pytest.approx(expected, rel=0.015)  # the sum's own error is 1%


@pytest.mark.parametrize("mesh", [{"uniform_along": "z"}, {"cell": "tet"}, {}], ids=str)
@pytest.mark.slow
def test_every_backend_has_the_same_field(mesh, backend_name):
    fields = []
    for backend in ("cpu", backend_name):
        sim = body([23, 17, 4], 2 if "cell" not in mesh else 4, backend=backend, **mesh)
        sim.set_magnetization(lambda x: (np.cos(x[0] / 5e-9), np.sin(x[1] / 4e-9), 0.5 + 0 * x[0]))
        fields.append(sim.effective_field(term="demag"))
    np.testing.assert_allclose(*fields, atol=1)


def test_a_film_with_one_m_through_its_thickness(caplog):
    sim = body([50, 35, 6], [5, 5, 2], uniform_along="z")
    assert sim.points.shape[1] == 11 * 8
    assert energy(sim, (0, 1, 0)) / (50 * 35 * 6) == pytest.approx(factor([50, 35, 6], 1), rel=3e-3)
    assert "too thick" not in caplog.text
    body([50, 35, 30], 5, uniform_along="z")
    assert "too thick" in caplog.text


def test_a_perpendicular_wall_costs_what_it_should():
    """3.18 mJ/m² is the limit of finite differences with the exact tensor."""
    mesh = {"box": [400e-9, 4e-9, 1e-9], "size": [4e-9, 4e-9, 1e-9], "periodic": "xy"}
    sim = simulate(
        {"material": {"Ms": 1.2e6, "A": 1.5e-11, "Ku": 1e6}, "mesh": mesh, "initial": [0, 0, 1]}
    )
    uniform = sim.energies()["total"]
    a, b = ((sim.points[0] - centre) / 1e-8 for centre in (1e-7, 3e-7))
    sim.set_magnetization((0 * a, 1 / np.cosh(a) + 1 / np.cosh(b), np.tanh(a) * np.tanh(b)))
    sim.relax()
    assert (sim.energies()["total"] - uniform) / 8e-18 == pytest.approx(3.18e-3, rel=0.04)


def test_an_easy_plane_film_has_no_checkerboard():
    mesh = {"box": [40e-9, 40e-9, 1e-9], "size": [5e-9, 5e-9, 1e-9], "periodic": "xy"}
    terms = [{"use": "surface_anisotropy", "Ks": 1.1e-3, "where": "zmin"}]
    sim = simulate({"material": {"Ms": 1.4e6, "A": 1e-11}, "mesh": mesh, "terms": terms})
    sim.relax()
    assert np.abs(sim.magnetization[2]).max() < 1e-3
