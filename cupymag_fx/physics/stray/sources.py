"""Elements with their charges, and copies of those that lie near them on other ranks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cupymag_fx.parallel.collectives import exchanged
from cupymag_fx.physics.stray.elements import Simplices


@dataclass(frozen=True, eq=False)
class Sources:
    elements: Simplices
    charges: sparse.csr_array  # each element's, from all ranks' charges
    places: np.ndarray  # in an order of all ranks' elements

    def __getitem__(self, is_chosen: np.ndarray) -> "Sources":
        rows = np.repeat(is_chosen, self.elements.charges)
        elements = Simplices(self.elements.corners[is_chosen])
        return Sources(elements, self.charges[rows], self.places[is_chosen])


def _joined(parts: list[Sources]) -> Sources:
    return Sources(
        Simplices(np.concatenate([own.elements.corners for own in parts])),
        sparse.vstack([own.charges for own in parts], "csr"),
        np.concatenate([own.places for own in parts]),
    )


def with_neighbours(
    comm: Any, sets: list[Sources], across: np.ndarray, period: float, spacing: float
) -> list[Sources]:
    """Each set, followed by the other ranks' elements that may be near those of any set.

    The ranks' slabs follow each other in the direction `across`, which may have a period.
    """
    heights = [own.elements.centres @ across for own in sets]
    reaches = [own.elements.reach(spacing) for own in sets]
    ends = np.concatenate([h + side * r for h, r in zip(heights, reaches) for side in (-1, 1)])
    spans = comm.allgather((ends.min(), ends.max()) if len(ends) else None)

    def within(span: tuple[float, float] | None, height: np.ndarray, reach: np.ndarray) -> Any:
        if span is None:
            return np.zeros(len(height), bool)
        gaps = height - np.mean(span)
        if period:
            gaps -= period * np.rint(gaps / period)
        return np.abs(gaps) <= np.ptp(span) / 2 + reach

    spans[comm.rank] = None
    return [
        _joined([own, *exchanged(comm, [own[within(span, height, reach)] for span in spans])])
        for own, height, reach in zip(sets, heights, reaches)
    ]
