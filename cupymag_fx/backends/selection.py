"""Choose a backend by name, and say why."""

import logging

from cupymag_fx.backends.protocol import Backend
from cupymag_fx.errors import InputError, suggestion

log = logging.getLogger(__name__)

NAMES = ("auto", "cuda", "cpu", "petsc")


def gpu_count() -> tuple[int, str]:
    """How many CUDA devices CuPy can use, or why none."""
    try:
        import cupy
    except ImportError:
        return 0, "CuPy is not installed (the extras cuda12 and cuda13 bring it)"
    try:
        return cupy.cuda.runtime.getDeviceCount(), "no CUDA device is visible"
    except RuntimeError as error:
        return 0, f"no usable GPU ({error})"


def checked_name(name: str) -> str:
    if str(name).lower() not in NAMES:
        raise InputError(f"backend: '{name}' is not known; {suggestion(name, NAMES)}")
    return name.lower()


def select(name: str, precision: str) -> Backend:
    from mpi4py import MPI

    name, ranks, reason = checked_name(name), MPI.COMM_WORLD.size, "as asked"
    if name == "auto" and ranks > 1:
        name, reason = "petsc", f"it alone runs on {ranks} MPI ranks"
    if name != "petsc" and ranks > 1:
        raise InputError(
            f"backend: {name} runs in one process, but {ranks} MPI ranks were started. "
            "Use --backend petsc, or leave out mpiexec"
        )
    if name in ("auto", "cuda"):
        count, why_not = gpu_count()
        if name == "cuda" and not count:
            raise InputError(f"backend: cuda needs a GPU, but {why_not}. Use --backend cpu")
        if name == "auto":
            name, reason = ("cuda", "a GPU is present") if count else ("cpu", why_not)
    backend: Backend
    if name == "cuda":
        from cupymag_fx.backends.cuda import CudaBackend

        backend = CudaBackend(precision, MPI.COMM_SELF)
    elif name == "cpu":
        from cupymag_fx.backends.cpu import CpuBackend

        backend = CpuBackend(precision, MPI.COMM_SELF)
    else:
        from cupymag_fx.backends.petsc import PetscBackend

        backend = PetscBackend(precision, MPI.COMM_WORLD)
    log.info("backend: %s on %s: %s", name, backend.hardware, reason)
    return backend
