"""Energy densities in J/m² between two sides of a face, written exactly as a user's is."""

from ufl import dot

from cupymag_fx.forms import Expr


def coupling(m1: Expr, m2: Expr, J: Expr, J2: Expr) -> Expr:
    """Bilinear and biquadratic: -J m1·m2 - J2 (m1·m2)²."""
    cosine = dot(m1, m2)
    return -J * cosine - J2 * cosine**2
