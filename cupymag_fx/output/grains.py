"""`grains.csv`: each grain's mean m at each row of the table, and `orientations.csv`."""

import warnings
from pathlib import Path

import numpy as np
import scipy

from cupymag_fx import files
from cupymag_fx.mesh.mesh import Mesh

MEANS = "grains.csv"
ORIENTATIONS = "orientations.csv"
_HEADER = "row,grain,mx,my,mz\n"


def start(folder: Path, mesh: Mesh, rows: int) -> None:
    """Keep the lines of so many rows."""
    assert mesh.orientations is not None and mesh.grain_numbers is not None
    with warnings.catch_warnings(action="ignore"):  # where Phi is 0, any split of the rest will do
        angles = (
            scipy.spatial.transform.Rotation.from_matrix(mesh.orientations).as_euler(
                "ZXZ", degrees=True
            )
            % 360
        )
    lines = (
        f"{n},{a!r},{b!r},{c!r}\n" for n, (a, b, c) in zip(mesh.grain_numbers, angles.tolist())
    )
    files.write_atomically(folder / ORIENTATIONS, "grain,phi1,Phi,phi2\n" + "".join(lines))
    path = folder / MEANS
    old = path.read_text().splitlines(keepends=True)[1:] if rows and path.exists() else []
    kept = (line for line in old if line.endswith("\n") and int(line.partition(",")[0]) < rows)
    files.write_atomically(path, _HEADER + "".join(kept))


def append(folder: Path, mesh: Mesh, row: int, means: np.ndarray) -> None:
    assert mesh.grain_numbers is not None
    each = zip(mesh.grain_numbers.tolist(), means.tolist())
    lines = (f"{row},{n},{x:.9g},{y:.9g},{z:.9g}\n" for n, (x, y, z) in each if not np.isnan(x))
    files.append(folder / MEANS, "".join(lines))
