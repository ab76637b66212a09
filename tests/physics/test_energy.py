import numpy as np
import pytest
import ufl
from cases import ALL_KINDS, MS, MU0, simulate, small, wavy

from cupymag_fx.diagnosis import gradient_errors
from validation import closed_forms as forms

ROTATED = {"preset": "Ni50Fe50", "axes": [[1, 2, 2], [2, 1, -2]]}
EVERYTHING = {
    "material": ROTATED,
    "stress": {"xx": 5e6, "yz": -2e6},
    "terms": [*ALL_KINDS, {"use": "cubic_k2", "K2": 4e3}, {"use": "interfacial_dmi", "D": 1e-4}],
}


def cubic(x, c11=240e9):
    return forms.cubic_voigt(0, 89e9, 76e9) + np.diag([1, 1, 1, 0, 0, 0]) * c11


@pytest.mark.parametrize("stiffness", [None, 0.3, "pore"])
@pytest.mark.slow_except("hex-pore")
def test_each_field_is_the_gradient_of_its_energy(cell, stiffness):
    sim = simulate(small(cell, mesh={"defect_stiffness": stiffness}, **EVERYTHING))
    errors = gradient_errors(sim._engine)
    assert len(errors) == 10
    assert all(0 < error < 1e-6 for error in errors.values()), errors


def test_the_gradient_check_notices_a_wrong_field(monkeypatch):
    engine = simulate(small())._engine
    true_gradient = engine.readout.gradient_of
    monkeypatch.setattr(engine.readout, "gradient_of", lambda *a: 1.01 * true_gradient(*a))
    assert min(gradient_errors(engine).values()) > 5e-3


@pytest.mark.slow_except("hex")
def test_curvature_is_the_second_derivative_along_the_spheres(cell):
    sim = simulate(small(cell, mesh={"defect_stiffness": 0.3}, **EVERYTHING))
    sim.set_magnetization(wavy)
    model, m, step = sim._model, sim.magnetization.T, 1e-3
    v = np.cross(m, wavy(sim.points[::-1]).T)
    model.apply_field((1e4, 0, 3e4))
    with sim._engine.method.evaluated(sim._engine.m) as at:
        middle, product = at.state.total, model.backend.zeros(m.shape)
        model.curvature(at, model.backend.upload(v), product, reduction=1e-9)
    sides = []
    for sign in (1, -1):
        sim.set_magnetization((m + sign * step * v).T)
        sides.append(sim._engine.measure().state.total)
    assert (product * v).sum() == pytest.approx((sum(sides) - 2 * middle) / step**2, rel=1e-4)


@pytest.mark.parametrize("shift", [(40e-9, 0, 0), (-30e-9, 40e-9, 30e-9)])
@pytest.mark.slow
def test_moving_the_defect_across_a_face_changes_nothing_on_hexahedra(shift):
    results = []
    for offset in (np.zeros(3), np.array(shift)):
        config = small(**EVERYTHING)
        config["mesh"]["defects"][0]["center"] += offset
        sim = simulate(config)
        sim.set_magnetization(lambda x, offset=offset: wavy(x - offset[:, None]))
        results.append(sim.energies((1e3, 2e3, 0)) | {"torque": sim.torque()})
    assert results[1] == pytest.approx(results[0], rel=1e-9, abs=0)


@pytest.mark.slow
def test_moving_the_defect_across_a_corner_changes_only_the_mesh_on_tetrahedra():
    results = []
    for centre in ([50e-9] * 3, [5e-9, 92e-9, 10e-9]):
        sphere = {"shape": "sphere", "radius": 30e-9, "center": centre}
        mesh = {"box": [100e-9] * 3, "size": 5e-9, "cell": "tet", "defects": [sphere]}
        energies = forms.simulation(forms.COUPLED, mesh).energies()
        results.append([energies["demag"], energies["elastic"]])
    np.testing.assert_allclose(*results, rtol=0.01)


@pytest.mark.slow
def test_turning_the_crystal_with_the_magnet_changes_nothing():
    """The box's axes are relabelled: x to y, y to z and z to x."""
    results = []
    for turn in (0, 1):
        config = small()
        mesh, rows = config["mesh"], np.roll([[1, 2, 2], [2, 1, -2], [-2, 2, -1]], turn, axis=0)
        defect = {key: np.roll(mesh["defects"][0][key], turn) for key in ("radii", "center")}
        mesh |= {"box": np.roll(mesh["box"], turn), "defects": [defect | {"shape": "ellipsoid"}]}
        config |= {
            "material": ROTATED | {"axes": rows[:2]},
            "body": {},
            "stress": {("xy", "yz")[turn]: 4e6},
        }
        sim = simulate(config)
        sim.set_magnetization(lambda x, turn=turn: np.roll(wavy(np.roll(x, -turn, 0)), turn, 0))
        results.append(sim.energies())
    assert results[1] == pytest.approx(results[0], rel=1e-9, abs=0)


