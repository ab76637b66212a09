"""Abaqus input files: flat, or as parts placed in an assembly."""

import copy
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cupymag_fx.errors import InputError
from cupymag_fx.interchange.meshes import contents

# Continuum elements for stress, heat, convection, acoustics and electromagnetism.
_SOLID = re.compile(r"(?:C|DC|DCC|AC|EC|EMC|FC|Q|QEC)3D(\d+)[A-Z]*")
_KINDS = {4: "tetra", 10: "tetra", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"}
_KINDS |= {5: "pyramid", 6: "wedge", 15: "wedge"}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "PARAMETER")

type Keyword = tuple[str, dict[str, str], list[str]]  # its name, its options and its data lines


@dataclass
class _Part:
    nodes: dict[int, list[float]] = field(default_factory=dict)
    cells: dict[int, list[int]] = field(default_factory=dict)
    sets: dict[str, list[tuple[str, int]]] = field(default_factory=dict)  # "" is its own instance


def _split(line: str) -> list[str]:
    parts = re.split(r',(?=(?:[^"]*"[^"]*")*[^"]*$)', line) if '"' in line else line.split(",")
    return [part.replace('"', "").strip() for part in parts]


def _parse(line: str) -> tuple[str, dict[str, str]]:
    name, *options = _split(line[1:])
    pairs = (option.partition("=") for option in options)
    return name.upper().replace(" ", ""), {k.strip().upper(): v.strip() for k, _, v in pairs}


def _lines(path: Path, including: tuple[Path, ...] = ()) -> Iterator[str]:
    chain = (*including, path.resolve())
    lines = (x.strip() for x in contents.lines_of(path, including) if x.lstrip()[:2] != "**")
    pending = next(lines, None)
    while (line := pending) is not None:
        pending = next(lines, None)
        # A keyword line that ends in a comma goes on, though writers also leave one before data.
        while (
            line[0] == "*" and line[-1] == "," and pending and re.match(r"(?i).*=|gener", pending)
        ):
            if pending[0] == "*":
                break
            line = line + pending
            pending = next(lines, None)
        name, options = _parse(line) if line[0] == "*" else ("", {})
        if name != "INCLUDE":
            yield line
        if name in ("INCLUDE", "NODE", "ELEMENT") and "INPUT" in options:
            yield from _lines(contents.included(options["INPUT"], chain), chain)


def _keywords(path: Path) -> list[Keyword]:
    found: list[Keyword] = [("", {}, [])]
    for line in _lines(path):
        if line[0] == "*":
            found.append((*_parse(line), []))
        else:
            found[-1][2].append(line)
    return found


