"""HDF5 files, written a block of rows at a time."""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import h5py

from cupymag_fx.errors import InputError, RunError
from cupymag_fx.files import replacing
from cupymag_fx.parallel import rows
from cupymag_fx.parallel.rows import Blocks, Table

_CHUNK_ROWS = rows.BLOCK // 4


class _Sparing(io.RawIOBase):
    """It keeps a failed write from HDF5, which would crash at exit, and raises it afterwards."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self.error: OSError | None = None

    def _tried(self, name: str, *given: Any) -> Any:
        try:
            return 0 if self.error else getattr(self._stream, name)(*given)
        except OSError as error:
            self.error = error.with_traceback(None)
            return 0

    def write(self, data: Any) -> int:
        self._tried("write", bytes(data))
        return len(data)

    def readinto(self, buffer: Any) -> int:
        return self._tried("readinto", buffer)

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._tried("seek", offset, whence)

    def truncate(self, size: int | None = None) -> int:
        return self._tried("truncate", size)


def write(
    path: Path, arrays: Mapping[str, Table], *, checksums: bool = True, **attributes: Any
) -> None:
    """If the rows of some lie on several ranks, all of those call it."""

    def fill(file: Any, blocks: Blocks, stream: _Sparing) -> None:
        file.attrs.update(attributes)
        datasets = {}
        for name, array in arrays.items():
            count, *rest = array.shape
            # Whole rows, which HDF5 copies at once.
            checked = {"fletcher32": True, "chunks": (min(count, _CHUNK_ROWS), *rest)}
            options = checked if checksums and all(array.shape) else {}
            datasets[name] = file.create_dataset(name, array.shape, array.dtype, **options)
        for name, first, block in blocks:
            if not stream.error:
                datasets[name][first : first + len(block)] = block

    def to_disk(blocks: Blocks) -> None:
        with replacing(path) as target:
            stream = _Sparing(target)
            with h5py.File(stream, "w") as file:
                fill(file, blocks, stream)
            if stream.error:
                raise stream.error

    rows.stream(arrays, to_disk)


@contextmanager
def reading(path: Path) -> Iterator[Any]:
    if not path.is_file():
        raise InputError(f"{path} does not exist")
    try:
        # Through a stream, since HDF5 refuses a file that the caller has open with other flags.
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            yield file
    except (InputError, RunError):
        raise
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or is not a saved state ({error})") from None
