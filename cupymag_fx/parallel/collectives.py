"""Small reductions, and the stand-in for MPI where one process has everything."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


class _Alone:
    size = 1
    rank = 0

    def allgather(self, value: Any) -> list[Any]:
        return [value]

    def allreduce(self, value: Any) -> Any:
        return value

    gather = allgather
    bcast = allreduce
    alltoall = allreduce


ALONE: Any = _Alone()


def anywhere(comm: Any, flags: Any) -> bool:
    return any(comm.allgather(bool(np.any(flags))))


def everywhere(comm: Any, flags: Any) -> bool:
    return all(comm.allgather(bool(np.all(flags))))


def largest(comm: Any, values: np.ndarray) -> float:
    """Of their sizes."""
    return float(np.max(comm.allgather(np.abs(values).max(initial=0))))


def extremes(comm: Any, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the box around all ranks' points."""
    own = [(column.min(initial=np.inf), column.max(initial=-np.inf)) for column in points.T]
    found = np.array(comm.allgather(own))
    return found[..., 0].min(axis=0), found[..., 1].max(axis=0)


def joined(comm: Any, values: np.ndarray) -> np.ndarray:
    """Every rank's in turn, on every rank."""
    return np.concatenate(comm.allgather(values)) if comm.size > 1 else values


def exchanged(comm: Any, parts: Sequence[Any]) -> list[Any]:
    """What each rank has for this one, given what this one has for each."""
    found = comm.alltoall([None if k == comm.rank else part for k, part in enumerate(parts)])
    found[comm.rank] = parts[comm.rank]
    return found


def added[K](comm: Any, values: Mapping[K, Any]) -> dict[K, Any]:
    """By key, of which a rank may lack some."""
    totals: dict[K, Any] = {}
    for own in comm.allgather(values):
        totals |= {key: totals.get(key, 0) + value for key, value in own.items()}
    return totals


class Delivery:
    """Takes each row of an array to the rank that is named for it, and answers back."""

    def __init__(self, comm: Any, ranks: np.ndarray) -> None:
        self._comm = comm
        self._order = np.argsort(ranks, kind="stable")
        counts = np.bincount(ranks, minlength=comm.size)
        self._sent = np.cumsum(counts)[:-1]
        self._received = np.cumsum(comm.alltoall(counts.tolist()))[:-1]

    def there(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(exchanged(self._comm, np.split(values[self._order], self._sent)))

    def back(self, answers: np.ndarray) -> np.ndarray:
        found = np.concatenate(exchanged(self._comm, np.split(answers, self._received)))
        ordered = np.empty_like(found)
        ordered[self._order] = found
        return ordered
