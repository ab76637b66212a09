"""Sets of cells that have every constant in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cupymag_fx.mesh.mesh import MAGNET, Mesh
from cupymag_fx.parallel.collectives import joined


def compact(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number whole numbers from 0 by their size. Also returns one place where each stands."""
    if codes.max(initial=0) > 4 * codes.size + 1000:
        _, some, numbers = np.unique(codes.ravel(), return_index=True, return_inverse=True)
        return numbers.astype(np.int32).reshape(codes.shape), some
    places = np.full(int(codes.max(initial=0)) + 1, -1)
    places[codes.ravel()] = np.arange(codes.size)
    return (np.cumsum(places >= 0, dtype=np.int32) - 1)[codes], places[places >= 0]


def _alike(labels: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """A number for each item by all its labels, of which some may be None, and those by number."""
    numbers, some = compact(labels[0])
    for own in (own for own in labels[1:] if own is not None):
        numbers, some = compact(numbers * np.int64(int(own.max(initial=0)) + 1) + own)
    return numbers, np.array([0 * some if own is None else own[some] for own in labels], int)


@dataclass(frozen=True, eq=False)
class Phases:
    """Those of the whole mesh, on every rank."""

    of_cell: np.ndarray
    counts: np.ndarray  # of each phase's cells
    region: np.ndarray  # of each phase
    material: np.ndarray
    grain: np.ndarray
    marks: dict[str, np.ndarray]  # whether each phase lies in a marked volume

    @classmethod
    def of(cls, mesh: Mesh) -> "Phases":
        marks = {}
        for name in (name for name in mesh.marks if name.startswith("volume ")):
            marks[name] = np.zeros(len(mesh.cells), bool)
            marks[name][mesh.marks[name]] = True
        labels = [mesh.regions, mesh.materials, mesh.grains, *marks.values()]
        of_cell, table = _alike(labels)
        counts = np.bincount(of_cell[mesh.is_own], minlength=table.shape[1])
        if mesh.piece:
            tables = mesh.comm.allgather(table)
            first = sum(own.shape[1] for own in tables[: mesh.comm.rank])
            numbers, table = _alike(list(np.hstack(tables)))
            of_cell = numbers[first + of_cell]
            counts = np.bincount(numbers, joined(mesh.comm, counts)).astype(int)
        region, material, grain, *is_marked = table
        return cls(
            of_cell,
            counts,
            region,
            material,
            grain,
            {name: own > 0 for name, own in zip(marks, is_marked)},
        )

    def __len__(self) -> int:
        return len(self.region)

    @property
    def is_magnetic(self) -> np.ndarray:
        return self.region == MAGNET
