"""Put a saved state on a mesh's nodes, or say why it does not fit."""

import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cupymag_fx.config.geometry import MeshSpec
from cupymag_fx.config.studies import Vector
from cupymag_fx.errors import InputError
from cupymag_fx.interchange import hdf5
from cupymag_fx.interchange.cupymag import results as cupymag
from cupymag_fx.mesh import pieces
from cupymag_fx.mesh.facing import picking
from cupymag_fx.mesh.mesh import MAGNET, Mesh, place
from cupymag_fx.mesh.periodic import pair
from cupymag_fx.messages import Logger
from cupymag_fx.output import checkpoint, state_files
from cupymag_fx.output.sampling import InCheckpoint, OnCells, State, unit_or_zero
from cupymag_fx.parallel.collectives import extremes
from cupymag_fx.ranks import from_first_rank, on_first_rank
from cupymag_fx.studies.resuming import has_same_numbering, matching_nodes

log = Logger(__name__)


def _nanometres(point: np.ndarray) -> str:
    return f"{place(1e9 * point)} nm"


@dataclass(frozen=True)
class _Extent:
    """What all ranks know of the state that the first has read."""

    lower: np.ndarray
    upper: np.ndarray
    cell_size: float
    nodes: int | None


def _offset(
    state: _Extent, mesh: Mesh, points: np.ndarray, slack: float, box: Vector | None
) -> np.ndarray:
    """Codes differ in their origin, so a state as large as the magnet or its box is moved there."""
    low, high = extremes(mesh.comm, points)
    size = state.upper - state.lower
    magnet = (high - low).max()
    if size.max() < magnet / 100 or state.cell_size > 100 * magnet:
        raise InputError(
            f"its units look wrong: it spans {place(size)} m, and the magnet {place(high - low)} "
            "m. Lengths must be in metres, or in an OVF file's meshunit"
        )
    if (state.lower <= low + slack / 50).all() and (state.upper >= high - slack / 50).all():
        return np.zeros(3)
    for lower, upper in ((low, high), (mesh.lower, mesh.upper), (np.zeros(3), box or mesh.box)):
        if np.allclose(size, upper - lower, rtol=1e-5, atol=0):
            log.info(
                "the saved state is moved by %s, onto the magnet", _nanometres(lower - state.lower)
            )
            return state.lower - lower
    if (state.lower > low + slack / 2).any() or (state.upper < high - slack / 2).any():
        if np.abs(size - (high - low)).max() < slack / 2:  # a curved body's facets bulge
            return (state.lower + state.upper - low - high) / 2
        raise InputError(
            f"it does not cover the magnet: it spans {_nanometres(state.lower)} to "
            f"{_nanometres(state.upper)}, and the magnet {_nanometres(low)} to {_nanometres(high)}"
        )
    return np.zeros(3)


def _interpolated(
    state: _Extent, sample: Callable[[np.ndarray], Any], mesh: Mesh, box: Vector | None
) -> np.ndarray:
    nodes = np.flatnonzero(np.bincount(mesh.cells[mesh.regions == MAGNET].ravel()))
    # Two meshes of one curved surface differ by up to a cell.
    points = mesh.leaning_points()[nodes]
    slack = 1.01 * max(state.cell_size, mesh.cell_size())
    places = points + _offset(state, mesh, points, slack, box)
    found, gaps = from_first_rank(mesh.comm, lambda: sample, places)
    gaps = gaps * mesh.is_own_node[nodes]
    worst = [(gaps.max(), points[gaps.argmax()].tolist())] if len(gaps) else []
    widest, where = max(itertools.chain(*mesh.comm.allgather(worst)))
    if widest > slack:
        raise InputError(
            f"it does not cover the magnet: it has no m within {1e9 * widest:.3g} nm of "
            f"{_nanometres(np.array(where))}"
        )
    if outside := mesh.comm.allreduce(int((gaps > slack / 4).sum())):
        log.warning(
            "the saved state does not cover %d nodes, by up to %.3g nm. They take its nearest m",
            *(outside, 1e9 * widest),
        )
    m = np.zeros(mesh.points.shape)
    m[nodes] = found
    if mesh.sides is None:
        P = abs(pair(mesh, is_quiet=True).prolongation)
    else:
        P = picking(mesh.sides, mesh.sides.max(initial=0) + 1)
    merged = P @ unit_or_zero(P.T @ m)  # periodic images meet halfway
    return np.where(merged.any(axis=1, keepdims=True), merged, m)


def _read(path: Path, mesh: Mesh, unit: float | None) -> State:
    """A VTK file is in metres, or in the mesh's own unit if that fits better."""
    state = state_files.read(path)
    if unit and path.suffix.lower() in state_files.VTK:
        ratio = (state.upper - state.lower).max() / mesh.box.max()
        if abs(np.log(ratio * unit)) < abs(np.log(ratio)):
            return state_files.read(path, unit)
    return state


def on_mesh(path: Path, mesh: Mesh, spec: MeshSpec) -> np.ndarray:
    """Each rank reads its part of a state on this very mesh. The first samples any other."""
    path = path / checkpoint.NAME if path.is_dir() else path
    if path.suffix.lower() not in (*state_files.OVF, *state_files.VTK):
        with hdf5.reading(path) as file:
            is_cupymag = "data" in file
        if is_cupymag:
            return pieces.from_whole(mesh, lambda whole: cupymag.read_state(path, whole))
        saved = on_first_rank(mesh.comm, lambda: checkpoint.load(path, with_rows=False))
        if has_same_numbering(saved, mesh):
            return saved.state("m", mesh.node_numbers)
    held: list[Any] = []

    def read() -> _Extent:
        held.append(state := _read(path, mesh, spec.unit))
        nodes = state.node_count if isinstance(state, OnCells | InCheckpoint) else None
        return _Extent(state.lower, state.upper, state.cell_size, nodes)

    def renumbered(whole: Mesh) -> np.ndarray:
        if isinstance(held[0], OnCells):
            return held[0].m[matching_nodes(held[0].mesh, whole)]
        return saved.state("m", matching_nodes(saved.mesh(), whole))

    if (extent := on_first_rank(mesh.comm, read)).nodes == mesh.node_count:
        with suppress(InputError):
            return pieces.from_whole(mesh, renumbered)
    return _interpolated(extent, lambda points: held[0].sample(points), mesh, spec.box)
