"""What every reader gives: solid cells by their corners, and the groups that hold them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cupymag_fx.errors import InputError
from cupymag_fx.files import decode, read_bytes

CORNERS = {"tetra": 4, "hexahedron": 8}
_DEEPEST_INCLUDE = 20


@dataclass(frozen=True, eq=False)
class Contents:
    """A cell may stand several times, as Gmsh 2.2 repeats it for each group that holds it."""

    points: np.ndarray
    cells: np.ndarray
    numbers: dict[int, np.ndarray] = field(default_factory=dict)  # the cells under each tag
    names: dict[str, np.ndarray] = field(default_factory=dict)  # in lower case
    why_no_numbers: str = "it has none; use a name"
    surfaces: dict[int | str, np.ndarray] = field(default_factory=dict)  # their facets' corners
    orientations: tuple[str, str] | None = None  # Neper's section of them, and its format's version


def corner_count(kinds: set[str]) -> int:
    if len(kinds) != 1 or not kinds <= CORNERS.keys():
        found = " and ".join(sorted(kinds)) or "no solid"
        raise InputError(f"it has {found} cells; mesh it with tetrahedra only or hexahedra only")
    return CORNERS[next(iter(kinds))]


def groups(tags: Any) -> dict[int, np.ndarray]:
    order = np.argsort(tags, kind="stable")
    found, starts = np.unique(np.asarray(tags)[order], return_index=True)
    return dict(zip(map(int, found), np.split(order, starts[1:])))


def positions(ids: Sequence[int] | np.ndarray, wanted: Any) -> np.ndarray:
    """Where each of the wanted node ids stands among the file's."""
    ids = np.asarray(ids)
    order = np.argsort(ids, kind="stable")
    if not np.isin(wanted, ids).all():
        raise InputError("a cell refers to a node that the file does not define")
    return order[np.searchsorted(ids[order], wanted)]


def fortran_real(text: str) -> float:
    """Blank is zero, and 1.5-3, 1.5D-3 and 1.5E-3 are one number."""
    try:
        return float(text or 0)
    except ValueError:
        spelled = re.sub(r"(?<=[\d.])(?:[dD]|(?=[-+]))", "E", text.replace(" ", ""))
        return float(spelled)


def lines_of(path: Path, including: tuple[Path, ...] = ()) -> Iterator[str]:
    """The lines that are not blank, of a file that the others include in turn."""
    if path.resolve() in including or len(including) > _DEEPEST_INCLUDE:
        raise InputError(f"{path.name} includes itself")
    return (line.rstrip() for line in decode(read_bytes(path)).split("\n") if line.strip())


def included(name: str, chain: tuple[Path, ...]) -> Path:
    """Beside the first file, where the solvers look, or else beside the one that names it."""
    relative = name.strip().strip("'\"").replace("\\", "/")
    places = [chain[0].parent / relative, chain[-1].parent / relative]
    return next((path for path in places if path.exists()), places[0])
