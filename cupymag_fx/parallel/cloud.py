"""Points on several ranks, in the order that one rank alone would give them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from cupymag_fx.parallel.collectives import ALONE, joined
from cupymag_fx.parallel.meeting import numbered


class Cloud:
    def __init__(
        self, own: np.ndarray, comm: Any = ALONE, keys: Callable[[], np.ndarray] | None = None
    ) -> None:
        """`keys` give that order, and ascend on each rank."""
        self.own = own
        self.comm = comm
        self._keys = keys
        self.total: int = comm.allreduce(len(own))

    @cached_property
    def places(self) -> np.ndarray:
        """Of this rank's among all."""
        if self.comm.size == 1 or self._keys is None:
            return np.arange(self.total)
        return numbered(self.comm, self._keys())

    def picked(self, is_picked: np.ndarray | slice) -> np.ndarray:
        """Those that any rank picks of its own, in order and on every rank."""
        if self.comm.size == 1:
            return self.own[is_picked]
        order = np.argsort(joined(self.comm, self.places[is_picked]))
        return joined(self.comm, self.own[is_picked])[order]

    def at(self, places: np.ndarray) -> np.ndarray:
        if self.comm.size == 1:
            return self.own[places]
        distinct, which = np.unique(places, return_inverse=True)
        return self.picked(np.isin(self.places, distinct))[which]

    def spaced(self, most: int) -> np.ndarray:
        return self.at(np.arange(0, self.total, 1 + self.total // most))

    def whole(self) -> np.ndarray:
        return self.picked(slice(None))
