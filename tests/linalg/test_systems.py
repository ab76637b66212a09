import numpy as np
import pytest
from cases import simulate, small, wavy
from scipy import sparse
from scipy.sparse.linalg import spsolve

from cupymag_fx import RunError
from cupymag_fx.linalg.nodal import Nodal
from cupymag_fx.physics import Gradient, host_matrices

GRADED = {
    "box": [400e-9] * 3,
    "size": 80e-9,
    "defect_size": 2e-9,
    "defects": [{"shape": "sphere", "radius": 14e-9}],
}


def matrices(sim):
    return host_matrices(sim._engine.case.config, sim._engine.mesh)


def residuals(sim):
    sim.set_magnetization(wavy)
    sim._readout.linear.load(sim._engine.m)
    for name, system in sim._readout.linear.systems.items():
        matrix = matrices(sim)[name]
        b = system.rhs.copy().ravel()
        x = system.solve_from_zero(1e-9).ravel()
        yield system, np.linalg.norm(matrix.to_scipy() @ x - b) / np.linalg.norm(b)


@pytest.mark.parametrize(
    ("config", "method", "most_iterations"),
    [
        (small(), "exact FFT", 0),
        (small(mesh={"size": [16e-9, 70e-9, 25e-9], "defects": []}), "exact FFT", 0),
        (small(mesh={"defect_stiffness": "pore"}), "CG with FFT", 40),
        (small("tet", mesh={"size": 5e-9}), "CG with auxiliary grid", 18),
        (
            small("tet", mesh={"size": 5e-9, "defect_stiffness": "pore"}),
            "CG with auxiliary grid",
            25,
        ),
        (
            small(
                "tet",
                mesh={"size": 5e-9, "defect_stiffness": "pore"},
                solver={"preconditioner": "multigrid"},
            ),
            "CG with multigrid",
            30,
        ),
        (small("tet", mesh=GRADED), "CG with multigrid", 30),
    ],
)
@pytest.mark.slow
def test_the_chosen_solver_meets_the_true_residual(config, method, most_iterations):
    sim = simulate(config)
    before = sim._readout.linear.systems["elastic"].iterations
    results = list(residuals(sim))
    assert all(residual < (1e-12 if system.is_exact else 2e-9) for system, residual in results)
    assert results[1][0].method == method
    assert results[1][0].iterations - before <= most_iterations


def test_earlier_solutions_save_iterations_and_the_field_keeps_its_tolerance():
    sim = simulate(small("tet", mesh={"size": 5e-9}))
    model, costs = sim._model, []
    rough, fine = (
        Gradient(*(model.backend.zeros((sim._readout.nodes.count, k)) for k in (3, 1)))
        for _ in "ab"
    )
    system = sim._readout.linear.systems["demag"]
    for k in range(4):
        sim.set_magnetization(lambda x, k=k: wavy(x + k * 1e-11))
        before = system.iterations
        model.evaluate(sim._engine.m, 1e-6, rough)
        costs.append(system.iterations - before)
    sim._engine.method.accurately(sim._engine.m, fine)
    error = (rough.tangential - fine.tangential) / model.weights.host[:, None]
    assert costs[3] < costs[1] < costs[0]
    assert np.sqrt((error**2).sum(axis=1).mean()) < 3e-6


@pytest.mark.parametrize(("eps", "spread"), [(0.01, 1), (3.0, 1), (1.0, 5)])
def test_chebyshev_meets_its_bound(cell, eps, spread):
    sim = simulate(small(cell))
    model = sim._model
    rates = np.random.default_rng(1).uniform(1, spread, sim._readout.nodes.count) / model.exchange
    matrix = (
        1.4 * sparse.diags_array(model.weights.host)
        + sparse.diags_array(eps * rates) @ matrices(sim)["exchange"].to_scipy()
    )
    b, x = (
        np.random.default_rng(0).random((sim._readout.nodes.count, 3)),
        model.backend.zeros((sim._readout.nodes.count, 3)),
    )
    model.diffusion.solve(
        model.diffusion.plan(1.4, eps, Nodal.of(model.backend, rates), 1e-6),
        model.backend.upload(b),
        x,
    )
    exact, scale = spsolve(sparse.csc_array(matrix), b), np.sqrt(matrix.diagonal() / rates)[:, None]
    assert np.linalg.norm(scale * (x - exact)) <= 1e-6 * np.linalg.norm(scale * exact)


def test_a_solve_that_does_not_converge_is_an_error(monkeypatch):
    sim = simulate(small("tet"))
    monkeypatch.setitem(sim._readout.linear.systems["demag"]._cg.solve.__kwdefaults__, "limit", 2)
    with pytest.raises(RunError, match="magnetostatic solve did not converge in 2 iterations"):
        sim.energies()


def test_a_long_run_of_rough_solves_keeps_its_tolerance():
    sim = simulate(small("tet"))
    model = sim._model
    rough, fine = (
        Gradient(*(model.backend.zeros((sim._readout.nodes.count, k)) for k in (3, 1)))
        for _ in "ab"
    )
    for k in range(408):  # so that the last has not multiplied afresh
        sim.set_magnetization(lambda x, k=k: wavy(x + k * 1e-12))
        energy = model.evaluate(sim._engine.m, 1e-6, rough).state.total
    exact = model.evaluate(sim._engine.m, 1e-12, fine).state.total
    assert abs(energy - exact) < 10 * 1e-6**2 * model.volume
    difference = (rough.tangential - fine.tangential) / model.weights.host[:, None]
    assert np.sqrt(np.mean(difference**2)) < 3e-6
