"""Configs drawn at random from every feature that ranks share, and what their runs must share."""

import json
from contextlib import ExitStack
from unittest.mock import patch

import h5py
import numpy as np

NM = 1e-9
FUNCTIONS = """
import numpy as np, ufl
def quartic(m, B): return B * ufl.inner(ufl.grad(m), ufl.grad(m)) ** 2
def graded(m, x, K): return K * ufl.sin(1e8 * x[0] + 2e8 * x[1]) * m[2] ** 2
def stripes(x): return 2e4 * (np.floor(x[0] / 7.3e-9) % 2)
def lopsided(x): return 1e12 * (x[0] - x[0].mean())
def noise(x): return np.random.default_rng(1).normal(size=x.shape)
def wave(x): return np.cos(2e8 * x[0]), np.sin(2e8 * x[0] + 1e8 * x[1]), 0.3 + 0 * x[2]
def antenna(x, t): return 0, 1e5 * ufl.sin(1e13 * t) * ufl.exp(-((1e8 * x[0] - 1) ** 2)), 0
"""
TERMS = [
    {"use": "interfacial_dmi", "D": 1e-3},
    {"use": "surface_anisotropy", "Ks": 1e-3, "where": "surface"},
    {"use": "drawn.py:quartic", "B": 1e-29},
    {"use": "drawn.py:graded", "K": 1e5},
    {"use": "uniaxial_anisotropy", "K": {"use": "drawn.py:stripes"}},
    {"use": "uniaxial_anisotropy", "K": {"use": "drawn.py:lopsided"}},
]
STARTS = ["random", "vortex", {"use": "drawn.py:noise"}, {"use": "drawn.py:wave"}]

# With these, a small mesh takes the ways of a large one.
SIZES = {
    "parallel.rows.BLOCK": 148,
    "interchange.vtu.BLOCK": 148,
    "interchange.hdf5._CHUNK_ROWS": 37,
    "assembly.merging._CHUNK_ENTRIES": 9000,
    "assembly.potential._CHUNK": 190,
    "backends.stencils._CHUNK": 53,
    "linalg.aggregation._SMALL": 60,
    "mesh.edges._CHUNK": 211,
    "mesh.facing._CHUNK": 31,
    "physics.stray.elements._CHUNK": 170,
    "physics.stray.near_field._ROWS": 450,
}


def in_small_blocks():
    stack = ExitStack()
    for name, size in SIZES.items():
        stack.enter_context(patch(f"cupymag_fx.{name}", size))
    return stack


def drawn(seed, most=14):
    rng = np.random.default_rng(seed)

    def pick(options):
        return options[rng.integers(len(options))]

    def shape():
        own = {"center": (rng.uniform(0.1, 0.9, 3) * box).tolist()}
        if rng.random() < 0.5:
            return own | {"shape": "ellipsoid", "radii": (rng.uniform(0.2, 0.4, 3) * box).tolist()}
        return own | {"shape": "cuboid", "size": (rng.uniform(0.3, 0.6, 3) * box).tolist()}

    is_tet = rng.random() < 0.25
    counts = np.ceil(rng.uniform(0.2, 1, 3) * (min(most, 8) if is_tet else most))
    size = NM * (np.full(3, 3.0) if is_tet else rng.uniform(2, 4, 3))
    periodic = pick(["none", "none", "xyz", "xyz", "x", "xy", "yz"])
    mesh = {"size": size.tolist(), "periodic": periodic, "cell": "tet" if is_tet else "hex"}
    if not is_tet and "z" not in periodic and rng.random() < 0.4:
        counts[2] = rng.integers(1, 4)
        mesh |= {"uniform_along": "z"} if rng.random() < 0.5 else {}
    box = counts * size
    mesh["box"] = box.tolist()
    config = {"material": {"preset": "Fe", "Ku": pick([0, 4e5])}, "mesh": mesh}
    config["magnetoelastic"] = is_coupled = bool(rng.random() < 0.4)
    if key := pick([None, "defects", "particles"]):
        mesh[key] = [shape() for _ in range(1 if is_tet else rng.integers(1, 4))]
        mesh |= {"defect_stiffness": pick(["pore", 0.5])} if is_coupled and pick([0, 1]) else {}
    if is_coupled and pick([0, 1]):
        config["stress"] = {"xx": 5e7}
        mesh |= {"clamped": ["zmin"]} if "z" not in periodic and not key and pick([0, 1]) else {}
    inner = pick([None, None, "regions", "grains"])
    if inner == "regions":
        config["materials"] = {"other": {"preset": "Ni", "frozen": bool(rng.random() < 0.2)}}
        mesh["regions"] = [shape() | {"material": "other"}]
    elif inner and not is_tet:
        mesh["grains"] = {"count": int(rng.integers(2, 7)), "seed": seed}
        if rng.random() < 0.3:
            mesh["grains"]["boundary"] = {"thickness": 3.5 * NM, "material": "none"}
    if ("regions" in mesh or "grains" in mesh) and pick([0, 1]):
        between = "grains" if inner == "grains" else ["host", "other"]
        config["interfaces"] = [{"between": between, "J": -2e-3, "gap": pick([0, 0, 7 * NM])}]
    elif rng.random() < 0.25:
        mesh["potential"] = "linear" if periodic == "xyz" else pick(["accurate", "quadratic"])
    config["terms"] = [pick(TERMS)] * pick([0, 1])
    config["torques"] = [{"use": "zhang_li", "J": [1e12, 0, 0]}] * (rng.random() < 0.15)
    config["initial"] = pick(STARTS)
    study = {"kind": "dynamics", "duration": 4e-14, "every": 2e-14}
    study |= pick([{}, {}, {"temperature": 300}, {"field": {"use": "drawn.py:antenna"}}])
    return config | {"study": study, "output": {"pictures": False}}


def _arrays(path):
    found = {}
    with h5py.File(path) as file:
        file.visititems(lambda n, a: found.update({n: a[()]}) if hasattr(a, "shape") else None)
    return found


def assert_same_files(expected, found, tolerance=1e-4):
    """The mesh, the states, the fields and the figures, whichever ranks wrote them."""
    frames = sorted(path.relative_to(expected) for path in expected.glob("fields/*.h5"))
    for name in ("checkpoint.h5", *frames):
        old, new = _arrays(expected / name), _arrays(found / name)
        assert old.keys() == new.keys(), name
        for key in old.keys() - {"record", "table"}:
            if "marks" in key:
                assert sorted(old[key].tolist()) == sorted(new[key].tolist()), key
                continue
            scale = np.abs(old["strain" if key.startswith("strain") else key]).max()
            is_exact = old[key].dtype.kind != "f" or "points" in key
            allowed = 0 if is_exact else tolerance * scale
            np.testing.assert_allclose(new[key], old[key], 0, allowed, err_msg=f"{name} {key}")
    old, new = (
        json.loads(_arrays(own / "checkpoint.h5")["record"].tobytes()) for own in (expected, found)
    )
    for key, values in old["fingerprints"].items():
        np.testing.assert_allclose(new["fingerprints"][key], values, 0, 1e-10 * values[0])
    old, new = (json.loads((own / "summary.json").read_text()) for own in (expected, found))
    assert new["nodes"] == old["nodes"]
    assert new["volumes"].keys() == old["volumes"].keys()
    np.testing.assert_allclose([*new["volumes"].values()], [*old["volumes"].values()], 1e-10)
    assert [own[:60] for own in new["warnings"] if "m turns" not in own] == [
        own[:60] for own in old["warnings"] if "m turns" not in own
    ]
