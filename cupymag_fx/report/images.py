"""A colour for each cell, as a slice across z."""

import base64
from typing import Any

import numpy as np
import scipy

from cupymag_fx.mesh.mesh import MAGNET
from cupymag_fx.output.section import Section

_GREY = 2 / 3


def signed(values: np.ndarray, largest: float) -> np.ndarray:
    """From blue through white to red."""
    shares = values / (largest or 1)
    return 1 - np.column_stack([-shares.clip(max=0), np.abs(shares), shares.clip(0)])


def of_cells(section: Section, colours: np.ndarray, pixels: int, caption: str) -> dict[str, Any]:
    from cupymag_fx.output.domains import Slice

    mesh = section.mesh
    centres = mesh.points[mesh.cells].mean(axis=1)
    cut = Slice(section)
    x, y, _ = cut.sample(np.zeros(mesh.points.shape), pixels)
    places = np.column_stack([x.ravel() / 1e9, y.ravel() / 1e9, np.full(x.size, cut.z)])
    is_magnetic = mesh.regions == MAGNET
    cells = np.flatnonzero(is_magnetic | ~is_magnetic.any())
    nearest = cells[scipy.spatial.KDTree(centres[cells]).query(places)[1]]
    shown = np.where(cut.is_magnetic(pixels).reshape(-1, 1), colours[nearest], _GREY)
    return {
        "shape": x.shape,
        "size": np.ptp(cut.limits, axis=1).tolist(),
        "rgb": base64.b64encode(np.rint(255 * shown).astype(np.uint8).tobytes()).decode(),
        "caption": f"{caption} At z = {1e9 * cut.z:.3g} nm.",
    }
