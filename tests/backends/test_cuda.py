"""The `cuda` backend against `cpu`: on the stand-in device, and with `-m gpu` on a real one."""

import ast
import inspect
import itertools

import cupy
import numpy as np
import pytest
from cases import ALL_KINDS, TILTED_SWEEP, assert_same_table, simulate, small, wavy
from standin import traffic
from standin.device import DeviceArray
from standin.real_compiler import compiled

from cupymag_fx import InputError
from cupymag_fx.backends import cuda
from cupymag_fx.backends.cpu import CpuBackend
from cupymag_fx.backends.selection import gpu_count, select
from cupymag_fx.kernels import Launcher, Max, Sum, pointwise
from cupymag_fx.kernels.kernel import Kernel
from cupymag_fx.studies.recorder import Recorder


@pytest.fixture(params=["stand-in", pytest.param("real", marks=pytest.mark.gpu)])
def any_device(request):
    return request.getfixturevalue("device") if request.param == "stand-in" else None


@pytest.mark.slow
def test_a_whole_hysteresis_matches_cpu_and_keeps_fields_on_the_device(
    any_device, cell, tmp_path, monkeypatch
):
    config = small(
        cell, terms=ALL_KINDS, study=TILTED_SWEEP | {"stop_below": -0.5}, solver={"torque": 0.1}
    )
    expected = simulate(config).run(tmp_path / "cpu")
    sim = simulate(config, "cuda")
    between_outputs = []

    def watched(write, *arguments):
        between_outputs.append(list(any_device.transfers))
        write(*arguments)
        any_device.transfers.clear()

    for name in ("record", "revise") if any_device else ():
        output = getattr(Recorder, name)
        monkeypatch.setattr(Recorder, name, lambda *given, own=output: watched(own, *given))
    summary = sim.run(tmp_path / "cuda")
    assert summary["backend"] == "cuda"
    assert summary["coercivity"] == pytest.approx(expected["coercivity"], rel=1e-4)
    assert_same_table(tmp_path / "cpu", tmp_path / "cuda", 1e-4)
    if any_device:
        assert len(between_outputs) > 4
        # The largest is the minimiser's: nine sums, and three products with each of its steps.
        assert (
            max(max(sizes) for sizes in between_outputs[1:])
            <= 8 * (9 + 3 * 16)
            < 8 * summary["nodes"]
        )


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-7), ("single", 1e-3)])
@pytest.mark.slow_except("stand-in-double-1e-07")
def test_gspm_and_dynamics_match_cpu(any_device, precision, tolerance):
    solver = {
        "method": "gspm",
        "precision": precision,
        "dt": 2e-12,
        "torque": 1e4,
        "stability_check": False,
    }
    states = []
    for backend in ("cpu", "cuda"):
        sim = simulate(small(solver=solver), backend)
        sim.set_magnetization(wavy)
        sim.advance(2e-11, field=lambda x, t: (1e4, 1e22 * x[0] * t, 0))
        sim.relax(field=(1e5, 0, 0))
        states.append(sim.magnetization)
    np.testing.assert_allclose(*states, atol=tolerance)


@pytest.mark.parametrize("shape", [(1, 1, 8), (8, 1, 1), (3, 5, 7)])
def test_transforms_match_numpy(any_device, shape):
    backend = select("cuda", "double")
    transform, values = backend.transform(shape, 1), np.random.default_rng(0).random(shape)
    backend.write(transform.values, values)
    transform.forward()
    np.testing.assert_allclose(
        backend.download(transform.spectrum).view(complex).ravel(),
        np.fft.rfftn(values).ravel(),
        atol=1e-12,
    )
    transform.inverse()
    np.testing.assert_allclose(
        backend.download(transform.values).ravel(), values.size * values.ravel()
    )


@pytest.mark.parametrize("count", [1, 129, 200_001])
def test_reductions_over_any_number_of_blocks(any_device, count):
    backend, values = select("cuda", "double"), np.random.default_rng(0).random(count)
    both, run, x = (
        pointwise(lambda x: {"sum": Sum(x), "max": Max(x)}),
        Launcher(backend),
        backend.upload(values),
    )
    both.function.__name__ = "both"
    for _ in range(2):
        result = run(both, x=x)
    np.testing.assert_allclose(result.read(), [values.sum(), values.max()])


@pytest.mark.parametrize("method", ["gspm", "minimize"])
@pytest.mark.slow
def test_a_step_allocates_nothing_and_moves_only_scalars(device, cell, method):
    counts = traffic.per_step(device, cell, method)
    assert counts["launches"] > 10
    assert counts["allocations"] == 0
    assert counts["bytes"] < 1000


