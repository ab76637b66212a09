"""Child processes that keep to their share of the cores and end with their parent."""

import os
import shutil
import sys

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "MPI_LOCAL")


def cores() -> int:
    return len(os.sched_getaffinity(0))


def environment(threads: int) -> dict[str, str]:
    """Ours, less what would make a child take itself for one of our MPI ranks."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_PREFIXES)}
    return kept | dict.fromkeys(_THREAD_VARIABLES, str(threads))


def python_module(name: str) -> list[str]:
    """A command that gets SIGTERM, and so saves, if its parent is killed."""
    setpriv = shutil.which("setpriv")
    return [*([setpriv, "--pdeathsig", "TERM"] if setpriv else []), sys.executable, "-m", name]
