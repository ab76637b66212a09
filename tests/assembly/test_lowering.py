"""Lowered terms against DOLFINx's own assembly of the same form, on a mesh of its own."""

import math

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import MS, MU0, order, simulate, small, stiffening, wavy

from cupymag_fx import InputError
from cupymag_fx.assembly.chunks import basix_order
from cupymag_fx.files import cache_folder
from cupymag_fx.physics.terms import Kind

BOX = np.array([80e-9, 70e-9, 50e-9])


def with_dolfinx(sim, density, rule):
    """The energy, and the effective field at `sim.points`."""
    from dolfinx import fem, mesh
    from mpi4py import MPI

    ours = sim._readout._layout.mesh
    used, cells = np.unique(basix_order(ours.cells[ours.regions == 0]), return_inverse=True)
    element = basix.ufl.element("Lagrange", ours.cell_name, 1, shape=(3,))
    domain = mesh.create_mesh(MPI.COMM_SELF, cells, element, ours.points[used])
    V = fem.functionspace(domain, element)

    def keys(points):
        return map(tuple, np.rint(points / BOX * 1e7).astype(int) % 10**7)

    index = {key: i for i, key in enumerate(keys(sim.points.T))}
    merged = np.array([index[key] for key in keys(V.tabulate_dof_coordinates())])
    m = fem.Function(V)
    m.x.array[:] = sim.magnetization.T[merged].ravel()
    energy = density(m, ufl.SpatialCoordinate(domain)) * ufl.dx(domain, metadata=rule)

    def compiled(form):
        return fem.form(form, jit_options={"cffi_extra_compile_args": ["-O0", "-g0"]})

    def nodal(form):
        total = np.zeros(sim.points.T.shape)
        np.add.at(total, merged, fem.assemble_vector(compiled(form)).array.reshape(-1, 3))
        return total.T

    weights = nodal(sum(ufl.TestFunction(V)) * ufl.dx)
    return fem.assemble_scalar(compiled(energy)), -nodal(ufl.derivative(energy, m)) / (
        MU0 * MS * weights
    )


def prepared(cell, densities, size=10e-9):
    terms = [{"use": density, "name": f"t{k}"} for k, density in enumerate(densities)]
    sim = simulate(small(cell, terms=terms, magnetoelastic=False, mesh={"size": size}))
    sim.set_magnetization(wavy)
    return sim


def assert_agrees(sim, index, density):
    kind = Kind(list(sim._readout.lowered_as.values())[2 + index])
    lumped = {"quadrature_rule": "vertex", "quadrature_degree": 1}
    energy, field = with_dolfinx(
        sim, density, lumped if kind is Kind.POINTWISE else {"quadrature_degree": 2}
    )
    size = MU0 * MS * np.abs(field).max() * BOX.prod()
    assert size > 0
    assert sim.energies()[f"t{index}"] == pytest.approx(energy, rel=1e-10, abs=1e-12 * size)
    np.testing.assert_allclose(
        sim.effective_field(term=f"t{index}"), field, atol=1e-10 * np.abs(field).max()
    )
    return kind


def ripple(x):
    return 2 + ufl.sin(2 * np.pi * x[0] / BOX[0]) * ufl.cos(2 * np.pi * x[2] / BOX[2])


def pointwise(m, x):
    return 1e3 * ripple(x) * ufl.exp(m[0] * m[1]) * ufl.conditional(m[2] > 0.1, m[2] ** 3, 1e-3)


def quadratic(m, x):
    return (
        1e-4 * ripple(x) * (ufl.dot(m, ufl.curl(m)) + ufl.div(m))
        + 500 * m[0] * m[1]
        + 7 * m[2]
        + 30
    )


def nonlinear(m, x):
    return ripple(x) * stiffening(m, 1e-27) + 1e-4 * m[0] ** 2 * ufl.div(m)


def linear(m, x):
    return 1e-4 * ripple(x) * ufl.div(m)


@pytest.mark.slow_except("tet")
def test_each_kind_agrees_to_rounding_under_the_same_quadrature(cell):
    densities = [pointwise, quadratic, nonlinear, linear]
    sim = prepared(cell, densities)
    kinds = [assert_agrees(sim, index, density) for index, density in enumerate(densities)]
    assert kinds == [Kind.POINTWISE, Kind.QUADRATIC, Kind.QUADRATURE, Kind.QUADRATIC]


