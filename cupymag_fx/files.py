"""Reading text as editors save it, writing without leaving half a file, and the compile cache."""

import codecs
import mmap
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from cupymag_fx.errors import InputError, RunError

UNDECODABLE = "\ufffd"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def mapped(path: Path) -> bytes | mmap.mmap:
    """Its bytes, which stay on the disk if the system can map it."""
    with suppress(OSError, ValueError), path.open("rb") as stream:
        return mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    return read_bytes(path)


def decode(data: bytes) -> str:
    """Text with plain newlines. Bytes of a legacy code page become UNDECODABLE, never a guess."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:4].count(0) == 2:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a")
    for typed, plain in (("\r\n", "\n"), ("\r", "\n"), ("\xa0", " "), ("\u2212", "-")):
        text = text.replace(typed, plain)
    return text


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failed write, such as on a full disk, into a message that names the file."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise RunError(f"cannot write {path}: {cause}") from None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A reader finds the old file or the new one, even after a crash."""
    partial = path.with_name(f".{path.name}.partial")
    with writing(path):
        try:
            with partial.open("w+b") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def write_atomically(path: Path, data: bytes | str) -> None:
    with replacing(path) as stream:
        stream.write(data.encode() if isinstance(data, str) else data)


def replace_tail(path: Path, old: bytes, new: bytes, sync: bool = True) -> None:
    """Extend a file that ends in `old`, or leave it as it was: half a row reads as a number."""
    with writing(path), path.open("r+b", buffering=0) as stream:
        start = stream.seek(-len(old), os.SEEK_END)
        try:
            while new:
                new = new[stream.write(new) :]
            if sync:
                os.fsync(stream.fileno())
        except OSError:
            stream.truncate(start + len(old))
            os.pwrite(stream.fileno(), old, start)
            raise


def append(path: Path, data: bytes | str, sync: bool = True) -> None:
    """Without `sync` it survives a kill, but perhaps not a power cut."""
    replace_tail(path, b"", data.encode() if isinstance(data, str) else data, sync)


def cache_folder(name: str) -> Path:
    """A writable folder for compiled code. Containers often have no writable home."""
    if chosen := os.environ.get("CUPYMAG_FX_CACHE"):
        folder = Path(chosen) / name
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
        return folder
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    folder = folder / "cupymag-fx" / name
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    # Compiled code is loaded from here, so it must not be a folder that someone else planted.
    private = Path(tempfile.gettempdir()) / f"cupymag-fx-{os.getuid()}"
    private.mkdir(mode=0o700, exist_ok=True)
    if private.lstat().st_uid != os.getuid():
        raise RunError(
            f"{private} belongs to another user: set CUPYMAG_FX_CACHE to your own folder"
        )
    (private / name).mkdir(parents=True, exist_ok=True)
    return private / name


def spare_libraries_a_closed_home() -> None:
    """FFCx and DOLFINx read options from the home folder, and CuPy makes a folder there."""
    options = os.path.expanduser(os.environ.get("XDG_CONFIG_HOME") or "~/.config")
    try:
        os.stat(f"{options}/ffcx/ffcx_options.json")
    except FileNotFoundError:
        pass
    except OSError:
        os.environ["XDG_CONFIG_HOME"] = str(cache_folder("options"))
    if "CUPY_CACHE_DIR" not in os.environ:
        os.environ["CUPY_CACHE_DIR"] = str(cache_folder("cupy"))
