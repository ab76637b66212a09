"""A rank's share of some items, which are numbered rank by rank."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from cupymag_fx.parallel.collectives import Delivery, joined


def bounds(count: int, ranks: int) -> np.ndarray:
    """Where each rank's even share starts, and where the last ends."""
    return count * np.arange(ranks + 1, dtype=np.int64) // ranks


def between(starts: np.ndarray, rank: int) -> slice:
    return slice(int(starts[rank]), int(starts[rank + 1]))


def ranks_of(starts: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    return np.searchsorted(starts[1:-1], numbers, "right").astype(np.int32)


@dataclass(frozen=True, eq=False)
class Shard:
    """Its own, and copies of some others'. They are *held* in the order of their ranks."""

    comm: Any
    starts: np.ndarray  # of each rank's numbers
    copies: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))  # their numbers

    @classmethod
    def of_own(cls, comm: Any, count: int) -> Self:
        return cls(comm, np.cumsum([0, *comm.allgather(count)]))

    @classmethod
    def by_keys(
        cls,
        comm: Any,
        ranks: np.ndarray,
        keys: np.ndarray,
        aliases: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> Self:
        """From the held items' ranks and keys. `aliases` are all the keys by which other ranks
        may know its own, and which of those each names."""
        is_copy = ranks != comm.rank
        shard = cls.of_own(comm, int((~is_copy).sum()))
        if comm.size == 1:
            return shard
        known, rows = aliases or (keys[~is_copy], np.arange(shard.count))
        delivery = Delivery(comm, ranks[is_copy])
        asked = delivery.there(keys[is_copy])
        order = np.argsort(known, kind="stable")
        found = order[np.searchsorted(known, asked, sorter=order)]
        assert np.array_equal(known[found], asked)
        return replace(shard, copies=delivery.back(shard.first + rows[found]))

    @property
    def first(self) -> int:
        return int(self.starts[self.comm.rank])

    @property
    def count(self) -> int:
        return int(self.starts[self.comm.rank + 1]) - self.first

    @property
    def total(self) -> int:
        return int(self.starts[-1])

    @property
    def held(self) -> int:
        return self.count + len(self.copies)

    @property
    def own(self) -> slice:
        """Among those held."""
        before = int((self.copies < self.first).sum())
        return slice(before, before + self.count)

    def _with_copies(self, own: np.ndarray, copies: np.ndarray) -> np.ndarray:
        before = self.own.start
        return np.concatenate([copies[:before], own, copies[before:]])

    @property
    def numbers(self) -> np.ndarray:
        """Of those held."""
        return self._with_copies(self.first + np.arange(self.count), self.copies)

    def around(self, numbers: np.ndarray) -> tuple[Self, np.ndarray]:
        """With the copies that these numbers need, and the place of each among those then held."""
        if self.comm.size == 1:
            return self, numbers
        places = numbers - self.first
        is_copy = (places < 0) | (places >= self.count)
        copies, own = np.unique(numbers[is_copy], return_inverse=True)
        shard = replace(self, copies=copies.astype(np.int64))
        places += shard.own.start
        places[is_copy] = own + self.count * (own >= shard.own.start)
        return shard, places.astype(np.int32, copy=False)

    def within(self, is_kept: np.ndarray) -> Self:
        """With only some of those held, and all its own."""
        own = self.own
        return replace(self, copies=self.copies[np.r_[is_kept[: own.start], is_kept[own.stop :]]])

    def to_owners(self) -> Delivery:
        """For rows that go with the copies."""
        return Delivery(self.comm, ranks_of(self.starts, self.copies))

    def filled(self, values: np.ndarray) -> np.ndarray:
        """From values of its own to those of all that are held."""
        if self.comm.size == 1:
            return values
        delivery = self.to_owners()
        asked = delivery.there(self.copies) - self.first
        return self._with_copies(values, delivery.back(values[asked]))

    def gather(self, values: np.ndarray) -> np.ndarray:
        """From values of its own to everyone's, on every rank."""
        return joined(self.comm, values)