@pytest.mark.slow
def test_pointwise_terms_agree_with_gauss_quadrature_at_second_order(cell):
    def smooth(m, x):
        return 1e3 * (m[0] ** 4 + m[1] ** 2)

    errors = []
    for size in (5e-9, 2.5e-9):
        sim = prepared(cell, [smooth], size)
        energy, _ = with_dolfinx(sim, smooth, {"quadrature_degree": 4})
        errors.append(abs(sim.energies()["t0"] / energy - 1))
    assert order(errors) == pytest.approx(2, abs=0.3)


_UNARY = [
    ufl.sin,
    ufl.cos,
    ufl.tanh,
    ufl.atan,
    ufl.erf,
    abs,
    lambda a: ufl.sqrt(1 + a * a),
    lambda a: ufl.ln(2 + a * a),
    lambda a: ufl.exp(-a * a),
    lambda a: ufl.cosh(ufl.sin(a)) + ufl.sinh(ufl.cos(a)) + ufl.tan(ufl.sin(a)),
    lambda a: ufl.asin(ufl.sin(a) / 2) - 2 * ufl.acos(ufl.cos(a) / 3),
    lambda a: (2 + a * a) ** -1.5,
]
_BINARY = [
    lambda a, b: a + b,
    lambda a, b: a * b,
    lambda a, b: a / (2 + b * b),
    lambda a, b: ufl.max_value(a, b + 0.123),
    lambda a, b: ufl.min_value(a, b + 0.123),
    lambda a, b: ufl.atan2(a, 2 + b * b),
    lambda a, b: (2 + ufl.sin(a)) ** ufl.cos(b),
    lambda a, b: ufl.conditional(ufl.And(ufl.ge(a, 0.21), ufl.Not(ufl.lt(b, -0.4))), a * b, a - b),
]


def random_density(seed):
    def density(m, x):
        rng, G = np.random.default_rng(seed), 1e-8 * ufl.grad(m)
        leaves = [*m, ripple(x), ufl.cross(m, ufl.as_vector(rng.random(3).tolist()))[1]]
        if seed % 3:
            leaves += [ufl.tr(G), G[0, 1], 1e-8 * ufl.curl(m)[2], ufl.dev(ufl.sym(G))[2, 2]]

        def pick(options):
            return options[rng.integers(len(options))]

        def tree(depth):
            if depth == 0:
                return pick(leaves)
            if rng.random() < 0.4:
                return pick(_UNARY)(tree(depth - 1) + 0.0123)
            return pick(_BINARY)(tree(depth - 1), tree(depth - 1))

        if seed % 3 == 1:
            return 1e3 * (
                G[2, 0] * m[1] + sum(rng.normal() * pick(leaves) * pick(leaves) for _ in range(3))
            )
        return 1e3 * m[0] * (tree(3) + tree(2))

    return density


@pytest.mark.slow
def test_random_expressions_agree(cell):
    densities = [random_density(seed + 9 * (cell == "tet")) for seed in range(9)]
    sim = prepared(cell, densities)
    kinds = {assert_agrees(sim, index, density) for index, density in enumerate(densities)}
    assert kinds == set(Kind) - {Kind.SURFACE}


@pytest.mark.slow
def test_parameters_may_be_tensors_or_vary_in_space_in_ufl_or_numpy(cell):
    def tensor(m, K, scale):
        return scale * ufl.dot(m, K * m)

    def exchange(m, scale):
        return scale * 1e-11 * ufl.inner(ufl.grad(m), ufl.grad(m))

    def wave(x, functions):
        return 2 + functions.cos(2 * np.pi * x[0] / BOX[0])

    K, profiles = (
        np.arange(9.0).reshape(3, 3),
        {"ufl": lambda x: wave(x, ufl), "numpy": lambda x: wave(x, np)},
    )
    terms = [
        {"use": tensor, "name": f"tensor_{n}", "K": K, "scale": p} for n, p in profiles.items()
    ]
    terms += [{"use": exchange, "name": f"exchange_{n}", "scale": p} for n, p in profiles.items()]
    terms += [{"use": stiffening, "name": f"stiffening_{n}", "B": p} for n, p in profiles.items()]
    sim = simulate(small(cell, terms=terms, mesh={"defects": []}, initial=[0, 3, 4]))
    m = np.array([0, 0.6, 0.8])
    assert sim.energies()["tensor_numpy"] / BOX.prod() == pytest.approx(2 * m @ K @ m, rel=2e-3)
    sim.set_magnetization(wavy)
    energies = sim.energies()
    for name, tolerance in (("tensor", 1e-12), ("stiffening", 1e-12), ("exchange", 0.03)):
        assert energies[f"{name}_numpy"] == pytest.approx(
            energies[f"{name}_ufl"], rel=tolerance, abs=0
        )


