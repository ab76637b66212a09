"""Energy barriers and thermal coercivities, against closed forms and the dense Hessian."""

import json
import os
import signal

import numpy as np
import pytest
from cases import MU0, save, simulate, table
from scipy.constants import Boltzmann

from cupymag_fx import InputError, RunError
from cupymag_fx.solvers.chain import Chain

NM = 1e-9
MS, A, K = 8e5, 1e-11, 2e5
HK = 2 * K / (MU0 * MS)


def bar(box, size=2, periodic="none", mesh=(), **more):
    own = {"box": [NM * x for x in box], "size": NM * size, "periodic": periodic} | dict(mesh)
    config = {"material": {"Ms": MS, "A": A, "Ku": K}, "mesh": own, "demag": False}
    return config | {"initial": [0, 0, 1], "output": {"pictures": False}} | more


def barrier(config, h, backend="cpu"):
    return simulate(config, backend).barrier((0, 0, -1), (0, 0, -h * HK))


@pytest.mark.parametrize("h", [0, 0.4, 0.97])
@pytest.mark.slow_except("cpu-0", "cpu-0.97")
def test_one_spin(backend_name, h):
    sim = simulate(bar((4, 4, 2)), backend_name)
    path = sim.barrier((0, 0, -1), (0, 0, -h * HK))
    assert path.energy == pytest.approx(K * 32e-27 * (1 - h) ** 2, rel=1e-4, abs=0)
    assert path.energies.max() == pytest.approx(path.energy, rel=1e-3, abs=0)
    np.testing.assert_allclose(path.saddle[2], h, atol=1e-3)
    assert sim.mean_magnetization[2] > 0.9999


