"""What a run must share with the checkpoint that it continues."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from hashlib import file_digest
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from cupymag_fx.config.geometry import ACCURATE, CELL_MEANS, LINEAR, QUADRATIC, MeshSpec
from cupymag_fx.config.loading import Case
from cupymag_fx.errors import InputError
from cupymag_fx.interchange import hdf5
from cupymag_fx.interchange.cupymag import results as cupymag
from cupymag_fx.interchange.cupymag.config import StopCondition
from cupymag_fx.mesh import pieces
from cupymag_fx.mesh.build import build
from cupymag_fx.mesh.mesh import MAGNET, Mesh
from cupymag_fx.output import checkpoint, state_files
from cupymag_fx.output.checkpoint import Checkpoint
from cupymag_fx.parallel.collectives import everywhere
from cupymag_fx.parallel.rows import in_blocks, rows_of
from cupymag_fx.physics import Fingerprint, combined, fingerprint, is_same

_REPLACED = (checkpoint.NAME, cupymag.STATE)


def matching_nodes(saved: Mesh, mesh: Mesh) -> np.ndarray:
    """The saved node for each of the mesh's. Readers may list one file's nodes in another order."""
    if (saved.points.shape, saved.cells.shape) != (mesh.points.shape, mesh.cells.shape):
        raise InputError(
            f"it was saved on another mesh, of {len(saved.points)} nodes; this one has "
            f"{len(mesh.points)}, or other cells"
        )
    nodes = np.arange(len(mesh.points))
    if not np.array_equal(saved.cells, mesh.cells):
        nodes = scipy.spatial.KDTree(saved.points).query(mesh.points)[1]
    if np.abs(saved.points[nodes] - mesh.points).max() > 1e-5 * mesh.box.max():
        raise InputError("it was saved on a mesh whose nodes lie elsewhere")
    keys = [np.sort(cells, axis=1) for cells in (saved.cells, nodes[mesh.cells])]
    old, new = (np.lexsort(key.T) for key in keys)
    if not np.array_equal(keys[0][old], keys[1][new]):
        raise InputError("it was saved on another mesh, with other cells")
    if not np.array_equal(saved.regions[old] == MAGNET, mesh.regions[new] == MAGNET):
        raise InputError("it was saved on a mesh with other defects")
    return nodes


def has_same_numbering(saved: Checkpoint, mesh: Mesh, labels: Sequence[str] = ("regions",)) -> bool:
    """Whether it was saved on this very mesh. Each rank reads its own piece."""
    numbers = mesh.node_numbers
    with hdf5.reading(saved.path) as file:
        arrays = file["mesh"]
        shapes = (mesh.node_count, 3), (mesh.cell_count, mesh.cells.shape[1])
        is_same = (arrays["points"].shape, arrays["cells"].shape) == shapes
        by_cell = {"cells": numbers[mesh.cells], **{name: mesh.arrays.get(name) for name in labels}}
        for name, own in by_cell.items() if is_same else ():
            stored = rows_of(arrays[name], mesh.cell_numbers) if name in arrays else None
            is_same &= np.array_equal(stored, own)  # type: ignore[arg-type]
        is_same = is_same and np.array_equal(rows_of(arrays["points"], numbers), mesh.points)
    return everywhere(mesh.comm, is_same)


def stored_nodes(saved: Checkpoint, mesh: Mesh) -> np.ndarray:
    """The checkpoint's node for each of the mesh's."""
    if has_same_numbering(saved, mesh):
        return mesh.node_numbers
    return pieces.from_whole(mesh, lambda whole: matching_nodes(saved.mesh(), whole))


def _differences(old: Any, new: Any, key: str) -> Iterator[str]:
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        old, new = dict(enumerate(old)), dict(enumerate(new))
    if isinstance(old or new, dict) and isinstance(new or old, dict):
        old, new = old or {}, new or {}
        for name in old | new:
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    elif old != new:
        before, now = ("its default" if value is None else value for value in (old, new))
        yield f"{key} was {before} and is now {now}"


def _comparable(physics: dict[str, Any]) -> dict[str, Any]:
    """CuPyMag's stop by its effect, since format 1 has a `component` even where none was given."""
    physics = json.loads(json.dumps(physics))
    if stop := physics.get("stop_condition"):
        physics["study"].pop("stop_below", None)
        if stop["direction"]:
            del stop["component"]
        meant = StopCondition(**stop)
        physics["stop_condition"] = {"axis": meant.axis.tolist(), "value": meant.value}
    return physics


