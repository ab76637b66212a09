import numpy as np
import pytest
from cases import simulate, small, wavy
from scipy import sparse
from scipy.sparse.linalg import spsolve

from cupymag_fx import RunError
from cupymag_fx.bench.systems import host_matrices

GRADED = {
    "box": [400e-9] * 3,
    "size": 80e-9,
    "defect_size": 2e-9,
    "defects": [{"shape": "sphere", "radius": 14e-9}],
}


def residuals(sim):
    model = sim._model
    sim.set_magnetization(wavy)
    model.long_range.load()
    for name, matrix in host_matrices(model)[0].items():
        system = model.long_range.systems[name]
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
def test_the_chosen_solver_meets_the_true_residual(config, method, most_iterations):
    sim = simulate(config)
    before = sim._model.long_range.systems["elastic"].iterations
    results = list(residuals(sim))
    assert all(residual < (1e-12 if system.is_exact else 2e-9) for system, residual in results)
    assert results[1][0].method == method
    assert results[1][0].iterations - before <= most_iterations


def test_earlier_solutions_save_iterations_and_the_field_keeps_its_tolerance():
    sim = simulate(small("tet", mesh={"size": 5e-9}))
    model, costs = sim._model, []
    system = model.long_range.systems["demag"]
    for k in range(4):
        sim.set_magnetization(lambda x, k=k: wavy(x + k * 1e-11))
        before = system.iterations
        model.energy.evaluate(1e-6)
        costs.append(system.iterations - before)
    rough = model.energy.tangential.copy()
    model.measure()
    error = (rough - model.energy.tangential) / model.context.weights[:, None]
    assert costs[3] < costs[1] < costs[0]
    assert np.sqrt((error**2).sum(axis=1).mean()) < 3e-6


@pytest.mark.parametrize("eps", [0.01, 3.0])
def test_chebyshev_meets_its_bound(cell, eps):
    model = simulate(small(cell))._model
    matrix = (
        1.4 * sparse.diags_array(model.context.weights) + eps * host_matrices(model)[1].to_scipy()
    )
    b, x = np.random.default_rng(0).random(model.m.shape), model.backend.zeros(model.m.shape)
    model.diffusion.solve(model.diffusion.plan(1.4, eps, 1e-6), model.backend.upload(b), x)
    exact, scale = spsolve(sparse.csc_array(matrix), b), np.sqrt(matrix.diagonal())[:, None]
    assert np.linalg.norm(scale * (x - exact)) <= 1e-6 * np.linalg.norm(scale * exact)


def test_a_solve_that_does_not_converge_is_an_error(monkeypatch):
    sim = simulate(small("tet"))
    monkeypatch.setitem(sim._model.long_range.systems["demag"]._cg.solve.__kwdefaults__, "limit", 2)
    with pytest.raises(RunError, match="magnetostatic solve did not converge in 2 iterations"):
        sim.energies()
