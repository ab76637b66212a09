"""Three open grids here and in OOMMF, as whole processes on the same cores, each with its error.

Problem 4's error is that of the first zero of mx, against µMAG's. The others have no known answer,
so each code also runs cells of twice the size, and a third of the change is its own error.
"""

import json
import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cupymag_fx import processes
from cupymag_fx.config.material import PRESETS
from cupymag_fx.errors import InputError, RunError
from cupymag_fx.forms import GYROMAGNETIC_RATIO, MU0
from cupymag_fx.output import folder, table

type Vector = tuple[float, float, float]

FIRST_ZERO = 138.5e-12  # of µMAG problem 4
_ALPHA = 0.02
_SHORT = 8.0  # seconds
_TORQUE = 1.0  # A/m


@dataclass(frozen=True)
class Problem:
    preset: str
    cells: tuple[int, int, int]
    size: Vector
    initial: Vector
    field: Vector  # in tesla; of a curve, its last
    start: Vector | None = None  # of a curve
    rows: int = 1  # after the first
    duration: float = 0.0
    is_relaxed: bool = False  # before the clock starts

    @property
    def box(self) -> list[float]:
        return (np.array(self.cells) * self.size).tolist()

    def coarser(self) -> "Problem":
        x, y, z = (count // 2 for count in self.cells)
        return replace(self, cells=(x, y, z), size=tuple(2 * edge for edge in self.size))  # type: ignore[arg-type]


PROBLEMS = {
    "cube": Problem(
        "Nd2Fe14B", (32, 32, 32), (1e-9,) * 3, (0, 0, 1), (-0.1, 0, -10), (0.02, 0, 2), 120
    ),
    "problem4": Problem(
        "permalloy",
        (100, 25, 1),
        (5e-9, 5e-9, 3e-9),
        (1, 0.25, 0.1),
        (-24.6e-3, 4.3e-3, 0),
        None,
        100,
        1e-9,
        True,
    ),
    "block": Problem(
        "permalloy", (64, 64, 16), (5e-9,) * 3, (1, 0, 0), (0, 0.05, 0), None, 1, 2e-11
    ),
}


@dataclass(frozen=True)
class _Result:
    seconds: float
    m: np.ndarray  # by row
    switch: Sequence[float] | None = None  # its bounds, A/m


def _timed(command: list[str], place: Path) -> float:
    environment = processes.environment(processes.asked_threads() or processes.cores())
    started = time.perf_counter()
    try:
        done = subprocess.run(command, cwd=place, env=environment, capture_output=True, text=True)
    except OSError as error:
        raise InputError(f"cannot run {command[0]}: {error.strerror}") from None
    if done.returncode:
        raise RunError(f"{' '.join(command[:3])} failed:\n{(done.stdout + done.stderr)[-2000:]}")
    return time.perf_counter() - started


def _best(run: Callable[[], float]) -> float:
    """Of three, if a run is short enough for noise to matter."""
    first = run()
    return min(first, run(), run()) if first < _SHORT else first


def _words(values: Sequence[float]) -> str:
    return " ".join(map(repr, values))


def _mif(problem: Problem, name: str, initial: str) -> str:
    material = PRESETS[problem.preset]
    ranges = " ".join(f"{axis}range {{0 {edge!r}}}" for axis, edge in zip("xyz", problem.box))
    driver = f"evolver :evolver mesh :mesh Ms {material['Ms']} m0 {{{initial}}}"
    lines = [
        "# MIF 2.2",
        f"SetOptions {{basename {name}}}",
        f"Specify Oxs_BoxAtlas:atlas {{{ranges}}}",
        f"Specify Oxs_RectangularMesh:mesh {{cellsize {{{_words(problem.size)}}} atlas :atlas}}",
        f"Specify Oxs_UniformExchange {{A {material['A']}}}",
        "Specify Oxs_Demag {}",
    ]
    if "Ku" in material:
        lines.append(f"Specify Oxs_UniaxialAnisotropy {{K1 {material['Ku']} axis {{0 0 1}}}}")
    steps = problem.rows if problem.start else 0
    fields = f"{_words(problem.start or problem.field)} {_words(problem.field)} {steps}"
    lines.append(f"Specify Oxs_UZeeman {{multiplier {1 / MU0!r} Hrange {{{{{fields}}}}}}}")
    if problem.duration:
        gamma = GYROMAGNETIC_RATIO * MU0
        stages = f"stopping_time {problem.duration / problem.rows!r} stage_count {problem.rows}"
        lines.append(f"Specify Oxs_RungeKuttaEvolve:evolver {{alpha {_ALPHA} gamma_G {gamma!r}}}")
        lines.append(f"Specify Oxs_TimeDriver {{{driver} {stages}}}")
    else:
        lines.append("Specify Oxs_CGEvolve:evolver {}")
        lines.append(f"Specify Oxs_MinDriver {{{driver} stopping_mxHxm {_TORQUE}}}")
    lines += ["Destination archive mmArchive", "Schedule DataTable archive Stage 1"]
    if name == "relaxed":
        lines.append("Schedule Oxs_MinDriver::Magnetization archive Done")
    return "\n".join(lines) + "\n"


def _columns(path: Path) -> dict[str, np.ndarray]:
    header = re.search(r"^# Columns:(.*)$", path.read_text().replace("\\\n", ""), re.MULTILINE)
    assert header
    names = [
        word.strip("{}").rpartition(":")[2] for word in re.findall(r"\{[^}]*\}|\S+", header[1])
    ]
    return dict(zip(names, np.loadtxt(path, ndmin=2).T))


def _theirs(program: Path, problem: Problem, place: Path) -> _Result:
    launcher = ["tclsh", str(program)] if program.suffix == ".tcl" else [str(program)]
    threads = str(processes.asked_threads() or processes.cores())

    def run(own: Problem, name: str, initial: str) -> float:
        (place / f"{name}.odt").unlink(missing_ok=True)
        (place / f"{name}.mif").write_text(_mif(own, name, initial))
        return _timed([*launcher, "boxsi", "+fg", "-threads", threads, f"{name}.mif"], place)

    initial = _words(problem.initial)
    if problem.is_relaxed:
        run(replace(problem, field=(0, 0, 0), duration=0), "relaxed", initial)
        initial = (
            f"Oxs_FileVectorField {{file {next(place.glob('relaxed*.omf')).name} atlas :atlas}}"
        )
    seconds = _best(lambda: run(problem, "timed", initial))
    rows = _columns(place / "timed.odt")
    m = np.column_stack([rows[f"m{axis}"] for axis in "xyz"])
    if problem.start is None:
        return _Result(seconds, np.vstack([np.full(3, np.nan), m]))
    after = int(np.argmax(m[:, 2] < 0))
    return _Result(seconds, m, (1e-3 / MU0 * rows["B"][after - 1 : after + 1]).tolist())


def _ours(backend: str, problem: Problem, place: Path) -> _Result:
    mesh: dict[str, Any] = {"box": problem.box, "size": problem.size, "periodic": "none"}
    if problem.cells[2] == 1:
        mesh["uniform_along"] = "z"
    config = {
        "material": {"preset": problem.preset, "alpha": _ALPHA},
        "mesh": mesh,
        "solver": {"torque": _TORQUE},
        "output": {"fields_every": 0, "pictures": False},
    }

    def run(name: str, initial: Any, study: dict[str, Any]) -> float:
        (place / "case.yaml").write_text(json.dumps(config | {"initial": initial, "study": study}))
        options = ["-o", name, "--overwrite", "--backend", backend]
        return _timed([*processes.python_module("cupymag_fx"), "run", "case.yaml", *options], place)

    field = np.array(problem.field) / MU0
    initial: Any = problem.initial
    if problem.is_relaxed:
        run("relaxed", initial, {"kind": "relax"})
        initial = "relaxed"
    if problem.start:
        start = np.array(problem.start) / MU0
        study = {"kind": "hysteresis", "start": start.tolist(), "stop": field.tolist()}
        study["step"] = float(np.linalg.norm(field - start)) / problem.rows
    else:
        study = {"kind": "dynamics", "field": field.tolist(), "duration": problem.duration}
        study["every"] = problem.duration / problem.rows
    run("timed", initial, study)  # fills the compile cache, as building OOMMF did
    seconds = _best(lambda: run("timed", initial, study))
    rows = table.read(place / "timed" / table.NAME)
    summary = json.loads((place / "timed" / folder.SUMMARY).read_text())
    m = np.column_stack([rows[f"m{axis}"] for axis in "xyz"])
    return _Result(seconds, m, summary["coercivity_bounds"])


def first_zero(mx: np.ndarray, every: float) -> float:
    after = int(np.argmax(mx < 0))
    return float(every * (after - mx[after] / (mx[after] - mx[after - 1])))


def _error(problem: Problem, result: _Result, coarse: _Result | None) -> tuple[float, str]:
    if coarse is None:
        zero = first_zero(result.m[:, 0], problem.duration / problem.rows)
        return abs(zero / FIRST_ZERO - 1), "of the first zero"
    if result.switch and coarse.switch:
        middle = np.mean(result.switch)
        error = np.ptp(result.switch) / 2 + abs(middle - np.mean(coarse.switch)) / 3
        return float(error / middle), "of the coercivity"
    return float(np.abs(result.m[-1] - coarse.m[-1]).max() / 3), "in the last m"


def measure(
    program: Path, names: Sequence[str], backends: Sequence[str]
) -> Iterator[dict[str, Any]]:
    def run(code: str, problem: Problem) -> _Result:
        with tempfile.TemporaryDirectory() as place:
            if code == "OOMMF":
                return _theirs(program.resolve(), problem, Path(place))
            return _ours(code, problem, Path(place))

    for name in names:
        problem = PROBLEMS[name]
        results = {code: run(code, problem) for code in ("OOMMF", *backends)}
        for code, result in results.items():
            coarse = None if problem.is_relaxed else run(code, problem.coarser())
            error, error_is = _error(problem, result, coarse)
            ratio = results["OOMMF"].seconds / result.seconds
            yield {
                "task": f"oommf: {name}",
                "cell": "hex",
                "nodes": int(np.prod(problem.cells)),
                "backend": code,
                "precision": "double",
                "on": "the same machine",
                "method": "" if code == "OOMMF" else f"{ratio:.2f} times as fast",
                "seconds": result.seconds,
                "error": error,
                "error_is": error_is,
            }
