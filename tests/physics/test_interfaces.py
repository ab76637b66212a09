"""Interfaces with two values of m, and frozen materials, against closed forms."""

import numpy as np
import pytest
import ufl
import yaml
from cases import MU0, assert_same_table, execute, order, save, simulate, table
from scipy.optimize import brentq

from cupymag_fx import InputError
from cupymag_fx.diagnosis import gradient_errors

NM = 1e-9
SOFT = {"Ms": 8e5, "A": 1.3e-11}
ELASTIC = {"preset": "Ni50Fe50"}


def slab(material, box, axis, low, high):
    size = np.array(box, float)
    center = size / 2
    size[axis] = high - low
    center[axis] = (high + low) / 2
    place = {"size": (NM * size).tolist(), "center": (NM * center).tolist()}
    return {"shape": "cuboid", "material": material} | place


def stack(interfaces, cell="hex", upper=SOFT, mesh=(), box=(8, 6, 4), **more):
    """Two layers of 2 nm."""
    own = {"box": [NM * x for x in box], "size": 2 * NM, "cell": cell, "periodic": "xy"}
    own |= {"regions": [slab("upper", box, 2, box[2] - 2, box[2])]} | dict(mesh)
    config = {"material": SOFT, "materials": {"upper": upper}, "mesh": own}
    entries = [{"between": ["host", "upper"]} | entry for entry in interfaces]
    return config | {"interfaces": entries, "output": {"pictures": False}} | more


def layered(lower, upper):
    return lambda x: np.where(x[2] < 2 * NM, np.reshape(lower, (3, 1)), np.reshape(upper, (3, 1)))


def texture(x):
    a, b, c = 2 * np.pi * x / (NM * np.array([[8], [6], [4]]))
    return np.array([1.2 + np.cos(a + b), np.sin(a - c) + 0.3, 0.7 * np.cos(b + c)])


def twisting(m1, m2, n, D):
    return D * ufl.dot(n, ufl.cross(m1, m2))


def angle_at_the_joint(size, cell="hex", backend="cpu", h=3):
    A, K, Ms = 1e-11, 1e5, 8e5
    hard = {"Ms": Ms, "A": A, "Ku": K}
    box = (120, 2, 2)
    mesh = {"box": [NM * x for x in box], "size": size, "cell": cell, "periodic": "yz"}
    config = {"material": hard, "materials": {"right": hard}, "demag": False}
    config["mesh"] = mesh | {"regions": [slab("right", box, 0, 60, 120)]}
    config["interfaces"] = [{"between": ["host", "right"], "J": -2 * (A * K) ** 0.5}]
    sim = simulate(config, backend)
    sim.set_magnetization(lambda x: (1, 0, np.sign(x[0] - 60 * NM)))
    sim.relax((h * 2 * K / (MU0 * Ms), 0, 0))
    exact = brentq(
        lambda p: (2 * h * (1 - np.cos(p)) - np.sin(p) ** 2) ** 0.5 - np.sin(2 * p), 0.1, 1.5
    )
    at_joint = np.abs(sim.points[0] - 60 * NM) < 0.01 * NM
    return abs(np.arccos(sim.magnetization[0, at_joint]).mean() / exact - 1)


@pytest.mark.slow_except("hex-cpu")
def test_two_halves_open_as_scissors(cell, backend_name):
    assert angle_at_the_joint(NM, cell, backend_name) < 0.01


@pytest.mark.slow
def test_at_second_order():
    assert order([angle_at_the_joint(size * NM) for size in (2, 1, 0.5)]) > 1.9


@pytest.mark.parametrize("mesh", [{}, {"uniform_along": "z"}, {"periodic": "xyz"}], ids=str)
def test_the_energy_of_uniform_layers(mesh):
    entries = [{"J": -1e-3, "J2": 2e-4}, {"use": twisting, "D": 1e-4}]
    sim = simulate(stack(entries, mesh=mesh))
    sim.set_magnetization(layered((1, 0, 0), (0.6, 0.8, 0)))
    density = 1e-3 * 0.6 - 2e-4 * 0.36
    # Across the periodic face, the normal from the host points down.
    expected = 2 * density if "periodic" in mesh else density + 0.8e-4
    assert sim.energies()["interface"] == pytest.approx(48e-18 * expected, rel=1e-9, abs=0)
    assert abs(sim.energies()["exchange"]) < 1e-32


@pytest.mark.parametrize("potential", ["accurate", "linear"])
@pytest.mark.slow_except("hex-accurate", "tet-accurate")
def test_the_jump_is_a_charge(cell, potential):
    sim = simulate(stack([{"J": 0}], cell, mesh={"periodic": "xyz", "potential": potential}))
    sim.set_magnetization(layered((0, 0, 1), (0, 0, -1)))
    assert sim.energies()["demag"] / 192e-27 == pytest.approx(MU0 * 8e5**2 / 2, rel=5e-3)


