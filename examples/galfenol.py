"""Galfenol with a spherical defect, under growing compression along x: m turns from x to y.

The preset's constants are typical values, not measured ones.
"""

from pathlib import Path

from cupymag_fx import Simulation

K1 = 2e4
LAMBDA100 = 280e-6
# Below this stress, m along x is no longer a minimum of K1 sin²θ cos²θ - (3/2) λ100 σ cos²θ.
THRESHOLD = -2 * K1 / (3 * LAMBDA100)


def compress(output, stresses, edge=320e-9, radius=30e-9):
    """The mean of m after each stress, with each state continuing from the one before."""
    Path(output).mkdir(parents=True, exist_ok=True)
    mesh = {"box": [edge, edge, edge / 3], "size": 10e-9, "cell": "tet", "potential": "linear"}
    mesh["defects"] = [{"shape": "sphere", "radius": radius}]
    state = (1, 0, 0)
    means = {}
    for stress in stresses:
        config = {"material": {"preset": "Fe81Ga19"}, "mesh": mesh, "stress": {"xx": stress}}
        sim = Simulation.from_dict(config | {"body": {"demag_factors": [0, 0, 1]}})
        sim.set_magnetization(state)
        sim.relax()
        sim.plot(Path(output) / f"{stress / 1e6:.0f}MPa.png")
        state = sim.magnetization
        means[stress] = sim.mean_magnetization
    return means


if __name__ == "__main__":
    print(f"without a defect, m leaves x at {THRESHOLD / 1e6:.1f} MPa")
    stresses = [1e6 * mpa for mpa in (0, -8, -16, -24, -28, -32, -36, -40, -44, -48, -60)]
    for stress, m in compress("results/galfenol", stresses).items():
        print(f"{stress / 1e6:4.0f} MPa: mean m = {m.round(3)}")
