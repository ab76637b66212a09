"""Every relaxation ends where the gradient flow does."""

import numpy as np
import pytest
import ufl
from cases import MU0, simulate, spins

from cupymag_fx import RunError
from validation import gradient_flow as reference

NM = 1e-9
HK = 2 * 1e6 / (MU0 * 1e6)


def astroid(angle):
    return (np.cos(angle) ** (2 / 3) + np.sin(angle) ** (2 / 3)) ** -1.5


def turned(easy, h):
    """A particle's angle to +x in the field h along -x, from its easy angle there."""
    angle = np.where(h < astroid(easy), easy, np.pi)
    for _ in range(2000):
        angle = angle - 0.5 * (np.sin(2 * (angle - easy)) / 2 - h * np.sin(angle))
    return angle


@pytest.mark.parametrize("seed", range(56))
@pytest.mark.slow_except("8", "11")
def test_each_row_of_a_random_magnet_is_the_flows(seed, tmp_path):
    found = reference.compared(seed, tmp_path)
    assert reference.WRONG not in found.verdicts
    assert found.holds_coercivity is not False
    assert found.switches


def two_grains(**solver):
    return spins({"host": (1e6, HK, 30), "second": (1e6, HK, 15)}) | {"solver": solver}


@pytest.mark.parametrize(
    ("backend_name", "precision"),
    [("cpu", "double"), ("cpu", "single"), ("petsc", "double"), ("cuda", "single")],
    indirect=["backend_name"],
)
@pytest.mark.slow_except("cpu-double", "petsc-double")
def test_one_grain_switches_and_leaves_the_other(backend_name, precision):
    sim = simulate(two_grains(precision=precision, torque=200), backend_name)
    for h in (0, 0.51, 0.55):
        sim.relax((-h * HK, 0, 0))
    easy = np.radians(np.where(sim.points[0] > 2 * NM, 15, 30))
    np.testing.assert_allclose(sim.magnetization[0], np.cos(turned(easy, 0.55)), atol=1e-3)


def test_the_reference_tells_a_grain_that_was_dragged_along():
    sim = simulate(two_grains())
    sim.relax((-0.51 * HK, 0, 0))
    start = sim.magnetization.T
    field = np.array([-0.55 * HK, 0, 0])
    sim.relax(field)
    right = sim.magnetization.T
    sim.relax((-HK, 0, 0))
    sim.relax(field)
    both = sim.magnetization.T
    flow = reference.Flow(sim)
    verdicts = [reference.verdict(flow, start, np.empty((0, 3)), field, m) for m in (right, both)]
    assert verdicts == [reference.SAME, reference.WRONG]


@pytest.mark.slow
def test_a_barriers_first_end_stays_in_its_basin():
    sim = simulate(two_grains())
    sim.barrier((-1, 0, 0), (-0.55 * HK, 0, 0))
    easy = np.radians(np.where(sim.points[0] > 2 * NM, 15, 30))
    np.testing.assert_allclose(sim.magnetization[0], np.cos(turned(easy, 0.55)), atol=1e-3)


@pytest.mark.parametrize("steps", [{"step": HK / 50}, {"step": HK / 200, "max_step": HK / 5}])
@pytest.mark.slow
def test_sixty_loose_grains_follow_their_astroids(steps, tmp_path):
    texture = {"axis": [0, 0, 1], "along": [1, 0, 0], "spread": "15 deg"}
    grains = {"count": 60, "seed": 3, "orientations": texture}
    config = {
        "material": {"Ms": 1e6, "A": 1e-11, "Ku": 1e6},
        "mesh": {"box": [48 * NM, 48 * NM, 2 * NM], "size": 2 * NM, "grains": grains},
        "interfaces": [{"between": "grains", "J": 0}],
        "demag": False,
        "study": {"kind": "hysteresis", "start": [0, 0, 0], "stop": [-HK, 0, 0]} | steps,
        "output": {"pictures": False, "fields_every": 0},
    }
    sim = simulate(config)
    sim.relax()
    easy = np.arccos(sim.magnetization[0])
    low, high = np.array(sim.run(tmp_path)["coercivity_bounds"]) / HK
    weights = sim._model.weights.host
    assert weights @ np.cos(turned(easy, low)) > 0 > weights @ np.cos(turned(easy, high))

    means = np.genfromtxt(tmp_path / "grains.csv", delimiter=",", names=True)
    h = -np.genfromtxt(tmp_path / "table.csv", delimiter=",", names=True)["Hx"] / HK
    mx = means["mx"].reshape(len(h), -1)
    switches = astroid(np.arccos(mx[0]))
    assert (mx[h[:, None] < 0.995 * switches] > 0).all()
    assert (mx[h[:, None] > 1.005 * switches] < 0).all()


def test_a_nan_does_not_spoil_the_next_relaxation():
    def fragile(m):
        return 1e-9 * ufl.sqrt(m[0] + 0.5)

    sim = simulate(two_grains() | {"terms": [{"use": fragile}]})
    with pytest.raises(RunError, match="'fragile' gives NaN"):
        sim.relax((-HK, 0, 0))
    sim.set_magnetization((1, 0, 0))
    sim.relax()
    assert sim.mean_magnetization[0] == pytest.approx(np.cos(np.radians([15, 30])).mean(), abs=1e-4)
