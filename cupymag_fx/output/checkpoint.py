"""The checkpoint file. docs/outputs.md has the format, which every later release must open."""

import json
import zlib
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cupymag_fx import files
from cupymag_fx.errors import InputError
from cupymag_fx.interchange import hdf5
from cupymag_fx.mesh import pieces
from cupymag_fx.mesh.mesh import LAYER, Mesh
from cupymag_fx.output.section import Sections
from cupymag_fx.output.table import Row
from cupymag_fx.parallel.collectives import ALONE
from cupymag_fx.parallel.rows import Table, in_blocks, rows_of
from cupymag_fx.ranks import on_first_rank

NAME = "checkpoint.h5"
JOURNAL = "checkpoint.rows"
FORMAT = "cupymag-fx checkpoint"
VERSION = 4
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
class Record:
    """All but the mesh and the states."""

    rows: list[Row]
    physics: dict[str, Any]
    study: dict[str, Any]  # how far the study has come
    counters: dict[str, float]
    settings: list[dict[str, Any]] = field(default_factory=list)  # `first_row` and its `solver`
    fingerprints: dict[str, list[float]] = field(default_factory=dict)
    potential: str | None = None  # formats 1 and 2 have it in their `physics` alone


NO_RUN = Record([], {}, {}, {})


def _write(
    path: Path,
    arrays: dict[str, Table],
    marks: list[str],
    record: Record,
    journal: Journal | None = None,
    comm: Any = ALONE,
) -> None:
    text = {key: getattr(record, key) for key in _RECORD}
    text["columns"] = list(record.rows[0]) if record.rows else []
    text["marks"] = marks
    size = len(record.rows) * len(text["columns"])

    def add_rows() -> None:
        if journal and size > max(_SHORT_TABLE, 3 * arrays["mesh/points"].shape[0]):
            journal.sync()
            text["journal"] = {"rows": len(record.rows), "crc32": journal.checksum}
        else:
            arrays["table"] = _packed(record.rows)

    on_first_rank(comm, add_rows)
    arrays["record"] = np.frombuffer(json.dumps(text).encode(), dtype=np.uint8)
    hdf5.write(path, arrays, format=FORMAT, version=VERSION)


def save(
    path: Path,
    mesh: Mesh,
    states: Mapping[str, np.ndarray],
    record: Record,
    journal: Journal | None = None,
) -> None:
    """`states` are m and the study's earlier ones, on the mesh's nodes. Every rank that has a
    piece of the mesh calls it, and the first has the journal."""
    arrays: dict[str, Table] = {
        **{f"mesh/marks/{k}": mark for k, mark in enumerate(pieces.marks(mesh).values())},
        **{f"mesh/{name}": array for name, array in pieces.tables(mesh).items()},
        **{f"states/{name}": mesh.by_node(state) for name, state in states.items()},
    }
    _write(path, arrays, list(mesh.marks), record, journal, mesh.comm)


def _arrays_in(group: Any) -> dict[str, Table]:
    names: list[str] = []
    group.visit(names.append)
    return {group[name].name[1:]: group[name] for name in names if hasattr(group[name], "shape")}


def _from_journal(path: Path, columns: int, rows: int, crc32: int) -> np.ndarray:
    data = files.read_bytes(path)[: 8 * columns * rows]
    if zlib.crc32(data) != crc32:
        raise InputError(f"{path} is damaged, or belongs to another checkpoint")
    return np.frombuffer(data, "<f8").reshape(rows, columns)


@dataclass(frozen=True, eq=False, kw_only=True)
class Checkpoint(Record):
    """Its arrays stay in the file until they are asked for."""

    path: Path
    marks: list[str]

    def mesh(self) -> Mesh:
        with hdf5.reading(self.path) as file:
            arrays = {name: array[()] for name, array in file["mesh"].items() if name != "marks"}
            marks = {name: file[f"mesh/marks/{k}"][()] for k, name in enumerate(self.marks)}
        return Mesh(**arrays, marks=marks)

    def of_mesh(self, name: str) -> np.ndarray | None:
        with hdf5.reading(self.path) as file:
            return file["mesh"][name][()] if name in file["mesh"] else None

    def has_state(self, name: str) -> bool:
        with hdf5.reading(self.path) as file:
            return name in file["states"]

    def state(self, name: str = "m", nodes: np.ndarray | None = None) -> np.ndarray:
        """At some of the mesh's nodes, or at all."""
        with hdf5.reading(self.path) as file:
            array = file["states"][name]
            return array[()] if nodes is None else rows_of(array, nodes)

    def save_with(self, path: Path, m: Table) -> None:
        """Its mesh with another state, and no rows."""
        with hdf5.reading(self.path) as file:
            _write(path, _arrays_in(file["mesh"]) | {"states/m": m}, self.marks, NO_RUN)

    @contextmanager
    def sections(self, periodic: tuple[bool, ...] = (True,) * 3) -> Iterator[Sections]:
        with hdf5.reading(self.path) as file:
            layer = np.empty(0, int)
            if LAYER in self.marks:
                layer = file[f"mesh/marks/{self.marks.index(LAYER)}"]
            yield Sections(file["mesh"], layer, periodic)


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
        for array in (_arrays_in(file["mesh"]) | _arrays_in(file["states"])).values():
            deque(in_blocks(array), 0)  # HDF5 compares the checksums as it reads
        return Checkpoint(
            path=path,
            marks=record.get("marks", []),
            rows=[dict(zip(columns, row)) for row in table.tolist()],
            **{key: record[key] for key in _RECORD if key in record},
        )


def seal(folder: Path) -> None:
    """Move the journal's rows into the checkpoint, which can then be copied alone."""
    with hdf5.reading(folder / NAME) as file:
        is_whole = "table" in file
    if not is_whole:
        saved = load(folder / NAME)
        with hdf5.reading(saved.path) as file:
            arrays = _arrays_in(file["mesh"]) | _arrays_in(file["states"])
            _write(saved.path, arrays, saved.marks, saved)
    (folder / JOURNAL).unlink(missing_ok=True)
