"""Small magnets and helpers that many tests share."""

import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import ufl
import yaml

from cupymag_fx import Simulation

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
COMMAND = [sys.executable, "-m", "cupymag_fx"]
MU0, MS = 4e-7 * np.pi, 1.25e6
TILTED_SWEEP = {"kind": "hysteresis", "start": [4e3, 1e3, 0], "stop": [-16e3, -4e3, 0], "step": 2e3}

TERM_FILE = """
import ufl

def stiffening(m, B):
    return B * ufl.inner(ufl.grad(m), ufl.grad(m)) ** 2

def easy_plane(m, K, x):
    return K * (1 + ufl.sin(x[0] * 2 * ufl.pi / 80e-9) / 2) * m[2] ** 2
"""


def stiffening(m, B):
    return B * ufl.inner(ufl.grad(m), ufl.grad(m)) ** 2


ALL_KINDS = [
    {"use": "uniaxial_anisotropy", "K": 3e3, "axis": [1, 0.2, 0.1]},
    {"use": "bulk_dmi", "D": 5e-5},
    {"use": stiffening, "B": 1e-27},
]


def small(cell="hex", **changes):
    """A coupled film of a few hundred nodes with an off-centre defect, as it was published."""
    defect = {"shape": "ellipsoid", "radii": [22e-9, 14e-9, 12e-9], "center": [42e-9, 33e-9, 24e-9]}
    mesh = {"box": [80e-9, 70e-9, 50e-9], "size": 10e-9, "cell": cell, "defects": [defect]}
    mesh["potential"] = "linear"
    mesh |= changes.pop("mesh", {})
    output = {"pictures": False} | changes.pop("output", {})
    film = {"material": {"preset": "Ni50Fe50"}, "body": {"demag_factors": [0, 0, 1]}}
    return film | {"mesh": mesh, "output": output} | changes


def spins(constants, J=0.0, edge=2e-9):
    """Stiff cubes in a row, each from its Ms, anisotropy field and easy angle to x in degrees."""
    materials = {}
    for name, (Ms, HK, degrees) in constants.items():
        s, c = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
        axes = [[s, 0, c], [-c, 0, s]]
        materials[name] = {"Ms": Ms, "A": 1e-10, "Ku": MU0 * Ms * HK / 2, "axes": axes}
    names = list(constants)
    regions = [
        {"shape": "cuboid", "size": [edge] * 3, "center": edge * np.array([k + 0.5, 0.5, 0.5])}
        | {"material": name}
        for k, name in enumerate(names)
    ]
    mesh = {"box": [edge * len(names), edge, edge], "size": edge, "periodic": "none"}
    return {
        "material": materials.pop("host"),
        "materials": materials,
        "mesh": mesh | {"regions": regions[1:]},
        "interfaces": [{"between": pair, "J": J} for pair in itertools.pairwise(names)],
        "demag": False,
        "output": {"pictures": False, "fields_every": 0},
    }


def simulate(config, backend="cpu"):
    return Simulation.from_dict(config, backend=backend)


def wavy(x, box=(80e-9, 70e-9, 50e-9)):
    a, b, c = 2 * np.pi * x / np.array(box)[:, None]
    return np.array([1.2 + np.cos(a + b), np.sin(a - c) + 0.3, 0.7 * np.cos(b + c)])


def save(path, config):
    path.write_text(yaml.safe_dump(config))
    return path


def run_with_copies(config, folder, monkeypatch):
    """Run into `whole`. Return the summary, and what a kill at each write would have left."""
    fsync = os.fsync
    copies = []

    def copying(descriptor):
        copies.append(shutil.copytree(folder / "whole", folder / f"killed{len(copies)}"))
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", copying)
        return simulate(config).run(folder / "whole"), copies


def table(folder):
    return np.atleast_1d(np.genfromtxt(folder / "table.csv", delimiter=",", names=True))


def assert_same_table(first, second, tolerance, further=()):
    """Fields exactly, the mean of m to `tolerance`, and energies to that share of the largest."""
    a, b = table(first), table(second)
    assert (*a.dtype.names, *(n for n in further if n not in a.dtype.names)) == b.dtype.names
    assert len(a) == len(b)
    scale = max(np.abs(a[name]).max() for name in a.dtype.names if name.startswith("E_"))
    for name in a.dtype.names:
        if name in ("t", "Hx", "Hy", "Hz", "converged"):
            np.testing.assert_allclose(a[name], b[name], rtol=1e-12)
        elif name not in ("torque", "curvature", "max_angle", "proved"):
            allowed = tolerance * {"E": scale, "e": 1e-4}.get(name[0], 1)
            np.testing.assert_allclose(a[name], b[name], rtol=0, atol=allowed, err_msg=name)


def execute(*arguments, ranks=1, **options):
    from cupymag_fx.processes import environment

    launcher = [str(Path(sys.executable).parent / "mpiexec"), "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, *options.pop("command", COMMAND), *map(str, arguments)]
    return subprocess.run(
        command, env=environment(1), capture_output=True, text=True, timeout=400, **options
    )


def order(errors, ratio=2):
    return np.log(errors[0] / errors[-1]) / np.log(ratio) / (len(errors) - 1)
