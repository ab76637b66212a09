"""EDAX's and ASTAR's text files, on square or hexagonal grids."""

import re

import numpy as np

from cupymag_fx.errors import InputError
from cupymag_fx.interchange.maps import scan
from cupymag_fx.interchange.maps.scan import MICROMETRE, NOT_INDEXED, Phase, Scan

_SYMMETRIES = {"43": "O", "23": "T", "62": "D6", "6": "C6", "42": "D4", "4": "C4", "32": "D3"}
_SYMMETRIES |= {"3": "C3", "22": "D2", "2": "C2", "20": "C2", "1": "C1"}
_SYMMETRIES |= {"432": "O", "m-3m": "O", "622": "D6", "6/mmm": "D6", "422": "D4", "4/mmm": "D4"}


def _phases(header: str) -> dict[int, Phase]:
    def values(key: str) -> list[str]:
        found = re.findall(rf"^#[ \t]*{key}\b:?[ \t]*(.*)$", header, re.MULTILINE | re.IGNORECASE)
        return [value.strip() for value in found]

    names = values("MaterialName")
    symmetries = [*values("Symmetry"), *[""] * len(names)]
    numbers = [int(value) for value in values("Phase") if value.isdecimal()]
    if len(numbers) != len(names):
        numbers = list(range(1, len(names) + 1))
    return {k: Phase(n, _SYMMETRIES.get(s)) for k, n, s in zip(numbers, names, symmetries)}


def _stated(header: str, key: str) -> float:
    found = re.search(rf"^#\s*{key}:?\s*(\d+[.,]?\d*(?:e[-+]?\d+)?)", header, re.M | re.I)
    return float(found[1].replace(",", ".")) if found else 0.0


def parse(text: str) -> Scan:
    lines = text.split("\n")
    starts = (k for k, line in enumerate(lines) if line.strip() and line.lstrip()[0] != "#")
    first = next(starts, len(lines))
    header = "\n".join(lines[:first])
    table = scan.numbers(lines[first:], first + 1, 8)
    points, steps = scan.on_grid(np.column_stack([table[:, 3:5], np.zeros(len(table))]))
    rows = _stated(header, "NROWS")
    # A cropped file may keep its first header.
    is_as_wide = len(points) == _stated(header, "NCOLS_ODD") or points.shape[1] == 1
    if points.shape[1] < rows and is_as_wide:
        raise InputError(f"it has {points.shape[1]} of its {rows:g} rows; the file is cut off")
    stated = np.array([_stated(header, "XSTEP"), _stated(header, "YSTEP"), 0])
    steps = np.where((steps == 0) | np.isclose(stated, steps, rtol=0.02, atol=0), stated, steps)

    known = _phases(header)
    angles = table[points, :3]
    phases = table[points, 7].astype(int)
    is_lost = (table[points, 6] == -1) | (np.abs(angles - 4 * np.pi) < 0.01).all(axis=-1)
    if np.abs(angles[~is_lost]).max(initial=0) > 4 * np.pi + 0.01:
        raise InputError("its angles must be radians, and some are above 4π")
    if len(known) <= 1 and phases.max() <= 0:
        known = {0: next(iter(known.values()), Phase())} | known
        phases[phases == 0] = max(known)
    phases[is_lost | (phases < 0) | ((phases == 0) & (0 not in known))] = NOT_INDEXED
    is_astar = re.search("ACOM|ASTAR", header)
    return Scan(steps, 1e-9 if is_astar else MICROMETRE, phases, known, angles)
