"""First guesses of a path between two states: all turns at once, or a wall sweeps through."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cupymag_fx.solvers.sphere import unit_rows

type Guess = Callable[[float], np.ndarray]  # this rank's m at a share of the way

_SIDEWAYS = 0.5  # of the push that takes opposite ends around each other


def halfway_states(
    first: np.ndarray, last: np.ndarray, weights: np.ndarray, comm: Any
) -> list[np.ndarray]:
    """Opposite ends have no shortest way between them, so there are several to choose from."""
    opposition = ((1 - np.einsum("ij,ij->i", first, last)) / 2)[:, None] ** 4
    spread = comm.allreduce((first * opposition * weights[:, None]).T @ first)
    one, other, _ = np.linalg.eigh(spread + 1e-6 * np.trace(spread) * np.diag([1, 2, 3]))[1].T
    found = []
    for angle in np.arange(8) * np.pi / 4 + 0.02:
        push = math.cos(angle) * one + math.sin(angle) * other
        push = push - (first @ push)[:, None] * first + 1e-6 * np.cross(first, [0.6, 0.48, 0.64])
        found.append(unit_rows(first + last + _SIDEWAYS * opposition * push))
    return found


def _between(a: np.ndarray, b: np.ndarray, shares: np.ndarray) -> np.ndarray:
    angles = np.arccos(np.einsum("ij,ij->i", a, b).clip(-1, 1)).clip(1e-6, np.pi - 1e-6)
    factors = np.sin(np.array([1 - shares, shares]) * angles)[..., None]
    return unit_rows(factors[0] * a + factors[1] * b)


def _delayed(states: tuple[np.ndarray, ...], delays: np.ndarray) -> Guess:
    """Each node takes one unit of time to turn, about the moment that its delay names."""
    first, halfway, last = states

    def at(time: float) -> np.ndarray:
        shares = np.arctan(np.exp((np.pi * (time - delays)).clip(-30, 30))) * 4 / np.pi
        early = _between(first, halfway, shares.clip(max=1))
        return np.where(shares[:, None] < 1, early, _between(halfway, last, (shares - 1).clip(0)))

    return at


def guesses(
    states: tuple[np.ndarray, ...], points: np.ndarray, wall: float, comm: Any
) -> list[tuple[Guess, np.ndarray]]:
    """Each with the times of its images. `wall` is a wall's width, in the points' unit."""
    first, _, last = states
    moving = points[np.einsum("ij,ij->i", first, last) < 0.5]
    count = comm.allreduce(len(moving))
    centre = comm.allreduce(moving.sum(axis=0)) / max(count, 1)
    axes = np.linalg.eigh(
        comm.allreduce((moving - centre).T @ (moving - centre)) * [1, 1.001, 1.002]
    )[1]
    places = (points - centre) @ axes
    own = (moving - centre) @ axes
    ends = comm.allgather([own.min(axis=0, initial=0), own.max(axis=0, initial=0)])
    low, high = np.min(ends, axis=(0, 1)), np.max(ends, axis=(0, 1))
    spans = high - low
    places = places.clip(low, high) - (low + high) / 2

    # A slight lead of one corner breaks every symmetry.
    lead = 0.2 * (places / np.maximum(spans, 1e-30)) @ [0.5, 0.7, 1.0]
    found = [(lead, 0.5)]
    for axis in (2, 1):
        width = min(wall, spans[axis] / 2)
        if spans[axis] > max(wall / 2, spans[2] / 8):
            found += [(lead + s * places[:, axis] / width, spans[axis] / width) for s in (1, -1)]
    return [
        (_delayed(states, delays), np.arange(-length / 2 - 0.7, length / 2 + 0.75, 0.125))
        for delays, length in found
    ]
