"""Images and arrays of grain numbers. Both run over (y, x), or (z, y, x)."""

import io

import numpy as np

from cupymag_fx import spreadsheets
from cupymag_fx.errors import InputError
from cupymag_fx.interchange.maps.scan import NOT_INDEXED, Scan


def _scan(values: np.ndarray) -> Scan:
    if values.ndim not in (2, 3) or not values.size or values.dtype.kind not in "biuf":
        raise InputError(f"it must hold numbers along two or three axes, not {values.shape}")
    if not (np.abs(values * 1.0) < 2**31).all() or (values % 1).any():
        raise InputError("grain numbers must be whole")
    grains = values.reshape(-1, *values.shape[-2:]).T.astype(int)
    return Scan(np.ones(3), None, np.where(grains < 0, NOT_INDEXED, 1), grains=grains)


def of_image(data: bytes) -> Scan:
    """A grey level or a palette's index is the number, and so is a colour, as 0xRRGGBB."""
    from PIL import Image, ImageSequence

    try:
        with Image.open(io.BytesIO(data)) as image:
            pages = [
                np.array(page if len(page.getbands()) == 1 else page.convert("RGB"))
                for page in ImageSequence.Iterator(image)
            ]
        values = np.array(pages)
    except Exception as error:  # each of Pillow's readers has errors of its own
        raise InputError(f"it is damaged, cut off, or no image ({error})") from None
    if values.ndim == 4:
        is_grey = (values == values[..., :1]).all()
        values = values[..., 0] if is_grey else values @ np.array([1 << 16, 1 << 8, 1])
    return _scan(values)


def of_npy(data: bytes) -> Scan:
    try:
        values = np.asarray(np.load(io.BytesIO(data), allow_pickle=False))
    except Exception as error:  # a damaged header raises whatever parsing it does
        raise InputError(f"it is damaged, cut off, or no array ({error})") from None
    return _scan(values)


def of_text(text: str) -> Scan:
    delimiter = max(",;\t", key=text.count)
    lines = spreadsheets.lines_of(text, delimiter)
    rows = [" ".join(cells).split() for _, cells in lines]
    for (number, _), row in zip(lines, rows):
        if len(row) != len(rows[0]):
            raise InputError(f"line {number} has {len(row)} values, and the first {len(rows[0])}")
    try:
        return _scan(np.array(rows, dtype=float))
    except ValueError as error:
        raise InputError(f"it must hold grain numbers alone ({error})") from None
