"""`cpu` and `cuda` on several ranks give what one gives."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import TILTED_SWEEP, assert_same_table, execute, save, simulate, small

from cupymag_fx import processes
from cupymag_fx.backends import compiler
from cupymag_fx.backends.selection import select
from cupymag_fx.errors import TooLarge

NM = 1e-9
RELAX = {"kind": "relax", "field": [3e5, 1e5, 5e4]}
SOFT = {"material": {"preset": "permalloy"}, "output": {"pictures": False}}
HARD = SOFT | {"material": {"Ms": 8e5, "A": 1e-11, "Ku": 3e5}, "initial": [0, 0, 1]}


def body(box, size=4, **more):
    return {"box": [NM * x for x in box], "size": NM * size, "periodic": "none"} | more


HEAT = {"kind": "dynamics", "duration": 2e-12, "every": 1e-12, "temperature": 300}
BALL = {"shape": "sphere", "radius": 9 * NM, "center": [10 * NM] * 3}
CURVE = {"kind": "hysteresis", "start": [0, 0, 0], "stop": [-2e5, 0, -8e5], "step": 1e5}
LAYER = {"shape": "cuboid", "size": [8 * NM] * 3, "center": [4 * NM] * 3, "material": "soft"}
CASES = {
    "periodic": small(study=TILTED_SWEEP, solver={"torque": 0.01}),
    "folded": SOFT | {"mesh": body([92, 76, 52]), "study": HEAT | {"temperature": 0}},
    "film": SOFT | {"mesh": body([12, 70, 4], uniform_along="z"), "study": [RELAX, HEAT]},
    "empty_ranks": SOFT
    | {"mesh": body([90, 20, 20], periodic="xyz", particles=[BALL]), "study": RELAX},
    "grains": {
        "material": {"preset": "Fe"},
        "mesh": body([28, 20, 12], periodic="y", grains={"count": 4}),
        "interfaces": [{"between": "grains", "J": 5e-3}],
        "study": RELAX,
    },
    "tetrahedra": SOFT
    | {"mesh": body([36, 20, 12], cell="tet"), "study": RELAX | {"kind": "modes", "count": 2}},
    "periodic_tetrahedra": small("tet", study=RELAX, solver={"method": "gspm"}),
    "barrier": HARD | {"mesh": body([20, 8, 4]), "study": {"kind": "barrier", "to": [0, 0, -1]}},
    "layers": HARD
    | {
        "materials": {"soft": {"Ms": 1e6, "A": 1e-11, "Ku": 5e4}},
        "mesh": body([24, 8, 8], regions=[LAYER], periodic="y"),
        "interfaces": [{"between": ["host", "soft"], "J": 1e-4}],
        "study": CURVE | {"thermal": {"temperature": 30}},
    },
    "causes": HARD
    | {
        "mesh": body([16, 12, 20]),
        "study": CURVE | {"sensitivities": True, "thermal": {"temperature": 100}},
    },
}
QUICK = ("periodic", "film", "grains")


@pytest.mark.parametrize(
    ("backend", "ranks", "names", "is_direct"),
    [
        ("cpu", 2, ("film",), False),
        ("cpu", 3, CASES, False),
        ("cpu", 4, ("empty_ranks", "folded", *QUICK), False),
        ("cuda", 2, ("periodic", "tetrahedra", "layers"), True),
        ("cuda", 3, ("empty_ranks", "film", "grains"), False),
    ],
    ids=["quick", "all", "four", "direct", "staged"],
)
@pytest.mark.slow_except("quick")
def test_ranks_agree_with_one(backend, ranks, names, is_direct, tmp_path, monkeypatch):
    monkeypatch.setenv("MPICH_GPU_SUPPORT_ENABLED", str(int(is_direct)))
    for name in names:
        save(tmp_path / f"{name}.yaml", CASES[name])
    command = [sys.executable, "-m", "mpi4py", Path(__file__).with_name("on_ranks.py")]
    done = execute(tmp_path, backend, ranks=ranks, command=command)
    assert done.returncode == 0, done.stderr[-3000:]
    for name in names:
        expected = simulate(CASES[name]).run(tmp_path / name)
        found = json.loads((tmp_path / "ranks" / name / "summary.json").read_text())
        for key in ("coercivity", "barrier", "thermal_coercivity", "frequencies"):
            assert found[key] == (
                expected[key] and pytest.approx(expected[key], rel=1e-3, abs=0)
            ), (name, key)
        assert found["coercivities"] == (
            expected["coercivities"] and pytest.approx(expected["coercivities"], rel=1e-3)
        )
        assert len(found["warnings"]) == len(expected["warnings"])
        key = "logarithmic_sensitivities"
        assert found[key] == (expected[key] and pytest.approx(expected[key], abs=2e-3))
        last = name + "/1" * isinstance(CASES[name]["study"], list)
        if name != "barrier":
            assert_same_table(tmp_path / last, tmp_path / "ranks" / last, 1e-4)


@pytest.mark.parametrize(
    ("line", "files", "expected"),
    [
        ("0::/job/step", {"job/cpu.max": "100000 100000", "job/step/cpu.max": "max 100000"}, 1),
        (
            "3:cpu,cpuacct:/",
            {"cpu,cpuacct/cpu.cfs_quota_us": "300000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            3,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_a_containers_quota_limits_the_cores(line, files, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(processes, "ALLOWED_CORES", frozenset(range(64)))
    for name, text in (
        {"proc/self/cgroup": line} | {f"sys/fs/cgroup/{k}": v for k, v in files.items()}
    ).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert processes.cores(tmp_path) == expected


@pytest.mark.parametrize("machine", ["aarch64", "arm64"])
def test_other_processors_get_no_flag_of_x86(machine, monkeypatch):
    monkeypatch.setattr("platform.machine", lambda: machine)
    assert not [flag for flag in compiler.flags() if flag.startswith(("-march", "-mprefer"))]


def test_a_full_device_is_named_before_and_during_set_up(device):
    device.memory = 1e4
    with pytest.raises(TooLarge, match="on each GPU, and one has 1e-05 GB free"):
        simulate(small(), "cuda")
    with pytest.raises(TooLarge, match="the GPU's memory is full"):
        select("cuda", "double").zeros(10**4)


def test_indices_do_not_wrap():
    with pytest.raises(TooLarge, match=r"over 2\^31 entries"):
        select("cpu", "double").indices(np.array([5, 2**31]))
