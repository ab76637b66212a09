"""Meshes that took long to generate are kept, so that a sweep or a second run reads them."""

import hashlib
import io
import time
import zipfile
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import numpy as np

from cupymag_fx.config.geometry import MeshSpec
from cupymag_fx.errors import RunError
from cupymag_fx.files import cache_folder, write_atomically
from cupymag_fx.mesh.mesh import Mesh

WORTH_KEEPING = 1.0  # seconds
_MOST_BYTES = 2e9


def _path(spec: MeshSpec) -> Path:
    digest = hashlib.sha256(repr((spec.model_dump(mode="json"), metadata.version("gmsh"))).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return cache_folder("meshes") / f"{digest.hexdigest()[:32]}.npz"


def _keep(path: Path, mesh: Mesh) -> None:
    buffer = io.BytesIO()
    held = 0
    np.savez(buffer, allow_pickle=False, **mesh.arrays, **mesh.marks)
    write_atomically(path, buffer.getvalue())
    for file in sorted(path.parent.glob("*.npz"), key=lambda file: -file.stat().st_mtime):
        if (held := held + file.stat().st_size) > _MOST_BYTES:
            file.unlink()


def cached(spec: MeshSpec, generate: Callable[[], Mesh]) -> Mesh:
    path = _path(spec)
    started = time.monotonic()
    with (
        suppress(OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile),
        np.load(path) as file,
    ):
        marks = dict(file)
        points, cells, regions = map(marks.pop, ("points", "cells", "regions"))
        return Mesh(points, cells, regions, spec.is_periodic, marks)
    mesh = generate()
    if time.monotonic() - started >= WORTH_KEEPING:
        with suppress(OSError, RunError):  # without it the next run only meshes again
            _keep(path, mesh)
    return mesh
