"""Two polycrystals: Nd2Fe14B over its boundary phase, and galfenol's strain under compression."""

from pathlib import Path

import numpy as np
import yaml
from matplotlib.figure import Figure

from cupymag_fx import Simulation


def config(name):
    return yaml.safe_load(Path(__file__).with_name(f"{name}.yaml").read_text())


def coercivities(output, polarisations, **mesh):
    """μ0 Hc in tesla for each μ0 Ms of the boundary phase. Its exchange goes as its square."""
    found = {}
    for tesla in polarisations:
        case = config("ndfeb")
        case["mesh"] |= mesh
        if tesla:
            case["materials"]["soft"] = {"Ms": f"{tesla} T", "A": 7.7e-12 * (tesla / 1.61) ** 2}
        else:
            case["materials"] = {}
            case["mesh"]["grains"]["boundary"]["material"] = "none"
        summary = Simulation.from_dict(case).run(Path(output) / f"{tesla} T", resume=True)
        found[tesla] = 4e-7 * np.pi * summary["coercivity"]
    return found


def strain_curves(output, stresses, **mesh):
    """For each stress along x: Hx, and the strain along x less that at the first field."""
    found = {}
    for stress in stresses:
        case = config("galfenol_grains")
        folder = Path(output) / f"{stress / 1e6:.0f} MPa"
        case["mesh"] |= mesh
        Simulation.from_dict(case | {"stress": {"xx": stress}}).run(folder, resume=True)
        rows = np.genfromtxt(folder / "table.csv", delimiter=",", names=True)
        found[stress] = rows["Hx"], rows["exx"] - rows["exx"][0]
    return found


if __name__ == "__main__":
    figure = Figure((9, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    hard = coercivities("results/polycrystals/ndfeb", (0, 0.4, 0.8, 1.2))
    print("μ0 Hc (T) by the boundary's μ0 Ms (T):", {k: round(v, 2) for k, v in hard.items()})
    left.plot(list(hard), list(hard.values()), "o-")
    left.set(xlabel="μ0 Ms of the boundary (T)", ylabel="μ0 Hc (T)", title="Nd2Fe14B")
    for stress, (H, strain) in strain_curves(
        "results/polycrystals/galfenol", (0, -6e7, -12e7)
    ).items():
        print(f"{stress / 1e6:.0f} MPa: the strain swings by {1e6 * np.ptp(strain):.0f} ppm")
        right.plot(H / 1e3, 1e6 * strain, ".-", label=f"{stress / 1e6:.0f} MPa")
    right.set(xlabel="Hx (kA/m)", ylabel="change of exx (ppm)", title="galfenol")
    right.legend()
    figure.savefig("results/polycrystals/curves.png", dpi=100)
