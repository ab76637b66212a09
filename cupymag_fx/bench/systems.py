"""Time systems (a), (b) and (c) from zero, and check each true residual on the host."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.bench.problems import wavy_state
from cupymag_fx.bench.published import TOLERANCE
from cupymag_fx.bench.timing import best_times
from cupymag_fx.kernels import Array, Launcher
from cupymag_fx.linalg import vectors
from cupymag_fx.linalg.systems import System
from cupymag_fx.mesh.layout import Nodes
from cupymag_fx.physics import Model, host_matrices
from cupymag_fx.solvers.damping import Damping
from cupymag_fx.studies.engine import Engine

SINGLE_TOLERANCE = 1e-4

type Solver = Callable[[], tuple[Array, int]]  # the solution, and the iterations


@dataclass(frozen=True)
class _Problem:
    task: str
    matrix: BlockMatrix
    nodes: Nodes
    b: Array
    method: str
    solver: Solver


def _problems(engine: Engine, tolerance: float) -> Iterator[_Problem]:
    model = engine.model
    readout = engine.readout
    backend = model.backend
    run = Launcher(backend)
    matrices = host_matrices(engine.case.config, engine.mesh)
    laplacian = matrices["exchange"]
    state = wavy_state(readout.nodes.points, engine.mesh.box)
    readout.linear.load(backend.upload(state[readout.nodes.owned]))

    def solve(system: System, b: Array) -> tuple[Array, int]:
        before = system.iterations
        run(vectors.copy, x=b, out=system.rhs)
        return system.solve_from_zero(tolerance), system.iterations - before

    for task, (name, system) in zip(("(a)", "(b)"), readout.linear.systems.items()):
        b = backend.upload(backend.download(system.rhs))
        yield _Problem(
            task, matrices[name], readout.all_nodes, b, system.method, partial(solve, system, b)
        )

    step = Damping(model, engine.case.config.solver).stepper.B
    weights = model.weights.host
    plan = model.diffusion.plan(step.a, step.dt, step.rate, tolerance / 2)
    rows = laplacian.row_of_entry
    mass = (laplacian.columns == rows + readout.nodes.owned.start) * weights[rows]
    matrix = replace(
        laplacian, values=step.dt * step.rate.host * laplacian.values + step.a * mass[:, None]
    )
    load = backend.upload(weights[:, None] * state[readout.nodes.owned, :1])
    x = backend.zeros(load.shape)

    def diffuse() -> tuple[Array, int]:
        model.diffusion.solve(plan, load, x)
        return x, len(plan.gains)

    yield _Problem("(c)", matrix, readout.nodes, load, "Chebyshev", diffuse)


def _petsc_solver(model: Model, problem: _Problem, with_gamg: bool) -> Solver:
    from petsc4py import PETSc

    from cupymag_fx.backends.petsc import krylov, on_arrays, to_petsc

    native = to_petsc(problem.matrix, model.backend.comm, fill_empty_rows=True)
    solver = krylov(native, with_gamg)
    x = model.backend.zeros(problem.b.shape)
    solver.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    solver.setTolerances(rtol=TOLERANCE, max_it=20_000)
    act = on_arrays(native, solver.solve)

    def solve() -> tuple[Array, int]:
        act(problem.b, x)
        return x, solver.getIterationNumber()

    return solve


def measure(engine: Engine, is_reference: bool) -> Iterator[dict[str, Any]]:
    model = engine.model
    backend = model.backend
    tolerance = SINGLE_TOLERANCE if backend.is_single else TOLERANCE
    for problem in _problems(engine, tolerance):
        solvers = {problem.method: problem.solver}
        if is_reference:
            solvers = {"KSP CG": _petsc_solver(model, problem, False)}
            solvers["KSP CG with GAMG"] = _petsc_solver(model, problem, True)
        nodes = problem.nodes
        b = backend.download(problem.b)
        for method, solver in solvers.items():
            (seconds,) = best_times(backend, [solver])
            (solution, iterations) = solver()
            x = backend.download(solution)
            residual = np.linalg.norm(nodes.gather(b - problem.matrix.dot(nodes.shard.filled(x))))
            x = nodes.gather(x)
            numbers = nodes.gather(engine.mesh.node_numbers[nodes.own_mesh_nodes])
            in_mesh_order = x[np.argsort(numbers)] - x.mean(axis=0)
            yield {
                "task": problem.task,
                "method": method,
                "seconds": seconds,
                "iterations": iterations,
                "residual": float(residual / np.linalg.norm(nodes.gather(b))),
                "answer": in_mesh_order[:: 1 + len(x) // 500].ravel().tolist(),
            }
