"""The cells of a saved mesh that a picture's plane meets, read a block at a time."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cupymag_fx.mesh.mesh import LAYER, MAGNET, Mesh
from cupymag_fx.parallel.rows import in_blocks, rows_of

_MOST_ACROSS = 320  # cells of a grid, which is more than a picture has pixels


@dataclass(frozen=True, eq=False)
class Section:
    mesh: Mesh  # its last two points are the corners of the whole mesh's box
    z: float
    nodes: np.ndarray  # where each of its nodes has its values in the whole mesh
    cells: np.ndarray


class Sections:
    def __init__(self, arrays: Any, layer: Any, periodic: tuple[bool, ...]) -> None:
        """Of a mesh's arrays by name and its mark of the `layer`, which may be in a file."""
        self._arrays = arrays
        self._layer = layer
        self._periodic = periodic
        ends = [(own.min(axis=0), own.max(axis=0)) for _, own in in_blocks(arrays["points"])]
        self._lower = np.min(ends, axis=(0, 1))
        self._upper = np.max(ends, axis=(0, 1))

    def _blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Cells by their numbers, their nodes and those nodes' heights."""
        points = self._arrays["points"]
        for first, cells in in_blocks(self._arrays["cells"]):
            yield first + np.arange(len(cells)), cells, rows_of(points, cells, 2)

    def _of_cells(self, name: str, cells: np.ndarray) -> np.ndarray:
        return rows_of(self._arrays[name], cells)

    def _height(self) -> float:
        """Where the first defect, or the particles, are widest; just off any layer of nodes."""
        regions = self._arrays["regions"]
        sizes = Counter[int]()
        for _, own in in_blocks(regions):
            sizes.update(dict(zip(*np.unique(own[own != MAGNET], return_counts=True))))
        region = min(sizes) if 0 < sizes.total() < len(regions) / 2 else MAGNET
        found = [
            np.unique(
                z[self._of_cells("regions", cells) == region].mean(axis=1), return_counts=True
            )
            for cells, _, z in self._blocks()
        ]
        heights, counts = map(np.concatenate, zip(*found))
        order = np.argsort(heights)
        middle = np.searchsorted(np.cumsum(counts[order]), counts.sum() // 2, "right")
        return float(heights[order[middle]] + 1e-7 * (self._upper - self._lower)[2])

    def beside(self, node: int) -> float | None:
        """The height of a magnetic cell that has this node."""
        for cells, nodes, z in self._blocks():
            is_beside = (nodes == node).any(axis=1) & (self._of_cells("regions", cells) == MAGNET)
            if is_beside.any():
                return float(z[is_beside.argmax()].mean())
        return None

    def _thinning(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Of a fine grid: its cells' edges, and for how many of them one must stand."""
        nodes = self._arrays["cells"][:64]
        corners = rows_of(self._arrays["points"], nodes)
        edges = np.ptp(corners[0], axis=0)
        places = (corners - self._lower) / edges
        is_grid = nodes.shape[1] == 8 and np.abs(places - np.rint(places)).max() < 1e-6
        counts = np.rint((self._upper - self._lower) / edges)[:2]
        strides = np.minimum(math.ceil(counts.max() / _MOST_ACROSS), np.ceil(counts / 8))
        return (edges, np.r_[strides, 1]) if is_grid and strides.max() > 1 else None

    def at(self, z: float | None = None) -> Section:
        """Without a height, through the first defect or particle."""
        z = self._height() if z is None else z
        points = self._arrays["points"]
        thinning = self._thinning()
        found = []
        for cells, nodes, heights in self._blocks():
            own = np.flatnonzero((heights > z).any(axis=1) & (heights <= z).any(axis=1))
            if thinning:
                lowest = rows_of(points, nodes[own]).min(axis=1)
                places = np.rint((lowest - self._lower) / thinning[0])
                own = own[~(places % thinning[1]).any(axis=1)]
            found.append((cells[own], nodes[own]))
        cells, corners = map(np.concatenate, zip(*found))
        nodes, own_corners = np.unique(corners, return_inverse=True)
        places = rows_of(points, nodes)
        more: dict[str, Any] = {}
        if thinning:
            nodes = corners.ravel()
            lowest = places[own_corners].min(axis=1, keepdims=True)
            stretched = lowest + thinning[1] * (places[own_corners] - lowest)
            places = np.minimum(stretched, self._upper).reshape(-1, 3)
            own_corners = np.arange(corners.size).reshape(corners.shape)
        elif "origins" in self._arrays:
            origins = rows_of(self._arrays["origins"], nodes)
            _, firsts, which = np.unique(origins, return_index=True, return_inverse=True)
            more["origins"] = np.r_[firsts[which], len(nodes) + np.arange(2)]
        for name in (name for name in ("regions", "materials", "grains") if name in self._arrays):
            more[name] = self._of_cells(name, cells)
        if "grain_numbers" in self._arrays:
            more["grain_numbers"] = self._arrays["grain_numbers"][:]
        in_layer = np.zeros(len(cells), bool)
        for _, own in in_blocks(self._layer):
            in_layer |= np.isin(cells, own)
        places = np.vstack([places, self._lower, self._upper])
        marks = {LAYER: np.flatnonzero(in_layer)}
        mesh = Mesh(places, own_corners, periodic=self._periodic, marks=marks, **more)
        return Section(mesh, z, np.r_[nodes, 0, 0], cells)

    def orientations(self, section: Section) -> np.ndarray:
        """Of its cells."""
        assert section.mesh.grains is not None
        return rows_of(self._arrays["orientations"], section.mesh.grains)
