"""NASTRAN bulk data, in free, small or large field."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cupymag_fx.errors import InputError
from cupymag_fx.interchange.meshes import contents
from cupymag_fx.mesh.mesh import Mesh

_SOLIDS = {"CTETRA": "tetra", "CHEXA": "hexahedron", "CPENTA": "wedge", "CPYRAM": "pyramid"}
_SOLIDS["CPYRA"] = "pyramid"
_SHELLS = {"CTRIA3": 3, "CTRIA6": 3, "CQUAD4": 4, "CQUAD8": 4}


def _lines(path: Path, including: tuple[Path, ...] = ()) -> Iterator[str]:
    lines = contents.lines_of(path, including)
    chain = (*including, path.resolve())
    for line in lines:
        if line.lstrip().upper().startswith("INCLUDE"):
            while line.count("'") == 1:  # a long name goes on in the next line
                line += next(lines, "'").strip()
            name = line.split("'")[1] if "'" in line else line.lstrip()[7:].partition("$")[0]
            yield from _lines(contents.included(name, chain), chain)
        elif (code := line.partition("$")[0].rstrip()) and not code.startswith(("#", "//")):
            yield code.expandtabs(8).upper()


def _fields(line: str) -> tuple[str, list[str], str]:
    """A line's name or continuation mark, its data, and the mark of the line that continues it."""
    is_free = "," in line
    head, *data = (part.strip() for part in line.split(",")) if is_free else [line[:8].strip()]
    count = 4 if "*" in (head[:1], head[-1:]) else 8
    if not is_free:
        width = 64 // count
        return head, [line[k : k + width].strip() for k in range(8, 72, width)], line[72:80].strip()
    mark = data.pop() if re.fullmatch(r"[+*](?!\d*\.).*", data[-1]) else ""
    if len(data) == count + 1 and not data[-1][:1].isdigit():
        mark = data.pop() or mark
    return head, data + [""] * (-len(data) % count), mark


def _cards(path: Path) -> Iterator[tuple[str, list[str], str]]:
    """Each card's name, its fields and its first line."""
    lines = list(_lines(path))
    first = next((k + 1 for k, line in enumerate(lines) if re.match(r"\s*BEGIN\s+BULK", line)), 0)
    name = ""
    fields = list[str]()
    text = ""
    awaited = ""
    for line in lines[first:]:
        head, data, mark = _fields(line)
        if line.strip().startswith("ENDDATA"):
            yield name, fields, text
            return
        if head[:1] in ("", "+", "*"):
            if head[1:] and awaited[1:] and head[1:] != awaited.lstrip("+*"):
                raise InputError(f"the continuation '{head}' does not follow its card; sort them")
            fields += data
        elif head.startswith("="):
            raise InputError(f"'{line}' repeats a card with '='; write the cards out")
        else:
            yield name, fields, text
            name = head.rstrip("*_ ")
            fields = data
            text = line
        awaited = mark
    raise InputError("it does not end with ENDDATA, so it may be cut short")


def _coordinates(fields: list[str], text: str) -> list[float]:
    place = [*fields[2:5], "", ""][:3]
    rest = fields[5:]
    has_no_point = not any("." in x for x in place)
    is_odd = any(rest[3:]) or has_no_point or not all(re.fullmatch(r"-?\d*", x) for x in rest)
    if "," in text and any(rest) and is_odd:
        raise InputError(f"'{text}' has too many fields; write decimal points, not commas")
    return [contents.fortran_real(x) for x in place]


def read(path: Path) -> contents.Contents:
    nodes: dict[int, list[float]] = {}
    cells = []
    tags = []
    kinds = set()
    shells: dict[tuple[int, int], list[list[int]]] = {}
    for name, fields, text in _cards(path):
        try:
            if name in ("GRID", "GRDSET") and int(fields[1] or 0):
                raise InputError(
                    f"'{text}' is in a local coordinate system; export it in the basic"
                )
            if name == "GRID":
                point = _coordinates(fields, text)
                if nodes.setdefault(int(fields[0]), point) != point:
                    raise InputError(f"node {fields[0]} is defined twice, in different places")
            elif count := _SHELLS.get(name, 0):
                facet = [int(x) for x in fields[2 : 2 + count]]
                shells.setdefault((int(fields[1] or fields[0]), count), []).append(facet)
            elif name in _SOLIDS:
                kinds.add(_SOLIDS[name])
                count = contents.CORNERS.get(_SOLIDS[name], 0)
                # Some writers break a free line early, which leaves blanks before the rest.
                ids = [x for x in fields[2:] if x] if "," in text else fields[2:]
                cells.append([int(ids[k]) for k in range(count)])
                tags.append(int(fields[1] or fields[0]))
        except (ValueError, IndexError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"'{text}' is not a valid nastran card") from None
    around = 3 + contents.corner_count(kinds) // 8
    faces: dict[int | str, np.ndarray] = {
        tag: contents.positions(list(nodes), own)
        for (tag, count), own in shells.items()
        if count == around
    }
    corners = contents.positions(list(nodes), cells)
    return contents.Contents(
        np.array(list(nodes.values())), corners, contents.groups(tags), surfaces=faces
    )


def text_of(mesh: Mesh) -> str:
    """Nodes in large field, whose 16 columns hold ten digits and a sign."""
    lines = ["BEGIN BULK"]
    for number, (x, y, z) in enumerate(mesh.points.tolist(), 1):
        lines.append(f"GRID*   {number:16d}{'':16}{x:16.9E}{y:16.9E}*\n*       {z:16.9E}")
    name = "CHEXA" if mesh.is_hex else "CTETRA"
    rows = np.column_stack([np.arange(len(mesh.cells)), mesh.regions, mesh.cells]) + 1
    for row in rows.tolist():
        first, rest = ("".join(f"{n:8d}" for n in part) for part in (row[:8], row[8:]))
        lines.append(f"{name:8}{first}" + (f"+\n+       {rest}" if rest else ""))
    return "\n".join([*lines, "ENDDATA\n"])
