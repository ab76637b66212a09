"""No row lies on a saddle, and no switch is late."""

import numpy as np
import pytest
from cases import MU0, run_with_copies, simulate, table

from cupymag_fx.output import fields
from cupymag_fx.solvers.follower import Follower


def random_magnet(seed):
    """Two or three bodies in a row, joined or apart. In half of them m stays on a symmetry axis."""
    rng = np.random.default_rng(seed)
    size = rng.uniform(2.5e-9, 6e-9)
    gap = int(seed % 3 > 0)
    materials = {}
    regions = []
    cells = 0
    for index in range(rng.integers(2, 4)):
        length = int(rng.integers(1, 3))
        tilt = rng.uniform(0, 1.5) * (seed % 2) * (index > 0 or seed % 4 == 1)
        materials[f"m{index}"] = {
            "Ms": rng.uniform(4e5, 1.2e6),
            "A": rng.uniform(1e-12, 1e-11),
            "Ku": 10 ** rng.uniform(4.7, 5.8),
            "axes": [[np.cos(tilt), 0, np.sin(tilt)], [0, 1, 0]],
        }
        centre = size * np.array([cells + length / 2, 0.5, 0.5])
        shape = {"shape": "cuboid", "size": size * np.array([length, 1, 1]), "center": centre}
        regions.append(shape | {"material": f"m{index}"})
        cells += length + gap
    hardest = max(2 * m["Ku"] / (MU0 * m["Ms"]) for m in materials.values())
    stop = -1.3 * (hardest + 4e5)
    mesh = {"box": size * np.array([cells, 1, 1]), "size": size, "periodic": "none"}
    mesh["regions"] = regions
    mesh["particles"] = [{k: v for k, v in r.items() if k != "material"} for r in regions]
    study = {"kind": "hysteresis", "start": [0, 0, -0.4 * stop], "stop": [0, 0, stop]}
    return {
        "material": materials["m0"],
        "materials": materials,
        "demag": seed % 5 < 3,
        "mesh": mesh,
        "initial": [0, 0, 1],
        "study": study | {"step": -stop / rng.uniform(15, 45)},
        "output": {"pictures": False},
    }


def dense_spectra(sim, folder):
    """Each row's eigenvalues in A/m, and its modes, from the whole Hessian at the stored state."""
    engine = sim._engine
    model = engine.model
    root = np.repeat(model.weights.host, 2) ** 0.5
    for index, row in enumerate(table(folder)):
        engine.set_magnetisation(
            fields.magnetisation(folder, index, engine.readout.nodes.mesh_nodes)
        )
        m = engine.state()
        frames = np.linalg.svd(m[:, None])[2][:, 1:]
        basis = np.einsum("ij,iab->iajb", np.eye(len(m)), frames).reshape(2 * len(m), -1)
        model.apply_field([row["Hx"], row["Hy"], row["Hz"]])
        with engine.method.evaluated(engine.m) as at, model.work.borrow(3, 3) as (v, product):
            images = []
            for direction in basis:
                model.backend.write(v, direction.reshape(-1, 3))
                model.curvature(at, v, product)
                images.append(model.backend.download(product).ravel())
        values, modes = np.linalg.eigh(basis @ np.transpose(images) / np.outer(root, root))
        yield values * model.Ms, basis.T @ modes


def both_ways(config, folder):
    summaries = [
        simulate(config | {"solver": {"stability_check": check}}).run(folder / str(check))
        for check in (True, "every_row")
    ]
    assert_same_curve(folder / "True", folder / "every_row")
    assert summaries[0]["coercivity_bounds"] == pytest.approx(summaries[1]["coercivity_bounds"])
    assert table(folder / "every_row")["proved"].all()
    return table(folder / "True")


def assert_same_curve(first, second):
    np.testing.assert_array_equal(table(first)["Hz"], table(second)["Hz"])
    np.testing.assert_allclose(table(first)["mz"], table(second)["mz"], atol=2e-3)
    assert fields.rows_with_frames(first) == list(range(len(table(first))))


