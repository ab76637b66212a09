"""The examples, scaled down."""

import runpy

import numpy as np
import pytest
from cases import ROOT, order, table


@pytest.fixture(autouse=True)
def unrendered(monkeypatch):
    """The examples build their figures, but rendering them takes longer than their runs."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.parametrize("name", ["quickstart", "ellipsoid", "reference"])
@pytest.mark.slow_except("quickstart")
def test_configs_reverse_their_magnets(name, cli, tmp_path):
    smaller = []
    if name == "reference":
        smaller += ["--set", "mesh.box=[240 nm, 240 nm, 80 nm]", "--set", "study.step=500"]
        smaller += ["--set", "study.stop=[-9000, 0, 0]"]
    code, text = cli("run", ROOT / "examples" / f"{name}.yaml", *smaller)
    rows = table(tmp_path / "results" / name)
    assert code == 0, text
    assert "warning" not in text or name == "reference"
    assert rows["mx"][0] > 0.5 > -0.5 > rows["mx"][-1]
    assert (rows["E_elastic"] > 0).all()


@pytest.mark.slow
def test_each_shape_disturbs_less_in_a_strong_field_of_either_sign(tmp_path):
    module = example("shapes")
    changes = {"width": 1280e-9, "edge": 160e-9, "fields": (30e3, 10e3, 0, -10e3, -30e3)}
    states = {shape: module["reversal"](tmp_path, shape, **changes) for shape in module["SHAPES"]}
    module["draw"](tmp_path / "needles.png", states)
    for by_field in states.values():
        assert by_field[30e3][0] > by_field[0][0] > 0
        assert by_field[-30e3][0] == pytest.approx(-by_field[30e3][0], abs=0.02)


@pytest.mark.slow
def test_anisotropy_and_tension_along_the_field_raise_the_coercivity(tmp_path):
    def coercivity(K1, condition):
        return example("k1_series")["coercivity"](
            tmp_path, K1, "ellipsoid", condition, 1280e-9, 500
        )

    assert coercivity(-5e3, "uncoupled") > coercivity(0, "uncoupled") < coercivity(5e3, "uncoupled")
    assert coercivity(5e3, "tension") > coercivity(5e3, "coupled")


@pytest.mark.slow
def test_the_couplings_act_as_they_should(tmp_path):
    module = example("couplings")
    H, mz = module["loop"](tmp_path)
    np.testing.assert_allclose(np.abs(mz[np.abs(H) < 0.05]), 0.2, atol=0.01)
    apart, joined = (module["coercivity"](tmp_path, J, 18e-9) for J in (0, 0.05))
    assert 0 < joined != apart < 2 * 4.3e6 / 1.28e6
    assert 0 < module["pinning_field"](5e-4, 4e-9) < module["pinning_field"](2e-3, 4e-9)


@pytest.mark.slow
def test_galfenol_turns_to_y_by_the_closed_form_threshold(tmp_path):
    module = example("galfenol")
    stresses = [0, 0.4 * module["THRESHOLD"], 1.05 * module["THRESHOLD"]]
    free, pressed, turned = module["compress"](
        tmp_path, stresses, edge=150e-9, radius=12e-9
    ).values()
    assert min(free[0], pressed[0], abs(turned[1])) > 0.95


@pytest.mark.slow
def test_longer_time_steps_need_fewer_of_them(tmp_path):
    short, long = (
        example("time_step")["relaxation"](tmp_path, dt, 100e-9) for dt in (2e-12, 11e-12)
    )
    # The stabiliser shortens Δτ = 0.54 and 2.97 to Δτ / (1 + Δτ / 2), whose ratio is 2.8.
    assert short["steps"] / long["steps"] == pytest.approx(2.8, rel=0.3)
    assert all(1 <= count < 10 for count in long["iterations_per_solve"].values())


@pytest.mark.parametrize("backend", ["cpu", "petsc", "cuda"])
@pytest.mark.slow_except("hex-cpu")
def test_poisson_converges_at_second_order(cell, backend, request):
    if backend == "cuda":
        request.getfixturevalue("device")
    errors = [example("poisson")["largest_error"](cells, cell, backend) for cells in (10, 20)]
    assert order(errors) > 1.5
    assert errors[1] < 0.05


@pytest.mark.slow
def test_eigenstrain_approaches_bitter_crum(cell):
    errors = [
        abs(np.divide(*example("eigenstrain")["energies"](cells, cell)) - 1) for cells in (12, 24)
    ]
    assert order(errors) > 0.8
    assert errors[1] < 0.1


@pytest.mark.slow
def test_standard_problem_3_on_one_coarse_mesh():
    """An independent NumPy code gave these totals on the same mesh."""
    from validation.standard_problem_3 import energies

    np.testing.assert_allclose(energies(8.47, 12, 3).sum(axis=1), [0.3004, 0.2964], atol=3e-4)


@pytest.mark.slow
def test_a_boundary_phase_softens_and_compression_widens_the_strain(tmp_path):
    module = example("polycrystals")
    hard = module["coercivities"](tmp_path, (0, 1.2), box=[30e-9, 30e-9, 1e-9], size=1e-9)
    assert 0 < hard[1.2] < hard[0] < 2 * 4.3e6 / 1.28e6
    curves = module["strain_curves"](tmp_path, (0, -8e7), box=[60e-9, 60e-9, 10e-9])
    assert np.ptp(curves[0][1]) < np.ptp(curves[-8e7][1]) < 1.5 * 280e-6
