"""Needles, stripes and needles again around three defects in Ni50Fe50.

The cell is thirty walls wide. To afford that it is one layer of cells thick and repeats along z, so
each defect is the column of its section. `shapes.py 80` takes cells of 80 nm in place of 40.
"""

import csv
import sys
from pathlib import Path

import h5py
import numpy as np
from matplotlib.figure import Figure

from cupymag_fx import Simulation

NM = 1e-9
SHAPES = ("cuboid", "sphere", "ellipsoid")
FIELDS = (100e3, 30e3, 10e3, 0, -30e3)
PICTURED = (30e3, 10e3, 0, -30e3)


def defect(shape, edge, size):
    """Of about one area, with the ellipse's long axis along the field."""
    return {
        "cuboid": {"shape": "cuboid", "size": [edge, edge, size]},
        "sphere": {"shape": "cylinder", "radius": 0.56 * edge, "height": size},
        "ellipsoid": {"shape": "cylinder", "radii": [0.8 * edge, 0.4 * edge], "height": size},
    }[shape]


def config(shape, size=40 * NM, width=10240 * NM, edge=800 * NM, fields=FIELDS):
    mesh = {"box": [width, width, size], "size": size, "defects": [defect(shape, edge, size)]}
    return {
        "material": {"preset": "Ni50Fe50"},
        "magnetoelastic": False,
        "mesh": mesh,
        "body": {"demag_factors": [0, 0, 1]},
        "study": [{"kind": "relax", "field": [H, 0, 0]} for H in fields],
        # Such cells pin walls, so that a proof of stability would speak of the mesh.
        "solver": {"torque": 10, "stability_check": False},
        "output": {"pictures": False},
    }


def reversal(output, shape, **changes):
    """By field: the mean mx, and m on the grid as (x, y, 3)."""
    case = config(shape, **changes)
    Simulation.from_dict(case).run(folder := Path(output) / shape, resume=True)
    found = {}
    for index, stage in enumerate(case["study"]):
        with h5py.File(folder / str(index) / "fields" / "000000.h5") as file:
            m = file["m"][::2]
        (row,) = csv.DictReader((folder / str(index) / "table.csv").read_text().splitlines())
        found[stage["field"][0]] = float(row["mx"]), m.reshape(*[round(len(m) ** 0.5)] * 2, 3)
    return found


def draw(path, states):
    figure = Figure((2.2 * len(PICTURED) + 0.9, 2.2 * len(states) + 0.3), layout="constrained")
    panels = figure.subplots(len(states), len(PICTURED), squeeze=False)
    for row, (shape, by_field) in zip(panels, states.items()):
        row[0].set_ylabel(shape)
        for axes, H in zip(row, PICTURED):
            mean, m = by_field[H]
            my = np.where(m.any(axis=2), m[..., 1], np.nan)
            image = axes.imshow(my.T, "RdBu_r", vmin=-1, vmax=1, origin="lower")
            axes.set(xticks=[], yticks=[], facecolor="0.4")
            axes.set_title(f"H = {H / 1e3:g} kA/m, mx = {mean:.3f}", size="small")
    figure.colorbar(image, ax=panels, shrink=0.6, label="my")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    size = float(sys.argv[1]) if sys.argv[1:] else 40.0
    output = f"results/shapes-{size:g}nm"
    states = {}
    for shape in SHAPES:
        states[shape] = reversal(output, shape, size=size * NM)
        print(shape, {H: round(mean, 3) for H, (mean, _) in states[shape].items()}, flush=True)
        draw(f"{output}/needles.png", states)