@pytest.mark.slow
def test_changing_values_compiles_nothing(cell, monkeypatch):
    from cupymag_fx.assembly import assembler
    from cupymag_fx.backends import compiler, cpu

    load, compile_form, compiled = compiler.load, assembler.compile_form, []
    monkeypatch.setattr(compiler, "load", lambda source: compiled[-1].add(source) or load(source))
    monkeypatch.setattr(
        assembler, "compile_form", lambda f: compiled[-1].add(f.signature()) or compile_form(f)
    )
    for k in (1.0, 1.7):
        compiled.append(set())
        cpu._compile.cache_clear()
        terms = [
            {"use": "uniaxial_anisotropy", "K": 3e3 * k, "axis": [1, k - 1, 0]},
            {"use": "bulk_dmi", "D": 5e-5 / k},
            {"use": stiffening, "B": 1e-27 * k},
        ]
        material = {
            "preset": "Ni50Fe50",
            "Ms": 1e6 * k,
            "A": 1e-11 * k,
            "K1": 100 * (k - 1),
            "c44": 7e10 * k,
        }
        simulate(small(cell, terms=terms, material=material, stress={"xx": 1e6 * (k - 1)})).relax(
            (1e4 * k, 0, 0)
        )
    assert len(compiled[0]) > 30
    assert compiled[1] <= compiled[0]


def test_a_compilation_that_was_killed_does_not_block_the_next(tmp_path, monkeypatch):
    from cupymag_fx.assembly.chunks import compile_form
    from cupymag_fx.assembly.symbols import Symbols

    monkeypatch.setenv("CUPYMAG_FX_CACHE", str(tmp_path))
    symbols = Symbols("tetrahedron")
    compile_form(symbols.test() * symbols.dx)
    (marker,) = cache_folder("forms").glob("*/*.cached")
    marker.unlink()
    compile_form(symbols.test() * symbols.dx)
    assert marker.exists()


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ({"use": lambda m: 2 * m}, "must be a scalar"),
        ({"use": lambda m: None}, "must return a UFL expression"),
        ({"use": lambda m: ufl.dot(m, ufl.div(ufl.grad(m)))}, "second derivative"),
        ({"use": lambda m: ufl.bessel_J(1, m[0])}, "BesselJ is not supported"),
        ({"use": lambda m: m("+")[0]}, "not supported"),
        ({"use": lambda m: np.sin(m[0])}, "raised TypeError"),
        ({"use": lambda m, D: D * m[0]}, "lacks a value for its parameter 'D'"),
        ({"use": "bulk_dmi", "d": 1}, "did you mean 'D'"),
        ({"use": lambda m: ufl.ln(m[0] - 2)}, "NaN or infinity in its energy"),
        ({"use": lambda m: ufl.sqrt(m[1] ** 2 + m[2] ** 2)}, "NaN or infinity in its field"),
        ({"use": lambda m: ufl.ln(ufl.div(m) - 1)}, "NaN or infinity in its energy"),
        ({"use": lambda m, x: ufl.ln(-x[0]) * ufl.div(m) ** 2}, "NaN"),
    ],
)
def test_a_bad_term_is_named_with_its_cause(term, cause):
    with pytest.raises(InputError, match=f"term 'mine'.*{cause}"):
        simulate(small(terms=[term | {"name": "mine"}])).energies()


def test_a_term_may_use_its_parameters_as_plain_numbers():
    def plain(m, K, index, angle, axis):
        along = ufl.dot(m, ufl.as_vector(axis / np.linalg.norm(axis)))
        return K * math.cos(angle) * m[index] * along

    term = {"use": plain, "K": 100, "index": 2, "angle": np.pi / 3, "axis": [0, 5, 0]}
    sim = simulate(small(terms=[term], mesh={"defects": []}, initial=[0, 3, 4]))
    assert sim.energies()["plain"] / BOX.prod() == pytest.approx(24)
