"""Hysteresis loops and domain pictures around a cuboid, a sphere and an ellipsoid in Ni50Fe50."""

from pathlib import Path

from cupymag_fx import Simulation

NM = 1e-9


def loops(output, scale=1.0, step=100):
    unit = scale * NM
    defects = {
        "cuboid": {"size": [80 * unit, 80 * unit, 60 * unit]},
        "sphere": {"radius": 45 * unit},
        "ellipsoid": {"radii": [40 * unit, 80 * unit, 30 * unit]},
    }
    summaries = {}
    for shape, dimensions in defects.items():
        mesh = {"box": [480 * unit, 480 * unit, 120 * unit], "size": 10 * NM, "potential": "linear"}
        mesh["cell"] = "hex" if shape == "cuboid" else "tet"
        mesh["defects"] = [{"shape": shape, **dimensions}]
        study = {"kind": "hysteresis", "start": [20 * step, 0, 0], "stop": [-20 * step, 0, 0]}
        config = {
            "material": {"preset": "Ni50Fe50"},
            "mesh": mesh,
            "body": {"demag_factors": [0, 0, 1]},
            "study": study | {"step": 2 * step, "loop": True, "refine": step / 4},
            "solver": {"torque": 3},
        }
        summaries[shape] = Simulation.from_dict(config).run(Path(output) / shape, resume=True)
    return summaries


if __name__ == "__main__":
    for shape, summary in loops("results/shapes").items():
        print(f"{shape}: coercivity {summary['coercivity']} A/m, remanence {summary['remanence']}")
