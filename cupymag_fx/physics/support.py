"""Where a density is taken: at nodes or their shares, in cells, on facets or across them."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from cupymag_fx.assembly.quadrature import Rule
from cupymag_fx.assembly.sites import M, Sites
from cupymag_fx.assembly.symbols import Symbols
from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.protocol import Backend, Operator
from cupymag_fx.kernels import Array, Indexed
from cupymag_fx.kernels.scalars import Scalar, as_scalar, parameter, per_item
from cupymag_fx.linalg.nodal import Nodal
from cupymag_fx.mesh.layout import Nodes
from cupymag_fx.mesh.shares import Shares

W = per_item("w", 1)[0]
_SAMPLES = 500


class Support:
    """Points with their weights, and their way from and back to the magnet's nodes."""

    state = M  # what a density reads at one point
    counted = as_scalar(1)  # the part of a point's energy that this rank adds up
    is_home = False  # its points are the magnet's nodes, so there is no way to go

    def __init__(self, backend: Backend, sites: Sites, weights: np.ndarray) -> None:
        self.backend = backend
        self.sites = sites
        self.weights = weights
        self.w = Nodal.of(backend, weights)
        self._arrays: dict[str, Any] = {"w": self.w.value}

    def arrays(self) -> dict[str, Any]:
        """What is constant at its points, by the names that graphs read."""
        for name in self.sites.data.keys() - self._arrays.keys():
            self._arrays[name] = self.sites.uploaded(name, self.backend)
        return self._arrays

    def there(self, values: Array, name: str) -> Array | Indexed:
        """Nodal values as a `state` at each point, kept until that name is used again."""
        raise NotImplementedError

    def back(self, terms: int) -> Operator:
        """Sums the derivatives of so many terms by the `state` into gradients at the nodes."""
        raise NotImplementedError


class AtNodes(Support):
    """A node's weight is its moment over the host's Ms, which in one material is its volume."""

    is_home = True

    def __init__(
        self,
        backend: Backend,
        symbols: Symbols,
        nodes: Nodes,
        weights: np.ndarray,
        phases: np.ndarray | None,
    ) -> None:
        super().__init__(backend, Sites(symbols, nodes.own_points, phases=phases), weights)
        self.nodes = nodes
        self.phases = phases
        self.total: float = backend.comm.allreduce(float(weights.sum()))

    def summed(self, values: np.ndarray) -> np.ndarray:
        """The way back, on the host."""
        return values

    def spread(self, total: Scalar) -> Scalar:
        """A point's share of a quantity that belongs to the whole cell."""
        return W * (total * parameter(1 / self.total))

    def typical(self, graphs: np.ndarray, given: Mapping[Any, float] | None = None) -> float:
        """The r.m.s. norm of local graphs, over the magnet and over directions of m."""
        directions = np.random.default_rng(0).standard_normal((3, 16))
        directions /= np.linalg.norm(directions, axis=0)
        rows = slice(None, None, 1 + self.nodes.count // _SAMPLES)
        inputs = {**dict(zip(M, directions[..., None])), W: 1.0, **(given or {})}
        values = self.sites.on_host(graphs, rows, inputs).reshape(graphs.size, 16, -1)
        squares = np.nan_to_num(values**2, posinf=0).sum(axis=0).mean(axis=0)
        sums = np.array([(squares * self.weights[rows]).sum(), self.weights[rows].sum()])
        total, weight = self.backend.comm.allreduce(sums)
        return math.sqrt(total / weight)


class AtShares(AtNodes):
    """A point for each phase around each node. Its weight is a volume."""

    is_home = False

    def __init__(
        self, backend: Backend, symbols: Symbols, shares: Shares, volumes: np.ndarray, nodes: int
    ) -> None:
        super().__init__(backend, symbols, shares.nodes, volumes, shares.own_phases)
        self.owners = shares.own_nodes
        self._count = nodes
        self._rows = backend.indices(self.owners)
        self._views: dict[int, Indexed] = {}

    def summed(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.owners, values, self._count).astype(float)

    def there(self, values: Array, name: str) -> Indexed:
        return self._views.setdefault(id(values), Indexed(values, self._rows))

    def back(self, terms: int) -> Operator:
        shares = len(self.owners)
        order = np.argsort(self.owners, kind="stable")
        starts = np.searchsorted(self.owners[order], np.arange(self._count + 1))
        ones = np.ones((shares, 1))
        mixing = np.eye(3 * terms)[None]
        return self.backend.operator(BlockMatrix(starts, order, ones, mixing, shares))


class AtPoints(Support):
    """Those of a rule. Its `state` is m, with ∇m in cells, or the m beyond an interface."""

    def __init__(self, backend: Backend, symbols: Symbols, rule: Rule, length: float) -> None:
        self.state = per_item("m", rule.evaluate.block[0])
        inputs = {symbols.m: self.state[:3]}
        if len(self.state) == 6:
            inputs[symbols.beyond] = self.state[3:]
        elif len(self.state) > 3:
            inputs[ufl.grad(symbols.m)] = self.state[3:].reshape(3, 3).T * parameter(1 / length)
        super().__init__(backend, Sites(symbols, rule.points, inputs, rule.phases), rule.weights)
        self.counted = self.sites.table(1.0 * rule.is_owned).item()
        self._evaluate = backend.operator(rule.evaluate)
        self._integrate = rule.integrate  # until `back` has uploaded it
        self._values: dict[str, Array] = {}

    def there(self, values: Array, name: str) -> Array:
        if name not in self._values:
            self._values[name] = self.backend.zeros(self._evaluate.output_shape)
        self._evaluate.apply(values, self._values[name])
        return self._values[name]

    def back(self, terms: int) -> Operator:
        matrix = vars(self).pop("_integrate")
        mixing = np.array([np.kron(np.eye(terms), channel) for channel in matrix.mixing])
        return self.backend.operator(replace(matrix, mixing=mixing))
