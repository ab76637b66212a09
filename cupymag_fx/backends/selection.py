"""Choose a backend by name, and say why."""

import ctypes
import sys

from cupymag_fx.backends.protocol import Backend
from cupymag_fx.errors import InputError, suggestion
from cupymag_fx.files import spare_libraries_a_closed_home
from cupymag_fx.messages import Logger
from cupymag_fx.processes import unbind_threads

log = Logger(__name__)

NAMES = ("auto", "cuda", "cpu", "petsc")


def gpu_count() -> tuple[int, str]:
    """How many CUDA devices CuPy can use, or why none."""
    spare_libraries_a_closed_home()
    try:
        import cupy
    except (ImportError, OSError) as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return 0, "CuPy is not installed (the extras cuda12 and cuda13 bring it)"
        return 0, f"CuPy is installed but fails to load ({' '.join(str(error).split())[:300]})"
    try:
        return cupy.cuda.runtime.getDeviceCount(), "no CUDA device is visible"
    except RuntimeError as error:
        return 0, f"no usable GPU ({error})"


def _has_driver() -> bool:
    """Asking CuPy would take a quarter of a second."""
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return False
    return True


def checked_name(name: str) -> str:
    if str(name).lower() not in NAMES:
        raise InputError(f"backend: '{name}' is not known; {suggestion(name, NAMES)}")
    return name.lower()


def select(name: str, precision: str) -> Backend:
    from mpi4py import MPI

    name = checked_name(name)
    comm = MPI.COMM_WORLD
    reason = "as asked"
    if name == "auto" and "cupy" not in sys.modules and not _has_driver():
        name = "cpu"
        reason = "no usable GPU (there is no NVIDIA driver)"
    if name in ("auto", "cuda"):
        count, why_not = gpu_count()
        if name == "cuda" and not count:
            raise InputError(f"backend: cuda needs a GPU, but {why_not}. Use --backend cpu")
        if name == "auto":
            name, reason = ("cuda", "a GPU is present") if count else ("cpu", why_not)
    if len(set(comm.allgather(name))) > 1:
        raise InputError("backend: only some of the ranks have a GPU. Use --backend cpu")
    if comm.size > 1 or name == "petsc":
        unbind_threads()  # or every rank's first thread would go to the first core
    backend: Backend
    if name == "cuda":
        from cupymag_fx.backends.cuda import CudaBackend

        backend = CudaBackend(precision, comm)
    elif name == "cpu":
        from cupymag_fx.backends.cpu import CpuBackend

        backend = CpuBackend(precision, comm)
    else:
        from cupymag_fx.backends.petsc import PetscBackend

        backend = PetscBackend(precision, comm)
    log.info("backend: %s on %s: %s", name, backend.hardware, reason)
    return backend
