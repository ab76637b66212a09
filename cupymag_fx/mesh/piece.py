"""What a rank knows of the whole mesh, when it has only its own cells and those around them."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class OfNodes:
    """A row for each of the piece's nodes. All numbers are the whole mesh's."""

    numbers: np.ndarray  # ascending
    ranks: np.ndarray  # periodic images, and copies along cuts, have one owner
    merged: np.ndarray
    is_inner: np.ndarray  # every cell around it and its images is here
    positions: np.ndarray | None = None  # in a grid
    places: np.ndarray | None = None  # in memory, on other meshes
    paired: np.ndarray | None = None  # its point, if pairing has moved some
    sides: np.ndarray | None = None

    def __getitem__(self, chosen: np.ndarray | slice) -> "OfNodes":
        arrays: dict[str, Any] = {own.name: getattr(self, own.name) for own in fields(self)}
        return OfNodes(**{name: own[chosen] for name, own in arrays.items() if own is not None})


@dataclass(frozen=True, eq=False)
class Piece:
    """Its own nodes, and those of its own cells, are inner."""

    comm: Any
    lower: np.ndarray
    upper: np.ndarray
    axis: int  # across which the ranks' slabs are cut
    nodes: OfNodes
    cells: np.ndarray  # their numbers, ascending
    cell_ranks: np.ndarray
    node_count: int
    merged_count: int
    cell_count: int
    counts: np.ndarray | None = None  # of a grid's cells along each axis
    starts: np.ndarray | None = None  # each rank's first plane of those cells, and of the nodes
    is_matching: bool = True  # if periodic faces do not match, every piece has all the cells
