"""`table.csv`: a plain header, then one row for each equilibrium or sample."""

import os
from collections.abc import Iterable
from pathlib import Path

from cupymag_fx.files import write_atomically, writing
from cupymag_fx.output.checkpoint import Row

NAME = "table.csv"


def _line(row: Row) -> str:
    return ",".join(repr(float(value) + 0.0).removesuffix(".0") for value in row.values()) + "\n"


def rewrite(path: Path, columns: Iterable[str], rows: list[Row]) -> None:
    write_atomically(path, ",".join(columns) + "\n" + "".join(map(_line, rows)))


def append(path: Path, row: Row) -> None:
    with writing(path), path.open("ab", buffering=0) as stream:
        size, line = stream.tell(), _line(row).encode()
        try:
            while line:
                line = line[stream.write(line) :]
        except OSError:
            # Half a row would read as a wrong number.
            os.truncate(path, size)
            raise
