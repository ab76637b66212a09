"""Oxford's Channel Text File."""

import numpy as np

from cupymag_fx.errors import InputError
from cupymag_fx.interchange.maps import scan
from cupymag_fx.interchange.maps.scan import MICROMETRE, NOT_INDEXED, Phase, Scan

_LAUE = dict(enumerate(("C1", "C2", "D2", "C4", "D4", "C3", "D3", "C6", "D6", "T", "O"), 1))
_NEEDED = ("phase", "x", "y", "euler1", "euler2", "euler3")


def _phase(line: str) -> Phase:
    _, _, name, laue = [*line.split("\t"), "", "", ""][:4]
    return Phase(name.strip(), _LAUE.get(int(laue)) if laue.strip().isdecimal() else None)


def _number(header: dict[str, str], key: str) -> float:
    try:
        return float(header.get(key.lower(), "0").replace(",", "."))
    except ValueError:
        raise InputError(f"its {key} must be a number, not '{header[key.lower()]}'") from None


def parse(text: str) -> Scan:
    lines = text.split("\n")
    heads = (k for k, line in enumerate(lines[:2000]) if set(_NEEDED) <= set(line.lower().split()))
    if (head := next(heads, None)) is None:
        raise InputError("it has no line that names the columns Phase, X, Y and Euler1 to Euler3")
    header = {words[0].lower(): words[1] for x in lines[:head] if len(words := x.split()) > 1}
    if header.get("jobmode", "grid").lower() == "interactive":
        raise InputError("its JobMode is Interactive, so its points lie on no grid")
    count = int(np.clip(_number(header, "Phases"), 0, head))
    described = [line for line in lines[:head] if line.strip()][::-1][:count][::-1]
    known = {k: _phase(line) for k, line in enumerate(described, 1)}

    names = lines[head].lower().split()
    places = [names.index(name) for name in (*_NEEDED, "z") if name in names]
    table = scan.numbers(lines[head + 1 :], head + 2, max(places) + 1)[:, places]
    counts = [max(1, int(_number(header, f"{axis}Cells"))) for axis in "XYZ"]
    if "xcells" in header and len(table) != np.prod(counts):
        cause = "; the file is cut off" if len(table) < np.prod(counts) else ""
        raise InputError(f"it has {len(table)} points, and its header {np.prod(counts)}{cause}")
    heights = table[:, 6] if "z" in names else np.arange(len(table)) * counts[2] // len(table)
    points, steps = scan.on_grid(np.column_stack([table[:, 1:3], heights]))
    stated = np.abs([_number(header, f"{axis}Step") for axis in "XYZ"])
    # The header has more digits than the columns.
    is_stated = (steps == 0) | np.isclose(stated, steps, rtol=0.02, atol=0)
    is_stated[2] |= "z" not in names
    phases = table[points, 0].astype(int)
    phases[phases <= 0] = NOT_INDEXED
    angles = np.radians(table[points, 3:6])
    return Scan(np.where(is_stated, stated, steps), MICROMETRE, phases, known, angles)
