"""HDF5 files that are built in memory, so that a full disk is one plain failed write."""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cupymag_fx.errors import InputError
from cupymag_fx.files import write_atomically

_CHUNK_BYTES = 500_000


def write(
    path: Path, arrays: Mapping[str, np.ndarray], *, checksums: bool = True, **attributes: Any
) -> None:
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs.update(attributes)
        for name, array in arrays.items():
            if checksums and array.size and array.ndim:
                # Whole rows, which HDF5 copies at once.
                chunks = min(len(array), 1 + _CHUNK_BYTES // array[:1].nbytes), *array.shape[1:]
                file.create_dataset(name, data=array, fletcher32=True, chunks=chunks)
            else:
                file.create_dataset(name, data=array)
    # Not getbuffer(): Python crashes at exit if a failed write's traceback holds that view.
    write_atomically(path, buffer.getvalue())


@contextmanager
def reading(path: Path) -> Iterator[Any]:
    if not path.is_file():
        raise InputError(f"{path} does not exist")
    try:
        # Through a stream, since HDF5 refuses a file that the caller has open with other flags.
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or is not a saved state ({error})") from None
