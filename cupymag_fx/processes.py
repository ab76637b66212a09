"""Child processes that keep to their share of the cores and end with their parent."""

import functools
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_BINDING_VARIABLES = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY")
_LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "MPI_LOCAL")
# Read before any OpenMP runtime loads, since one that binds narrows it to a single core.
ALLOWED_CORES = frozenset(
    os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
)


def control_groups(controller: str, root: Path = Path("/")) -> Iterator[tuple[Path, bool]]:
    """The folders whose limits bind this process, and whether each is of version 2."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                for folder in (own := Path(group.lstrip("/")), *own.parents):
                    yield root / "sys/fs/cgroup" / controllers / folder, not controllers


@functools.cache
def cores(root: Path = Path("/")) -> int:
    """No more than a container's quota of processor time keeps busy."""
    limits = [len(ALLOWED_CORES)]
    for folder, is_new in control_groups("cpu", root):
        names = ["cpu.max"] if is_new else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
            limits += [max(1, round(quota / period))] * (quota > 0)
    return min(limits)


def asked_threads() -> int | None:
    first = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return (int(first) or None) if first.isdecimal() else None


def unbind_threads() -> None:
    if any([os.environ.pop(name, None) for name in _BINDING_VARIABLES]):  # noqa: C419
        with suppress(AttributeError):  # macOS binds nothing
            os.sched_setaffinity(0, ALLOWED_CORES)


def environment(threads: int) -> dict[str, str]:
    """Ours, less what would make a child take itself for one of our MPI ranks, or for alone."""
    dropped = _LAUNCHER_PREFIXES + _BINDING_VARIABLES
    kept = {k: v for k, v in os.environ.items() if not k.startswith(dropped)}
    return kept | dict.fromkeys(_THREAD_VARIABLES, str(threads))


def python_module(name: str) -> list[str]:
    """A command that gets SIGTERM, and so saves, if its parent is killed."""
    setpriv = shutil.which("setpriv")
    return [*([setpriv, "--pdeathsig", "TERM"] if setpriv else []), sys.executable, "-m", name]
