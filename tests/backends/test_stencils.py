"""The three ways to a matrix agree: stencils on grids, sixteen sums on tetrahedra, and plainly."""

import numpy as np
import pytest
import ufl

from cupymag_fx.assembly.assembler import Assembler, restrict
from cupymag_fx.backends import products
from cupymag_fx.backends.selection import select
from cupymag_fx.backends.stencils import StencilMatrix
from cupymag_fx.backends.threads import free_cores
from cupymag_fx.config.geometry import MeshSpec
from cupymag_fx.mesh.build import build


def forms(symbols):
    u, v, dx = symbols.trial(3), symbols.test(3), symbols.dx_magnet
    yield 1e8 * ufl.dot(ufl.grad(symbols.trial()), ufl.grad(symbols.test())) * dx
    yield (1e16 * ufl.dot(ufl.curl(u), v) + 1e24 * u[0] * v[1] + 1e8 * ufl.div(u) * v[2].dx(0)) * dx
    yield 1e16 * ufl.dot(ufl.grad(symbols.test()), u) * dx
    yield 1e24 * symbols.trial() * symbols.test() * dx(degree=1)


@pytest.mark.parametrize(
    ("cell", "counts", "periodic", "backend_name"),
    [
        ("hex", (9, 8, 21), "xyz", "cpu"),
        ("hex", (9, 8, 21), "xyz", "cuda"),
        ("hex", (70, 12, 1), "none", "cpu"),
        ("hex", (30, 1, 2), "xyz", "cpu"),
        ("hex", (2, 33, 7), "xy", "cpu"),
        ("tet", (5, 4, 4), "xz", "cpu"),
    ],
    indirect=["backend_name"],
)
@pytest.mark.slow_except("hex-counts0-xyz-cpu")
def test_products_match_plain_assembly(cell, counts, periodic, backend_name, monkeypatch):
    monkeypatch.setattr(products, "WORTH_UNROLLING", 0)
    edges = 1e-8 * np.array([1, 1.3, 0.8] if cell == "hex" else [1] * 3)
    hole = {
        "shape": "cuboid",
        "size": edges * (1 + (np.array(counts) > 2)),
        "center": edges * np.minimum(1.5, np.array(counts) - 0.5),
    }
    spec = MeshSpec(box=edges * counts, size=edges, cell=cell, periodic=periodic, defects=[hole])
    assembler, backend = Assembler(build(spec)), select(backend_name, "double")
    backend.threads, nodes, rng = 3, assembler.layout.magnetic, np.random.default_rng(0)
    for form in forms(assembler.symbols):
        ours, plain = assembler.blocks(form), assembler._on_cells(form, assembler._cells)
        assert isinstance(ours, StencilMatrix) == (cell == "hex")
        for matrices in ((ours, plain), (ours.transposed(), plain.transposed())):
            one, other = (restrict(matrix, assembler.layout.all, nodes) for matrix in matrices)
            operator, expected = backend.operator(one), other.to_scipy()
            assert abs(one.expanded().to_scipy() - expected).max() < 1e-12
            if one.block == (1, 1):
                operator = operator.for_components(3)
            x, y = rng.standard_normal(operator.input_shape), backend.zeros(operator.output_shape)
            operator.apply(backend.upload(x), y)
            wanted = expected @ x.reshape(expected.shape[1], -1)
            np.testing.assert_allclose(backend.download(y).ravel(), wanted.ravel(), atol=1e-11)


@pytest.mark.parametrize(
    ("cores", "load", "free"), [(2, 0.05, 2), (2, 0.5, 1), (2, 3, 1), (8, 2, 6)]
)
def test_threads_leave_busy_cores_alone(cores, load, free):
    assert free_cores(cores, load) == free
