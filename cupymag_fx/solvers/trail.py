"""The last few states of a branch, and the polynomial through them."""

import math
from collections.abc import Sequence

import numpy as np

from cupymag_fx.backends.protocol import Backend
from cupymag_fx.kernels import (
    Array,
    Launcher,
    Max,
    Results,
    Sum,
    Values,
    Vector,
    dot,
    pointwise,
    unit,
)
from cupymag_fx.linalg import vectors

NAMES = ("last", "before_last", "third_last", "fourth_last")
_DEPTH = len(NAMES)
_FARTHEST = 2.5  # times the last step


@pointwise
def _term_sizes(states: Values, terms: Values) -> Results:
    squares = [dot(term, term) for term in terms.reshape(-1, _DEPTH) @ states]
    return {"sums": Sum(squares), "largest": Max(squares[0])}


@pointwise
def _combine(states: Values, weights: Values) -> Vector:
    return unit(weights @ states)


@pointwise
def _miss(states: Values, weights: Values, m: Vector) -> Max:
    miss = m - _combine(states, weights)
    return Max(dot(miss, miss))


def newton_terms(places: Sequence[float]) -> np.ndarray:
    """Each term of the polynomial through some places, at zero, as weights on their values."""
    terms = np.zeros((_DEPTH, _DEPTH))
    for order in range(len(places)):
        nodes = places[: order + 1]
        for index, node in enumerate(nodes):
            gaps = math.prod(node - other for other in nodes if other != node)
            terms[order, index] = math.prod(-other for other in nodes[:-1]) / gaps
    return terms


class Trail:
    def __init__(self, backend: Backend, shape: tuple[int, ...]) -> None:
        self._run = Launcher(backend)
        self._slots = [backend.zeros(shape) for _ in NAMES]
        self._newest = 0
        self.fields: list[Sequence[float]] = []  # newest first

    @property
    def states(self) -> dict[str, Array]:
        count = len(self.fields)
        return {NAMES[age]: self._slots[(self._newest + age) % _DEPTH] for age in range(count)}

    @property
    def last(self) -> Array:
        return self._slots[self._newest]

    def add(self, m: Array, field: Sequence[float], is_same_branch: bool) -> None:
        self._newest = (self._newest - 1) % _DEPTH
        self._run(vectors.copy, x=m, out=self.last)
        self.fields = [field, *self.fields[: (_DEPTH - 1) * is_same_branch]]

    def _places(self, field: Sequence[float]) -> list[float]:
        """Of the states that lead straight up to a field, from that field."""
        arms = np.subtract(self.fields, field)
        places = [float(np.linalg.norm(arms[0]))]
        for arm in arms[1:]:
            place = float(np.linalg.norm(arm))
            is_in_line = (
                np.linalg.norm(arm * places[0] - arms[0] * place) < 1e-4 * place * places[0]
            )
            if place <= places[-1] or not is_in_line:
                break
            places.append(place)
        return places

    def _by_slot(self, weights: np.ndarray) -> tuple[float, ...]:
        return tuple(np.roll(weights, self._newest, axis=-1).ravel().tolist())

    def _weights(self, field: Sequence[float], largest_turn: float) -> np.ndarray:
        places = self._places(field)
        if len(places) > 1 and places[0] > _FARTHEST * (gap := places[1] - places[0]):
            places = [gap, 2 * gap]
        terms = newton_terms(places)
        if len(places) == 1 or not largest_turn:
            return terms[0]
        sizes = self._run(_term_sizes, states=self._slots, terms=self._by_slot(terms[1:])).read()
        if sizes[-1] > largest_turn**2:
            return terms[0]
        # A term that is no smaller than the one before it is noise, or a kink.
        order = 1
        while order + 1 < len(places) and sizes[order] < 0.5 * sizes[order - 1]:
            order += 1
        return terms[: order + 1].sum(axis=0)

    def predict(self, field: Sequence[float], largest_turn: float, m: Array) -> None:
        weights = self._by_slot(self._weights(field, largest_turn))
        self._run(_combine, states=self._slots, weights=weights, out=m)

    def miss(self, field: Sequence[float], largest_turn: float, m: Array) -> float:
        """How far any node of m lies from its prediction."""
        weights = self._by_slot(self._weights(field, largest_turn))
        return math.sqrt(self._run(_miss, states=self._slots, weights=weights, m=m).read()[0])
