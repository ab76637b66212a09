"""The cases of a sweep: a grid of values, rows of a CSV, or each row with each point of a grid."""

import hashlib
import itertools
import math
import re
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path

from cupymag_fx import spreadsheets
from cupymag_fx.config import overrides
from cupymag_fx.config.material import Material
from cupymag_fx.config.schema import Config
from cupymag_fx.errors import InputError
from cupymag_fx.files import UNDECODABLE
from cupymag_fx.messages import Logger

log = Logger(__name__)

MAX_CASES = 100_000

type Values = dict[str, str]  # YAML text, by key path


def _split_outside_brackets(text: str) -> list[str]:
    parts = [""]
    depth = 0
    for character in text:
        depth += (character in "[{") - (character in "]}")
        if character == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def _axis(assignment: str) -> list[Values]:
    key, text = overrides.split(assignment)
    values = _split_outside_brackets(text)
    if not all(values):
        raise InputError(f"--vary {assignment}: a value is empty")
    return [{key: value} for value in values]


def _is_key(name: str) -> bool:
    return name.partition(".")[0] in Config.model_fields


def _is_remark(name: str) -> bool:
    """Not a config key, nor anything that might be a mistyped or a shortened one."""
    known = [*Config.model_fields, *Material.model_fields]
    is_like_key = get_close_matches(name.lower(), [key.lower() for key in known], cutoff=0.8)
    return bool(name) and not (is_like_key or re.search(r"\w\.\w", name))


def _table(text: str) -> tuple[str, list[spreadsheets.Line]]:
    """The delimiter, and the lines from the header on, which titles may precede."""
    texts = text.split("\n")
    heads = (line for line in texts[:30] if any(map(_is_key, re.split(r'[,;\t"]+\s*', line))))
    head = next(heads, text.lstrip().partition("\n")[0])
    delimiter = max(";,\t", key=head.count)  # one column may then have decimal commas
    first = texts.index(head) + 1 if head in texts else 0
    return delimiter, [line for line in spreadsheets.lines_of(text, delimiter) if line[0] >= first]


def _with_point(cell: str, delimiter: str) -> str:
    """A decimal comma, unless it might as well group thousands."""
    if delimiter != ";" and re.match(r"[-+]?[1-9]\d{0,2},\d{3}(?![\deE])", cell):
        return cell
    return re.sub(r"^([-+]?\d+),(\d+[^,]*)$", r"\1.\2", cell)


def _rows(path: Path) -> list[Values]:
    text = spreadsheets.text_of(path)
    if UNDECODABLE in text:
        raise InputError(f"{path} is not UTF-8; save it as 'CSV UTF-8'")
    delimiter, lines = _table(text)
    if len(lines) < 2:
        raise InputError(f"{path} needs a header of config keys, and a row for each case")
    header = lines[0][1]
    remarks = [k for k, name in enumerate(header) if _is_remark(name)]
    if remarks and any(map(_is_key, header)):
        log.info("%s: left out as remarks: %s", path, ", ".join(header[k] for k in remarks))
        lines = [(n, [cell * (k not in remarks) for k, cell in enumerate(row)]) for n, row in lines]
        header = lines[0][1]
    keys = [key for key in header if key]
    if len(set(keys)) < len(keys):
        raise InputError(f"{path}: the header names a key twice")
    rows = []
    for number, row in lines[1:]:
        if marked := [cell for cell in row if cell.startswith("#")]:
            raise InputError(
                f"{path}: line {number}: '{marked[0]}' is not a value; a comment starts with '# '"
            )
        values = {key: cell for key, cell in zip(header, row) if key and cell}
        if len(values) != len(keys) or len(values) != sum(map(bool, row)):
            raise InputError(f"{path}: line {number} needs one value for each of {', '.join(keys)}")
        rows.append({key: _with_point(cell, delimiter) for key, cell in values.items()})
    return rows


def cases(vary: Sequence[str], table: Path | None) -> list[Values]:
    axes = [*([_rows(table)] if table else []), *map(_axis, vary)]
    if not axes:
        raise InputError("give the values to sweep, with --vary or --cases")
    keys = [key for axis in axes for key in axis[0]]
    if repeated := [key for key in keys if keys.count(key) > 1]:
        raise InputError(f"{repeated[0]} is swept twice")
    if (count := math.prod(map(len, axes))) > MAX_CASES:
        raise InputError(f"the sweep has {count:,} cases, and the limit is {MAX_CASES:,}")
    points = (
        {k: v for part in parts for k, v in part.items()} for parts in itertools.product(*axes)
    )
    return list({folder_name(values): values for values in points}.values())


def folder_name(values: Values) -> str:
    """Made from the values alone, so that a longer sweep finds the cases that it already has."""
    readable = "_".join(f"{key.rpartition('.')[2]}={text}" for key, text in sorted(values.items()))
    digest = hashlib.sha256(repr(sorted(values.items())).encode()).hexdigest()[:6]
    return f"{re.sub(r'[^A-Za-z0-9.=+-]+', '_', readable)[:60]}_{digest}"
