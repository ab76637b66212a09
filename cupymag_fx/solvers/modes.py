"""The lowest eigenmodes about an equilibrium, without damping.

A small tangent v obeys H v = -B dv/dt, where B v = w m × v / (γ μ0 Ms). ARPACK finds the largest
eigenvalues ±i/ω of H⁻¹B. It runs on the host, and each solve with H on the backend.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from cupymag_fx.errors import InputError, RunError
from cupymag_fx.physics import Evaluation
from cupymag_fx.solvers.landscape import Watch
from cupymag_fx.solvers.response import NotStable, Response

_DENSE_NODES = 40

type Map = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Spectrum:
    frequencies: np.ndarray  # Hz, ascending
    shapes: np.ndarray  # (modes, 3, nodes): m moves as Re(shape exp(2πi f t)); the largest is 1


class ModeFinder(Response):
    def _solve(self, at: Evaluation, b: np.ndarray, watch: Watch) -> np.ndarray:
        magnet = self.magnet
        size = np.abs(b).max() or 1.0
        with magnet.work.borrow(3, 3) as (x, r):
            magnet.scatter(b / size, r)
            try:
                self.solve(at, r, x, max(1e-6, 100 * magnet.backend.epsilon), watch)
            except NotStable as error:
                raise RunError(
                    f"{error}, so it has no modes; switch solver.stability_check on, or lower "
                    "solver.torque"
                ) from None
            return size * magnet.gathered(x)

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
