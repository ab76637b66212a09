"""The output folder: who may write there, and which of its files are a run's results."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import Timeout

from cupymag_fx.errors import InputError
from cupymag_fx.interchange.cupymag import results as cupymag
from cupymag_fx.locks import lock
from cupymag_fx.output import checkpoint, fields, grains, modes, table

SUMMARY = "summary.json"
CURVE = "curve.png"
DOMAINS = "domains.png"
REPORT = "report.html"
SADDLE = "saddle.vtu"
SENSITIVITY = "sensitivity.vtu"
THERMAL = "thermal.csv"
SWEEP = "sweep.csv"
CONVERGED = "converge.json"
LEVELS = "levels.json"
_LOCK = ".lock"
_RESULTS = (
    *(table.NAME, SUMMARY, CURVE, DOMAINS, fields.INDEX, modes.TABLE, modes.SHAPES, modes.PICTURE),
    *(f"{fields.FOLDER}/{fields.MESH}", f"{fields.FOLDER}/{fields.FRAMES}"),
    *(REPORT, SADDLE, SENSITIVITY, THERMAL, grains.MEANS, grains.ORIENTATIONS),
    *(cupymag.CURVE, cupymag.FIELDS, cupymag.STATE, checkpoint.JOURNAL, checkpoint.NAME),
)


def results_in(folder: Path) -> list[Path]:
    return [path for pattern in _RESULTS for path in sorted(folder.glob(pattern))]


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Hold the folder for one run. The lock ends with its process, however that ends."""
    is_new = not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        held = lock(folder / _LOCK, patience=2)
        held.acquire()
    except Timeout:
        raise InputError(f"another run is writing to {folder}") from None
    except OSError as error:
        raise InputError(f"cannot use {folder} for output: {error.strerror}") from None
    try:
        yield
    finally:
        held.release()
        if is_new and {path.name for path in folder.iterdir()} <= {_LOCK}:
            shutil.rmtree(folder, ignore_errors=True)
