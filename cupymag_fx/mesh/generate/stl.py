"""An STL file's closed surfaces."""

import re
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from cupymag_fx.errors import InputError
from cupymag_fx.mesh.mesh import place
from cupymag_fx.mesh.surfaces import components

type Shell = tuple[np.ndarray, np.ndarray]  # points and triangles

_SAME = 3e-7  # of the largest coordinate: the rounding of single precision
_SOLID = re.compile(rb"^[ \t]*solid\b.*?^[ \t]*endsolid\b[^\n]*", re.MULTILINE | re.DOTALL)


def _welded(points: np.ndarray, triangles: np.ndarray) -> Shell:
    pairs = KDTree(points).query_pairs(_SAME * np.abs(points).max(), output_type="ndarray")
    _, first, same = np.unique(components(pairs, len(points)), True, True)
    triangles = same[triangles]
    return points[first], triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]


def _closed(contents: bytes) -> Shell:
    import meshio

    try:
        with np.errstate(over="ignore"), tempfile.NamedTemporaryFile() as copy:
            Path(copy.name).write_bytes(contents)
            data = meshio.stl.read(copy.name)
        points, triangles = _welded(data.points.astype(float), data.cells_dict["triangle"])
    except Exception as error:  # meshio fails on a damaged file in many ways
        raise InputError(f"it is not a valid STL file ({type(error).__name__}: {error})") from None
    pairs = np.sort(np.stack([triangles, np.roll(triangles, 1, axis=1)], axis=2), axis=2)
    edges, counts = np.unique(pairs.reshape(-1, 2), axis=0, return_counts=True)
    if (counts != 2).any():
        raise InputError(
            f"its surface has holes or branches: {(counts != 2).sum()} edges do not join two "
            f"triangles, the first at {place(points[edges[counts != 2][0]].mean(axis=0))}"
        )
    return points, triangles


def signed_volume(points: np.ndarray, triangles: np.ndarray) -> float:
    return float(np.linalg.det(points[triangles] - points.mean(axis=0)).sum()) / 6


def bodies(contents: bytes) -> list[Shell]:
    """Its named solids if each is closed and faces outward, and else all of it as one."""
    if len(texts := _SOLID.findall(contents)) > 1:
        with suppress(InputError):
            found = [_closed(text + b"\n") for text in texts]
            if all(signed_volume(*body) > 0 for body in found):
                return found
    return [_closed(contents)]
