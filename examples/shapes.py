"""Needles, stripes and needles again around three defects in Ni50Fe50.

The cell is thirty walls wide. To afford that it is one layer of cells thick and repeats along z, so
each defect is the column of its section. `shapes.py 20` takes cells of 20 nm in place of 40.
"""

import sys
from pathlib import Path

from cupymag_fx import Simulation

NM = 1e-9


def defect(shape, size):
    return {
        "cuboid": {"shape": "cuboid", "size": [800 * NM, 800 * NM, size]},
        "sphere": {"shape": "cylinder", "radius": 450 * NM, "height": size},
        "ellipsoid": {"shape": "cylinder", "radii": [640 * NM, 320 * NM], "height": size},
    }[shape]


def config(shape, size=40 * NM, width=10240 * NM, step=20, **material):
    study = {"kind": "hysteresis", "start": [10 * step, 0, 0], "stop": [-200 * step, 0, 0]}
    return {
        "material": {"preset": "Ni50Fe50"} | material,
        "magnetoelastic": False,
        "mesh": {"box": [width, width, size], "size": size, "defects": [defect(shape, size)]},
        "body": {"demag_factors": [0, 0, 1]},
        "study": study | {"step": step, "stop_below": -0.9},
    }


def reversal(output, shape, **changes):
    return Simulation.from_dict(config(shape, **changes)).run(Path(output) / shape, resume=True)


if __name__ == "__main__":
    size = float(sys.argv[1]) if sys.argv[1:] else 40.0
    for shape in sys.argv[2:] or ("cuboid", "sphere", "ellipsoid"):
        summary = reversal(f"results/shapes-{size:g}nm", shape, size=size * NM)
        print(
            f"{shape}: coercivity {summary['coercivity']:.0f} A/m", summary["seconds"], flush=True
        )
