"""Each grain's rotation R, which takes a vector in crystal axes to the box's."""

import csv
import re
from pathlib import Path

import numpy as np
import scipy

from cupymag_fx import spreadsheets
from cupymag_fx.config.microstructure import Fibre
from cupymag_fx.errors import InputError, suggestion
from cupymag_fx.messages import Logger

log = Logger(__name__)

_ANGLES = ("phi1", "phi", "phi2")
_IN_RADIANS = tuple(f"{angle} rad" for angle in _ANGLES)
_NUMBERING = re.compile(r"(grain|feature)[-.]?(ids?|n[or]\.?|number|index|#)?")
_WIDTHS = dict.fromkeys(("rodrigues", "euler-bunge", "euler-kocks", "euler-roe"), 3)
_WIDTHS |= {"rotmat": 9, "axis-angle": 4, "quaternion": 4}


def random(count: int, rng: np.random.Generator) -> np.ndarray:
    return scipy.spatial.transform.Rotation.from_quat(rng.standard_normal((count, 4))).as_matrix()


def fibre(spec: Fibre, count: int, rng: np.random.Generator) -> np.ndarray:
    """Any turn about the fibre, and then a Gaussian tilt whose r.m.s. angle is the spread."""
    along = np.array(spec.along) / np.linalg.norm(spec.along)
    turns = scipy.spatial.transform.Rotation.from_rotvec(
        np.outer(rng.uniform(0, 2 * np.pi, count), along)
    )
    tilts = scipy.spatial.transform.Rotation.from_rotvec(
        np.cross(rng.normal(0, spec.spread / 2**0.5, (count, 3)), along)
    )
    return (
        tilts * turns * scipy.spatial.transform.Rotation.align_vectors(along, spec.axis)[0]
    ).as_matrix()


def from_descriptor(descriptor: str, values: np.ndarray) -> np.ndarray:
    """By the definitions of Neper's manual, in its passive convention. Angles are degrees."""
    if descriptor not in _WIDTHS:
        raise InputError(f"'{descriptor}' is no descriptor; {suggestion(descriptor, _WIDTHS)}")
    if values.shape[1] != _WIDTHS[descriptor] or not np.isfinite(values).all():
        raise InputError(f"{descriptor} takes {_WIDTHS[descriptor]} finite numbers for each grain")
    match descriptor:
        case "rodrigues":
            turns = scipy.spatial.transform.Rotation.from_quat(
                np.column_stack([values, np.ones(len(values))])
            )
        case "quaternion":
            turns = scipy.spatial.transform.Rotation.from_quat(values, scalar_first=True)
        case "rotmat":
            turns = scipy.spatial.transform.Rotation.from_matrix(values.reshape(-1, 3, 3)).inv()
        case "axis-angle":
            lengths = np.linalg.norm(values[:, :3], axis=1, keepdims=True)
            turns = scipy.spatial.transform.Rotation.from_rotvec(
                values[:, :3] * values[:, 3:] / np.maximum(lengths, 1e-30), degrees=True
            )
        case "euler-kocks":
            turns = scipy.spatial.transform.Rotation.from_euler(
                "ZXZ", values * (1, 1, -1) + (90, 0, 90), degrees=True
            )
        case "euler-roe":
            turns = scipy.spatial.transform.Rotation.from_euler("ZYZ", values, degrees=True)
        case _:
            turns = scipy.spatial.transform.Rotation.from_euler("ZXZ", values, degrees=True)
    return turns.as_matrix()


def from_neper(section: str, version: str) -> dict[int, np.ndarray]:
    """From the text of $ElsetOrientations, by grain."""
    try:
        head, *rows = (line.split() for line in section.strip().splitlines())
        descriptor, _, convention = head[1].lower().partition(":")
        table = np.array(rows, dtype=float).reshape(int(head[0]), -1)
        turns = from_descriptor(descriptor, table[:, 1:])
        # Format 2.3 swapped the two words, and left the numbers as they were.
        is_new = tuple(map(int, version.split("."))) >= (2, 3)
    except (IndexError, ValueError) as error:
        raise InputError(f"its $ElsetOrientations cannot be read ({error})") from None
    if convention not in ("", "active", "passive"):
        raise InputError(f"its orientations' convention '{convention}' is not active or passive")
    is_inverse = convention == ("active" if is_new else "passive")
    return dict(zip(table[:, 0].astype(int).tolist(), turns.mT if is_inverse else turns))


