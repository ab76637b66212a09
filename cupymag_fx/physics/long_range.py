"""Terms that need a solve over the whole body, such as demagnetisation and elasticity."""

from abc import ABC, abstractmethod
from collections.abc import Sequence, Sized
from dataclasses import dataclass

import numpy as np

from cupymag_fx.assembly.assembler import restrict
from cupymag_fx.backends.stencils import Matrix, stacked
from cupymag_fx.kernels import Array, Launcher, Results, Sum, Values, pointwise
from cupymag_fx.kernels.scalars import Scalar, parameters
from cupymag_fx.linalg.systems import System
from cupymag_fx.mesh.layout import Nodes
from cupymag_fx.physics.part import Filled, Part, derivative, program
from cupymag_fx.physics.support import AtNodes


class LongRangeTerm(ABC):
    """It solves K x = B s for its sources s, and then reads the conjugates Bᵀx at each node."""

    name: str
    sources: np.ndarray  # graphs of one node's m
    moments: np.ndarray  # graphs, whose sums over the magnet it needs too
    system: System  # K
    tolerance: float  # the error in K's norm that is worth one unit of r.m.s. error in the field

    @abstractmethod
    def graphs(
        self, moments: np.ndarray, conjugates: np.ndarray, leftover: Scalar
    ) -> tuple[Scalar, np.ndarray]:
        """A node's energy and gradient. Its `leftover`, a share of ½ x·(B s - K x), makes the
        energy's error second order in that of an inexact solve."""

    @abstractmethod
    def fields(self, solution: np.ndarray, moments: np.ndarray) -> dict[str, np.ndarray]:
        """For output, on the host: values in SI at this rank's share of all the nodes."""


@pointwise
def _split_loads(y: Values, first_width: int) -> Results:
    first, second = np.split(np.ravel(y), [first_width])
    return {"first": first} | ({"second": second} if second.size else {})


@pointwise
def _join(first: Values, second: Values = None) -> Values:
    return first if second is None else np.r_[np.ravel(first), np.ravel(second)]


def _split(values: np.ndarray, like: Sequence[Sized]) -> list[np.ndarray]:
    return np.split(values, np.cumsum([len(part) for part in like])[:-1], axis=-1)


class LongRange(Part):
    """One or two terms on the same nodes: one sparse pass loads them, and one reads them back."""

    def __init__(
        self, support: AtNodes, terms: Sequence[LongRangeTerm], scatter: Matrix, gather: Matrix
    ) -> None:
        """The matrices are this rank's rows of B and of Bᵀ, with the terms' blocks in turn."""
        super().__init__()
        self.support = support
        self.terms = terms
        self.is_exact = all(term.system.is_exact for term in terms)
        backend = support.backend
        self._run = Launcher(backend)
        scatter, mixing = scatter.premixed()
        self.scatter = backend.operator(scatter)
        self.gather = backend.operator(gather)
        self._sources = backend.zeros(self.scatter.input_shape)
        self._solution = backend.zeros(self.gather.input_shape)
        self._moved_solution = backend.zeros(self.gather.input_shape)
        sides = (term.system.rhs for term in terms)
        self._right_sides = dict(zip(("first", "second"), sides))
        self._compile_sources(mixing)
        self._read_graphs()

    def _compile_sources(self, mixing: np.ndarray) -> None:
        support = self.support
        sources = np.concatenate([term.sources for term in self.terms])
        moments = np.concatenate([term.moments for term in self.terms])
        name = self.terms[0].name
        shape = support.nodes.count, len(sources)
        self._moments = Filled(support.backend, f"{name}_moments", len(moments))
        self._conjugates = Filled(support.backend, f"{name}_conjugates", shape)
        mixed = parameters(mixing, fold_zeros=True) @ sources
        self._program = program("sources", {"out": mixed, "moments": Sum(moments)}, support)
        moved = {"out": derivative(mixed), "moments": Sum(derivative(moments))}
        self._derivative = program("sources_derivative", moved, support)

    def _read_graphs(self) -> None:
        terms = self.terms
        self._leftovers = [Filled(self.support.backend, f"{t.name}_leftover", 1) for t in terms]
        self.filled = [self._moments, self._conjugates, *self._leftovers]
        moments = _split(self._moments.graphs, [term.moments for term in terms])
        conjugates = _split(self._conjugates.graphs, [term.sources for term in terms])
        for term, leftover, own_moments, own in zip(terms, self._leftovers, moments, conjugates):
            share = self.support.spread(0.5 * leftover.graphs[0])
            energy, gradient = term.graphs(own_moments, own, share)
            self.energies[term.name] = energy
            self.gradients[term.name] = gradient

    def _scatter(self) -> None:
        width = self.terms[0].system.rhs.shape[1]
        loads = self.scatter @ self._sources
        self._run(_split_loads, y=loads, first_width=width, **self._right_sides)

    def load(self, m: Array) -> None:
        """Write the systems' right sides."""
        self._run(self._program, m=m, out=self._sources, totals=self._moments.value)
        self._scatter()

    def _read(self, solutions: list[Array], joined: Array, conjugates: Array) -> None:
        self._run(_join, **dict(zip(self._right_sides, solutions)), out=joined)
        self.gather.apply(joined, conjugates)

    def prepare(self, m: Array, error: float) -> None:
        self.load(m)
        jobs = zip(self.terms, self._leftovers)
        solutions = [term.system.solve(error * term.tolerance, left.value) for term, left in jobs]
        self._read(solutions, self._solution, self._conjugates.value)

    def prepare_derivative(self, m: Array, d_m: Array, reduction: float) -> None:
        moments = self._moments.derivative
        self._run(self._derivative, m=m, d_m=d_m, out=self._sources, totals=moments)
        self._scatter()
        solutions = [term.system.solve_from_zero(reduction) for term in self.terms]
        self._read(solutions, self._moved_solution, self._conjugates.derivative)

    def forget(self) -> None:
        for term in self.terms:
            term.system.forget()

    def moments(self, term: LongRangeTerm) -> np.ndarray:
        """At the last evaluation."""
        moments = _split(self._moments.value.read(), [term.moments for term in self.terms])
        return moments[self.terms.index(term)]

    def solved(self) -> dict[LongRangeTerm, tuple[np.ndarray, np.ndarray]]:
        """Each term's solution and moments at the last evaluation, on the host."""
        solution = self.support.backend.download(self._solution)
        solutions = _split(solution, [range(term.system.rhs.shape[1]) for term in self.terms])
        return {term: (x, self.moments(term)) for term, x in zip(self.terms, solutions)}


@dataclass(frozen=True, eq=False)
class Coupling:
    """A term, with its B either way."""

    term: LongRangeTerm
    support: AtNodes
    load: Matrix | None = None  # as it was assembled, for unknowns at all the mesh's nodes
    operators: tuple[Matrix, Matrix] | None = None  # this rank's rows of B and of Bᵀ


def in_passes(couplings: Sequence[Coupling], everywhere: Nodes) -> list[LongRange]:
    """The first two whose unknowns are at the mesh's nodes share one pass."""
    parts = []
    waiting = list(couplings)
    while waiting:
        group = [waiting.pop(0)]
        support = group[0].support
        if waiting and all(coupling.load is not None for coupling in (group[0], waiting[0])):
            group.append(waiting.pop(0))
        if (operators := group[0].operators) is None:
            load = stacked([c.load for c in group if c.load is not None], shared_input=False)
            scatter = restrict(load, everywhere, support.nodes)
            operators = scatter, restrict(load.transposed(), support.nodes, everywhere)
        parts.append(LongRange(support, [coupling.term for coupling in group], *operators))
    return parts