def initial_fingerprints(case: Case, folder: Path) -> dict[str, Fingerprint]:
    """None of a file that is gone, or that the run itself replaces."""
    path = case.config.initial
    if not isinstance(path, Path):
        return {}
    path = path / checkpoint.NAME if path.is_dir() else path
    if not path.exists() or (path.parent == folder.resolve() and path.name in _REPLACED):
        return {}
    if path.suffix.lower() in (*state_files.OVF, *state_files.VTK):
        with path.open("rb") as stream:
            digest = file_digest(stream, "sha256").digest()
        return {"initial": fingerprint(np.frombuffer(digest, np.uint8))}
    with hdf5.reading(path) as file:
        blocks = in_blocks(file["data" if "data" in file else "states/m"])
        parts = [fingerprint(own, 3 * first + np.arange(own.size)) for first, own in blocks]
    return {"initial": combined(parts)}


def runs_of(case: Case, folder: Path) -> list[tuple[Case, Path]]:
    """The case itself, or each of its stages with the subfolder of that number."""
    if not isinstance(case.config.study, tuple):
        return [(case, folder)]
    return [(stage, folder / str(k)) for k, stage in enumerate(case.stages())]


def _require_same_array(name: str, old: Any, new: Any) -> None:
    if np.shape(old) != np.shape(new) or not np.allclose(old, new, rtol=0, atol=1e-9):
        raise InputError(f"the physics has changed: the mesh has other {name} than it had")


def potential_of(saved: Checkpoint) -> str:
    """The one that its rows were found with."""
    if saved.potential:
        return saved.potential
    spec = saved.physics["mesh"]
    # A mesh from CAD has a size and no box, and is never periodic.
    periodic = spec.get("periodic") or ("none" if "unit" in spec and "size" in spec else "xyz")
    if (spec.get("potential") or (LINEAR if periodic == "xyz" else ACCURATE)) == LINEAR:
        return LINEAR
    mesh = replace(saved.mesh(), periodic=tuple(axis in periodic for axis in "xyz"))
    return CELL_MEANS if mesh.grid else QUADRATIC


def require_same_case(saved: Checkpoint, case: Case, folder: Path) -> None:
    old, new = _comparable(saved.physics), _comparable(case.physics())
    if case.config.mesh.potential == potential_of(saved):  # named now, and the default then
        old["mesh"]["potential"] = case.config.mesh.potential
    if changes := list(_differences(old, new, "")):
        raise InputError("the physics has changed: " + "; ".join(changes))
    require_same_values(saved, initial_fingerprints(case, folder))
    _require_same_mesh(saved, case.config.mesh)


def _require_same_mesh(saved: Checkpoint, spec: MeshSpec) -> None:
    if spec.file or spec.geometry or spec.map:
        old = saved.mesh().uncut
        matching_nodes(old, new := build(spec))
        for name in ("materials", "grains", "orientations"):
            _require_same_array(name, old.arrays.get(name, 0), new.arrays.get(name, 0))
    elif spec.grains:
        from cupymag_fx.mesh.grains.microstructure import rotations

        stored = saved.of_mesh("orientations")
        now = rotations(spec.grains, saved.of_mesh("grain_numbers"), stored)
        _require_same_array("orientations", stored, now)


def require_same_values(saved: Checkpoint, fingerprints: dict[str, Fingerprint]) -> None:
    for name, values in fingerprints.items():
        if not is_same(saved.fingerprints.get(name, values), values):
            raise InputError(f"the physics has changed: {name} gives other values than it did")
