"""Cut a mesh along its interfaces, so that m has a value on each side."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cupymag_fx.errors import InputError
from cupymag_fx.mesh import faces, pieces, surfaces
from cupymag_fx.mesh.faces import Faces
from cupymag_fx.mesh.mesh import MAGNET, Mesh
from cupymag_fx.mesh.periodic import pair
from cupymag_fx.mesh.phases import Phases, compact
from cupymag_fx.mesh.piece import Piece
from cupymag_fx.parallel.collectives import anywhere
from cupymag_fx.parallel.meeting import Meeting

_MOST_SIDES = 8  # at a node of a grid

type Between = tuple[int, int] | None  # two materials by their numbers, or None for all grains


def is_between(mesh: Mesh, between: Between, cells: np.ndarray) -> np.ndarray:
    """For pairs of cells, (2, any): whether they are its first side and its second."""
    if between is None:
        assert mesh.grains is not None
        return mesh.grains[cells[0]] < mesh.grains[cells[1]]
    if mesh.materials is None:
        return np.ones(cells.shape[1], bool)
    return (between == mesh.materials[cells].T).all(axis=1)


def parted(mesh: Mesh, between: Between, meeting: Faces) -> np.ndarray:
    if between and between[0] == between[1]:
        return np.zeros(len(meeting), bool)
    return is_between(mesh, between, meeting.cells) | is_between(mesh, between, meeting.cells[::-1])


def _counted_on(comm: Any, keys: np.ndarray, is_known: np.ndarray) -> tuple[np.ndarray, int]:
    """Numbers for items that ascend, by their keys and then in turn; and how many there are."""
    keys = keys[is_known]
    turns = np.arange(len(keys)) - np.searchsorted(keys, keys)
    meeting = Meeting(comm, _MOST_SIDES * keys + turns)
    numbers = np.full(len(is_known), -1)
    numbers[is_known] = meeting.numbers()
    return numbers, meeting.total


def _cut_piece(piece: Piece, origins: np.ndarray, sides: np.ndarray) -> Piece:
    """With the whole mesh's numbers for the copies and the sides at inner nodes."""
    nodes = piece.nodes[origins]
    copies = slice(len(piece.nodes.numbers), None)
    numbers, count = _counted_on(piece.comm, nodes.numbers[copies], nodes.is_inner[copies])
    nodes.numbers[copies] = piece.node_count + numbers
    is_further = sides >= len(np.unique(nodes.merged))
    _, some, which = np.unique(sides[is_further], return_index=True, return_inverse=True)
    further = nodes[np.flatnonzero(is_further)[some]]
    numbers, _ = _counted_on(piece.comm, further.merged, further.is_inner)
    sides = nodes.merged.copy()
    sides[is_further] = piece.merged_count + numbers[which]
    return replace(piece, nodes=replace(nodes, sides=sides), node_count=piece.node_count + count)


def cut(mesh: Mesh, interfaces: Sequence[Between]) -> Mesh:
    """A cut closes where some third material is coupled to both of its sides.

    A piece must be of a grid, and loses its outer layer of cells.
    """
    pairing = pair(mesh, is_quiet=True)
    if not pairing.is_matching:
        raise InputError("interfaces cannot go with periodic faces whose meshes do not match")
    merged = pairing.prolongation.indices
    phases = Phases.of(mesh)
    meeting = faces.between_labels(pairing.mesh, merged, phases.of_cell)
    is_cut = np.any([parted(mesh, between, meeting) for between in interfaces], axis=0)
    if not anywhere(mesh.comm, is_cut):
        return pieces.without_rim(mesh)

    nodes = merged[mesh.cells]
    is_on_cut = np.zeros(len(pairing.kept), bool)
    is_on_cut[meeting[is_cut].at_corners(nodes)] = True
    is_split = is_on_cut[nodes] & (mesh.regions == MAGNET)[:, None]
    shares, some = compact((nodes * np.int64(len(phases)) + phases.of_cell[:, None])[is_split])
    share_of = np.full(nodes.shape, -1)
    share_of[is_split] = shares
    joined = meeting[~is_cut].at_corners(share_of).reshape(2, -1).T
    parts = surfaces.components(joined[joined[:, 0] >= 0], len(some))
    # One part at each merged node keeps its number, and the others count on from the last.
    node_of_part = np.zeros(parts.max(initial=-1) + 1, int)
    node_of_part[parts] = nodes[is_split][some]
    is_further = np.ones(len(node_of_part), bool)
    is_further[np.unique(node_of_part, return_index=True)[1]] = False
    numbers = np.where(is_further, len(is_on_cut) + np.cumsum(is_further) - 1, node_of_part)
    sides = nodes.copy()
    sides[is_split] = numbers[parts[shares]]

    # Likewise at each of the mesh's nodes.
    count = np.int64(sides.max(initial=0) + 1)
    codes, corners = np.unique((mesh.cells * count + sides)[is_split], return_inverse=True)
    origins, own_sides = np.divmod(codes, count)
    is_copy = np.diff(origins, prepend=-1) == 0
    new_nodes = np.where(is_copy, len(mesh.points) + np.cumsum(is_copy) - 1, origins)
    cells = mesh.cells.copy()
    cells[is_split] = new_nodes[corners]
    origins = np.r_[np.arange(len(mesh.points)), origins[is_copy]]
    of_nodes = merged[origins]
    of_nodes[new_nodes] = own_sides
    piece = mesh.piece and _cut_piece(mesh.piece, origins, of_nodes)
    changes: dict[str, Any] = {"cells": cells, "origins": origins, "sides": of_nodes}
    return pieces.without_rim(replace(mesh, points=mesh.points[origins], **changes, piece=piece))
