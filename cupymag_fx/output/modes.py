"""A modes study's files: the frequencies, the shapes for ParaView, and a picture of them."""

import math
from pathlib import Path

import numpy as np

from cupymag_fx.files import write_atomically
from cupymag_fx.interchange import vtu
from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.output.section import Section
from cupymag_fx.ranks import on_first_rank

TABLE = "modes.csv"
SHAPES = "modes.vtu"
PICTURE = "modes.png"
_MOST_PICTURED = 12
_COLUMNS = 4


def write(
    folder: Path, mesh: Mesh, m: np.ndarray, frequencies: np.ndarray, shapes: np.ndarray
) -> None:
    """`shapes` is (modes, mesh nodes, 3)."""
    data = {"m": m}
    for k, shape in enumerate(shapes):
        parts = {"real": shape.real, "imag": shape.imag, "amplitude": np.linalg.norm(shape, axis=1)}
        data |= {f"mode{k}_{name}": part.astype(np.float32) for name, part in parts.items()}
    vtu.write(folder / SHAPES, mesh, data)
    lines = (f"{k},{frequency!r}\n" for k, frequency in enumerate(frequencies.tolist()))
    text = "mode,frequency\n" + "".join(lines)
    on_first_rank(mesh.comm, lambda: write_atomically(folder / TABLE, text))


def draw(folder: Path, section: Section, frequencies: np.ndarray, shapes: np.ndarray) -> None:
    """`shapes` is (modes, the section's nodes, 3)."""
    from cupymag_fx.output import domains, drawing

    cut = domains.Slice(section)
    count = min(len(shapes), _MOST_PICTURED)
    rows = math.ceil(count / _COLUMNS)
    columns = min(count, _COLUMNS)
    height = rows * (2.4 * cut.aspect + 0.5) + 0.8
    with drawing.figure(folder / PICTURE, 2.7 * columns + 1.3, height) as figure:
        for k, shape in enumerate(shapes[:count]):
            axes = figure.add_subplot(rows, columns, k + 1)
            component = np.abs(shape).max(0).argmax()
            values = cut.sample(shape.real, 200)[2][..., component]
            image = axes.imshow(
                values, "RdBu_r", vmin=-1, vmax=1, origin="lower", extent=cut.limits.ravel()
            )
            cut.cover_defects(axes)
            axes.set_title(
                f"{k}: {frequencies[k] / 1e9:.4g} GHz, δm{'xyz'[component]}", size="medium"
            )
        figure.colorbar(image, ax=figure.axes, shrink=0.7)
        figure.suptitle(f"modes at z = {1e9 * cut.z:.3g} nm; lengths in nm", fontsize="medium")
