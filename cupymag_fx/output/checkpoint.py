"""The checkpoint file. docs/outputs.md has the format, which every later release must open."""

import json
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cupymag_fx import files
from cupymag_fx.errors import InputError
from cupymag_fx.interchange import hdf5
from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.output.table import Row

NAME = "checkpoint.h5"
JOURNAL = "checkpoint.rows"
FORMAT = "cupymag-fx checkpoint"
VERSION = 3
_RECORD = ("physics", "study", "counters", "settings", "fingerprints", "potential")
_SHORT_TABLE = 2000  # values


def _packed(rows: list[Row]) -> np.ndarray:
    return np.array([list(row.values()) for row in rows], dtype="<f8")


class Journal:
    """The rows of a running study. Each checkpoint names a length of it, and so stays short."""

    def __init__(self, folder: Path, rows: list[Row]) -> None:
        self._path = folder / JOURNAL
        data = _packed(rows).tobytes()
        files.write_atomically(self._path, data)
        self.checksum = zlib.crc32(data)

    def append(self, row: Row) -> None:
        data = _packed([row]).tobytes()
        files.append(self._path, data, sync=False)
        self.checksum = zlib.crc32(data, self.checksum)

    def sync(self) -> None:
        files.append(self._path, b"")


@dataclass(frozen=True, eq=False)
class Checkpoint:
    mesh: Mesh
    states: dict[str, np.ndarray]  # `m` and the study's earlier states, on the mesh's nodes
    rows: list[Row]
    physics: dict[str, Any]
    study: dict[str, Any]  # how far the study has come
    counters: dict[str, float]
    settings: list[dict[str, Any]] = field(default_factory=list)  # `first_row` and its `solver`
    fingerprints: dict[str, list[float]] = field(default_factory=dict)
    potential: str | None = None  # formats 1 and 2 have it in their `physics` alone

    def save(self, path: Path, journal: Journal | None = None) -> None:
        record = {key: getattr(self, key) for key in _RECORD}
        record["columns"] = list(self.rows[0]) if self.rows else []
        record["marks"] = list(self.mesh.marks)
        arrays = {
            **{f"mesh/marks/{k}": mark for k, mark in enumerate(self.mesh.marks.values())},
            **{f"mesh/{name}": array for name, array in self.mesh.arrays.items()},
            **{f"states/{name}": state for name, state in self.states.items()},
        }
        size = len(self.rows) * len(record["columns"])
        if journal and size > max(_SHORT_TABLE, self.states["m"].size):
            journal.sync()
            record["journal"] = {"rows": len(self.rows), "crc32": journal.checksum}
        else:
            arrays["table"] = _packed(self.rows)
        arrays["record"] = np.frombuffer(json.dumps(record).encode(), dtype=np.uint8)
        hdf5.write(path, arrays, format=FORMAT, version=VERSION)


def _from_journal(path: Path, columns: int, rows: int, crc32: int) -> np.ndarray:
    data = files.read_bytes(path)[: 8 * columns * rows]
    if zlib.crc32(data) != crc32:
        raise InputError(f"{path} is damaged, or belongs to another checkpoint")
    return np.frombuffer(data, "<f8").reshape(rows, columns)


def load(path: Path, with_rows: bool = True) -> Checkpoint:
    with hdf5.reading(path) as file:
        if file.attrs.get("format") != FORMAT:
            raise InputError(f"{path} is not a checkpoint of cupymag-fx")
        if file.attrs["version"] > VERSION:
            raise InputError(
                f"{path} has format version {file.attrs['version']}, and this release reads up to "
                f"{VERSION}. Upgrade cupymag-fx"
            )
        record = json.loads(file["record"][()].tobytes())
        columns = record["columns"]
        table = np.empty((0, 0))
        if "journal" not in record:
            table = file["table"][()]
        elif with_rows:
            table = _from_journal(path.with_name(JOURNAL), len(columns), **record["journal"])
        arrays = {name: array[()] for name, array in file["mesh"].items() if name != "marks"}
        marks = {
            name: file[f"mesh/marks/{k}"][()] for k, name in enumerate(record.get("marks", ()))
        }
        return Checkpoint(
            mesh=Mesh(**arrays, marks=marks),
            states={name: dataset[()] for name, dataset in file["states"].items()},
            rows=[dict(zip(columns, row)) for row in table.tolist()],
            **{key: record[key] for key in _RECORD if key in record},
        )


def seal(folder: Path) -> None:
    """Move the journal's rows into the checkpoint, which can then be copied alone."""
    with hdf5.reading(folder / NAME) as file:
        is_whole = "table" in file
    if not is_whole:
        load(folder / NAME).save(folder / NAME)
    (folder / JOURNAL).unlink(missing_ok=True)
