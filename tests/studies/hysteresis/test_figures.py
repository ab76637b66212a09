"""The path and the figures alone, on curves that are written down."""

import numpy as np
import pytest

from cupymag_fx.solvers.trail import newton_terms
from cupymag_fx.studies.hysteresis.branch import Estimate, Undefined
from cupymag_fx.studies.hysteresis.figures import Figures
from cupymag_fx.studies.hysteresis.path import FieldPath
from cupymag_fx.studies.hysteresis.points import Bulk, Point, Stretch

X, Y = np.eye(3)[:2]


def figures(H, m, energies=None):
    places = np.cumsum([0, *np.abs(np.diff(H))])
    energies = -np.multiply(H, m) if energies is None else energies
    points = [Point(p, h * X, x * X, e) for p, h, x, e in zip(places, H, m, energies)]
    return Figures(FieldPath([h * X for h in H], 1.0), points, False)


def test_waypoints_join_and_other_axes_do_not_count():
    path = FieldPath([3 * X, 0 * X, -3 * X, 0 * X, 3 * Y, -3 * Y], 2)
    assert [sweep.length for sweep in path.sweeps] == [6, 3, 3, 6]
    assert path.line == path.sweeps[:2]
    assert path.axis.tolist() == [1, 0, 0]
    assert not path.rotates
    assert [path.after(place, 1) for place in (0, 2, 3, 5)] == [2, 3, 5, 6]


def test_the_way_back_repeats_the_fields_of_the_way_out():
    path = FieldPath([5 * X, -5 * X], 2, turn=7.0)
    places = [7.0]
    while places[-1] < path.length:
        places.append(path.after(places[-1], 1))
    assert [path.field(place)[0] for place in places] == [-2, -1, 1, 3, 5]


def test_a_polygon_rotates_and_a_biased_line_does_not():
    assert FieldPath([X, Y, -X, -Y, X], 1).rotates
    assert not FieldPath([0 * X, X + Y / 9, -X + Y / 9], 1).rotates


def test_a_shifted_loops_coercivity_is_half_its_width():
    found = figures([4.0, -2, -4, 0, 2, 4], [1.0, 1, -1, -1, 1, 1])
    assert found.coercivity() == Estimate(2, 1, 3)
    assert found.shift() == [-1, 0, 0]


def test_rows_alone_give_no_remanence_across_a_jump():
    H = np.array([3.0, 1, -1, -3])
    with pytest.raises(Undefined, match="within a jump"):
        figures(H, [1.0, 1, -1, -1]).remanence()
    assert figures(H, 0.1 * H + 0.2).remanence() == pytest.approx(0.2)


def test_the_loss_is_the_energys_drop_at_the_jumps():
    H = [4.0, -1.99, -2.01, -4, 0.99, 1.01, 4]
    loss = figures(H, [1.0, 1, -1, -1, -1, 1, 1]).loss()
    assert (loss.low, loss.value, loss.high) == pytest.approx((5.96, 6, 6.04))
    with pytest.raises(Undefined, match="not bracketed"):
        figures([4.0, -1, -3, -4, 1, 3, 4], [1.0, 1, -1, -1, -1, 1, 1]).loss()


def test_a_linear_branch_loses_nothing():
    first, last = (Point(4 - h, h * X, 0.2 * h * X, -0.1 * h**2) for h in (4, -3))
    assert Stretch(first, last).excess == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("N", [0, 0.3])
def test_the_product_peaks_between_two_points(N):
    assert Bulk(1e6, N).product([1e6, -2e6], [1, 1]) == pytest.approx(np.pi * 1e5)


def test_the_predictor_is_exact_for_a_cubic():
    places = np.array([0.7, 1.1, 2.9, 3.3])
    cubic = np.polynomial.Polynomial([0.3, -1, 2, 0.5])
    assert newton_terms(places.tolist()).sum(axis=0) @ cubic(places) == pytest.approx(0.3)
