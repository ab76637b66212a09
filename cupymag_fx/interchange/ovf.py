"""OOMMF's vector field format on rectangular meshes, versions 1 and 2, by OOMMF's user guide."""

import math
import mmap
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cupymag_fx.config.quantities import to_si
from cupymag_fx.errors import InputError
from cupymag_fx.files import decode, replacing
from cupymag_fx.parallel.rows import Blocks, Table, stream

_CHECK_VALUES = {4: 1234567.0, 8: 123456789012345.0}
_DATA = re.compile(rb"^[ \t]*#[ \t]*begin[ \t]*:[ \t]*data([^\n]*)\n", re.IGNORECASE | re.MULTILINE)
_END = re.compile(rb"#[ \t]*end[ \t]*:[ \t]*data", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class CellValues:
    lower: np.ndarray  # the grid's corner, in metres
    steps: np.ndarray
    values: np.ndarray  # (nx, ny, nz, 3)


def _header(text: str) -> dict[str, str]:
    pairs = (line.partition("##")[0].lstrip("# \t").partition(":") for line in text.split("\n"))
    return {"".join(key.lower().split()): value.strip() for key, _, value in pairs}


def _triple(header: dict[str, str], name: str) -> np.ndarray:
    found = []
    for key in (axis + name for axis in "xyz"):
        try:
            found.append(to_si(header[key], ""))
        except (KeyError, ValueError):
            raise InputError(f"its header needs a finite number for {key}") from None
    return np.array(found)


def _binary(body: memoryview, width: int, is_first_version: bool, count: int) -> np.ndarray:
    kind = f"{'>' if is_first_version else '<'}f{width}"
    end = width * (1 + 3 * count)
    if len(body) < end:
        held = max(0, len(body) // width - 1) // 3
        raise InputError(f"it is cut short: its header claims {count} cells, and it holds {held}")
    values = np.frombuffer(body, kind, 1 + 3 * count)
    if (check := values.item(0)) != _CHECK_VALUES[width]:
        raise InputError(f"its check value is {check:g}, not {_CHECK_VALUES[width]:.0f}")
    if not _END.match(bytes(body[end : end + 100]).lstrip()):
        raise InputError(f"no '# End: Data' follows the {count} cells that its header claims")
    return values[1:]


def _text(body: memoryview, count: int) -> np.ndarray:
    if not (end := _END.search(body)):
        raise InputError("it is cut short: it has no '# End: Data'")
    words = re.sub(rb"#[^\n]*", b"", body[: end.start()]).split()
    if len(words) != 3 * count:
        raise InputError(f"its header claims {count} cells, and it holds {len(words) / 3:.10g}")
    try:
        return np.array(words, dtype=float)
    except ValueError as error:
        raise InputError(f"its data are not numbers ({str(error)[:100]})") from None


def parse(data: bytes | mmap.mmap) -> CellValues:
    """Binary values are a view of the data."""
    if not re.search(rb"data[ \t]+binary", data[:100_000], re.IGNORECASE):
        data = decode(data[:]).encode()
    if not (first := re.match(rb"\s*#\s*OOMMF\D*(\d)", data, re.IGNORECASE)):
        raise InputError("it is not an OVF file: it does not start with '# OOMMF'")
    if not (start := _DATA.search(data)):
        raise InputError("it is cut short: it has no '# Begin: Data'")
    header = _header(decode(data[: start.start()]))
    body = memoryview(data)[start.end() :]
    for key, wanted in (("meshtype", "rectangular"), ("valuedim", "3"), ("segmentcount", "1")):
        if header.get(key, wanted).lower() != wanted:
            raise InputError(f"its {key} is {header[key][:40]}, and only {wanted} can be read")
    counts = _triple(header, "nodes")
    steps = _triple(header, "stepsize")
    if (counts < 1).any() or (counts % 1).any() or (steps <= 0).any():
        raise InputError("its header's nodes must be whole numbers, and its steps above zero")
    try:
        named = header.get("meshunit", "")
        unit = 1.0 if named.lower() in ("", "unknown", "none") else to_si(f"1 {named}", "m")
        factor = to_si(header.get("valuemultiplier", 1), "")
    except ValueError as error:
        raise InputError(f"its meshunit or valuemultiplier: {error}") from None
    lower = _triple(header, "base") - steps / 2 if "xbase" in header else _triple(header, "min")
    shape = [int(n) for n in counts[::-1]]
    kind = start[1].lower().split()
    if kind[:1] == [b"text"]:
        values = _text(body, math.prod(shape))
    elif kind in ([b"binary", b"4"], [b"binary", b"8"]):
        values = _binary(body, int(kind[1]), first[1] != b"2", math.prod(shape))
    else:
        raise InputError("its data must be text, binary 4 or binary 8")
    with np.errstate(invalid="ignore"):
        if not (np.isfinite(values.min()) and np.isfinite(values.max())):
            raise InputError("it holds NaN or infinity")
    signed = values if factor > 0 else np.sign(factor) * values
    return CellValues(unit * lower, unit * steps, signed.reshape(*shape, 3).swapaxes(0, 2))


def write(
    path: Path, lower: np.ndarray, steps: np.ndarray, counts: np.ndarray, values: Table
) -> None:
    """`values` have a row for each cell, and x runs fastest."""
    by_axis = {"min": lower, "max": lower + counts * steps, "nodes": counts}
    by_axis |= {"base": lower + steps / 2, "stepsize": steps}
    lines = [
        *("OOMMF OVF 2.0", "Segment count: 1", "Begin: Segment", "Begin: Header", "Title: m"),
        *("meshtype: rectangular", "meshunit: m"),
        *(f"{a}{key}: {x!r}" for key, own in by_axis.items() for a, x in zip("xyz", own.tolist())),
        *("valuedim: 3", "valuelabels: m_x m_y m_z", "valueunits: 1 1 1"),
        *("End: Header", "Begin: Data Binary 8"),
    ]

    def to_disk(blocks: Blocks) -> None:
        with replacing(path) as file:
            file.write("".join(f"# {line}\n" for line in lines).encode())
            file.write(np.array(_CHECK_VALUES[8], "<f8").tobytes())
            file.writelines(block.astype("<f8").tobytes() for _, _, block in blocks)
            file.write(b"\n# End: Data Binary 8\n# End: Segment\n")

    stream({"m": values}, to_disk)