@pytest.mark.parametrize("h", [0, 0.3])
@pytest.mark.slow_except("0")
def test_two_spins_turn_one_after_the_other(h):
    gap = {"shape": "cuboid", "size": [2 * NM] * 3}
    path = barrier(bar((6, 2, 2), mesh={"defects": [gap]}), h)
    assert path.energy == pytest.approx(K * 8e-27 * (1 - h) ** 2, rel=1e-3, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(("h", "periodic"), [(0, "none"), (0.23, "none"), (0.5, "x"), (0, "x")])
def test_a_long_wire(h, periodic):
    root = (1 - h) ** 0.5
    expected = 4e-18 * (A * K) ** 0.5 * (root - (h and h * np.arctanh(root)))
    path = barrier(bar((173, 1, 1), 1, periodic), h)
    assert path.energy == pytest.approx(expected * (1 + (periodic == "x")), rel=0.01, abs=0)


def dense_hessian(sim, m, field):
    frames = np.linalg.svd(m.T[:, None])[2][:, 1:]
    weights = sim._model.weights.host[:, None]
    columns = []
    for node, k in np.ndindex(frames.shape[:2]):
        slopes = []
        for step in (1e-5, -1e-5):
            moved = m.T.copy()
            moved[node] += step * frames[node, k]
            sim.set_magnetization(moved.T)
            H, unit = sim.effective_field(field).T, sim.magnetization.T
            torque = H - (H * unit).sum(axis=1, keepdims=True) * unit
            slopes.append(np.einsum("nkx,nx->nk", frames, -weights * torque).ravel())
        columns.append((slopes[0] - slopes[1]) / 2e-5)
    return np.array(columns)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow_except("0")
def test_a_saddle_has_one_unstable_mode(seed):
    rng = np.random.default_rng(seed)
    mesh = {"grains": {"count": 3, "seed": seed}}
    config = bar(rng.uniform([9, 7, 3], [20, 14, 5]), 4.5, mesh=mesh, demag=True)
    config["interfaces"] = [{"between": "grains", "J": 2e-3}] * (seed % 2)
    config["material"] |= {"preset": "Ni50Fe50"} if seed % 3 == 2 else {}
    sim = simulate(config)
    sim.relax()
    field = tuple(rng.normal(0, 3e3, 3))
    path = sim.barrier(-sim.magnetization, field)
    values = np.linalg.eigvals(dense_hessian(sim, path.saddle, field)).real
    assert (values < 0).sum() == 1
    sim.set_magnetization(path.saddle)
    assert sim.torque(field) <= 1


def test_a_study_resumes_and_reports(tmp_path, monkeypatch):
    study = {"kind": "barrier", "to": [0, 0, -1], "field": [0, 0, -0.3 * HK]}
    config = bar((30, 2, 2), study=study, output={"pictures": True})
    through_saddle = Chain.through_saddle

    def interrupted(*given):
        os.kill(os.getpid(), signal.SIGTERM)
        return through_saddle(*given)

    with monkeypatch.context() as patch:
        patch.setattr(Chain, "through_saddle", interrupted)
        with pytest.raises(RunError, match="stopped by SIGTERM"):
            simulate(config).run(tmp_path)
    summary = simulate(config).run(tmp_path, resume=True)
    rows = table(tmp_path)
    assert summary["barrier"] == pytest.approx(barrier(config, 0.3).energy, rel=1e-6, abs=0)
    assert rows["E_total"].max() - rows["E_total"][0] == pytest.approx(
        summary["barrier"], abs=1e-26
    )
    assert (rows["path"][[0, -1]] == [0, 1]).all()
    assert "share of the path" in (tmp_path / "report.html").read_text()
    assert simulate(config).run(tmp_path, resume=True)["barrier"] == summary["barrier"]


def heated(box, temperature, loop=False, **more):
    study = {"kind": "hysteresis", "start": [0, 0, 1.2 * HK], "stop": [0, 0, -1.2 * HK]}
    study |= {"step": HK / 7, "loop": loop, "thermal": {"temperature": temperature, "time": "1 s"}}
    return bar(box, study=study, **more)


@pytest.mark.parametrize("loop", [False, True])
@pytest.mark.slow_except("cpu-False")
def test_one_spin_follows_sharrock(backend_name, loop, tmp_path):
    summary = simulate(heated((12, 12, 10), 300, loop), backend_name).run(tmp_path)
    drop = (Boltzmann * 300 * np.log(1e9) / (K * 1440e-27)) ** 0.5
    assert summary["thermal_coercivity"] == pytest.approx(HK * (1 - drop), rel=1e-3)
    assert summary["activation_volume"] == pytest.approx(drop * 1440e-27, rel=0.02, abs=0)
    H, barriers, _ = np.loadtxt(tmp_path / "thermal.csv", skiprows=1, delimiter=",").T
    np.testing.assert_allclose(barriers, K * 1440e-27 * (1 - np.abs(H) / HK) ** 2, rtol=1e-3)


def test_a_small_spin_is_superparamagnetic(tmp_path):
    summary = simulate(heated((4, 4, 4), 300)).run(tmp_path)
    assert summary["thermal_coercivity"] is None
    assert "superparamagnetic over 1 s" in summary["undefined"]["thermal_coercivity"]


@pytest.mark.slow
def test_converge_gives_both_their_bars(cli, tmp_path):
    root = 0.7**0.5
    study = {"kind": "barrier", "to": [0, 0, -1], "field": [0, 0, -0.3 * HK]}
    wall = 16e-18 * (A * K) ** 0.5 * (root - 0.3 * np.arctanh(root))
    cases = {"barrier": (bar((80, 2, 2), study=study), wall)}
    # The temperature at which that barrier is crossed in a second.
    cases["thermal_coercivity"] = (
        heated((80, 2, 2), float(wall / Boltzmann / np.log(1e9))),
        0.3 * HK,
    )
    for name, (config, expected) in cases.items():
        code, text = cli("converge", save(tmp_path / "case.yaml", config), "-o", name, "--to", 0.02)
        found = json.loads((tmp_path / name / "converge.json").read_text())[name]
        assert code == 0, text
        assert abs(found["value"] - expected) <= found["error"] < 0.02 * expected


@pytest.mark.parametrize(
    ("study", "name"),
    [
        ({"kind": "barrier", "to": [0, 0, -1]}, "a barrier"),
        (heated((4, 4, 4), 300)["study"], "thermal"),
        (heated((4, 4, 4), 300)["study"] | {"sensitivities": True}, "sensitivities"),
    ],
)
def test_torques_are_refused_by_name(study, name):
    torques = [{"use": "zhang_li", "J": [1e11, 0, 0]}]
    with pytest.raises(InputError, match=f"'zhang_li' has no energy, so it cannot go with {name}"):
        simulate(bar((4, 4, 4), study=study, torques=torques))


def test_ends_that_relax_alike_have_no_barrier():
    with pytest.raises(RunError, match="both ends relax to one state"):
        barrier(bar((4, 4, 2)), 1.1)
