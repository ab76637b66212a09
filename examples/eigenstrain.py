"""A sphere that swells in a periodic elastic cube, against the Bitter-Crum energy."""

from ufl import Identity, grad, inner, sym, tr

from cupymag_fx import PeriodicCell

LAME = 100e9
SHEAR = 80e9
SWELLING = 1e-3


def stress(strain):
    return LAME * tr(strain) * Identity(3) + 2 * SHEAR * strain


def energies(cells=32, cell="tet", backend="auto"):
    """Ours and the closed form, in J/m³, with the cube free to expand."""
    sphere = {"shape": "sphere", "radius": 0.3}
    box = PeriodicCell(
        {"box": [1, 1, 1], "size": 1 / cells, "cell": cell, "defects": [sphere]}, backend
    )
    (u, v) = box.functions(3)
    (_, scalar) = box.functions()
    bulk = LAME + 2 * SHEAR / 3
    load = inner(stress(SWELLING * Identity(3)), sym(grad(v))) * box.dx(1)
    displacement = box.solve(inner(stress(sym(grad(u))), sym(grad(v))) * box.dx, load)
    f = box.assemble(scalar * box.dx(1)).sum()
    unrelaxed = 4.5 * bulk * SWELLING**2 * f * (1 - f)
    ours = unrelaxed - (box.assemble(load) * displacement).sum() / 2
    return ours, unrelaxed * 4 * SHEAR / (3 * bulk + 4 * SHEAR)


if __name__ == "__main__":
    print("energy {:.5g} J/m³, closed form {:.5g} J/m³".format(*energies()))
