"""Sizes that suit an FFT."""

import itertools


def fast(least: int) -> int:
    """The next with no prime factor above 5."""
    return next(size for size in itertools.count(max(least, 1)) if 30**30 % size == 0)


def padded(filled: int) -> int:
    """One in which so many places see no image of each other."""
    return 1 if filled == 1 else 2 * fast(filled - 1)
