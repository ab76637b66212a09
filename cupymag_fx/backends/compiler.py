"""The host's C compiler, behind a cache that many processes can share."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import struct
import subprocess
import tempfile
from pathlib import Path

from cupymag_fx.errors import RunError
from cupymag_fx.files import cache_folder, writing

# No -ffast-math: it would let the compiler assume that nothing is NaN.
_FLAGS = ("-O3", "-fopenmp", "-fno-math-errno", "-fno-trapping-math", "-fPIC")
_TUNING = {"x86_64": ("-march=native", "-mprefer-vector-width=512"), "aarch64": ("-mcpu=native",)}


_MACH_O = b"\xcf\xfa\xed\xfe"


def flags() -> tuple[str, ...]:
    return *_FLAGS, *_TUNING.get(platform.machine(), ())


@functools.cache
def processor() -> dict[str, str]:
    try:
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
    except OSError:
        lines = []
    found = {key.strip(): value.strip() for key, _, value in (x.partition(":") for x in lines)}
    return {"model name": platform.machine(), "flags": found.get("Features", "")} | found


def cache_path(identity: object, suffix: str) -> Path:
    # A cluster's nodes share a home, but not always an instruction set.
    digest = hashlib.sha256(repr((identity, processor().get("flags"))).encode()).hexdigest()
    return cache_folder("kernels") / f"{digest[:32]}{suffix}"


def is_whole(library: Path) -> bool:
    """Loading one that is cut short can crash. An ELF file ends with its table of sections."""
    try:
        with library.open("rb") as file:
            magic, start, size, count = struct.unpack("<4s36xQ10xHH", file.read(62))
        if magic == _MACH_O:
            return True
        return 0 < start + size * count <= library.stat().st_size
    except (OSError, struct.error):
        return False


@functools.cache
def load(source: str) -> ctypes.CDLL:
    command = [*shlex.split(os.environ.get("CC", "gcc")), *flags(), "-shared"]
    library = cache_path((source, command), ".so")
    if not is_whole(library):
        with writing(library), tempfile.TemporaryDirectory(dir=library.parent) as folder:
            built = Path(folder) / library.name
            try:
                # In its own session, so that a Ctrl-C meant for the run does not fail the build.
                done = subprocess.run(
                    [*command, "-x", "c", "-", "-o", built, "-lm"],
                    input=source,
                    capture_output=True,
                    text=True,
                    start_new_session=True,
                )
            except FileNotFoundError:
                raise RunError(f"no C compiler '{command[0]}': install gcc, or set CC") from None
            if done.returncode:
                raise RunError(f"the C compiler failed on a kernel:\n{done.stderr[-2000:]}")
            built.replace(library)
    return ctypes.CDLL(str(library))


@functools.cache
def openmp() -> ctypes.CDLL:
    """The kernels' OpenMP runtime, made global so that FFTW uses it in place of its own copy.

    Two runtimes would each keep threads spinning on the same cores.
    """
    probe = load(
        "#include <omp.h>\nint threads(void) { return omp_get_max_threads(); }\n"
        "void set_threads(int count) { omp_set_num_threads(count); }"
    )
    return ctypes.CDLL(probe._name, mode=ctypes.RTLD_GLOBAL)
