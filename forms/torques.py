"""Torques as fields in A/m, which have no energy. Each is written exactly as a user's is.

A term T in the Gilbert equation is the field m × T / (γ μ0). J is in A/m².
"""

from scipy.constants import e, hbar, physical_constants
from ufl import cross, dot, grad, sqrt

from cupymag_fx.forms import MU0, Expr

BOHR_MAGNETON = physical_constants["Bohr magneton"][0]


def zhang_li(m: Expr, J: Expr, Ms: Expr, gamma: Expr, P: Expr = 1, xi: Expr = 0) -> Expr:
    """T = -(u·∇)m + ξ m × (u·∇)m, with u = -P J μB / (e Ms (1 + ξ²))."""
    drift = grad(m) * (-P * BOHR_MAGNETON / (e * Ms * (1 + xi**2)) * J)
    return -(cross(m, drift) + xi * drift) / (gamma * MU0)


def slonczewski(
    m: Expr,
    J: Expr,
    polariser: Expr,
    thickness: Expr,
    Ms: Expr,
    P: Expr = 1,
    Lambda: Expr = 1,
    epsilon_prime: Expr = 0,
) -> Expr:
    """T = γ β ε m × (p × m), with β = ħ J / (e t Ms) and ε = P Λ² / (Λ² + 1 + (Λ² - 1) m·p).

    The field-like part is -γ β ε' m × p.
    """
    p = polariser / sqrt(dot(polariser, polariser))
    efficiency = P * Lambda**2 / (Lambda**2 + 1 + (Lambda**2 - 1) * dot(m, p))
    return hbar / (e * MU0) * J / (thickness * Ms) * (efficiency * cross(m, p) + epsilon_prime * p)


BUILT_IN = {f.__name__: f for f in (slonczewski, zhang_li)}
