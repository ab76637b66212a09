"""The L-BFGS model of the inverse Hessian, from the last steps s and their changes of gradient y.

The recursion is that of Nocedal, Math. Comp. 35, 773 (1980). The pairs describe the energy alone.
A spring of stiffness μ adds μ W s to each y, where W holds the nodes' weights, so the same pairs
serve every μ. The vectors stay on the backend, and only their small matrices of products are here.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from cupymag_fx.backends.protocol import Backend
from cupymag_fx.kernels import Array, Launcher, Real, Results, Shared, Sum, Values
from cupymag_fx.kernels.tracing import Pointwise
from cupymag_fx.linalg import vectors
from cupymag_fx.linalg.cg import Preconditioner

_DEEP = 16  # pairs in the history
_SHALLOW = 8
_LARGE = 1e6  # nodes, above which memory counts for more than a tenth of the steps
_INDEPENDENT = 1e-3  # the least eigenvalue of the steps' products, scaled to a unit diagonal
_LEAST_CURVATURE = 0.2  # of a pair that is used, as a share of the spring's


def _on_history(function: Callable[..., Any]) -> Pointwise:
    """Make a kernel whose pairs are single precision, which is ample and halves their traffic."""
    return Pointwise(function, dict.fromkeys(("S", "Y", "s", "y"), np.float32))


# These see each component as an item of its own, so that many arrays stream by in SIMD vectors.
@_on_history
def _lbfgs_first_loop(
    r: Real, S: Values, Y: Values, w: Real, alpha: Values, spring: Real, has_spring: bool
) -> Real:
    return r - alpha @ Y - (spring * w * (alpha @ S) if has_spring else 0)


@_on_history
def _lbfgs_dots(z: Real, S: Values, Y: Values, w: Real, spring: Real, has_spring: bool) -> Sum:
    return Sum((Y + spring * w * S if has_spring else Y) * z)


@_on_history
def _lbfgs_second_loop(z: Real, S: Values, yz: Values, shares: Values) -> Results:
    """Finish the recursion. It is linear in the products y_i·z, which thus stay on the device."""
    return {"z": z + (shares.reshape(len(S), -1) @ np.r_[1, yz]) @ S}


@_on_history
def _lbfgs_pair(m: Real, old_m: Real, g: Real, old_g: Real) -> Results:
    return {"s": m - old_m, "y": g - old_g}


@_on_history
def _lbfgs_products(S: Values, r: Real, m: Real, old_m: Real, g: Real, old_g: Real, w: Real) -> Sum:
    return Sum(np.outer([r, g - old_g, w * (m - old_m)], S))


@_on_history
def _lbfgs_slopes_of_steps(S: Values, r: Real) -> Sum:
    return Sum(S * r)


def depth_for(nodes: int) -> int:
    """Return how many pairs to keep for a mesh of so many nodes."""
    return _SHALLOW if nodes > _LARGE else _DEEP


class History:
    """The latest pairs. `record` measures one on the backend, and `keep` adds it to the model."""

    def __init__(self, backend: Backend, weights: np.ndarray, depth: int) -> None:
        shape = 3 * len(weights), 1
        self._backend = backend
        self._run = Launcher(backend)
        self._S = [backend.zeros(shape, np.float32) for _ in range(depth)]
        self._Y = [backend.zeros(shape, np.float32) for _ in range(depth)]
        self._w = backend.upload(np.repeat(weights, 3)[:, None])
        self._views: dict[int, tuple[Array, Array]] = {}
        self._slots: list[int] = []  # oldest first
        self._newest = depth - 1
        self._sy = np.zeros((depth, depth))  # s_i·y_j, for i no newer than j
        self._sws = np.zeros((depth, depth))  # s_i·W s_j, likewise
        self._sr = np.zeros(depth)  # s_i·r, for the latest residual r

    def _flat(self, array: Array) -> Array:
        if id(array) not in self._views:
            self._views[id(array)] = array, array.reshape(-1, 1)
        return self._views[id(array)][1]

    def clear(self) -> None:
        """Forget every pair."""
        self._slots.clear()
        self._newest = len(self._S) - 1

    def erase(self) -> None:
        """Overwrite every pair too, since a NaN would survive its product with zero."""
        self.clear()
        for array in (*self._S, *self._Y):
            self._backend.write(array, np.zeros(array.shape, np.float32))

    def restart(self, r: Array) -> None:
        """Take a residual to which no recorded step led."""
        if self._slots:
            self._sr = self._run(_lbfgs_slopes_of_steps, S=self._S, r=self._flat(r)).read()

    def record(self, pair: dict[str, Array], r: Array, products: Shared) -> None:
        """Write the pair from `old_m` and `old_g` to `m` and `g` over the oldest one."""
        slot = (self._newest + 1) % len(self._S)
        flat = {name: self._flat(array) for name, array in pair.items()}
        self._run(_lbfgs_pair, **flat, s=self._S[slot], y=self._Y[slot])
        self._run(_lbfgs_products, **flat, S=self._S, r=self._flat(r), w=self._w, totals=products)

    def keep(self, products: np.ndarray) -> None:
        """Add the pair that was recorded last, given the `products` as they were read back."""
        slot = self._newest = (self._newest + 1) % len(self._S)
        self._slots = [*(other for other in self._slots if other != slot), slot]
        self._sr, self._sy[:, slot], self._sws[:, slot] = products.reshape(3, -1)

    def _coefficients(self, spring: float) -> tuple[np.ndarray, np.ndarray]:
        """Return those of the first loop, and the second's as a matrix on (1, y_i·z).

        Each loop is a substitution in the triangle of s_i·y_j. Where that completes to a positive
        matrix, the block update meets all the secants at once, and is as good as CG.
        """
        sy = self._sy + spring * self._sws
        is_convex = sy.diagonal() > _LEAST_CURVATURE * spring * self._sws.diagonal()
        slots = np.array([slot for slot in self._slots if is_convex[slot]], dtype=int)
        used = slots[:, None], slots
        triangle = np.triu(sy[used])
        whole = triangle + np.triu(triangle, 1).T
        scale = triangle.diagonal() ** -0.5
        is_block = np.linalg.eigvalsh(whole * np.outer(scale, scale)).min(initial=1) > _INDEPENDENT
        inverse = np.zeros_like(sy)
        inverse[used] = np.linalg.inv(whole if is_block else triangle)
        alpha = inverse @ self._sr
        first = alpha if is_block else (sy.diagonal() * alpha) @ inverse
        return alpha, np.concatenate([[first], -inverse]).T

    def solve(
        self,
        m: Array,
        r: Array,
        spring: float,
        precondition: Preconditioner,
        work: Array,
        z: Array,
    ) -> None:
        """Write the model's inverse Hessian times the latest residual r to z."""
        run = self._run
        flat = self._flat
        alpha, shares = self._coefficients(spring)
        pairs = {"S": self._S, "Y": self._Y, "w": self._w}
        pairs |= {"spring": spring, "has_spring": spring > 0}
        run(_lbfgs_first_loop, **pairs, r=flat(r), alpha=tuple(alpha.tolist()), out=flat(work))
        run(vectors.project, x=work, m=m)
        precondition(work, z)
        yz = run(_lbfgs_dots, **pairs, z=flat(z))
        run(_lbfgs_second_loop, z=flat(z), S=self._S, yz=yz, shares=tuple(shares.ravel().tolist()))
