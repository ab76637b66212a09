"""Orientation maps, and images of grains."""

from pathlib import Path

from cupymag_fx.errors import InputError
from cupymag_fx.files import decode, read_bytes
from cupymag_fx.interchange.maps import ang, ctf, dream3d, labels
from cupymag_fx.interchange.maps.scan import Scan

_OF_TEXT = {".ctf": ctf.parse, ".ang": ang.parse, ".csv": labels.of_text, ".txt": labels.of_text}
_OF_BYTES = dict.fromkeys((".png", ".tif", ".tiff", ".bmp", ".gif"), labels.of_image)
_OF_BYTES[".npy"] = labels.of_npy


def read(path: Path) -> Scan:
    suffix = path.suffix.lower()
    if suffix in _OF_TEXT:
        return _OF_TEXT[suffix](decode(read_bytes(path)))
    if suffix in _OF_BYTES:
        return _OF_BYTES[suffix](read_bytes(path))
    if suffix != ".dream3d":
        raise InputError(f"it must end in {', '.join([*_OF_TEXT, *_OF_BYTES])} or .dream3d")
    if not path.is_file():
        raise InputError("it does not exist")
    return dream3d.read(path)
