"""`table.csv`: a plain header, then one row for each equilibrium or sample."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from cupymag_fx import files
from cupymag_fx.errors import InputError

NAME = "table.csv"

type Row = dict[str, float]


def material_columns(names: Iterable[str]) -> dict[str, list[str]]:
    """Return the three columns of each material's mean m, in characters that need no quoting."""
    found: dict[str, list[str]] = {}
    for name in names:
        label = re.sub(r"\W", "_", name)
        while any(columns[0] == f"mx_{label}" for columns in found.values()):
            label += "_"
        found[name] = [f"m{axis}_{label}" for axis in "xyz"]
    return found


def _line(row: Row) -> str:
    return ",".join(repr(float(value) + 0.0).removesuffix(".0") for value in row.values()) + "\n"


def read(path: Path) -> dict[str, np.ndarray]:
    header, *lines = files.decode(files.read_bytes(path)).splitlines() or [""]
    try:
        values = np.array([line.split(",") for line in lines], dtype=float)
        return dict(zip(header.split(","), values.reshape(len(lines), header.count(",") + 1).T))
    except ValueError as error:
        raise InputError(f"{path} is damaged ({error})") from None


def rewrite(path: Path, columns: Iterable[str], rows: list[Row]) -> None:
    files.write_atomically(path, ",".join(columns) + "\n" + "".join(map(_line, rows)))


def append(path: Path, row: Row) -> None:
    files.append(path, _line(row), sync=False)  # a resume writes it again from the checkpoint
