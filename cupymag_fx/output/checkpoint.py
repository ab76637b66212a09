"""The checkpoint file. docs/outputs.md has the format, which every later release must open."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cupymag_fx.config.loading import Case
from cupymag_fx.errors import InputError
from cupymag_fx.mesh.build import build
from cupymag_fx.mesh.mesh import MAGNET, Mesh
from cupymag_fx.output import hdf5

NAME = "checkpoint.h5"
FORMAT = "cupymag-fx checkpoint"
VERSION = 1

type Row = dict[str, float]


@dataclass(frozen=True, eq=False)
class Checkpoint:
    mesh: Mesh
    states: dict[str, np.ndarray]  # `m` and the study's earlier states, on the mesh's nodes
    physics: dict[str, Any]
    study: dict[str, Any]  # how far the study has come
    counters: dict[str, float]
    rows: list[Row]
    frames: list[int]  # the rows that have fields

    def save(self, path: Path) -> None:
        record = {key: getattr(self, key) for key in ("physics", "study", "counters", "frames")}
        record["columns"] = list(self.rows[0]) if self.rows else []
        arrays = {
            "record": np.frombuffer(json.dumps(record).encode(), dtype=np.uint8),
            "table": np.array([list(row.values()) for row in self.rows], dtype=float),
            **{f"mesh/{name}": getattr(self.mesh, name) for name in ("points", "cells", "regions")},
            **{f"states/{name}": state for name, state in self.states.items()},
        }
        hdf5.write(path, arrays, format=FORMAT, version=VERSION)

    def require_mesh(self, mesh: Mesh) -> None:
        saved = self.mesh
        if saved.points.shape != mesh.points.shape or not np.array_equal(saved.cells, mesh.cells):
            raise InputError(
                f"it was saved on another mesh, of {len(saved.points)} nodes; this one has "
                f"{len(mesh.points)}, or other cells"
            )
        if np.abs(saved.points - mesh.points).max() > 1e-5 * mesh.box.max():
            raise InputError("it was saved on a mesh whose nodes lie elsewhere")
        if not np.array_equal(saved.regions == MAGNET, mesh.regions == MAGNET):
            raise InputError("it was saved on a mesh with other defects")

    def require_resumable(self, case: Case) -> None:
        if changes := list(_differences(self.physics, json.loads(json.dumps(case.physics())), "")):
            raise InputError("the physics has changed: " + "; ".join(changes))
        if case.config.mesh.file:
            self.require_mesh(build(case.config.mesh))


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


def load(path: Path) -> Checkpoint:
    with hdf5.reading(path) as file:
        if file.attrs.get("format") != FORMAT:
            raise InputError(f"{path} is not a checkpoint of cupymag-fx")
        if file.attrs["version"] > VERSION:
            raise InputError(
                f"{path} has format version {file.attrs['version']}, and this release reads up to "
                f"{VERSION}. Upgrade cupymag-fx"
            )
        record = json.loads(file["record"][()].tobytes())
        columns = record.pop("columns")
        return Checkpoint(
            mesh=Mesh(*(file["mesh"][name][()] for name in ("points", "cells", "regions"))),
            states={name: dataset[()] for name, dataset in file["states"].items()},
            rows=[dict(zip(columns, row)) for row in file["table"][()].tolist()],
            **record,
        )
