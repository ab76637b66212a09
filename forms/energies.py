"""Energy densities in J/m³, each written exactly as a user's term is.

`axes` holds, row by row, the crystal directions along the box's x, y and z.
"""

from ufl import curl, div, dot, grad, inner, sqrt

from cupymag_fx.forms import MU0, Expr


def exchange(m: Expr, A: Expr) -> Expr:
    """A |∇m|², with A in J/m."""
    return A * inner(grad(m), grad(m))


def anisotropy(m: Expr, K1: Expr, Ku: Expr, axes: Expr, Ku2: Expr = None) -> Expr:
    """K1 (a1²a2² + a2²a3² + a3²a1²) + Ku (1 - a3²) + Ku2 (1 - a3²)², a being m in the crystal."""
    a1, a2, a3 = (component**2 for component in axes.T * m)
    uniaxial = Ku if Ku2 is None else Ku + Ku2 * (1 - a3)
    return K1 * (a1 * a2 + a2 * a3 + a3 * a1) + uniaxial * (1 - a3)


def zeeman(m: Expr, Ms: Expr, H: Expr) -> Expr:
    """-μ0 Ms H·m, with H in A/m."""
    return -MU0 * Ms * dot(H, m)


def cubic_k2(m: Expr, K2: Expr, axes: Expr) -> Expr:
    """K2 a1²a2²a3², with a = m in crystal axes."""
    a = axes.T * m
    return K2 * (a[0] * a[1] * a[2]) ** 2


def uniaxial_anisotropy(m: Expr, K: Expr, axis: Expr = (0, 0, 1)) -> Expr:
    """K (1 - (m·e)²), with e the unit vector along `axis`."""
    return K * (1 - dot(m, axis) ** 2 / dot(axis, axis))


def bulk_dmi(m: Expr, D: Expr) -> Expr:
    """D m·(∇ × m), with D in J/m²."""
    return D * dot(m, curl(m))


def interfacial_dmi(m: Expr, D: Expr, normal: Expr = (0, 0, 1)) -> Expr:
    """D ((m·n) ∇·m - m·∇(m·n)), with n the unit vector along `normal` and D in J/m²."""
    n = normal / sqrt(dot(normal, normal))
    return D * (dot(m, n) * div(m) - dot(m, grad(dot(m, n))))


def surface_anisotropy(m: Expr, Ks: Expr, n: Expr) -> Expr:
    """Ks (1 - (m·n)²) on a surface whose normal is n, with Ks in J/m²."""
    return Ks * (1 - dot(m, n) ** 2)


vars(surface_anisotropy)["where"] = "surface"

BUILT_IN = {
    f.__name__: f
    for f in (bulk_dmi, cubic_k2, interfacial_dmi, surface_anisotropy, uniaxial_anisotropy)
}
