"""Measurements that take minutes and gigabytes: `python -m validation.scaling PART [NUMBER]`."""

import json
import logging
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from cupymag_fx import Simulation
from cupymag_fx.backends.cpu import CpuBackend
from cupymag_fx.backends.fftw import FftwTransform
from cupymag_fx.bench import bandwidth, problems, worker
from cupymag_fx.bench.timing import best_times
from validation.against_release import open_body


def _set_up(config: dict[str, Any], backend: str = "cpu") -> tuple[Simulation, float]:
    started = time.perf_counter()
    return Simulation.from_dict(config, backend), time.perf_counter() - started


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def _stepped(config: dict[str, Any], backend: str = "cpu") -> None:
    sim, seconds = _set_up(config, backend)
    worker._WARM_UP_STEPS = 1
    stepping = worker._Stepping(sim._engine)
    started = time.perf_counter()
    comm = sim._model.backend.comm
    stepping.advance(3)
    step = (time.perf_counter() - started) / 3
    peaks = comm.allgather(round(_peak() / 1e9, 2))
    if not comm.rank:
        print(f"{sim._model.backend.bytes_held / len(sim._engine.m):.0f} bytes a node are held")
        times = f"set-up {seconds:.3g} s, step {step:.3g} s"
        print(f"{sim._readout.nodes.total:,} nodes: {times}, peak {peaks} GB")


def grid(cells: int = 256, is_accurate: int = 0) -> None:
    mesh = {"box": [cells * 5e-9] * 3, "size": 5e-9}
    mesh["potential"] = "accurate" if is_accurate else "linear"
    _stepped({"material": {"preset": "permalloy"}, "mesh": mesh})


def ranks(nodes: int = 65_536) -> None:
    """Under mpiexec."""
    _stepped(problems.config("hex", nodes), "petsc")


def body(nodes: int = 20_000, is_coupled: int = 1) -> None:
    """A cube of open tetrahedra."""
    mesh = {"box": [5e-9 * (nodes / 0.78) ** (1 / 3)] * 3, "size": 5e-9, "cell": "tet"}
    config = {"material": {"preset": "Ni50Fe50"}, "magnetoelastic": bool(is_coupled)}
    _stepped(config | {"mesh": mesh | {"periodic": "none"}})


def grains(count: int = 1000) -> None:
    def config(preset: str, count: int, cells: int = 64, **more: Any) -> dict[str, Any]:
        mesh = {
            "box": [cells * 1e-8] * 3,
            "size": 1e-8,
            "potential": "linear",
            "grains": {"count": count} if count else None,
        }
        return {"material": {"preset": preset}, "mesh": mesh, **more}

    for few in (0, 9):
        _set_up(config("Fe", few, 20))  # fills the compile cache
    print(f"set-up of one crystal: {_set_up(config('Fe', 0))[1]:.3g} s")
    for preset in ("Fe", "Fe81Ga19"):
        sim, seconds = _set_up(config(preset, count))
        sim.set_magnetization(problems.wavy_state(sim.points.T, np.full(3, 64e-8)).T)
        system = sim._readout.linear.systems["elastic"]
        before = system.iterations
        sim.energies()
        print(
            f"{preset}: set-up {seconds:.3g} s, {system.iterations - before} iterations from zero"
        )
        del sim, system
    print(f"peak {_peak() / 1e9:.2g} GB")
    engines = [_set_up(config("Fe", n, magnetoelastic=False))[0]._engine for n in (0, count)]
    times = best_times(engines[0].model.backend, [partial(e.measure) for e in engines])
    print("an uncoupled evaluation: {:.3g} s for one crystal, and {:.3g} s".format(*times))


