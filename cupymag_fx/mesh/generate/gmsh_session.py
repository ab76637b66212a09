"""Work in a Gmsh session of our own. Gmsh has one a process, which the caller may be using."""

import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from cupymag_fx import processes
from cupymag_fx.errors import InputError, RunError


class GmshFailed(Exception):
    pass


def _library() -> Any:
    try:
        import gmsh
    except OSError as error:
        raise RunError(
            f"Gmsh cannot load ({error}). On Debian or Ubuntu, install libgl1 libglu1-mesa "
            "libxcursor1 libxft2 libxinerama1"
        ) from None
    return gmsh


def run[T](work: Callable[..., T], *arguments: Any) -> T:
    """`work(gmsh, *arguments)`."""
    gmsh = _library()
    if gmsh.isInitialized():
        return run_apart(work, *arguments)
    # Gmsh sets the thread count of the OpenMP runtime that the kernels share.
    threads = threadpool_limits()
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        return work(gmsh, *arguments)
    except Exception as error:
        if type(error) is not Exception:  # Gmsh raises the bare class
            raise
        raise GmshFailed(str(error)) from None
    finally:
        gmsh.finalize()
        threads.restore_original_limits()


def run_apart[T](work: Callable[..., T], *arguments: Any) -> T:
    """In another process, where a damaged file can crash Gmsh without harm."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "job"
        path.write_bytes(pickle.dumps((work, arguments)))
        command = [sys.executable, "-c", f"from {__name__} import serve; serve({str(path)!r})"]
        done = subprocess.run(command, env=processes.environment(1), capture_output=True)
        if done.returncode:
            last_words = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise GmshFailed(f"it crashed with code {done.returncode}. {last_words}".strip())
        outcome = pickle.loads(path.read_bytes())
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def serve(job: str) -> None:
    work, arguments = pickle.loads(Path(job).read_bytes())
    try:
        outcome = run(work, *arguments)
    except (GmshFailed, InputError, RunError) as error:
        outcome = error
    Path(job).write_bytes(pickle.dumps(outcome))
