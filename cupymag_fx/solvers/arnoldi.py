"""A real operator's largest eigenvalues: by ARPACK, or over several ranks by SLEPc."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from cupymag_fx.errors import RunError

type Map = Callable[[np.ndarray], np.ndarray]

_TOLERANCE = 1e-4
_RESTARTS = 300


def _by_arpack(
    operator: Map, count: int, start: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    own = scipy.sparse.linalg.LinearOperator((len(start),) * 2, operator, dtype=float)
    try:
        values, vectors = scipy.sparse.linalg.eigs(
            own, count, v0=start, tol=_TOLERANCE, maxiter=_RESTARTS, rng=rng
        )
    except scipy.sparse.linalg.ArpackError as error:
        raise RunError(f"the modes did not converge ({error})") from None
    return values, vectors.T


class _Shell:
    """An error must not pass through PETSc, so it is kept, and ends the iteration."""

    def __init__(self, operator: Map) -> None:
        self._operator = operator
        self.error: BaseException | None = None

    def mult(self, _: Any, x: Any, y: Any) -> None:
        y.set(0)
        try:
            y.array[:] = 0 if self.error else self._operator(x.array_r.copy())
        except BaseException as error:
            self.error = error


def _by_slepc(
    comm: Any, operator: Map, count: int, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    from petsc4py import PETSc
    from slepc4py import SLEPc

    shell = _Shell(operator)
    matrix = PETSc.Mat().createPython(((len(start), None),) * 2, shell, comm=comm)
    real, imaginary = matrix.createVecs()
    real.array[:] = start
    solver = SLEPc.EPS().create(comm)
    solver.setOperators(matrix)
    solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
    solver.setDimensions(count)
    solver.setTolerances(_TOLERANCE, _RESTARTS)
    solver.setInitialSpace(real)
    solver.solve()
    values = []
    vectors = []
    for k in range(min(count, solver.getConverged())):
        values.append(solver.getEigenpair(k, real, imaginary))
        vectors.append(real.array_r + 1j * imaginary.array_r)
    for own in (solver, matrix, real, imaginary):
        own.destroy()
    if shell.error:
        raise shell.error
    if len(values) < count:
        raise RunError(f"the modes did not converge in {_RESTARTS} restarts")
    return np.array(values), np.array(vectors)


def largest(
    comm: Any, operator: Map, count: int, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """And their eigenvectors as rows, of which this rank has `size` entries."""
    start = rng.standard_normal(size)
    if comm.size == 1:
        return _by_arpack(operator, count, start, rng)
    return _by_slepc(comm, operator, count, start)
