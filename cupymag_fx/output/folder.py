"""The output folder: who may write there, and which of its files are a run's results."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from cupymag_fx.errors import InputError
from cupymag_fx.output import checkpoint, cupymag, fields, table

SUMMARY, CURVE, DOMAINS = "summary.json", "curve.png", "domains.png"
_LOCK = ".lock"
_RESULTS = (
    *(table.NAME, SUMMARY, CURVE, DOMAINS, fields.INDEX),
    *(f"{fields.FOLDER}/mesh.h5", f"{fields.FOLDER}/{'[0-9]' * 6}.h5"),
    *(cupymag.CURVE, cupymag.FIELDS, cupymag.STATE, checkpoint.NAME),
)


def results_in(folder: Path) -> list[Path]:
    return [path for pattern in _RESULTS for path in sorted(folder.glob(pattern))]


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Hold the folder for one run. The lock ends with its process, however that ends."""
    lock, is_new = FileLock(folder / _LOCK, timeout=2), not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"another run is writing to {folder}") from None
    except OSError as error:
        raise InputError(f"cannot use {folder} for output: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()
        if is_new and {path.name for path in folder.iterdir()} <= {_LOCK}:
            shutil.rmtree(folder, ignore_errors=True)
