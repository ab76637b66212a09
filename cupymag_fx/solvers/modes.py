"""The lowest eigenmodes about an equilibrium, without damping.

A small tangent v obeys H v = -B dv/dt, where B v = w m × v / (γ μ0 Ms). Arnoldi's method finds the
largest eigenvalues ±i/ω of H⁻¹B. It runs on the host, and each solve with H on the backend.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cupymag_fx.errors import InputError, RunError
from cupymag_fx.parallel.collectives import largest
from cupymag_fx.parallel.shards import Shard
from cupymag_fx.physics import Evaluation
from cupymag_fx.solvers import arnoldi
from cupymag_fx.solvers.arnoldi import Map
from cupymag_fx.solvers.landscape import Watch
from cupymag_fx.solvers.response import NotStable, Response

_DENSE_NODES = 40


@dataclass(frozen=True)
class Spectrum:
    frequencies: np.ndarray  # Hz, ascending
    shapes: np.ndarray  # (modes, 3, nodes): m moves as Re(shape exp(2πi f t)); the largest is 1


class ModeFinder(Response):
    def _solve(self, at: Evaluation, b: np.ndarray, watch: Watch) -> np.ndarray:
        magnet = self.magnet
        size = largest(magnet.backend.comm, b) or 1.0
        with magnet.work.borrow(3, 3) as (x, r):
            magnet.backend.write(r, b / size)
            try:
                self.solve(at, r, x, max(1e-6, 100 * magnet.backend.epsilon), watch)
            except NotStable as error:
                raise RunError(
                    f"{error}, so it has no modes; switch solver.stability_check on, or lower "
                    "solver.torque"
                ) from None
            return size * magnet.backend.download(x)

    def _energy(self, at: Evaluation, v: np.ndarray) -> float:
        backend = self.magnet.backend
        with self.magnet.work.borrow(3, 3) as (direction, product):
            backend.write(direction, v)
            self.magnet.curvature(at, direction, product, max(1e-8, backend.epsilon))
            return backend.comm.allreduce(float((backend.download(product) * v).sum()))

    def lowest(self, at: Evaluation, count: int, watch: Watch) -> Spectrum:
        """With the shapes at this rank's nodes."""
        magnet = self.magnet
        comm = magnet.backend.comm
        m = magnet.backend.download(at.m)
        free = np.broadcast_to(magnet.free.host, len(magnet.weights.host))
        is_free = free > 0
        if count > (nodes := comm.allreduce(int(is_free.sum()))):
            raise InputError(f"count: a magnet of {nodes} nodes has only as many modes")
        unit = magnet.rate.largest
        own = free * magnet.weights.host * magnet.rate.host / magnet.speed.host**2
        inertia = unit * own[:, None]

        def B(v: np.ndarray) -> np.ndarray:
            return (inertia * np.cross(m, v.reshape(-1, 3))).ravel()

        def T(v: np.ndarray) -> np.ndarray:
            return self._solve(at, B(v).reshape(-1, 3), watch).ravel()

        is_small = nodes <= max(_DENSE_NODES, 3 * count)
        found = (
            _all_modes(comm, T, m, is_free, count)
            if is_small
            else _largest_modes(comm, T, B, m.size, count)
        )
        rates = []
        for v in found:  # Rayleigh's quotient, whose error is the square of the shape's
            energy = sum(self._energy(at, part.reshape(-1, 3)) for part in (v.real, v.imag))
            rates.append(unit * max(energy, 0) / abs(2 * comm.allreduce(v.real @ B(v.imag))))
        order = np.argsort(rates)
        shapes = np.array([_scaled(comm, found[k].reshape(-1, 3).T) for k in order])
        return Spectrum(np.array(rates)[order] / (2 * np.pi), shapes)


def _scaled(comm: Any, shape: np.ndarray) -> np.ndarray:
    """Its largest entry is then real, and its longest vector 1."""
    entries = np.r_[0, shape.ravel()]
    shape = shape / max(comm.allgather(entries[np.abs(entries).argmax()]), key=abs)
    return shape / largest(comm, np.linalg.norm(shape, axis=0))


def _all_modes(
    comm: Any, T: Map, m: np.ndarray, is_free: np.ndarray, count: int
) -> list[np.ndarray]:
    free = Shard.of_own(comm, int(is_free.sum()))
    turns = np.zeros((free.total, 2, len(m), 3))
    turns[free.numbers, :, np.flatnonzero(is_free)] = np.linalg.svd(m[is_free, None])[2][:, 1:]
    basis = turns.reshape(2 * free.total, m.size)
    values, modes = np.linalg.eig(comm.allreduce(basis @ np.array([T(v) for v in basis]).T))
    return list(modes.T[np.argsort(-values.imag)[:count]] @ basis)


def _largest_modes(comm: Any, T: Map, B: Map, size: int, count: int) -> list[np.ndarray]:
    """One start can miss a mode that shares its frequency, so the rest is searched again."""
    rng = np.random.default_rng(comm.rank)
    periods = list[float]()
    modes = list[np.ndarray]()
    while True:
        parts = [part for v in modes for part in (v.real, v.imag)]
        known = np.reshape(parts, (len(parts), size))
        images = np.reshape([B(v) for v in known], known.shape)
        dual = np.linalg.solve(comm.allreduce(images @ known.T), images)

        def rest(v: np.ndarray, known: np.ndarray = known, dual: np.ndarray = dual) -> np.ndarray:
            moved = T(np.ravel(v) - comm.allreduce(dual @ np.ravel(v)) @ known)
            return moved - comm.allreduce(dual @ moved) @ known

        wanted = 2 * (1 if len(modes) >= count else count - len(modes))
        values, found = arnoldi.largest(comm, rest, wanted, size, rng)
        shortest = sorted(periods)[-count] if len(periods) >= count else 0.0
        if not (is_new := values.imag > 1.001 * shortest).any():
            return [modes[k] for k in np.argsort(periods)[::-1][:count]]
        periods = [*periods, *values.imag[is_new]]
        modes = [*modes, *found[is_new]]
