"""Several materials and grains."""

import numpy as np
import pytest
from cases import ALL_KINDS, MU0, assert_same_table, execute, order, save, simulate, small, wavy
from scipy.spatial.transform import Rotation

from cupymag_fx import InputError
from cupymag_fx.backends.cpu import CpuBackend
from cupymag_fx.diagnosis import gradient_errors
from cupymag_fx.interchange import hdf5
from validation import closed_forms, microstructure

SOFT = {"preset": "Ni", "Ku": 3e3, "alpha": 0.3, "gamma": 2e11, "axes": [[1, 1, 0], [0, 0, 1]]}
BALL = {"material": "soft", "shape": "sphere", "radius": 2e-8, "center": [7e-8, 1e-8, 2.5e-8]}
M = np.array([0.6, 0.48, 0.64])


def mixed(cell="hex", count=3, **changes):
    mesh = {"regions": [BALL], "grains": {"count": count, "seed": 2}} | changes.pop("mesh", {})
    return small(cell, materials={"soft": SOFT}, mesh=mesh, **changes)


def layers(cell, soft, **changes):
    """A quarter of the cell, across x."""
    slab = {"material": "soft", "shape": "cuboid", "size": [2e-8, 3e-8, 3e-8]}
    mesh = {"box": [8e-8, 3e-8, 3e-8], "size": 1e-8, "cell": cell, "regions": [slab]}
    host = changes.pop("material", {"preset": "Ni50Fe50"})
    mesh |= changes.pop("mesh", {})
    return simulate({"material": host, "materials": {"soft": soft}, "mesh": mesh} | changes)


@pytest.mark.parametrize("potential", ["linear", "accurate", "quadratic"])
@pytest.mark.slow_except("hex-linear", "hex-accurate")
def test_a_laminate_has_its_charges_moments_and_strain(cell, potential):
    constants = {"c11": 60e9, "c12": 25e9, "c44": 30e9}
    soft = {"Ms": 5e5, "A": 1e-11, "Ku": 2e4, "lambda100": 20e-6, "lambda111": 61.8e-6} | constants
    terms = [{"use": "uniaxial_anisotropy", "K": 7e3, "axis": [1, 0, 0], "where": "Soft"}]
    stress = {"xx": 6e6, "xy": 3e6}
    sim = layers(cell, soft, initial=M, terms=terms, stress=stress, mesh={"potential": potential})
    E0, voigt = closed_forms.spontaneous_voigt(M), closed_forms.cubic_voigt
    parts = [(0.75, voigt(240e9, 89e9, 76e9), E0), (0.25, voigt(**constants), 2 * E0)]
    expected = {
        "demag": MU0 / 2 * 0.25 * 0.75 * (7.5e5 * M[0]) ** 2,
        "zeeman": -MU0 * (0.75 * 1.25e6 + 0.25 * 5e5) * 1e4 * M[1],
        "anisotropy": 0.75 * 958 * M**2 @ np.roll(M, 1) ** 2 + 0.25 * 2e4 * (1 - M[2] ** 2),
        "uniaxial_anisotropy": 0.25 * 7e3 * (1 - M[0] ** 2),
        "elastic": closed_forms.laminate_energy(parts, np.array([6e6, 0, 0, 0, 0, 3e6])),
    }
    found = sim.energies((0, 1e4, 0))
    if (cell, potential) == ("tet", "accurate"):  # far charges meet through a grid
        assert found["demag"] / 72e-24 == pytest.approx(expected.pop("demag"), rel=1e-3)
    assert {name: found[name] / 72e-24 for name in expected} == pytest.approx(expected, rel=1e-6)


def test_coupled_layers_precess_and_damp_as_their_moments_say():
    host, soft = {"Ms": 1e6, "A": 1e-9, "alpha": 0.1}, {"Ms": 6e5, "A": 1e-9, "alpha": 0.5}
    sim = layers("hex", soft | {"gamma": 3e11}, material=host, demag=False)
    spins = np.array([0.75e6 / 1.76085963e11, 1.5e5 / 3e11])
    alpha, gamma = spins @ (0.1, 0.5) / spins.sum(), 9e5 / spins.sum()
    sim.advance(1e-10, (0, 0, 3e4))
    angle = gamma * MU0 * 3e4 * 1e-10 / (1 + alpha**2)
    expected = np.array([np.cos(angle), np.sin(angle), np.sinh(alpha * angle)])
    np.testing.assert_allclose(sim.mean_magnetization, expected / np.cosh(alpha * angle), atol=2e-3)


@pytest.mark.parametrize("periodic", ["xyz", "x"])
@pytest.mark.slow_except("hex-xyz")
def test_each_field_is_the_gradient_of_its_energy(cell, periodic):
    terms = [term | {"where": "soft"} for term in ALL_KINDS]
    terms.append({"use": "surface_anisotropy", "Ks": 1e-4})
    mesh = {"periodic": periodic, "defect_stiffness": 0.5}
    mesh["potential"] = "linear" if periodic == "xyz" else "accurate"
    sim = simulate(mixed(cell, terms=terms, stress={"xy": 4e6}, mesh=mesh, body={}))
    assert max(gradient_errors(sim._engine).values()) < 1e-6


