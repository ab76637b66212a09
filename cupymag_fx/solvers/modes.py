"""The lowest eigenmodes about an equilibrium, without damping.

A small tangent v obeys H v = -B dv/dt, where B v = w m × v / (γ μ0 Ms). ARPACK finds the largest
eigenvalues ±i/ω of H⁻¹B. It runs on the host, and each solve with H on the backend.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from cupymag_fx.errors import InputError, RunError
from cupymag_fx.kernels import Real, Results, Sum, Vector, dot, pointwise
from cupymag_fx.linalg import vectors
from cupymag_fx.physics import Evaluation
from cupymag_fx.solvers.landscape import Method, Watch

_MAX_ITERATIONS = 5000
_DENSE_NODES = 40

type Map = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Spectrum:
    frequencies: np.ndarray  # Hz, ascending
    shapes: np.ndarray  # (modes, 3, nodes): m moves as Re(shape exp(2πi f t)); the largest is 1


@pointwise
def _mode_shift(q: Vector, p: Vector, w: Real, shift: Real) -> Results:
    q = q + shift * w * p
    return {"q": q, "pq": Sum(dot(p, q))}


@pointwise
def _mode_descend(x: Vector, r: Vector, p: Vector, q: Vector, step: Real) -> Results:
    return {"x": x + step * p, "r": r - step * q}


class ModeFinder(Method):
    def _solve(self, at: Evaluation, b: np.ndarray, watch: Watch) -> np.ndarray:
        """By CG, with H shifted by twice the torque that is left, for turns that cost nothing."""
        run = self.run
        magnet = self.magnet
        rounding = 100 * self.magnet.backend.epsilon
        shift = max(2 * self.goal, 2e-8, rounding)
        size = np.abs(b).max() or 1.0
        precondition = magnet.preconditioner(at)
        wanted = max(1e-6, rounding)
        with magnet.work.borrow(*[3] * 5) as (x, r, z, p, q):
            magnet.scatter(b / size, r)
            run(vectors.clear, x=x)
            run(vectors.clear, x=p)
            first = 0.0
            rz = math.inf
            for _ in range(_MAX_ITERATIONS):
                precondition(r, z)
                before = rz
                rz = float(run(vectors.inner, x=r, y=z).read()[0])
                if rz <= wanted**2 * (first := first or rz):
                    watch(at)
                    return size * magnet.gathered(x)
                run(vectors.add_to, y=p, x=z, keep=rz / before)
                magnet.curvature(at, p, q, wanted)
                if (
                    not (pq := float(run(_mode_shift, q=q, p=p, w=self.w, shift=shift).read()[0]))
                    > 0
                ):
                    raise RunError(
                        "the state is not a stable equilibrium, so it has no modes; switch "
                        "solver.stability_check on, or lower solver.torque"
                    )
                run(_mode_descend, x=x, r=r, p=p, q=q, step=rz / pq)
        raise RunError(f"a solve for the modes did not converge in {_MAX_ITERATIONS} iterations")

    def _energy(self, at: Evaluation, v: np.ndarray) -> float:
        with self.magnet.work.borrow(3, 3) as (direction, product):
            self.magnet.scatter(v, direction)
            self.magnet.curvature(at, direction, product, max(1e-8, self.magnet.backend.epsilon))
            return float((self.magnet.gathered(product) * v).sum())

    def lowest(self, at: Evaluation, count: int, watch: Watch) -> Spectrum:
        magnet = self.magnet
        m = self.magnet.gathered(at.m)
        free = np.broadcast_to(magnet.free.host, len(magnet.weights.host))
        is_free = np.concatenate(magnet.backend.comm.allgather(free)) > 0
        if count > (nodes := int(is_free.sum())):
            raise InputError(f"count: a magnet of {nodes} nodes has only as many modes")
        unit = magnet.rate.largest
        own = free * magnet.weights.host * magnet.rate.host / magnet.speed.host**2
        inertia = unit * np.concatenate(magnet.backend.comm.allgather(own))[:, None]

        def B(v: np.ndarray) -> np.ndarray:
            return (inertia * np.cross(m, v.reshape(-1, 3))).ravel()

        def T(v: np.ndarray) -> np.ndarray:
            return self._solve(at, B(v).reshape(-1, 3), watch).ravel()

        is_small = nodes <= max(_DENSE_NODES, 3 * count)
        found = (
            _all_modes(T, m, is_free, count) if is_small else _largest_modes(T, B, m.size, count)
        )
        rates = []
        for v in found:  # Rayleigh's quotient, whose error is the square of the shape's
            energy = sum(self._energy(at, part.reshape(-1, 3)) for part in (v.real, v.imag))
            rates.append(unit * max(energy, 0) / abs(2 * v.real @ B(v.imag)))
        order = np.argsort(rates)
        shapes = np.array([v.reshape(-1, 3).T / v[np.abs(v).argmax()] for v in found])[order]
        shapes /= np.linalg.norm(shapes, axis=1).max(axis=1)[:, None, None]
        return Spectrum(np.array(rates)[order] / (2 * np.pi), shapes)


def _all_modes(T: Map, m: np.ndarray, is_free: np.ndarray, count: int) -> list[np.ndarray]:
    frames = np.linalg.svd(m[is_free, None])[2][:, 1:]
    picks = np.flatnonzero(is_free)[:, None] == np.arange(len(m))
    basis = np.einsum("ij,iab->iajb", picks, frames).reshape(2 * len(frames), -1)
    values, modes = np.linalg.eig(basis @ np.array([T(v) for v in basis]).T)
    return list(modes.T[np.argsort(-values.imag)[:count]] @ basis)


def _largest_modes(T: Map, B: Map, size: int, count: int) -> list[np.ndarray]:
    """One start can miss a mode that shares its frequency, so the rest is searched again."""
    rng = np.random.default_rng(0)
    periods = list[float]()
    modes = list[np.ndarray]()
    while True:
        known = np.array([part for v in modes for part in (v.real, v.imag)]).reshape(-1, size)
        images = np.array([B(v) for v in known]).reshape(-1, size)
        dual = np.linalg.solve(images @ known.T, images)

        def rest(v: np.ndarray, known: np.ndarray = known, dual: np.ndarray = dual) -> np.ndarray:
            moved = T(np.ravel(v) - dual @ np.ravel(v) @ known)
            return moved - dual @ moved @ known

        wanted = 2 * (1 if len(modes) >= count else count - len(modes))
        operator = scipy.sparse.linalg.LinearOperator((size, size), rest, dtype=float)
        start = rng.standard_normal(size)
        try:
            values, found = scipy.sparse.linalg.eigs(
                operator, wanted, v0=start, tol=1e-4, maxiter=300, rng=rng
            )
        except scipy.sparse.linalg.ArpackError as error:
            raise RunError(f"the modes did not converge ({error})") from None
        shortest = sorted(periods)[-count] if len(periods) >= count else 0.0
        if not (is_new := values.imag > 1.001 * shortest).any():
            return [modes[k] for k in np.argsort(periods)[::-1][:count]]
        periods = [*periods, *values.imag[is_new]]
        modes = [*modes, *found.T[is_new]]