def maps(points: int = 256, is_coupled: int = 0, is_open: int = 0) -> None:
    """A flat map with an orientation for each point, against 100 Voronoi grains on its grid."""

    def config(side: int, is_map: bool) -> dict[str, Any]:
        mesh: dict[str, Any] = {"box": [side * 4e-9, side * 4e-9, 4e-9], "grains": {"count": 100}}
        if is_map:
            places = np.indices((side, side)).reshape(2, -1).T * 4e-3
            angles = np.random.default_rng(0).uniform(0, 3, (len(places), 3))
            path = Path(folder, f"{side}.ang")
            np.savetxt(path, np.hstack([angles, places, np.ones((len(places), 3))]), "%.5f")
            mesh = {"map": {"file": str(path), "thickness": 4e-9}}
        mesh |= {"size": 4e-9, "periodic": "none" if is_open else "xyz"}
        return {"material": {"preset": "Fe"}, "mesh": mesh, "magnetoelastic": bool(is_coupled)}

    with tempfile.TemporaryDirectory() as folder:
        for is_map in (False, True):
            _set_up(config(64, is_map))[0].energies()  # fills the compile cache
            sim, seconds = _set_up(config(points, is_map))
            sim.set_magnetization(problems.wavy_state(sim.points.T, np.full(3, points * 4e-9)).T)
            stepping = worker._Stepping(sim._engine)
            step = best_times(sim._model.backend, [partial(stepping.advance, 3)])[0] / 3
            times = f"set-up {seconds:.3g} s, step {1e3 * step:.3g} ms"
            print(f"{'a map' if is_map else 'Voronoi'}: {times}, peak {_peak() / 1e9:.2f} GB")
            del sim, stepping


def periodic() -> None:
    """An evaluation with the default potential, against one with the linear."""
    for cell, nodes in (("hex", 65_536), ("tet", 12_000)):
        for is_coupled in (False, True):
            config: Any = problems.config(cell, nodes) | {"magnetoelastic": is_coupled}
            seconds = []
            for potential in ("linear", "accurate"):
                sim = _set_up(config | {"mesh": config["mesh"] | {"potential": potential}})[0]
                stepping = worker._Stepping(sim._engine)
                seconds += best_times(sim._model.backend, [partial(stepping.advance, 10)])
            print(f"{cell}, coupled {is_coupled}: a step takes {seconds[1] / seconds[0]:.2f} times")


def bound() -> None:
    """A step against the time to stream each kernel's arrays once, and to do its FFTs."""
    spent = Counter[str]()
    prepare = CpuBackend.prepare

    def counted(backend: CpuBackend, kernel: Any, count: int, arrays: Any) -> Any:
        start = prepare(backend, kernel, count, arrays)
        size = sum(a.nbytes for a in arrays)
        return lambda *numbers: (spent.update(bytes=size), start(*numbers))

    def timed(transform: Any) -> Any:
        def call(self: FftwTransform) -> None:
            started = time.perf_counter()
            transform(self)
            spent.update(microseconds=round(1e6 * (time.perf_counter() - started)))

        return call

    transforms = {name: timed(getattr(FftwTransform, name)) for name in ("forward", "inverse")}
    with patch.object(CpuBackend, "prepare", counted), patch.multiple(FftwTransform, **transforms):
        configs = {"hex": problems.config("hex", 65_536), "tet": problems.config("tet", 20_000)}
        configs |= {f"open {name}": open_body(name) for name in ("cube", "block", "film", "tet")}
        for cell, config in configs.items():
            engine = _set_up(config)[0]._engine
            stream = 1e9 * next(bandwidth.measure(engine.model, engine.readout))["stream_gb_per_s"]
            stepping = worker._Stepping(engine)
            spent.clear()
            started = time.perf_counter()
            stepping.advance(100)
            step = (time.perf_counter() - started) / 100
            size = spent["bytes"] / 100
            ffts = spent["microseconds"] / 1e8
            print(
                f"{cell} {len(engine.m):,}: {1e3 * step:.3g} ms; {size / 1e6:.0f} MB at "
                f"{stream / 1e9:.0f} GB/s and {1e3 * ffts:.2g} ms of FFTs are "
                f"{(size / stream + ffts) / step:.0%} of it"
            )


def busy(programs: int = 1) -> None:
    """The quick start beside programs that never rest."""
    others = [subprocess.Popen([sys.executable, "-c", "while 1: pass"]) for _ in range(programs)]
    try:
        for threads in ({}, {"OMP_NUM_THREADS": "1"}) * 3:
            with tempfile.TemporaryDirectory() as folder:
                command = ["cupymag-fx", "run", "examples/quickstart.yaml", "-o", folder]
                subprocess.run(command, env=os.environ | threads, check=True, capture_output=True)
                print(threads, json.loads(Path(folder, "summary.json").read_text())["seconds"])
    finally:
        for other in others:
            other.kill()


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = {
        part.__name__: part for part in (grid, ranks, body, grains, maps, periodic, bound, busy)
    }
    parts[sys.argv[1]](*map(int, sys.argv[2:]))
