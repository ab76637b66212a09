"""Items that ranks know by the same key meet on one of them, which sorts or sums them."""

from typing import Any

import numpy as np

from cupymag_fx.parallel.collectives import Delivery, joined

_SAMPLES = 100


class Meeting:
    def __init__(self, comm: Any, keys: np.ndarray) -> None:
        self._comm = comm
        self._delivery = None
        if comm.size > 1:
            sample = np.sort(joined(comm, keys[:: 1 + len(keys) // _SAMPLES]))
            places = len(sample) * np.arange(1, comm.size) // comm.size
            borders = sample[places] if len(sample) else sample
            self._delivery = Delivery(comm, np.searchsorted(borders, keys, "right"))
        distinct, self._places = np.unique(self._there(keys), return_inverse=True)
        self._counts = comm.allgather(len(distinct))
        self.total: int = sum(self._counts)  # of different keys

    def _there(self, values: np.ndarray) -> np.ndarray:
        return self._delivery.there(values) if self._delivery else values

    def _back(self, by_key: np.ndarray) -> np.ndarray:
        answers = by_key[self._places]
        return self._delivery.back(answers) if self._delivery else answers

    def numbers(self) -> np.ndarray:
        """How many different keys are smaller than each."""
        rank = self._comm.rank
        return self._back(sum(self._counts[:rank]) + np.arange(self._counts[rank]))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Of rows (keys, any), over all the items with each one's key."""
        columns = self._there(values).T
        return self._back(np.column_stack([np.bincount(self._places, own) for own in columns]))

    def least(self, values: np.ndarray) -> np.ndarray:
        """Likewise, of whole numbers."""
        found = np.full(self._counts[self._comm.rank], np.iinfo(np.int64).max)
        np.minimum.at(found, self._places, self._there(values))
        return self._back(found)


def numbered(comm: Any, *keys: np.ndarray) -> np.ndarray:
    """Each item's place among all ranks' different ones, by the first key and then by the next."""
    numbers = Meeting(comm, keys[0]).numbers()
    for key in keys[1:]:
        meeting = Meeting(comm, key)
        numbers = Meeting(comm, numbers * meeting.total + meeting.numbers()).numbers()
    return numbers
