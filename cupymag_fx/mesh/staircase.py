"""Bodies that a grid's cells join, though their shapes lie apart."""

import itertools
from collections import Counter
from collections.abc import Sequence

import numpy as np

from cupymag_fx.config.shapes import Shape
from cupymag_fx.mesh.mesh import MAGNET, Mesh, place
from cupymag_fx.mesh.planes import Lines
from cupymag_fx.mesh.shapes import Box, contains
from cupymag_fx.messages import Logger
from cupymag_fx.parallel.collectives import added, joined
from cupymag_fx.parallel.shards import ranks_of

log = Logger(__name__)

_AROUND = np.array(list(itertools.product((0, 1), repeat=3)))  # a node's eight cells


def _is_split() -> np.ndarray:
    """For each set of a node's cells, as bits, whether shared faces fail to join them."""
    found = np.zeros(256, bool)
    for cells in range(1, 256):
        reached = {(cells & -cells).bit_length() - 1}
        for _ in range(6):
            reached |= {k ^ bit for k in reached for bit in (1, 2, 4) if cells >> (k ^ bit) & 1}
        found[cells] = len(reached) < cells.bit_count()
    return found


def _false_contacts(is_magnetic: np.ndarray, periodic: Sequence[bool]) -> tuple[np.ndarray, ...]:
    """Nodes whose magnetic cells share no face, and their cells' numbers, with -1 for none."""
    if not is_magnetic.size:
        return np.empty((0, 3), int), np.empty((0, 8), int)
    numbers = np.where(is_magnetic, np.arange(is_magnetic.size).reshape(is_magnetic.shape), -1)
    for axis, wraps in enumerate(periodic):
        first = numbers.take([-1], axis)
        none = np.full_like(first, -1)
        numbers = np.concatenate([first, numbers] if wraps else [none, numbers, none], axis)
    a, b, c = np.array(numbers.shape) - 1
    around = [numbers[i : i + a, j : j + b, k : k + c] for i, j, k in _AROUND]
    bits = sum((cells >= 0).astype(np.uint8) << np.uint8(k) for k, cells in enumerate(around))
    is_split = _is_split()[bits]
    return np.argwhere(is_split), np.column_stack([cells[is_split] for cells in around])


def _owners(shapes: Sequence[Shape], points: np.ndarray, box: Box) -> np.ndarray:
    """The last shape that holds each point, counted from 1, or else 0."""
    owners = np.zeros(len(points), np.int32)
    for number, shape in enumerate(shapes, 1):
        owners[contains(shape, points, box)] = number
    return owners


def part_bodies(
    mesh: Mesh, counts: np.ndarray, lines: Lines, shapes: Sequence[Shape], are_magnets: bool
) -> None:
    """Empty the cells that join two bodies through a node in the gap between them.

    The mesh has a grid's cells at these `lines`.
    """
    box = Box(mesh.lower, mesh.box, mesh.periodic)
    is_magnetic = (mesh.regions == MAGNET).reshape([len(line) for line in lines])
    nodes, cells = _false_contacts(is_magnetic, mesh.periodic)
    nodes = np.column_stack([np.r_[line, line[-1:] + 1][own] for line, own in zip(lines, nodes.T)])
    points = box.lower + nodes * box.edges / counts
    is_cell = cells >= 0
    centroids = mesh.points[mesh.cells[cells]].mean(axis=2)
    # A little way towards each cell, since a node may lie on a shape's face.
    arms = (centroids - points[:, None] + box.edges / 2) % box.edges - box.edges / 2
    near = _owners(shapes, (points[:, None] + 1e-4 * arms).reshape(-1, 3), box).reshape(cells.shape)
    is_gap = ((near > 0) != are_magnets) & is_cell
    is_apart = np.ones(len(nodes), bool)
    if are_magnets:
        owners = _owners(shapes, centroids.reshape(-1, 3), box).reshape(cells.shape)
        is_apart = (is_cell & (owners != (owners * is_cell).max(axis=1, keepdims=True))).any(axis=1)
    is_emptied = is_gap & is_apart[:, None]
    mesh.regions[cells[is_emptied]] = 1 if are_magnets else near[is_emptied]
    is_left = is_apart & ~is_gap.any(axis=1)
    if mesh.piece and mesh.piece.starts is not None:
        is_left &= ranks_of(mesh.piece.starts, nodes[:, mesh.piece.axis]) == mesh.comm.rank
    if count := mesh.comm.allreduce(int(is_left.sum())):
        firsts = joined(mesh.comm, points[is_left][:1])
        warn_of_contact(count, np.array(min(firsts.tolist())))


def warn_of_contact(count: int, point: np.ndarray) -> None:
    log.warning(
        "parts of the magnet touch only along an edge or at a corner, at %d nodes such as %s nm. "
        "Exchange couples them there: move them apart, or let them overlap",
        *(count, place(1e9 * point)),
    )


def warn_of_bridged_gaps(
    mesh: Mesh, counts: np.ndarray, lines: Lines, particles: Sequence[Shape]
) -> None:
    """Of particles that do not touch, and whose cells share faces."""
    box = Box(mesh.lower, mesh.box, mesh.periodic)
    centroids = mesh.centroids()
    shape = [len(line) for line in lines]
    owners = (_owners(particles, centroids, box) * (mesh.regions == MAGNET)).reshape(shape)
    touches = Counter[tuple[int, ...]]()
    for axis, step in enumerate(np.diag(box.edges / counts)):
        following = np.roll(owners, -1, axis)
        if not mesh.periodic[axis]:
            np.moveaxis(following, axis, 0)[-1:] = 0
        meets = (owners != following) & (owners > 0) & (following > 0) & mesh.is_own.reshape(shape)
        way = centroids[meets.ravel(), None] + np.linspace(0, 1, 65)[:, None] * step
        is_filled = _owners(particles, way.reshape(-1, 3), box).reshape(-1, 65).all(axis=1)
        for *pair, is_joined in zip(owners[meets] - 1, following[meets] - 1, is_filled):
            touches[tuple(sorted(pair))] += int(is_joined)
    apart = sorted(pair for pair, count in added(mesh.comm, touches).items() if not count)
    for first, second in apart[:3]:
        log.warning(
            "mesh.particles.%d and .%d do not touch, but their cells do, so exchange couples them. "
            "Use cells smaller than their gap, or 'cell: tet'",
            *(first, second),
        )