class _Model:
    def __init__(self) -> None:
        self.instances = {"": _Part()}
        self.kinds = set[str]()
        self._parts: dict[str, _Part] = {}
        self._open = self.instances[""]
        self._placement = list[list[float]]()

    def take(self, name: str, options: dict[str, str], lines: list[str]) -> None:
        if (name in _GENERATORS and lines) or options.get("SYSTEM", "R").upper() != "R":
            raise InputError(f"*{name} computes coordinates or cells; export them written out")
        if name == "PART":
            self._open = self._parts[options["NAME"].lower()] = _Part()
        elif name == "INSTANCE":
            self._open = copy.deepcopy(self._parts[options["PART"].lower()])
            self.instances[options["NAME"].lower()] = self._open
            self._placement = [list(map(contents.fortran_real, _split(line))) for line in lines]
        elif name in ("ENDPART", "ENDINSTANCE"):
            self._place()
            self._open = self.instances[""]
        elif name == "NODE":
            for number, *place in map(_split, lines):
                point = [contents.fortran_real(x) for x in [*place, "", "", ""][:3]]
                self._open.nodes[int(number)] = point
        elif name == "ELEMENT":
            self._elements(options, lines)
        elif name == "ELSET":
            self._set(options, lines)

    def _place(self) -> None:
        """The first line shifts an instance; the second then turns it about an axis, in degrees."""
        from scipy.spatial.transform import Rotation

        if not self._placement or not self._open.nodes:
            return
        shift, *turns = (np.array([*row, *[0.0] * 7]) for row in self._placement)
        points = np.array(list(self._open.nodes.values())) + shift[:3]
        for turn in turns:
            axis = (turn[3:6] - turn[:3]) / np.linalg.norm(turn[3:6] - turn[:3])
            points = turn[:3] + Rotation.from_rotvec(turn[6] * axis, True).apply(points - turn[:3])
        self._open.nodes = dict(zip(self._open.nodes, points.tolist()))
        self._placement = []

    def _elements(self, options: dict[str, str], lines: list[str]) -> None:
        members = self._open.sets.setdefault(options.get("ELSET", "").lower(), [])
        if not (solid := _SOLID.fullmatch(options["TYPE"].upper().replace(" ", ""))):
            return
        count = int(solid[1])
        row = list[int]()
        self.kinds.add(kind := _KINDS.get(count, options["TYPE"]))
        for line in lines:
            row += [int(x) for x in _split(line) if x]
            # An element of 27 nodes may leave out the last ones.
            if len(row) > count or (count == 27 and line[-1] != "," and len(row) > 20):
                if len(row) > count + 1:
                    raise ValueError(f"'{line}' has too many nodes")
                self._open.cells[row[0]] = row[1 : 1 + contents.CORNERS.get(kind, 0)]
                members.append(("", row[0]))
                row = []
        if row:
            raise ValueError(f"element {row[0]} lacks nodes")

    def _named(self, instance: str, name: str) -> list[tuple[str, int]]:
        """The members of an earlier set, which may be an instance's as `instance.set`."""
        if not instance and name in self._open.sets:
            return list(self._open.sets[name])
        if not instance:
            instance, _, name = name.partition(".")
        if name.isdecimal():
            return [(instance, int(name))]
        if instance not in self.instances or name not in self.instances[instance].sets:
            raise InputError(f"a set names '{name or instance}', which is no earlier set")
        return [(instance, number) for _, number in self.instances[instance].sets[name]]

    def _set(self, options: dict[str, str], lines: list[str]) -> None:
        instance = options.get("INSTANCE", "").lower()
        members = []
        defined = (self.instances[instance] if instance else self._open).cells
        for items in ([x.lower() for x in _split(line) if x] for line in lines):
            if "GENERATE" in options:
                first, last, step = [*map(int, items), 1][:3]
                span = range(first, last + 1, step)
                numbers = span if len(span) <= 10**6 else (n for n in defined if n in span)
                members += [(instance, number) for number in numbers]
                continue
            for item in items:
                is_number = item.lstrip("+").isdecimal()
                members += [(instance, int(item))] if is_number else self._named(instance, item)
        self._open.sets.setdefault(options["ELSET"].lower(), []).extend(members)


def read(path: Path) -> contents.Contents:
    model = _Model()
    for name, options, lines in _keywords(path):
        try:
            model.take(name, options, lines)
        except InputError:
            raise
        except (ValueError, KeyError) as error:
            raise InputError(f"it is not a valid abaqus file (*{name}: {error})") from None
    solids = {name: part for name, part in model.instances.items() if part.cells}
    contents.corner_count(model.kinds if solids else set())
    points: list[list[float]] = []
    cells = []
    index = dict[tuple[str, int], int]()
    for name, part in solids.items():
        cells.append(len(points) + contents.positions(list(part.nodes), list(part.cells.values())))
        points += part.nodes.values()
        index |= {(name, number): k for k, number in enumerate(part.cells, len(index))}
    names: dict[str, list[int]] = {}
    for name, part in model.instances.items():
        for label, members in part.sets.items():
            own = [index[key] for at, number in members if (key := (at or name, number)) in index]
            # A set of the assembly hides the parts' sets of its name.
            if label and (not name or label not in model.instances[""].sets):
                names.setdefault(label, []).extend(own)
            if label and name:
                names[f"{name}.{label}"] = own
    sets = {label: np.array(members, dtype=int) for label, members in names.items()}
    return contents.Contents(np.array(points), np.concatenate(cells), names=sets)