@pytest.mark.parametrize("periodic", ["none", "xyz"])
@pytest.mark.slow_except("hex-none")
def test_without_a_jump_a_cut_changes_nothing(cell, periodic):
    found = []
    for entries in ([], [{"J": 0}]):
        config = stack(entries, cell, ELASTIC | {"Ms": 1e6}, {"periodic": periodic})
        config["terms"] = [
            {"use": "bulk_dmi", "D": 1e-3},
            {"use": "surface_anisotropy", "Ks": 1e-3},
        ]
        sim = simulate(
            config | {"material": ELASTIC, "terms": config["terms"][: 1 + (periodic == "none")]}
        )
        sim.set_magnetization(texture)
        found.append(sim.energies())
    for name, energy in found[0].items():
        assert found[1][name] == pytest.approx(energy, rel=1e-3, abs=1e-30), name


@pytest.mark.slow_except("hex-cpu")
def test_gradients_and_hessians_match_differences(cell, backend_name):
    entries = [{"J": -1e-3, "J2": 2e-4}, {"use": twisting, "D": 1e-4}]
    engine = simulate(stack(entries, cell, mesh={"periodic": "x"}), backend_name)._engine
    assert max(gradient_errors(engine).values()) < 1e-5
    model = engine.model
    m, v = np.random.default_rng(1).standard_normal((2, *engine.state().shape))
    m /= np.linalg.norm(m, axis=1, keepdims=True)
    v = np.cross(m, v)
    energies = []
    for step in (-1e-3, 1e-3, 0):
        engine.set_magnetisation(m + step * v)
        energies.append(engine.measure().state.total)
    with engine.method.evaluated(engine.m) as at, model.work.borrow(3, 3) as (direction, product):
        model.backend.write(direction, v)
        model.curvature(at, direction, product, 1e-8)
        exact = (model.backend.download(product) * v).sum()
    assert np.dot(energies, [1e6, 1e6, -2e6]) == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("method", ["minimize", "gspm"])
@pytest.mark.parametrize("J", [1.0, -1.0])
@pytest.mark.slow_except("1.0-minimize")
def test_a_strong_coupling_is_rigid_and_does_not_stall(method, J, tmp_path):
    summaries = []
    for entries in ([], [{"J": J}]):
        config = stack(
            entries, upper=SOFT | {"Ms": 4e5}, mesh={"periodic": "none"}, box=(30, 12, 4)
        )
        config |= {"study": {"kind": "relax", "field": [0, 5e4, 0]}, "solver": {"method": method}}
        sim = simulate(config)
        sim.set_magnetization(layered((1, 0.1, 0), (np.sign(J) if entries else 1, 0, 0)))
        summaries.append(sim.run(tmp_path / str(len(entries))))
    assert summaries[1]["steps"] < 8 * summaries[0]["steps"]
    if J > 0:
        assert table(tmp_path / "1")["my"] == pytest.approx(table(tmp_path / "0")["my"], abs=1e-3)


@pytest.mark.parametrize("method", ["minimize", "gspm"])
@pytest.mark.slow_except("cpu-minimize")
def test_a_layer_on_a_frozen_one(backend_name, method):
    config = stack([{"J": 2e-4}], upper=SOFT | {"frozen": True}, mesh={"uniform_along": "z"})
    sim = simulate(config | {"solver": {"method": method}}, backend_name)
    sim.relax((0, 5e4, 0))
    expected = np.sin(np.arctan(MU0 * 8e5 * 2e-9 * 5e4 / 2e-4))
    assert 2 * sim.mean_magnetization[1] == pytest.approx(expected, rel=1e-3)
    sim.advance(2e-12, (0, 0, 1e5), temperature=300)
    sim.advance(2e-12, (0, 0, 1e5))
    np.testing.assert_array_equal(sim.magnetization[0, sim.points[2] > 2 * NM], 1)


def test_a_frozen_layer_shifts_the_loop_and_stiffens_the_mode(tmp_path):
    config = stack([{"J": 1e-4}], upper=SOFT | {"frozen": True, "Ms": 2e5}, demag=False)
    config["mesh"]["uniform_along"] = "z"
    config["material"] = SOFT | {"Ku": 1e4, "axes": [[0, 0, 1], [0, 1, 0]]}
    bias = 1e-4 / (MU0 * 8e5 * 2e-9)
    frequency = simulate(config).modes(1).frequencies[0]
    assert frequency == pytest.approx(1.76086e11 * (MU0 * bias + 2e4 / 8e5) / (2 * np.pi), rel=1e-3)
    config["study"] = {"kind": "hysteresis", "start": [0, 0, 0], "stop": [-1e5, 0, 0]}
    config["study"] |= {"step": 1e4, "loop": True}
    assert simulate(config).run(tmp_path)["loop_shift"][0] == pytest.approx(-bias, rel=0.01)


def test_a_frozen_material_holds_the_nodes_that_it_shares():
    sim = simulate(stack([], upper=SOFT | {"frozen": True}, demag=False))
    sim.set_magnetization(lambda x: np.where(x[2] > 2 * NM, np.c_[[0, 1, 0]], np.c_[[1, 0, 0]]))
    sim.relax()
    np.testing.assert_allclose(sim.mean_magnetization, [0, 1, 0], atol=1e-5)