def test_the_stand_in_is_strict(device):
    backend = select("cuda", "double")
    x, y = backend.zeros(4), backend.zeros(4)
    kernel = Kernel("copy", (("const real", "x"), ("real", "y")), (), "y[i] = x[i];")
    for misuse in (lambda: np.asarray(x), lambda: np.ones(4) + x, lambda: float(x[0])):
        with pytest.raises(TypeError):
            misuse()
    for wrong in (np.zeros(4), backend.zeros(4, np.float32)):
        with pytest.raises(TypeError, match="device array of float64"):
            backend.prepare(kernel, 4, [wrong, y])()
    with pytest.raises(ValueError, match="overlap"):
        backend.prepare(kernel, 4, [y, y])()
    with pytest.raises(AssertionError, match="contiguous"):
        x[::2]


def test_cuda_api():
    """What the stand-in's patches do not already hold to the installed CuPy."""
    used = {name for name in vars(DeviceArray) if not name.startswith("_")}
    assert all(
        hasattr(cupy.ndarray, name) for name in used | {"nbytes", "size", "ndim", "dtype", "data"}
    )
    assert "(self, grid, block, args," in cupy.RawKernel.__call__.__doc__
    paths = {
        ast.unparse(node).removeprefix("self._")
        for node in ast.walk(ast.parse(inspect.getsource(cuda)))
        if isinstance(node, ast.Attribute)
    }
    from_cupy = [path for path in paths if path.startswith(("cupy.", "cufft."))]
    assert len(from_cupy) >= 6
    for path in from_cupy:
        eval(path, {"cupy": cupy, "cufft": cupy.cuda.cufft})


def _everything_that_launches(monkeypatch, tmp_path):
    """The kernels of every solver, cell type, preconditioner and kind of term."""
    prepare, kernels = CpuBackend.prepare, set()
    monkeypatch.setattr(CpuBackend, "prepare", lambda s, k, *a: kernels.add(k) or prepare(s, k, *a))
    study = TILTED_SWEEP | {"step": 8e3}
    for index, (cell, changes, solver) in enumerate(
        (
            ("hex", {"magnetoelastic": False}, {"method": "gspm", "torque": 1e3}),
            ("hex", {"mesh": {"defect_stiffness": "pore"}}, {}),
            ("tet", {"terms": ALL_KINDS}, {}),
            ("tet", {}, {"preconditioner": "multigrid"}),
        )
    ):
        sim = simulate(small(cell, study=study, solver={"torque": 100} | solver, **changes))
        sim.run(tmp_path / str(index))
        sim.advance(2e-12, field=lambda x, t: (1e4, 1e22 * x[0] * t, 0))
        sim.effective_field()
    sim = simulate(small(magnetoelastic=False, torques=[{"use": "zhang_li", "J": [1, 0, 0]}]))
    sim.advance(1e-12, temperature=300)
    sim = simulate({"material": {"preset": "Fe"}, "mesh": {"box": [2e-9] * 3, "size": 5e-10}})
    sim.advance(2e-12, (0, 1e4, 0))
    sim.modes(1, (1e5, 0, 0))
    for cell, periodic in (("hex", "none"), ("hex", "xy"), ("tet", "none")):
        mesh = {"box": [3e-8] * 3, "size": 1e-8, "cell": cell, "periodic": periodic}
        terms = [{"use": "surface_anisotropy", "Ks": 1e-4, "where": "zmax"}]
        config = {"material": {"preset": "Fe"}, "mesh": mesh | {"grains": {"count": 2}}}
        sim = simulate(config | {"terms": terms, "solver": {"torque": 1e3}})
        sim.relax((1e5, 0, 0))
        sim.advance(1e-13)
    return kernels


@pytest.mark.slow
def test_every_kernel_compiles_with_nvrtc(monkeypatch, tmp_path):
    kernels = _everything_that_launches(monkeypatch, tmp_path)
    assert {
        "carried_flux",
        "gradient",
        "curvature",
        "chebyshev",
        "lobpcg_gram",
        "thermal_kick",
        "filter_pass",
        "response_shift",
    } <= {k.name for k in kernels}
    for is_single, architecture in itertools.product((False, True), ("sm_80", "sm_90")):
        # Rows are interleaved on a device, which changes only the strides.
        assert CpuBackend.lanes == 1
        sources = {
            cuda.source(k, is_single).replace("column += 1,", "column += 32,") for k in kernels
        }
        binary = compiled(sources, architecture)
        assert all(kernel.name.encode() in binary for kernel in kernels)


@pytest.mark.skipif(gpu_count()[0], reason="this machine has a GPU")
def test_without_a_gpu_cuda_is_an_error_and_auto_says_why(caplog):
    with pytest.raises(InputError, match="cuda needs a GPU"):
        select("cuda", "double")
    with caplog.at_level("INFO"):
        assert select("auto", "double").name == "cpu"
    assert gpu_count()[1] in caplog.text


def test_auto_takes_a_gpu(device):
    assert select("auto", "double").name == "cuda"
