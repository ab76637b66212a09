"""Uniform grids of hexahedra, whole or a slab on each rank."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cupymag_fx.config.geometry import MeshSpec
from cupymag_fx.mesh import pieces, staircase
from cupymag_fx.mesh.mesh import HEX_CORNERS, Mesh
from cupymag_fx.mesh.partition import grid_axis
from cupymag_fx.mesh.piece import OfNodes, Piece
from cupymag_fx.mesh.shapes import Box, reach, regions_by_centroid
from cupymag_fx.parallel.shards import bounds, ranks_of


@dataclass(frozen=True)
class Slabs:
    comm: Any
    layers: int = 1  # of cells around a rank's own
    gap: float = 0.0  # and further ones, as far as this


def cell_counts(spec: MeshSpec) -> np.ndarray:
    return np.maximum(1, np.rint(np.array(spec.box) / np.array(spec.size)))


def _split(spec: MeshSpec, counts: np.ndarray, ranks: int) -> tuple[int, np.ndarray]:
    """The axis, and each rank's first plane. Air that will be left out does not count."""
    first = np.zeros(3, int)
    end = counts
    if spec.has_air_around_particles:
        box = Box(np.zeros(3), np.array(spec.box), spec.is_periodic)
        ends = [box.centre_of(own) + [[-1], [1]] * reach(own) for own in spec.particles]
        planes = np.rint(np.vstack(ends) * counts / box.edges).clip(0, counts).astype(int)
        first = planes.min(axis=0).clip(max=counts - 1)
        end = planes.max(axis=0).clip(first + 1)
    uniform = "xyz".index(spec.uniform_along) if spec.uniform_along else None
    axis = grid_axis(end - first, spec.is_periodic, uniform, ranks)
    inner = first[axis] + bounds(end[axis] - first[axis], ranks)[1:-1]
    return axis, np.r_[0, inner, counts[axis]]


def _of_lines(spec: MeshSpec, counts: np.ndarray, lines: list[np.ndarray]) -> Mesh:
    """The cells at these places along each axis. Nodes run z fastest, then y, then x."""
    planes = [np.union1d(line, line + 1) for line in lines]
    heights = [np.linspace(0, x, n + 1)[own] for x, n, own in zip(spec.box or (), counts, planes)]
    points = np.stack(np.meshgrid(*heights, indexing="ij"), axis=-1).reshape(-1, 3)
    _, b, c = map(len, planes)
    x, y, z = np.ix_(*(np.searchsorted(*own).astype(np.int32) for own in zip(planes, lines)))
    corners = (HEX_CORNERS @ (b * c, c, 1)).astype(np.int32)
    cells = ((x * b + y) * c + z).reshape(-1, 1) + corners
    return Mesh(points, cells, np.zeros(len(cells), dtype=np.int32), spec.is_periodic)


def _numbers(lines: list[np.ndarray], sizes: np.ndarray) -> np.ndarray:
    x, y, z = np.ix_(*(line % size for line, size in zip(lines, sizes)))
    return ((x * sizes[1] + y) * sizes[2] + z).ravel()


def _slab(spec: MeshSpec, counts: np.ndarray, slabs: Slabs) -> tuple[Mesh, list[np.ndarray]]:
    comm = slabs.comm
    box = np.array(spec.box)
    axis, starts = _split(spec, counts, comm.size)
    count = counts[axis]
    first, end = starts[comm.rank : comm.rank + 2]
    depth = (slabs.layers + math.ceil(slabs.gap * count / box[axis])) * (end > first)

    def within(planes: np.ndarray) -> np.ndarray:
        return planes % count if spec.is_periodic[axis] else planes.clip(0, count - 1)

    lines = [np.arange(n) for n in counts]
    lines[axis] = np.unique(within(np.arange(first - min(depth, count), end + min(depth, count))))
    planes = [np.union1d(line, line + 1) for line in lines]
    positions = np.stack(np.meshgrid(*(p.astype(np.int32) for p in planes), indexing="ij"), axis=-1)
    positions = positions.reshape(-1, 3)
    is_inner = np.isin(within(np.arange(-1, count + 1)), lines[axis])
    sizes = counts + np.logical_not(spec.is_periodic)
    nodes = OfNodes(
        numbers=_numbers(planes, counts + 1),
        ranks=ranks_of(starts, positions[:, axis] % sizes[axis]),
        merged=_numbers(planes, sizes),
        is_inner=(is_inner[1:] & is_inner[:-1])[positions[:, axis]],
        positions=positions,
    )
    mesh = _of_lines(spec, counts, lines)
    piece = Piece(
        comm=comm,
        lower=np.zeros(3),
        upper=box,
        axis=axis,
        nodes=nodes,
        cells=_numbers(lines, counts),
        cell_ranks=ranks_of(starts, positions[mesh.cells[:, 0], axis]),
        node_count=int((counts + 1).prod()),
        merged_count=int(sizes.prod()),
        cell_count=int(counts.prod()),
        counts=counts,
        starts=starts,
    )
    return replace(mesh, piece=piece), lines


def generate(spec: MeshSpec, slabs: Slabs | None = None) -> Mesh:
    counts = cell_counts(spec).astype(int)
    may_touch = bool(spec.defects or spec.particles[1:])
    if slabs:
        mesh, lines = _slab(spec, counts, replace(slabs, layers=slabs.layers + may_touch))
    else:
        lines = [np.arange(n) for n in counts]
        mesh = _of_lines(spec, counts, lines)
    mesh.regions[:] = regions_by_centroid(spec, mesh)
    if may_touch:
        staircase.part_bodies(mesh, counts, lines, spec.shapes, bool(spec.particles))
    if spec.particles[1:]:
        staircase.warn_of_bridged_gaps(mesh, counts, lines, spec.particles)
    return pieces.without_rim(mesh) if may_touch else mesh
