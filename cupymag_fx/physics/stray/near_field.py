"""For near elements: their true energy, less what the grid gives them."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import basix
import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.spatial import KDTree

from cupymag_fx.backends.cpu import CpuBackend
from cupymag_fx.kernels import Indexed, Launcher
from cupymag_fx.linalg.coulomb import POINT, Coulomb, Piece
from cupymag_fx.physics.stray import integrals
from cupymag_fx.physics.stray.elements import WINDOW, Simplices, Spread

_ITEMS = 1 << 16  # of one launch
_ROWS = 10_000  # elements whose pairs are found at once
_CLASS = 1.25  # the ratio of reaches that one search covers
_CLOSE = 0.5  # of two reaches, within which a sheet takes the finer rule


@cache
def _rule(is_solid: bool, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Each point's share of the corners, and its weight for each of the element's charges."""
    cell = basix.CellType.tetrahedron if is_solid else basix.CellType.triangle
    points, weights = basix.make_quadrature(cell, degree)
    shares = np.column_stack([1 - points.sum(axis=1), points])
    return shares, (weights / weights.sum())[:, None] * (1 if is_solid else shares)


@dataclass(frozen=True)
class _Pairs:
    first: np.ndarray
    second: np.ndarray
    turns: np.ndarray  # of the second around the periodic axes

    def __getitem__(self, chosen: np.ndarray) -> "_Pairs":
        return _Pairs(self.first[chosen], self.second[chosen], self.turns[chosen])


class _Neighbours:
    """Finds a set's elements, and their periodic images, near those of another."""

    def __init__(
        self, elements: Simplices, spacing: float, periods: np.ndarray, most: float
    ) -> None:
        """`most` is the largest reach of those that will ask."""
        self._reach = elements.reach(spacing)
        centres = elements.centres
        margin = most + self._reach.max()
        counts = [math.ceil(margin / period) if period else 0 for period in periods]
        numbers = []
        turns = []
        for turn in itertools.product(*(range(-count, count + 1) for count in counts)):
            moved = centres + turn * periods
            is_near = ((moved > -margin) & (moved < periods + margin)) | (periods == 0)
            numbers.append(np.flatnonzero(is_near.all(axis=1)).astype(np.int32))
            turns.append(np.tile(np.array(turn, np.int16), (len(numbers[-1]), 1)))
        self._numbers = np.concatenate(numbers)
        self._turns = np.concatenate(turns)
        places = centres[self._numbers] + self._turns * periods
        self._classes = list(_by_reach(places, self._reach[self._numbers]))

    def of(self, centres: np.ndarray, reach: np.ndarray) -> _Pairs:
        firsts = []
        seconds = []
        searches = itertools.product(_by_reach(centres, reach), self._classes)
        for (own, tree, longest), (others, other_tree, other_longest) in searches:
            found = tree.sparse_distance_matrix(
                other_tree, longest + other_longest, output_type="ndarray"
            )
            first = own[found["i"]]
            second = others[found["j"]]
            is_near = found["v"] < reach[first] + self._reach[self._numbers[second]]
            firsts.append(first[is_near])
            seconds.append(second[is_near])
        images = np.concatenate(seconds)
        return _Pairs(np.concatenate(firsts), self._numbers[images], self._turns[images])


def _by_reach(places: np.ndarray, reach: np.ndarray) -> Iterator[tuple[np.ndarray, KDTree, float]]:
    classes = np.floor(np.log(reach / reach.min()) / math.log(_CLASS))
    for number in np.unique(classes):
        own = np.flatnonzero(classes == number).astype(np.int32)
        yield own, KDTree(places[own], balanced_tree=False), float(reach[own].max())


class _Source:
    """The potentials of a set's elements at any points. Set-up runs on the host, in double."""

    def __init__(self, elements: Simplices) -> None:
        host = CpuBackend("double", MPI.COMM_SELF)
        self._elements = elements
        self._points = host.zeros((_ITEMS, 3))
        self._rows = host.zeros(_ITEMS, np.int32)
        self._out = host.zeros((_ITEMS, elements.charges))
        self._run = Launcher(host)
        self._kernel = integrals.of_tetrahedron if elements.is_solid else integrals.of_triangle
        self._launches: dict[int, dict[str, object]] = {}

    def _launch(self, count: int) -> None:
        size = min(_ITEMS, max(1024, 4 ** math.ceil(math.log(count, 4))))
        if size not in self._launches:
            corners = Indexed(self._elements.corners, self._rows[:size])
            arrays = {"corners": corners, "x": self._points[:size], "out": self._out[:size]}
            self._launches[size] = arrays
        self._run(self._kernel, **self._launches[size])

    def energies(
        self,
        own: np.ndarray,
        targets: Simplices,
        others: np.ndarray,
        shifts: np.ndarray,
        degree: int,
    ) -> np.ndarray:
        """(pairs, the target's charges, its own), with each target moved by its shift."""
        shares, weights = _rule(targets.is_solid, degree)
        found = np.empty((len(own), targets.charges, self._elements.charges))
        step = _ITEMS // len(shares)
        for some in (slice(start, start + step) for start in range(0, len(own), step)):
            points = shares @ (targets.corners[others[some]] + shifts[some, None])
            count = points.size // 3
            self._points[:count] = points.reshape(-1, 3)
            self._rows[:count] = np.repeat(own[some], len(shares))
            self._launch(count)
            potentials = self._out[:count].reshape(len(points), len(shares), -1)
            found[some] = np.tensordot(potentials, weights, (1, 0)).mT
        if self._elements.is_solid:
            found /= self._elements.measures[own, None, None]
        if not targets.is_solid:
            found *= targets.measures[others, None, None]
        return found / (4 * math.pi)


