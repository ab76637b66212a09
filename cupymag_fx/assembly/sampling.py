"""A user's function of x in NumPy or plain Python, as values at any points."""

from collections.abc import Callable

import numpy as np
import scipy

from cupymag_fx.assembly.plain import along_points, arguments, invoke
from cupymag_fx.assembly.probing import agree
from cupymag_fx.assembly.symbols import Sampler
from cupymag_fx.config.functions import Function
from cupymag_fx.errors import InputError


def _checked(values: Callable[[], np.ndarray]) -> np.ndarray:
    try:
        with np.errstate(all="ignore"):
            return values()
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"it must return numbers ({error})") from None


def _numbers(function: Function, x: np.ndarray, inner: Callable[[Function], object]) -> object:
    values = arguments(function, {}, 1)
    nested = {key: inner(value) for key, value in values.items() if isinstance(value, Function)}
    return invoke(function, values, x.copy(), **nested)


def all_at_once(function: Function) -> Sampler:
    def sample(points: np.ndarray) -> np.ndarray:
        # Three or six points could be taken for the components of one value.
        padded = points[np.r_[: len(points), 0]] if len(points) in (1, 3, 6) else points

        def values() -> np.ndarray:
            value = _numbers(
                function, padded.T, lambda f: np.moveaxis(all_at_once(f)(padded), 0, -1)
            )
            if isinstance(value, np.ndarray) and value.shape[:-1][:1] == (len(padded),):
                raise InputError("in NumPy it must return its points along the last axis")
            return along_points(value, len(padded))

        return np.moveaxis(_checked(values), -1, 0)[: len(points)]

    return sample


def one_by_one(function: Function) -> Sampler:
    """For a function with `if` or `math` in it."""

    def at(f: Function, point: np.ndarray) -> np.ndarray:
        return np.array(_numbers(f, point, lambda inner: at(inner, point)[()]), dtype=float)

    return lambda points: _checked(lambda: np.array([at(function, point) for point in points]))


def is_local(sample: Sampler, points: np.ndarray, values: np.ndarray) -> bool:
    """Whether the value at a point is the same whichever others are asked for, and when."""
    order = np.random.default_rng(0).permutation(len(points))
    ends = np.argsort(points.sum(axis=1))[[0, -1]]
    try:
        return all(
            agree(sample(points[some]), values[some])
            for some in (order, order[: 1 + len(order) // 2], ends[[0, 0]], ends[[1, 1]])
        )
    except InputError:
        return False


def nearest(points: np.ndarray, values: np.ndarray, box: np.ndarray) -> Sampler:
    """Each place takes its nearest node's value, across the periodic faces too."""

    def wrapped(places: np.ndarray) -> np.ndarray:
        return (places - points.min(axis=0)) % box % box

    tree = scipy.spatial.KDTree(wrapped(points), boxsize=box)
    return lambda places: values[tree.query(wrapped(places))[1]]