@pytest.mark.slow
def test_a_rotated_crystal_matches_lamination_with_tensors_rotated_in_numpy(cell):
    R, m = np.array([[1, 2, 2], [2, 1, -2], [-2, 2, -1]]) / 3, np.array([0.6, 0.48, 0.64])
    slot, pairs = (
        np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]]),
        ([0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]),
    )
    doubling = np.array([1, 1, 1, 2, 2, 2])
    C = np.einsum("ia,jb,kc,ld,abcd", R, R, R, R, cubic(0)[slot][..., slot])[pairs][:, *pairs]
    E0 = (R @ (forms.spontaneous_voigt(R.T @ m) / doubling)[slot] @ R.T)[pairs] * doubling
    mesh = forms.rod(cell, 8, 80e-9)
    mesh["defects"] = [{"shape": "cuboid", "size": [20e-9, 30e-9, 30e-9]}]
    energies = forms.simulation(ROTATED, mesh, initial=m, stress={"xy": 3e6}).energies()
    expected = forms.laminate_energy([(0.75, C, E0), (0.25, C, 0 * E0)], np.eye(6)[5] * 3e6)
    assert energies["elastic"] / 72e-24 == pytest.approx(expected, rel=1e-7)
    a = (R.T @ m) ** 2
    assert energies["anisotropy"] / 54e-24 == pytest.approx(958 * a @ np.roll(a, 1))


def test_a_magnet_around_a_pore_strains_freely(cell):
    sim = simulate(small(cell, mesh={"defect_stiffness": "pore"}, initial=[1, 2, 3]))
    clamped = simulate(small(cell, initial=[1, 2, 3])).energies()["elastic"]
    assert abs(sim.energies()["elastic"]) < 1e-6 * clamped


def test_a_layer_of_pore_carries_stress_along_it_but_not_across():
    mesh = forms.rod("hex", 8, 80e-9)
    mesh["defects"] = [{"shape": "cuboid", "size": [20e-9, 30e-9, 30e-9], "stiffness": "pore"}]
    layers = [(0.75, cubic(0), forms.spontaneous_voigt(np.eye(3)[0]))]
    expected = forms.laminate_energy(layers, np.eye(6)[1] * 3e6 / 0.75)
    energy = forms.simulation(forms.COUPLED, mesh, stress={"yy": 3e6}).energies()["elastic"]
    assert energy / 72e-24 == pytest.approx(expected, rel=1e-7)
    with pytest.raises(ValueError, match="cannot carry this stress"):
        forms.simulation(forms.COUPLED, mesh, stress={"xx": 3e6})


@pytest.mark.slow
def test_users_strain_and_stiffness_for_a_crystal_that_is_not_cubic():
    def hexagonal(c11):
        return np.diag([c11, c11, 360e9, 75e9, 75e9, 70e9]) + 100e9 * np.pad(1 - np.eye(3), (0, 3))

    def layered(x):
        return ufl.conditional(abs(x[0] - 40e-9) < 20e-9, 1, 2) * ufl.as_matrix(
            hexagonal(300e9).tolist()
        )

    def uniaxial(m, size):
        return size * m[2] ** 2 * ufl.as_matrix([[-1, 0, 0], [0, -1, 0], [0, 0, 2]])

    E0, C = 4e-5 * 0.64 * np.array([-1, -1, 2, 0, 0, 0]), hexagonal(300e9)
    for stiffness, layers in (
        (lambda: C, [(1, C, E0)]),
        (layered, [(0.5, C, E0), (0.5, 2 * C, E0)]),
    ):
        material = forms.ISOTROPIC | {
            "stiffness": stiffness,
            "spontaneous_strain": {"use": uniaxial, "size": 4e-5},
        }
        sim = forms.simulation(
            material, forms.rod("hex", 8, 80e-9), initial=[3, 0, 4], stress={"xx": 5e6, "zz": 1e6}
        )
        expected = forms.laminate_energy(layers, np.array([5e6, 0, 1e6, 0, 0, 0]))
        assert sim.energies()["elastic"] / 72e-24 == pytest.approx(expected, rel=1e-7)


def test_a_particle_and_its_cavity_carry_the_same_charges(cell):
    cube = [{"shape": "cuboid", "size": [40e-9, 30e-9, 10e-9]}]
    energies = [
        simulate(small(cell, mesh=shapes, body={})).energies((1, 0, 0))
        for shapes in ({"defects": cube}, {"defects": [], "particles": cube})
    ]
    assert energies[0]["demag"] == pytest.approx(energies[1]["demag"], rel=1e-8, abs=0)
    assert energies[1]["zeeman"] / (-MU0 * MS) == pytest.approx(12e-24, rel=1e-9, abs=0)


@pytest.mark.slow
def test_single_precision_agrees_with_double(cell):
    results = []
    for precision in ("double", "single"):
        sim = simulate(small(cell, solver={"precision": precision, "torque": 5}, **EVERYTHING))
        sim.set_magnetization(wavy)
        results.append(sim.energies((1e4, 0, 0)))
    assert results[1] == pytest.approx(results[0], rel=1e-4, abs=0)


@pytest.mark.slow
def test_hundreds_of_defects_equal_one_in_a_smaller_box():
    def energies(count):
        centres = 30e-9 * np.indices((count,) * 3).reshape(3, -1).T + 5e-9
        defects = [{"shape": "cuboid", "size": [10e-9] * 3, "center": c} for c in centres]
        mesh = {"box": [30e-9 * count] * 3, "size": 10e-9, "defects": defects}
        return {
            k: e / count**3 for k, e in forms.simulation(forms.COUPLED, mesh).energies().items()
        }

    assert energies(7) == pytest.approx(energies(1), rel=1e-9, abs=1e-30)
