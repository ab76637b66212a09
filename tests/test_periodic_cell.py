import numpy as np
import pytest
from ufl import dot, ds, grad

from cupymag_fx import InputError, PeriodicCell


def test_a_form_that_is_not_singular_keeps_its_mean(cell):
    box = PeriodicCell({"box": [1e-7] * 3, "size": 2e-8, "cell": cell}, "cpu")
    u, v = box.functions()
    np.testing.assert_allclose(
        box.solve((4 * u * v + 1e-16 * dot(grad(u), grad(v))) * box.dx, 2 * v * box.dx), 0.5
    )


def test_problems_without_a_solution_here_are_refused():
    box = PeriodicCell({"box": [1, 1, 1], "size": 0.25}, "cpu")
    u, v = box.functions()
    laplacian = dot(grad(u), grad(v)) * box.dx
    with pytest.raises(InputError, match="no periodic solution"):
        box.solve(laplacian, v * box.dx)
    with pytest.raises(InputError, match="symmetric and positive"):
        box.solve(laplacian + u.dx(0) * v * box.dx, v.dx(0) * box.dx)
    for measure in (ds, box.dx(1)):
        with pytest.raises(InputError, match="integrals must be over dx"):
            box.assemble(v * measure)