class NearField:
    def __init__(self, sets: list[Spread], coulomb: Coulomb) -> None:
        self._sets = sets
        self._coulomb = coulomb
        self._spacing = float(coulomb.spacing.max())
        self._cells = np.array(coulomb.sizes) * coulomb.periodic
        self._periods = self._cells * coulomb.spacing
        self._sources = [_Source(own.elements) for own in sets]
        self._reaches = [own.elements.reach(self._spacing) for own in sets]
        self._sheets = [own.elements.is_sheet for own in sets]
        self._most = max(reach.max(initial=0) for reach in self._reaches)
        farthest = np.ceil(2 * self._most / coulomb.spacing).astype(int) + 4
        self._table = coulomb.between(
            [Piece(POINT)], [Piece(POINT)], [np.arange(n) for n in farthest]
        )

    def _on_the_grid(self, one: Spread, other: Spread, pairs: _Pairs) -> np.ndarray:
        """Pairs whose windows lie alike share one matrix."""
        apart = other.lowest[pairs.second] + pairs.turns * self._cells - one.lowest[pairs.first]
        span = 2 * np.array(self._table.shape) + 1
        keys = np.ravel_multi_index(tuple((apart + span // 2).T), span)
        order = np.argsort(keys.astype(np.uint16) if span.prod() < 2**16 else keys, kind="stable")
        found = np.empty((len(keys), one.elements.charges, other.elements.charges))
        between = WINDOW - WINDOW[:, None]
        for own in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            matrix = self._table[tuple(np.abs(between + apart[own[0]]).transpose(2, 0, 1))]
            left = one.weights[pairs.first[own]]
            left = (left.reshape(-1, len(WINDOW)) @ matrix).reshape(left.shape)
            found[own] = np.einsum("nap,nbp->nab", left, other.weights[pairs.second[own]])
        return found

    def _one_way(self, source: int, target: int, pairs: _Pairs) -> np.ndarray:
        """The first of each pair is integrated by Gauss points, and the second exactly."""
        targets = self._sets[target].elements
        sources = self._sets[source].elements
        shifts = -pairs.turns * self._periods
        is_sheet = self._sheets[target][pairs.first]
        is_close = np.zeros(len(is_sheet), bool)
        some = pairs[is_sheet]
        gaps = targets.centres[some.first] + shifts[is_sheet] - sources.centres[some.second]
        reach = self._reaches[target][some.first] + self._reaches[source][some.second]
        is_close[is_sheet] = np.linalg.norm(gaps, axis=1) < _CLOSE * reach
        coarse, fine = (2, 5) if targets.is_solid else (4, 10)
        found = np.empty((len(is_close), targets.charges, sources.charges))
        for chosen, degree in ((~is_close, coarse), (is_close, fine)):
            found[chosen] = self._sources[source].energies(
                pairs.second[chosen], targets, pairs.first[chosen], shifts[chosen], degree
            )
        return found

    def _corrections(self, one: int, other: int, pairs: _Pairs) -> np.ndarray:
        exact = self._one_way(other, one, pairs)
        # Both ways round, the rules' errors cancel between sheets that face each other.
        both = self._sheets[one][pairs.first] | self._sheets[other][pairs.second]
        some = pairs[both]
        back = self._one_way(one, other, _Pairs(some.second, some.first, -some.turns))
        exact[both] = (exact[both] + back.mT) / 2
        return exact - self._on_the_grid(self._sets[one], self._sets[other], pairs)

    def half(
        self, one: int, other: int, count: int, columns: sparse.csr_array, places: np.ndarray
    ) -> Iterator[sparse.csr_array]:
        """Rows of a matrix U between two sets' charges, of which U + Uᵀ is the correction.

        They are those of so many elements. `columns` takes the system's charges to those of the
        other set, whose `places` order its elements alike on all ranks.
        """
        elements = self._sets[one].elements
        others = self._sets[other].elements
        if not (count and len(others)):
            yield sparse.csr_array((count * elements.charges, columns.shape[1]), dtype=np.float32)
            return
        neighbours = _Neighbours(others, self._spacing, self._periods, self._most)
        step = _ROWS // elements.charges**2
        for start in range(0, count, step):
            some = slice(start, min(start + step, count))
            found = neighbours.of(elements.centres[some], self._reaches[one][some])
            pairs = _Pairs(found.first + start, found.second, found.turns)
            if one == other:
                pairs = pairs[places[pairs.first] <= places[pairs.second]]
            height = len(elements.centres[some]) * elements.charges
            if not len(pairs.first):
                yield sparse.csr_array((height, columns.shape[1]), dtype=np.float32)
                continue
            values = self._corrections(one, other, pairs)
            if one == other:
                values[pairs.first == pairs.second] /= 2
            rows = (pairs.first - start)[:, None, None] * elements.charges
            firsts = pairs.second[:, None, None] * others.charges
            where = np.broadcast_arrays(
                rows + np.arange(elements.charges, dtype=np.int32)[:, None],
                firsts + np.arange(others.charges, dtype=np.int32),
            )
            entries = values.ravel(), (where[0].ravel(), where[1].ravel())
            block = sparse.csr_array(entries, (height, columns.shape[0])) @ columns
            yield block.astype(np.float32)