@pytest.mark.parametrize("potential", ["linear", "accurate"])
@pytest.mark.slow_except("hex-linear")
def test_grains_of_one_orientation_repeat_the_single_crystal(cell, potential, cli, tmp_path):
    """Each is turned by a symmetry of the cube, so that their constants do differ."""
    turn = Rotation.from_euler("ZXZ", [20, 50, 70], degrees=True)
    angles = (turn * Rotation.create_group("O")[[3, 9, 14, 20]]).as_euler("ZXZ", degrees=True)
    np.savetxt(tmp_path / "o.csv", angles, delimiter=",", header="phi1,Phi,phi2", comments="")
    assert cli("mesh", save(tmp_path / "c.yaml", small(cell)), "-o", "m.vtu")[0] == 0
    mesh = {"file": "m.vtu", "unit": "nm", "defect_tags": [2], "potential": potential}
    one = {"material": {"preset": "Fe", "axes": turn.as_matrix()[:2]}, "mesh": mesh}
    grains = {"count": 4, "orientations": "o.csv"}
    many = {"material": {"preset": "Fe"}, "mesh": mesh | {"grains": grains}}
    sims = [simulate(config | {"stress": {"xx": 5e6}}) for config in (one, many)]
    for sim in sims:
        sim.set_magnetization(wavy)
    assert sims[1].energies() == pytest.approx(sims[0].energies(), rel=1e-9, abs=0)
    np.testing.assert_allclose(*(sim.effective_field() for sim in sims), atol=0.01)
    np.testing.assert_allclose(*(sim.mean_strain for sim in sims), atol=1e-13)


def test_more_grains_take_no_more_kernels(monkeypatch):
    prepare, kernels = CpuBackend.prepare, []
    monkeypatch.setattr(
        CpuBackend, "prepare", lambda s, k, *a: kernels[-1].append(k) or prepare(s, k, *a)
    )
    for count in (3, 30):
        kernels.append([])
        simulate(mixed(count=count, magnetoelastic=False)).energies()
    assert kernels[0] == kernels[1]


@pytest.mark.parametrize("lower", microstructure.PINNED, ids="".join)
@pytest.mark.slow
def test_depinning_converges_at_second_order(lower):
    errors = [microstructure.depinning(lower, size).error for size in (5e-10, 2.5e-10)]
    assert errors[1] < 0.01
    assert order(errors) > 1.7


@pytest.mark.slow
def test_loose_grains_follow_stoner_and_wohlfarth():
    found = [*microstructure.stoner_wohlfarth(150, 28).values()]
    found += [microstructure.cubic_remanence(K1, 150, 28) for K1 in (5e4, -5e4)]
    for expected, value, error in found:
        assert abs(value - expected) < 3 * error < 0.2 * expected


@pytest.mark.slow
def test_saturation_magnetostriction():
    isotropic = {"preset": "Fe", "c44": (230e9 - 135e9) / 2}
    stress, strain = microstructure.strain_bounds(21e-6, -21e-6, 230e9, 135e9, 117e9)
    assert microstructure.saturation_strain(isotropic, 60, 12) == pytest.approx(stress, rel=1e-6)
    assert strain < microstructure.saturation_strain({"preset": "Fe"}, 60, 12) < 1.3 * stress


@pytest.mark.slow
def test_backends_agree(cell, device):
    torques, found = [{"use": "zhang_li", "J": [1e12, 0, 0]}], []
    for backend in ("cpu", "cuda", "petsc"):
        sim = simulate(mixed(cell, torques=torques, solver={"dt": 2e-14}), backend)
        sim.set_magnetization(wavy)
        sim.advance(4e-14, (1e5, 0, 0))
        found.append([*sim.mean_magnetization, *1e5 * sim.mean_strain.ravel()])
    np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=1e-5)


@pytest.mark.slow
def test_ranks_resume_a_polycrystal_with_its_grains(cell, cli, tmp_path):
    study = {"kind": "hysteresis", "start": [4e5, 1e5, 0], "stop": [1e5, 0, 0], "step": 2e5}
    path = save(tmp_path / "case.yaml", mixed(cell, study=study, output={"pictures": True}))
    assert cli("run", path, "-o", "whole")[0] == 0
    assert cli("run", path, "-o", "parts", "--set", "solver.max_steps=4")[0] == 1
    assert (
        "grains.seed"
        in cli("run", path, "-o", "parts", "--resume", "--set", "mesh.grains.seed=1")[1]
    )
    done = execute("run", path, "-o", tmp_path / "parts", "--resume", ranks=2)
    assert done.returncode == 0, done.stderr
    assert_same_table(tmp_path / "whole", tmp_path / "parts", 1e-4)
    means = [
        np.loadtxt(tmp_path / f / "grains.csv", delimiter=",", skiprows=1)
        for f in ("whole", "parts")
    ]
    assert means[0].shape == (9, 5)
    np.testing.assert_allclose(*means, atol=1e-4)
    with hdf5.reading(tmp_path / "parts/fields/mesh.h5") as file:
        assert set(file["grain"][()]) == {0, 1, 2, 3}
        assert set(file["material"][()]) == {-1, 0, 1}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"mesh": {"regions": [BALL | {"material": "sfot"}]}}, "did you mean 'soft'"),
        ({"mesh": {"regions": [BALL | {"radius": 1e-9}]}}, "mesh.regions.0: holds no cell"),
        ({"mesh": {"regions": [{"material": "soft", "tag": 1}]}}, "'tag' needs 'file'"),
        ({"mesh": {"grains": {}}}, "'grains' needs a 'count'"),
        ({"mesh": {"grains": {"count": 2, "orientations": {"spread": 10}}}}, "write '10 deg'"),
        ({"material": {"preset": "Fe", "axes": [[0, 1, 0], [1, 0, 0]]}}, "cannot go with mesh.gr"),
        ({"mesh": {"regions": []}, "terms": [ALL_KINDS[0] | {"where": "soft"}]}, "holds no cell"),
    ],
)
def test_what_cannot_be_is_refused_by_name(changes, cause):
    with pytest.raises(InputError, match=cause):
        simulate(mixed(**changes))