def check_magnet(seed, folder):
    """Returns the share of the rows that were proved."""
    config = random_magnet(seed)
    rows = both_ways(config, folder)
    spectra = list(dense_spectra(simulate(config), folder / "True"))
    lowest = np.array([values[0] for values, _ in spectra])
    assert lowest.min() > -5
    assert (rows["curvature"] > lowest - 5).all()
    jumps = np.flatnonzero(np.abs(np.diff(rows["mz"])) > 0.4)
    assert rows["proved"][[0, -1, *jumps, *(jumps + 1)]].all()
    return rows["proved"].mean()


@pytest.mark.parametrize("seed", range(50))
@pytest.mark.slow_except("2", "7")
def test_every_row_is_stable_and_every_switch_is_on_time(seed, tmp_path):
    assert check_magnet(seed, tmp_path) < 1


def overtaken(seed):
    """Two bodies apart. The first turns almost freely in its easy plane, whatever the field."""
    config = random_magnet(1)
    rng = np.random.default_rng(seed)
    switch = rng.uniform(2e5, 4e5)
    step = switch / (rng.integers(5, 30) + rng.uniform(0.3, 0.95))
    config["materials"] = {"m0": {"Ms": 1e6, "A": 1e-11, "Ku": -2e6}}
    config["materials"]["m1"] = {"Ms": 1e6, "A": 1e-11, "Ku": MU0 * 1e6 * switch / 2}
    config["mesh"]["regions"] = config["mesh"]["regions"][:2]
    config["mesh"]["particles"] = config["mesh"]["particles"][:2]
    K = MU0 * 1e6 * step * rng.uniform(0.01, 0.1)
    config["terms"] = [{"use": "uniaxial_anisotropy", "K": K, "axis": [1, 0, 0], "where": "m0"}]
    config["study"] |= {"start": [0, 0, 0], "stop": [0, 0, -1.5 * switch], "step": step}
    return config | {"demag": False, "initial": [1, 0, 1]}


def in_first_body(config, x):
    return x[0] < 1.001 * config["mesh"]["particles"][0]["size"][0]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow_except("0")
def test_a_mode_that_was_not_the_softest_ends_the_branch(seed, tmp_path):
    config = overtaken(seed)
    rows = both_ways(config, tmp_path)
    sim = simulate(config)
    spectra = list(dense_spectra(sim, tmp_path / "True"))
    assert min(values[0] for values, _ in spectra) > -5
    switch = 2 * config["materials"]["m1"]["Ku"] / (MU0 * 1e6)
    before = np.flatnonzero(rows["Hz"] > -switch)[-1]
    assert np.diff(rows["mz"]).argmin() == before
    softest = spectra[before][1][:, 0].reshape(-1, 3)
    assert np.linalg.norm(softest[in_first_body(config, sim.points)]) > 0.99


def blind(monkeypatch):
    """Rows are then proved only where they must be, so the follower runs on along a saddle."""
    monkeypatch.setattr(Follower, "_is_covered", lambda self, curvature: True)


def test_rows_on_a_saddle_are_redone(tmp_path, monkeypatch, caplog):
    blind(monkeypatch)
    caplog.set_level("INFO")
    both_ways(overtaken(2), tmp_path)
    assert "are redone" in caplog.text


@pytest.mark.slow
def test_a_kill_at_any_write_ends_alike(tmp_path, monkeypatch, caplog):
    blind(monkeypatch)
    caplog.set_level("INFO")
    config = overtaken(3)
    config["study"] |= {"loop": True}
    config["output"] = {"pictures": False, "checkpoint_every": 0.02}
    whole, copies = run_with_copies(config, tmp_path, monkeypatch)
    assert "are redone" in caplog.text
    sim = simulate(config | {"output": {"pictures": False}})
    for copy in copies[2 :: 1 + len(copies) // 40]:
        resumed = sim.run(copy, resume=True)
        assert resumed["coercivity_bounds"] == pytest.approx(whole["coercivity_bounds"])
        assert_same_curve(copy, tmp_path / "whole")
