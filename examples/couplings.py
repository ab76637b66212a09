"""A synthetic antiferromagnet, Nd2Fe14B against the coupling of its grains, and a pinned wall."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from cupymag_fx import Simulation

NM = 1e-9
MU0 = 4e-7 * np.pi
QUIET = {"output": {"fields_every": 0, "pictures": False}}


def loop(output):
    """μ0 Hz and the mean mz."""
    folder = Path(output) / "antiferromagnet"
    Simulation.from_file(Path(__file__).with_name("antiferromagnet.yaml")).run(folder, resume=True)
    rows = np.genfromtxt(folder / "table.csv", delimiter=",", names=True)
    return MU0 * rows["Hz"], rows["mz"]


def coercivity(output, J, edge=60 * NM):
    """μ0 Hc of eight textured columns, with J in J/m² between them."""
    grains = {"count": 8, "seed": 1, "orientations": {"along": [1, 0, 0], "spread": "25 deg"}}
    study = {"kind": "hysteresis", "start": [0, 0, 0], "stop": ["-7 T", 0, 0], "step": "0.25 T"}
    config = {
        "material": {"preset": "Nd2Fe14B"},
        "mesh": {"box": [edge, edge, 0.75 * NM], "size": 0.75 * NM, "grains": grains},
        "interfaces": [{"between": "grains", "J": J}],
        "study": study | {"stop_below": 0},
        "solver": {"torque": 100},
    }
    sim = Simulation.from_dict(config | QUIET)
    return MU0 * sim.run(Path(output) / f"J={J:g}", resume=True)["coercivity"]


def pinning_field(misfit, size=2 * NM):
    """μ0 H at which a wall leaves a row of precipitates that differ only by their misfit."""
    solid = {"Ms": 1e6, "A": 1e-11, "Ku": 2e5, "lambda100": 3e-4, "lambda111": 3e-4}
    solid |= {"c11": 240e9, "c12": 80e9, "c44": 80e9}
    plate = {"shape": "cuboid", "size": [12 * NM, 20 * NM, size], "material": "precipitate"}
    mesh = {"box": [160 * NM, 40 * NM, size], "size": size, "periodic": "yz", "regions": [plate]}
    # A dilatation would not pin a flat wall at first order.
    along_z = np.diag([0, 0, misfit]).tolist()
    config = {"material": solid, "materials": {"precipitate": solid | {"misfit": along_z}}}
    sim = Simulation.from_dict(config | {"mesh": mesh, "solver": {"torque": 2}})
    sim.set_magnetization(lambda x: (0, 0.3, -np.tanh((x[0] - 80 * NM) / (7 * NM))))
    sim.relax()
    pinned = sim.magnetization
    field, step = 0.0, 5e3
    while step > 0.01 * max(field, 1e2):
        sim.relax((0, 0, field + step))
        if sim.mean_magnetization[2] > 0.9:
            sim.set_magnetization(pinned)
            step /= 2
        else:
            field, pinned = field + step, sim.magnetization
    return MU0 * (field + step)


if __name__ == "__main__":
    output = "results/couplings"
    figure = Figure((11, 3.3), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    left.plot(*loop(output), ".-")
    left.set(xlabel="μ0 H (T)", ylabel="mz", title="a synthetic antiferromagnet")
    hard = {J: coercivity(output, 1e-3 * J) for J in (0, 2, 5, 10, 20, 50)}
    print("μ0 Hc (T) by J (mJ/m²):", {J: round(field, 2) for J, field in hard.items()}, flush=True)
    middle.plot(list(hard), list(hard.values()), "o-")
    middle.set(xlabel="J between grains (mJ/m²)", ylabel="μ0 Hc (T)", title="Nd2Fe14B")
    pinned = {share: 1e3 * pinning_field(share / 100) for share in (0.05, 0.1, 0.2, 0.3)}
    print("μ0 H (mT) by misfit (%):", {share: round(field, 1) for share, field in pinned.items()})
    right.plot(list(pinned), list(pinned.values()), "o-")
    right.set(xlabel="misfit along z (%)", ylabel="μ0 H (mT)", title="a wall's pinning field")
    figure.savefig(f"{output}/couplings.png", dpi=100)
