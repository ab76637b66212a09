"""Random numbers that are a function of their counters, and so the same on every backend.

The mixing function is that of SplitMix64: Steele, Lea and Flood, "Fast splittable pseudorandom
number generators" (2014), with the constants of its common 64-bit form.
"""

import math

import numpy as np

from cupymag_fx.kernels.operations import Real, Vector
from cupymag_fx.kernels.scalars import Scalar, apply

_GOLDEN = 0x9E3779B97F4A7C15
_FIRST = 0xBF58476D1CE4E5B9
_SECOND = 0x94D049BB133111EB


def _constant(value: int) -> Scalar:
    """A double holds only half of its digits."""
    high, low, base = (apply("word", part) for part in (*divmod(value, 2**32), 2**32))
    return apply("word_add", apply("word_mul", high, base), low)


def _folded(word: Scalar, bits: int) -> Scalar:
    return apply("word_xor", word, apply("word_shift", word, apply("word", bits)))


def _draw(state: Scalar, index: Real) -> Scalar:
    """Output number `index` of the generator that starts from `state`."""
    z = apply("word_add", state, apply("word_mul", apply("word", index + 1), _constant(_GOLDEN)))
    z = apply("word_mul", _folded(z, 30), _constant(_FIRST))
    return _folded(apply("word_mul", _folded(z, 27), _constant(_SECOND)), 31)


def fractions(count: int, *counters: Real) -> list[Scalar]:
    """Uniform in (0, 1). The counters are whole numbers below 2^53, and each seeds the next."""
    state = apply("word", 0)
    for counter in counters:
        state = _draw(state, counter)
    top_bits = (apply("word_shift", _draw(state, k), apply("word", 12)) for k in range(count))
    return [(apply("from_word", bits) + 0.5) * 2.0**-52 for bits in top_bits]


def normal_vector(*counters: Real) -> Vector:
    """Three independent standard normal numbers, by the Box-Muller transform."""
    a, b, c, d = fractions(4, *counters)
    first, second = (apply("sqrt", -2 * apply("log", x)) for x in (a, c))
    cos_b, sin_b, cos_d = (
        apply(f, 2 * math.pi * x) for f, x in (("cos", b), ("sin", b), ("cos", d))
    )
    return np.array([first * cos_b, first * sin_b, second * cos_d])
