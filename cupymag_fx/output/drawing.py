"""Matplotlib with settings of our own, whatever the user's matplotlibrc and MPLBACKEND say."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cupymag_fx.files import write_atomically

# Importing it fails on a backend that is not installed, as Jupyter's is not in a subprocess.
_asked_backend = os.environ.pop("MPLBACKEND", None)
import matplotlib.style  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402

if _asked_backend:
    os.environ["MPLBACKEND"] = _asked_backend
    with suppress(ValueError):
        if matplotlib.get_backend(auto_select=False) is None:
            matplotlib.rcParams["backend"] = _asked_backend


@contextmanager
def figure(path: Path, width: float, height: float) -> Iterator[Figure]:
    """A figure of so many inches, saved as a PNG once it has been filled."""
    with matplotlib.style.context("default"):
        drawn = Figure(figsize=(width, height), layout="constrained")
        buffer = io.BytesIO()
        yield drawn
        drawn.savefig(buffer, format="png", dpi=130)
    write_atomically(path, buffer.getvalue())


def literal(text: str) -> str:
    """Matplotlib would read what stands between two dollars as a formula."""
    return text.replace("$", r"\$")
