"""Put a saved state on a mesh's nodes, or say why it does not fit."""

import logging
from contextlib import suppress
from pathlib import Path

import numpy as np

from cupymag_fx.config.geometry import MeshSpec
from cupymag_fx.config.studies import Vector
from cupymag_fx.errors import InputError
from cupymag_fx.interchange import hdf5
from cupymag_fx.interchange.cupymag import results as cupymag
from cupymag_fx.mesh.facing import picking
from cupymag_fx.mesh.mesh import MAGNET, Mesh, place
from cupymag_fx.mesh.periodic import pair
from cupymag_fx.output import checkpoint, state_files
from cupymag_fx.output.state_files import OnCells, State
from cupymag_fx.studies.resuming import matching_nodes

log = logging.getLogger(__name__)


def _nanometres(point: np.ndarray) -> str:
    return f"{place(1e9 * point)} nm"


def _offset(
    state: State, mesh: Mesh, points: np.ndarray, slack: float, box: Vector | None
) -> np.ndarray:
    """Codes differ in their origin, so a state as large as the magnet or its box is moved there."""
    low = points.min(axis=0)
    high = points.max(axis=0)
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


def _interpolated(state: State, mesh: Mesh, box: Vector | None) -> np.ndarray:
    nodes = np.flatnonzero(np.bincount(mesh.cells[mesh.regions == MAGNET].ravel()))
    # Two meshes of one curved surface differ by up to a cell.
    points = mesh.leaning_points()[nodes]
    slack = 1.01 * max(state.cell_size, mesh.cell_size())
    found, gaps = state.sample(points + _offset(state, mesh, points, slack, box))
    if gaps.max() > slack:
        raise InputError(
            f"it does not cover the magnet: it has no m within {1e9 * gaps.max():.3g} nm of "
            f"{_nanometres(points[gaps.argmax()])}"
        )
    if outside := (gaps > slack / 4).sum():
        log.warning(
            "the saved state does not cover %d nodes, by up to %.3g nm. They take its nearest m",
            *(outside, 1e9 * gaps.max()),
        )
    m = np.zeros(mesh.points.shape)
    m[nodes] = found
    if mesh.sides is None:
        P = abs(pair(mesh, is_quiet=True).prolongation)
    else:
        P = picking(mesh.sides, mesh.sides.max() + 1)
    merged = P @ state_files.unit_or_zero(P.T @ m)  # periodic images meet halfway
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
    path = path / checkpoint.NAME if path.is_dir() else path
    if path.suffix.lower() not in (*state_files.OVF, *state_files.VTK):
        with hdf5.reading(path) as file:
            is_cupymag = "data" in file
        if is_cupymag:
            return cupymag.read_state(path, mesh)
    if isinstance(state := _read(path, mesh, spec.unit), OnCells):
        with suppress(InputError):
            return state.m[matching_nodes(state.mesh, mesh)]
    return _interpolated(state, mesh, spec.box)
