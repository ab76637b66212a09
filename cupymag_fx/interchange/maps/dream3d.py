"""DREAM.3D's HDF5 files, of versions 7 and 8. Users name the groups, so they are found by shape."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cupymag_fx.errors import InputError
from cupymag_fx.interchange.maps.scan import MICROMETRE, NOT_INDEXED, Phase, Scan

_STRUCTURES = dict(enumerate(("D6", "O", "C6", "T", "C1", "C2", "D2", "C4", "D4", "C3", "D3")))
_UNITS = {4: 1e-12, 5: 1e-9, 6: 1e-6, 7: 1e-3, 8: 1e-2, 10: 1.0, 21: 1e-10}
_UNIT_NAMES = {"nano": 1e-9, "nm": 1e-9, "micro": 1e-6, "milli": 1e-3, "mm": 1e-3, "ang": 1e-10}
_UNIT_NAMES |= {"met": 1.0}


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _unit(*attributes: Any) -> float:
    for own in attributes:
        for value in (np.ravel(own[key])[0] for key in own if "unit" in key.lower()):
            if np.issubdtype(type(value), np.integer):
                if int(value) in _UNITS:
                    return _UNITS[int(value)]
            elif found := [u for n, u in _UNIT_NAMES.items() if _text(value).lower().startswith(n)]:
                return found[0]
    return MICROMETRE


def _geometry(group: Any) -> tuple[np.ndarray, np.ndarray, float] | None:
    if "_DIMENSIONS" in group.attrs and "_SPACING" in group.attrs:
        return group.attrs["_DIMENSIONS"], group.attrs["_SPACING"], _unit(group.attrs)
    own = group.get("_SIMPL_GEOMETRY", {})
    if "DIMENSIONS" in own and "SPACING" in own:
        return own["DIMENSIONS"][()], own["SPACING"][()], _unit(own.attrs, group.attrs)
    return None


def _descendants(group: Any, kind: type) -> list[Any]:
    found: list[Any] = []
    group.visititems(lambda _, item: found.append(item) if isinstance(item, kind) else None)
    return found


def _named(arrays: list[Any], *words: str) -> np.ndarray | None:
    """The one with the shortest name that holds the first of the words that any does."""
    for word in words:
        names = {array.name.rpartition("/")[2].lower(): array for array in arrays}
        if matches := [name for name in names if word in name]:
            return np.asarray(names[min(matches, key=len)][()])
    return None


def _scan(group: Any, counts: np.ndarray, steps: np.ndarray, unit: float) -> Scan | None:
    shape = tuple(int(count) for count in np.ravel(counts)[::-1])
    arrays = _descendants(group, h5py.Dataset)
    tables = [array for array in arrays if array.shape[:3] != shape]

    def of_cells(width: int, *words: str) -> np.ndarray | None:
        shapes = [(*shape, width), *[shape] * (width == 1)]
        found = _named([array for array in arrays if array.shape in shapes], *words)
        return None if found is None else found.reshape(*shape, width).transpose(2, 1, 0, 3)

    angles = of_cells(3, "euler")
    grains = of_cells(1, "featureid", "grainid")
    phases = of_cells(1, "phases", "phase")
    if grains is not None:
        grains = grains[..., 0].astype(int)
        rows = [table for table in tables if table.ndim and len(table) > grains.max()]
        if angles is None and (means := _named(rows, "euler")) is not None:
            angles = means.reshape(-1, 3)[grains]
        if phases is None and (own := _named(rows, "phases")) is not None:
            phases = own.reshape(-1, 1)[grains]
    if angles is None and grains is None:
        return None
    phases = np.ones(shape[::-1], int) if phases is None else phases[..., 0].astype(int)
    is_lost = phases <= 0 if grains is None else (phases <= 0) | (grains <= 0)
    if angles is not None and not np.abs(angles[~is_lost]).max(initial=0) < 4 * np.pi + 0.01:
        raise InputError("its angles must be radians, and some are NaN or above 4π")
    phases[is_lost] = NOT_INDEXED

    structures, names = (_named(tables, *key) for key in (["structures"], ["materialn", "phasen"]))
    symmetries = [] if structures is None else [_STRUCTURES.get(int(k)) for k in structures.flat]
    texts = [] if names is None else list(map(_text, names.flat))
    texts += [""] * len(symmetries)
    symmetries += [None] * (len(texts) - 2 * len(symmetries))
    known = dict(enumerate(map(Phase, texts, symmetries)))
    known.pop(0, None)
    # Single precision would make a step of 0.1 into 0.100000001.
    steps = np.array([float(f"{step:.7g}") for step in np.ravel(steps)])
    return Scan(steps, unit, phases, known, angles, grains)


def read(path: Path) -> Scan:
    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            for group in _descendants(file, h5py.Group):
                if (geometry := _geometry(group)) and (found := _scan(group, *geometry)):
                    return found
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError, IndexError, TypeError) as error:
        raise InputError(f"it is damaged, cut off, or no HDF5 file ({error})") from None
    raise InputError("it has no image geometry whose cells have Euler angles or FeatureIds")
