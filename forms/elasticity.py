"""Weak form (b): mechanical equilibrium with magnetostriction.

Strains and stresses are Mandel vectors (xx, yy, zz, √2 yz, √2 xz, √2 xy), whose dot product is the
tensors' double contraction. Crystals are rotated as full tensors before they take that shape.
"""

from ufl import as_matrix, as_tensor, as_vector, dot, grad, indices, sym

from cupymag_fx.forms import Expr

PAIRS = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))
VOIGT_SLOTS = [[PAIRS.index((min(i, j), max(i, j))) for j in range(3)] for i in range(3)]
MANDEL = (1.0, 1.0, 1.0, 2**0.5, 2**0.5, 2**0.5)


def lhs(u: Expr, v: Expr, C: Expr, dx: Expr) -> Expr:
    """∫ ε(v):C:ε(u)."""
    return rhs(strain(u), v, C, dx)


def rhs(E0: Expr, v: Expr, C: Expr, dx: Expr) -> Expr:
    """∫ ε(v):C:E0."""
    return dot(strain(v), C * E0) * dx


def density(elastic_strain: Expr, C: Expr) -> Expr:
    """½ (E - E0):C:(E - E0)."""
    return dot(elastic_strain, C * elastic_strain) / 2


def strain(u: Expr) -> Expr:
    return mandel(sym(grad(u)))


def cubic_strain(m: Expr, lambda100: Expr, lambda111: Expr) -> Expr:
    """The spontaneous strain E0 of a cubic crystal, in crystal axes."""

    def entry(i: int, j: int) -> Expr:
        return lambda100 * (m[i] * m[i] - 1 / 3) if i == j else lambda111 * m[i] * m[j]

    return 1.5 * as_matrix([[entry(i, j) for j in range(3)] for i in range(3)])


def cubic_stiffness(c11: Expr, c12: Expr, c44: Expr) -> Expr:
    """The stiffness of a cubic crystal as a Voigt matrix, in crystal axes."""
    normal = [[c11 if i == j else c12 for j in range(3)] + [0, 0, 0] for i in range(3)]
    shear = [[0, 0, 0] + [c44 if i == j else 0 for j in range(3)] for i in range(3)]
    return as_matrix(normal + shear)


def hexagonal_strain(
    m: Expr, alpha1: Expr, alpha2: Expr, gamma: Expr, epsilon: Expr, delta: Expr
) -> Expr:
    """E0 of a crystal about its z, which is hexagonal if δ = γ, and else tetragonal."""
    x, y, z = m
    along = z * z - 1 / 3
    across = gamma / 2 * (x * x - y * y)
    return as_matrix(
        [
            [alpha1 * along + across, delta * x * y, epsilon * x * z],
            [delta * x * y, alpha1 * along - across, epsilon * y * z],
            [epsilon * x * z, epsilon * y * z, alpha2 * along],
        ]
    )


def hexagonal_stiffness(
    c11: Expr, c12: Expr, c13: Expr, c33: Expr, c44: Expr, c66: Expr = None
) -> Expr:
    """The Voigt matrix of such a crystal, which a c66 of its own makes tetragonal."""
    shears = c44, c44, (c11 - c12) / 2 if c66 is None else c66
    normal = [[c11, c12, c13, 0, 0, 0], [c12, c11, c13, 0, 0, 0], [c13, c13, c33, 0, 0, 0]]
    shear = [[0, 0, 0] + [shears[i] if i == j else 0 for j in range(3)] for i in range(3)]
    return as_matrix(normal + shear)


def mandel(T: Expr) -> Expr:
    return as_vector([weight * T[pair] for weight, pair in zip(MANDEL, PAIRS)])


def box_strain(E: Expr, axes: Expr) -> Expr:
    """A 3 x 3 strain in crystal axes as a Mandel vector in the box's axes."""
    return mandel(axes * E * axes.T)


def full_stiffness(voigt: Expr) -> Expr:
    """A 6 x 6 Voigt matrix as the tensor C_ijkl."""
    slot = VOIGT_SLOTS
    return as_tensor([[[[voigt[a, b] for b in s] for s in slot] for a in row] for row in slot])


def box_stiffness(C: Expr, axes: Expr) -> Expr:
    """C_ijkl in crystal axes as a Mandel matrix in the box's axes."""
    for _ in range(4):
        i, j, k, n, p = indices(5)
        C = as_tensor(axes[p, i] * C[i, j, k, n], (j, k, n, p))
    return as_matrix(
        [[a * b * C[ij + kn] for b, kn in zip(MANDEL, PAIRS)] for a, ij in zip(MANDEL, PAIRS)]
    )
