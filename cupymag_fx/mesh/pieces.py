"""Make a rank's piece of a mesh smaller, and put the ranks' pieces together again."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.parallel.collectives import extremes
from cupymag_fx.parallel.meeting import Meeting, numbered
from cupymag_fx.parallel.rows import Rows, Table
from cupymag_fx.parallel.shards import Shard
from cupymag_fx.ranks import from_first_rank


def trimmed(mesh: Mesh, is_kept: np.ndarray) -> Mesh:
    """Without some cells that other ranks own."""
    piece = mesh.piece
    assert piece
    distinct, merged = np.unique(piece.nodes.merged, return_inverse=True)
    has_lost = np.zeros(len(distinct), bool)
    has_lost[merged[mesh.cells[~is_kept]]] = True
    nodes = replace(piece.nodes, is_inner=piece.nodes.is_inner & ~has_lost[merged])
    mesh = replace(mesh, piece=replace(piece, nodes=nodes)).part(is_kept)
    assert mesh.piece
    nodes = mesh.piece.nodes
    if nodes.sides is None:
        return mesh
    known = np.union1d(nodes.merged, nodes.sides[nodes.sides >= piece.merged_count])
    return replace(mesh, sides=np.searchsorted(known, nodes.sides))


def without_rim(mesh: Mesh) -> Mesh:
    """Less its outer layer of cells, where whatever depends on the neighbours may be wrong."""
    return trimmed(mesh, mesh.is_inner[mesh.cells].all(axis=1)) if mesh.piece else mesh


def body_of(mesh: Mesh, is_kept: np.ndarray) -> Mesh:
    """Some cells of an open grid, or of a whole mesh, as a mesh of their own."""
    mesh = mesh.part(is_kept)
    if not (piece := mesh.piece):
        return mesh
    positions = piece.nodes.positions
    assert positions is not None and piece.starts is not None
    nodes, cells = (Meeting(piece.comm, own) for own in (piece.nodes.numbers, piece.cells))
    if not cells.total:
        return mesh
    numbers = nodes.numbers()
    first, last = (own.astype(np.int32) for own in extremes(piece.comm, positions.astype(float)))
    lower, upper = extremes(piece.comm, mesh.points)
    piece = replace(
        piece,
        lower=lower,
        upper=upper,
        nodes=replace(piece.nodes, numbers=numbers, merged=numbers, positions=positions - first),
        cells=cells.numbers(),
        node_count=nodes.total,
        merged_count=nodes.total,
        cell_count=cells.total,
        counts=(last - first).astype(int),
        starts=piece.starts - first[piece.axis],
    )
    return replace(mesh, piece=piece)


def cell_table(mesh: Mesh) -> Table:
    if not mesh.piece:
        return mesh.cells
    return mesh.by_cell(mesh.node_numbers.astype(mesh.cells.dtype)[mesh.cells])


def tables(mesh: Mesh) -> dict[str, Table]:
    """The whole mesh's `arrays`."""
    found: dict[str, Table] = {**mesh.arrays}
    if not mesh.piece:
        return found
    found["points"] = mesh.by_node(mesh.points)
    found["cells"] = cell_table(mesh)
    for name in ("regions", "materials", "grains"):
        if name in found:
            found[name] = mesh.by_cell(mesh.arrays[name])
    if mesh.origins is not None and mesh.piece.nodes.sides is not None:
        found["origins"] = mesh.by_node(mesh.node_numbers[mesh.origins])
        found["sides"] = mesh.by_node(mesh.piece.nodes.sides)
    return found


def marks(mesh: Mesh) -> dict[str, Table]:
    """The whole mesh's."""
    if not (piece := mesh.piece):
        return {**mesh.marks}
    found: dict[str, Table] = {}
    for name, mark in mesh.marks.items():
        if mark.ndim == 2:
            own = piece.nodes.numbers[mark[mesh.is_own_node[mark[:, 0]]]]
            places = Shard.of_own(piece.comm, len(own)).numbers
        else:
            own = np.unique(piece.cells[mark[mesh.is_own[mark]]])
            places = numbered(piece.comm, own)
        found[name] = Rows(piece.comm, own, places, piece.comm.allreduce(len(own)))
    return found


def whole(mesh: Mesh) -> Mesh:
    """On the first rank. The others get no cells."""
    if not mesh.piece:
        return mesh
    arrays: dict[str, Any] = {name: table[:] for name, table in tables(mesh).items()}
    places = {name: own[:] for name, own in marks(mesh).items()}
    return Mesh(**arrays, marks=places, periodic=mesh.periodic, uniform_along=mesh.uniform_along)


def from_whole(mesh: Mesh, work: Callable[[Mesh], np.ndarray]) -> np.ndarray:
    """Values by node, for work that needs the whole mesh. The first rank does it."""
    if not mesh.piece:
        return work(mesh)
    together = whole(mesh)
    return from_first_rank(mesh.comm, lambda: work(together).__getitem__, mesh.node_numbers)