def _column_name(cell: str) -> str:
    plain = re.sub(r"[\s_]|[(\[](deg\w*|°|\ufffd)[)\]]", "", cell.lower())
    plain = re.sub("[φϕ]", "phi", plain).translate(str.maketrans("₁₂", "12"))
    if _NUMBERING.fullmatch(plain):
        return "grain"
    if euler := re.fullmatch(r"(?:avg)?euler(?:angles)?([012])", plain):  # DREAM.3D's
        return _IN_RADIANS[int(euler[1])]
    return re.sub(r"[(\[]rad\w*[)\]]$", " rad", plain)


def _table(path: Path) -> tuple[list[str], list[spreadsheets.Line]]:
    """The header, which titles may precede, and the lines under it."""
    text = spreadsheets.text_of(path)
    for delimiter in ",;\t| ":
        try:
            lines = spreadsheets.lines_of(text, delimiter)
        except csv.Error as error:
            raise InputError(f"it is no CSV file ({error})") from None
        for index, (_, cells) in enumerate(lines[:20]):
            names = list(map(_column_name, cells))
            if any(all(names.count(angle) == 1 for angle in own) for own in (_ANGLES, _IN_RADIANS)):
                return names, lines[index + 1 :]
    raise InputError("it needs a header with the columns phi1, Phi and phi2, in degrees")


def _number(line: spreadsheets.Line, names: list[str], name: str) -> float:
    number, cells = line
    if any(cells[len(names) :]):
        raise InputError(
            f"line {number} has more values than the header. Decimal commas need semicolons "
            "between the columns"
        )
    text = [*cells, *[""] * len(names)][names.index(name)]
    if not re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,2})?", text):
        raise InputError(f"line {number}: {name} must be a number, not '{text}'")
    return float(text.replace(",", "."))


def _refuse_other_numbering(names: list[str], lines: list[spreadsheets.Line]) -> None:
    for index, name in enumerate(names):
        cells = ["".join(row[index : index + 1]) for _, row in lines]
        if name in (*_ANGLES, *_IN_RADIANS) or not all(map(str.isdecimal, cells)):
            continue
        numbers = list(map(int, cells))
        if numbers != sorted(numbers) and sorted(numbers) in (
            [*range(first, first + len(lines))] for first in (0, 1)
        ):
            raise InputError(
                f"its column '{name}' seems to number the grains in another order. Name it "
                "'grain' if it does, or else remove it"
            )


def from_csv(path: Path, grains: np.ndarray) -> np.ndarray:
    """A row for each of the grains, in the order of their numbers or by a column `grain`."""
    names, lines = _table(path)
    is_in_radians = not set(_ANGLES) <= set(names)
    if is_in_radians and lines[len(grains) :] and len(lines[len(grains)][1]) < 3:
        lines = lines[: len(grains)]  # DREAM.3D goes on with a count, and lists of neighbours
    if len(lines) != len(grains):
        raise InputError(f"it has {len(lines)} rows of angles for {len(grains)} grains")
    columns = _IN_RADIANS if is_in_radians else _ANGLES
    angles = np.array([[_number(line, names, angle) for angle in columns] for line in lines])
    if "grain" not in names:
        _refuse_other_numbering(names, lines)
    if "grain" in names:
        named = np.array([_number(line, names, "grain") for line in lines])
        if not any(np.array_equal(np.sort(named), own) for own in (grains, range(len(grains)))):
            raise InputError(
                f"its column 'grain' must name each grain from {grains[0]} to {grains[-1]} once"
            )
        angles = angles[np.argsort(named)]
    if is_in_radians:
        if np.abs(angles).max() > 2 * np.pi + 1e-3:
            raise InputError("its columns name radians, and an angle is above 2π")
        angles = np.degrees(angles)
    elif 0 < np.abs(angles).max() <= 2 * np.pi + 1e-3:
        log.warning("%s: no angle is above 2π. They are read as degrees; are they radians?", path)
    return from_descriptor("euler-bunge", angles)
