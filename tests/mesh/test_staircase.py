"""A grid must not silently stand for another geometry."""

import numpy as np
import pytest
from cases import MU0, simulate
from scipy.spatial.transform import Rotation

from cupymag_fx import InputError

PLAIN = {"material": {"preset": "permalloy"}, "demag": False}
SURFACE = [{"use": "surface_anisotropy", "Ks": 1e-3}]
TURN = Rotation.from_rotvec([0.4, 0.9, -0.3]).as_matrix()


def open_mesh(box, size, **more):
    return {"box": 1e-9 * np.array(box), "size": 1e-9 * size, "periodic": "none"} | more


def volume(sim):
    return -1e27 * sim.energies((1, 0, 0))["zeeman"] / (MU0 * 8e5)


# The integral of 1 - (m·n)² in nm², for m along the shape's own x.
SHAPES = {
    "sphere": ({"shape": "sphere", "radius": 9.3e-9}, 4 * np.pi * 9.3**2 * 2 / 3),
    "cylinder": (
        {"shape": "cylinder", "radius": 7.7e-9, "height": 13.1e-9},
        np.pi * 7.7 * 13.1 + 2 * np.pi * 7.7**2,
    ),
    "plate": ({"shape": "cuboid", "size": [17.3e-9, 14.9e-9, 3.1e-9]}, 2 * 17.3 * (14.9 + 3.1)),
}


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("key", ["particles", "defects"])
def test_a_staircase_has_its_shapes_surface(name, key):
    shape, expected = SHAPES[name]
    mesh = open_mesh([26] * 3, 0.65, **{key: [shape | {"rotation": TURN}]})
    mesh["periodic"] = "xyz" if key == "defects" else "none"
    sim = simulate(PLAIN | {"mesh": mesh, "terms": SURFACE, "initial": TURN[:, 0]})
    assert 1e21 * sim.energies()["surface_anisotropy"] == pytest.approx(expected, rel=0.03)


def test_the_face_of_a_long_strip_is_one_face():
    mesh = open_mesh([25000, 5, 0.4], 1) | {"size": [25e-9, 5e-9, 0.4e-9]}
    sim = simulate(PLAIN | {"mesh": mesh, "terms": [SURFACE[0] | {"where": "zmin"}]})
    assert 1e21 * sim.energies()["surface_anisotropy"] == pytest.approx(25000 * 5)


def discs(gap, direction):
    arm = (30 + gap / 2) * np.array(direction) / np.linalg.norm(direction)
    centres = (1e-9 * (np.array([64, 64, 1]) + side * arm) for side in (-1, 1))
    shapes = [{"shape": "cylinder", "radius": 30e-9, "height": 2e-9, "center": c} for c in centres]
    return simulate(PLAIN | {"mesh": open_mesh([128, 128, 2], 2, particles=shapes)})


def test_discs_whose_cells_share_an_edge_stay_apart(caplog):
    sim = discs(2.5, [1, 1, 0])
    is_second = sim.points[:2].sum(axis=0) > 128.1e-9
    sim.set_magnetization((~is_second, is_second, 0))
    sim.relax()
    assert np.linalg.norm(sim.mean_magnetization) == pytest.approx(0.5**0.5, abs=1e-3)
    assert not caplog.text


def test_a_gap_under_a_cell_draws_a_warning(caplog):
    discs(0.7, [1, 0, 0])
    assert "do not touch, but their cells do" in caplog.text


def test_cubes_that_touch_along_an_edge_draw_a_warning(cell, caplog):
    cubes = [{"shape": "cuboid", "size": [4e-9] * 3, "center": [c, c, 2e-9]} for c in (2e-9, 6e-9)]
    simulate(PLAIN | {"mesh": open_mesh([8, 8, 4], 2, particles=cubes, cell=cell)})
    assert "touch only along an edge" in caplog.text


def test_a_rounded_layer_in_a_particle_draws_a_warning(caplog):
    pillar = {"shape": "cylinder", "radius": 20e-9, "height": 10e-9}
    cap = {"shape": "cuboid", "size": [40e-9, 40e-9, 3e-9], "center": [20e-9, 20e-9, 8.5e-9]}
    mesh = open_mesh([40, 40, 10], 2, particles=[pillar], regions=[cap | {"material": "soft"}])
    simulate(PLAIN | {"mesh": mesh, "materials": {"soft": {"preset": "permalloy"}}})
    assert "mesh.regions.0 has a meshed volume" in caplog.text


@pytest.mark.parametrize(
    "shape",
    [
        {"shape": "ellipsoid", "radii": [64e-9, 32e-9, 2000e-9]},
        {"shape": "cylinder", "radii": [64e-9, 32e-9], "height": 4e-9},
    ],
    ids=["cut", "cylinder"],
)
@pytest.mark.slow_except("hex-cut", "tet-cylinder")
def test_an_elliptical_dot_has_its_volume_and_no_warning(cell, shape, caplog):
    mesh = open_mesh([128, 64, 4], 2 if cell == "hex" else 5, particles=[shape], cell=cell)
    assert volume(simulate(PLAIN | {"mesh": mesh})) == pytest.approx(np.pi * 64 * 32 * 4, rel=0.01)
    assert "meshed volume" not in caplog.text


@pytest.mark.slow
def test_slivers_do_not_stop_a_polycrystal():
    grains = {"count": 6, "boundary": {"thickness": 2e-9, "material": "none"}}
    mesh = {"box": np.array([60, 60, 4]) * 1e-9, "size": 4 * 1e-9, "cell": "tet", "grains": grains}
    sim = simulate(PLAIN | {"mesh": mesh})
    assert 1e27 * sim._engine.mesh.volumes().sum() == pytest.approx(60 * 60 * 4)
    assert sim._readout._layout.is_matching


def test_absurd_counts_are_refused():
    mesh = {"box": [1e-7] * 3, "size": 1e-8, "cell": "tet", "grains": {"count": 100_000}}
    with pytest.raises(InputError, match=r"grains\.count"):
        simulate(PLAIN | {"mesh": mesh})
    with pytest.raises(InputError, match="10,000 stages"):
        simulate(PLAIN | {"mesh": open_mesh([4] * 3, 2), "study": [{"kind": "relax"}] * 10_000})
