import numpy as np
import pytest
from cases import simulate, small
from scipy import sparse

from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.selection import select
from cupymag_fx.kernels import Launcher, Max, Real, Sum, Vector, cross, dot, pointwise
from cupymag_fx.linalg.workspace import Workspace
from cupymag_fx.parallel.collectives import ALONE
from cupymag_fx.parallel.shards import Shard


@pointwise
def precession(m: Vector, H: Vector, alpha: Real):
    turn = cross(m, H)
    return {"out": -(turn + alpha * cross(m, turn)), "sum": Sum(turn), "top": Max(dot(H, H))}


@pytest.fixture
def backend(backend_name):
    return select(backend_name, "double")


@pytest.mark.parametrize("is_nodal", [False, True])
def test_a_function_ends_a_product_with_numbers_or_arrays(backend, is_nodal):
    rng = np.random.default_rng(0)
    (m, x), A = rng.standard_normal((2, 50, 3)), sparse.random_array((50, 50), density=0.1, rng=rng)
    matrix = BlockMatrix.from_scipy(sparse.csr_array(A)).take(
        *[np.arange(50)] * 2, Shard.of_own(ALONE, 50)
    )
    run, out = Launcher(backend), backend.zeros((50, 3))
    given = {
        "m": backend.upload(m),
        "H": backend.operator(matrix).for_components(3) @ backend.upload(x),
    }
    for alpha in rng.random((2, 50 if is_nodal else 1)):
        value = backend.upload(alpha) if is_nodal else float(alpha[0])
        totals = run(precession, **given, alpha=value, out=out).read()
        turn = np.cross(m, A @ x)
        expected = -turn - alpha[:, None] * np.cross(m, turn)
        np.testing.assert_allclose(backend.download(out), expected, atol=1e-12)
        np.testing.assert_allclose(totals, [*turn.sum(axis=0), ((A @ x) ** 2).sum(axis=1).max()])


def test_wrong_arguments_are_errors_that_name_the_kernel(backend):
    good = {name: backend.zeros((4, 3)) for name in ("m", "H", "out")} | {"alpha": 0.1}
    for changes, cause in (
        ({"beta": 1.0}, "no argument 'beta'"),
        ({"H": None}, "lacks the argument 'H'"),
        ({"out": None}, "lacks the argument 'out'"),
        ({"H": backend.zeros((4, 2))}, "'H' must have the shape"),
        ({"alpha": good["H"]}, "'alpha' must have the shape"),
        ({"out": backend.zeros(4)}, "'out' must have 3 values"),
        ({"H": backend.zeros((5, 3))}, "one length"),
        ({"m": backend.zeros((4, 3), np.float32)}, "'m' must hold float64, not float32"),
        ({"out": good["m"]}, "'out' is written, and is passed as 'm' too"),
        ({"out": good["H"][:]}, "'out' is written, and is passed as 'H' too"),
    ):
        arguments = {key: value for key, value in (good | changes).items() if value is not None}
        with pytest.raises(TypeError, match=f"kernel 'precession': .*{cause}"):
            precession.bind(backend, **arguments)


def test_python_cannot_branch_on_a_traced_value():
    def guessing(x):
        return x if x > 0 else 0

    backend = select("cpu", "double")
    with pytest.raises(TypeError, match=r"kernel 'guessing'.*where"):
        pointwise(guessing).bind(backend, x=backend.zeros(2), out=backend.zeros(2))


def test_work_arrays_have_one_owner_and_come_back_in_order():
    work = Workspace(select("cpu", "double"), 5)
    with work.borrow(3, 3) as first, work.borrow(3, 1) as second:
        assert len({id(array) for array in first + second}) == 4
    with work.borrow(3, 3) as again:
        assert list(map(id, again)) == list(map(id, first))


def test_an_evaluation_that_was_replaced_is_refused():
    engine = simulate(small())._engine
    with engine.method.evaluated(engine.m) as old:
        engine.measure()
        with pytest.raises(RuntimeError, match="later evaluation"):
            _ = old.state


@pytest.mark.parametrize("method", ["minimize", "gspm"])
def test_a_second_relaxation_binds_and_allocates_nothing(method, monkeypatch):
    sim = simulate(small(solver={"method": method, "torque": 100}))
    for _ in range(2):
        sim.set_magnetization((0, 1, 1))
        sim.relax((1e5, 0, 0))
        for name in ("prepare", "zeros"):
            monkeypatch.setattr(sim._model.backend, name, None)
    assert sim.torque((1e5, 0, 0)) <= 100
