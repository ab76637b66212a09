import numpy as np
import pytest
from cases import order

from validation import closed_forms as forms
from validation.coercivity import uniform_switching


@pytest.mark.parametrize(
    "problem", [forms.spiral_exchange, forms.spiral_demag, forms.laminate_elastic]
)
@pytest.mark.slow
def test_smooth_states_converge_at_second_order(problem, cell):
    errors = [problem(cell, cells).error for cells in (64, 128, 256)]
    assert order(errors) == pytest.approx(2, abs=0.25)
    assert errors[-1] < 0.02


@pytest.mark.slow
def test_spherical_cavity(cell):
    counts = (8, 16, 32) if cell == "tet" else (12, 24, 48)
    errors = [forms.spherical_cavity(cell, cells).error for cells in counts]
    # A staircase surface converges at first order at best.
    assert order(errors) > (1.6 if cell == "tet" else 0.9)
    assert errors[-1] < 0.04


@pytest.mark.slow
def test_damped_precession_converges_at_first_order(cell):
    errors = [forms.precession_error(cell, dt)[1] for dt in (8e-13, 4e-13, 2e-13)]
    assert order(errors) > 0.9
    assert errors[-1] < 5e-3


def test_film(cell):
    result = forms.film(cell, 5)
    assert round(result.value, 3) == 0.079
    assert result.error < 1e-4


@pytest.mark.parametrize(
    "problem", [forms.stress_along_100, forms.stress_along_111, forms.two_stiffness_laminate]
)
@pytest.mark.slow_except("hex-two_stiffness_laminate")
def test_piecewise_uniform_strain_is_exact(problem, cell):
    assert problem(cell, 8).error < 1e-7


@pytest.mark.parametrize("problem", [forms.helix_period, forms.bloch_wall])
@pytest.mark.slow
def test_textures_of_added_terms(problem, cell):
    assert problem(cell, 64).error < 0.01


@pytest.mark.slow
def test_a_uniform_crystal_switches_at_its_anisotropy_field(cell):
    assert uniform_switching(cell, 5).error < 5e-4


@pytest.mark.parametrize("axis", range(3))
def test_odd_counts_and_unequal_edges(axis):
    """On a uniform grid the spiral's exchange energy is known exactly, at any cell size."""
    box, counts = np.array([63e-9, 55e-9, 39e-9]), np.array([9, 5, 3])
    sim = forms.simulation(forms.COUPLED, {"box": box, "size": box / counts, "potential": "linear"})
    k, h = 2 * np.pi / box[axis], box[axis] / counts[axis]
    sim.set_magnetization(
        lambda x: np.roll([np.cos(k * x[axis]), np.sin(k * x[axis]), 0 * x[0]], axis, 0)
    )
    energies = sim.energies()
    exchange = forms.A * (2 * np.sin(k * h / 2) / h) ** 2
    demag = forms.MU0 * forms.MS**2 / 4 * np.cos(k * h / 2) ** 2
    assert energies["exchange"] / box.prod() == pytest.approx(exchange, rel=1e-11)
    assert energies["demag"] / box.prod() == pytest.approx(demag, rel=1e-11)


def test_semi_axes_give_the_prolate_spheroids_factor():
    sim = forms.simulation(
        forms.ISOTROPIC, forms.rod("hex", 3, 30e-9), body={"semi_axes": [2, 1, 1]}
    )
    e = np.sqrt(3) / 2
    factor = (1 - e**2) / e**2 * (np.arctanh(e) / e - 1)
    assert sim.energies()["demag"] / 27e-24 == pytest.approx(forms.MU0 * forms.MS**2 * factor / 2)