@pytest.mark.slow_except("hex")
def test_a_pillar_across_a_spacer(cell):
    film = {"shape": "cuboid", "size": [14 * NM, 12 * NM, 2 * NM], "center": [7 * NM, 6 * NM, NM]}
    pillar = {
        "shape": "cuboid",
        "size": [6 * NM, 4 * NM, 2 * NM],
        "center": [7 * NM, 6 * NM, 5 * NM],
    }
    mesh = {"particles": [film, pillar], "periodic": "none"}
    config = stack([{"J": -1e-3, "gap": 2 * NM}], cell, mesh=mesh, box=(14, 12, 6), demag=False)
    sim = simulate(config)
    assert sim.energies()["interface"] == pytest.approx(24e-21, rel=1e-6, abs=0)
    sim.relax()
    assert sim.energies()["interface"] == pytest.approx(-24e-21, rel=1e-4, abs=0)
    config["interfaces"][0]["gap"] = 1.9 * NM
    with pytest.raises(InputError, match=r"interfaces\.0: it matches no face"):
        simulate(config)


@pytest.mark.slow
def test_a_staircase_has_the_area_that_it_stands_for():
    mesh = {"box": [40 * NM] * 3, "size": NM}
    sphere = {"shape": "sphere", "radius": 13.3 * NM, "material": "upper"}
    config = stack([{"J": -1}], mesh=mesh | {"regions": [sphere]}, demag=False)
    area = simulate(config).energies()["interface"]
    assert area == pytest.approx(4 * np.pi * 13.3e-9**2, rel=0.01, abs=0)
    areas = []
    for own in ({}, {"cell": "tet", "size": 8 * NM}):
        config = {"material": SOFT, "mesh": mesh | own | {"grains": {"count": 5}}, "demag": False}
        config["interfaces"] = [{"between": "grains", "J": -1}]
        areas.append(simulate(config).energies()["interface"])
    assert areas[0] == pytest.approx(areas[1], rel=0.03, abs=0)


@pytest.mark.slow_except("hex")
def test_uncoupled_grains_follow_stoner_and_wohlfarth(cell, tmp_path):
    mesh = {"box": [12 * NM, 10 * NM, 8 * NM], "size": 2 * NM, "cell": cell, "grains": {"count": 4}}
    config = {"material": SOFT | {"Ku": 1e5}, "mesh": mesh, "demag": False}
    config |= {"interfaces": [{"between": "grains", "J": 0}], "study": {"kind": "relax"}}
    simulate(config).run(tmp_path)
    _, phi1, Phi, _ = np.radians(
        np.loadtxt(tmp_path / "orientations.csv", skiprows=1, delimiter=",").T
    )
    means = np.loadtxt(tmp_path / "grains.csv", skiprows=1, delimiter=",")
    np.testing.assert_allclose(means[:, 2], np.abs(np.sin(phi1) * np.sin(Phi)), atol=1e-4)


def test_states_keep_the_jump(tmp_path):
    config = stack([{"J": -1e-3}], study={"kind": "relax", "field": [3e5, 1e4, 0]})
    sim = simulate(config)
    sim.run(tmp_path / "run")
    sim.save(tmp_path / "m.vtu")
    assert simulate(config).run(tmp_path / "run", resume=True)["status"] == "finished"
    finer = config | {"mesh": config["mesh"] | {"size": NM}}
    for own, initial in ((config, "run"), (config, "m.vtu"), (finer, "run")):
        energy = simulate(own | {"initial": str(tmp_path / initial)}).energies()["interface"]
        assert energy == pytest.approx(sim.energies()["interface"], rel=1e-5, abs=0)
    config["interfaces"][0]["J"] = -2e-3
    with pytest.raises(InputError, match=r"interfaces\.0\.J was"):
        simulate(config).run(tmp_path / "run", resume=True)


@pytest.mark.slow
def test_ranks_agree(cell, tmp_path):
    config = stack([{"J": -1e-3}], cell, SOFT | {"frozen": True}, {"periodic": "x"}, (12, 10, 6))
    config["study"] = {"kind": "relax", "field": [1e5, 2e5, 0]}
    path = save(tmp_path / "case.yaml", yaml.safe_load(yaml.safe_dump(config)))
    simulate(config).run(tmp_path / "one")
    done = execute("run", path, "-o", tmp_path / "three", ranks=3)
    assert done.returncode == 0, done.stderr
    assert_same_table(tmp_path / "one", tmp_path / "three", 1e-4)


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ({"between": ["host", "uper"], "J": 1}, "did you mean 'upper'"),
        ({"between": "grains", "J": 1}, "there are no grains"),
        ({"J3": 1}, "unknown key 'J3'"),
        ({"use": lambda m1, m2: m1 + m2}, "must be a scalar"),
        ({"use": lambda m1, m2: ufl.div(m1)}, "gradient"),
    ],
)
def test_bad_entries_are_refused(entry, cause):
    with pytest.raises(InputError, match=cause):
        simulate(stack([entry]))
