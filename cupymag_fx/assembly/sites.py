"""UFL as seen from a set of points: the nodes of a pointwise kernel, or quadrature points."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl

from cupymag_fx.assembly.lowering import Lowering
from cupymag_fx.assembly.symbols import Symbols
from cupymag_fx.backends.protocol import Backend
from cupymag_fx.forms import Expr
from cupymag_fx.kernels import Array, Indexed
from cupymag_fx.kernels.scalars import Scalar, evaluate, in_order, number, per_item

M = per_item("m", 3)


class Sites:
    """Lowers expressions, and samples the position and the parameters that they read."""

    def __init__(
        self,
        symbols: Symbols,
        points: np.ndarray,
        inputs: Mapping[Expr, np.ndarray] | None = None,
        phases: np.ndarray | None = None,
    ) -> None:
        self._phases = phases
        self._by_phase = set[str]()
        self._tables = dict[Expr, np.ndarray]()
        self.symbols = symbols
        self._points = points
        self._inputs = {symbols.m: M, symbols.t: np.array(number("t")), **(inputs or {})}
        self.data: dict[str, np.ndarray] = {}
        self.lower = Lowering(symbols, self._graphs)

    def lowering(self, more: Mapping[Expr, np.ndarray]) -> Lowering:
        """With further inputs, which `lower` does not know."""
        return Lowering(
            self.symbols, lambda node: more[node] if node in more else self._graphs(node)
        )

    def define(self, symbol: Expr, graphs: np.ndarray) -> None:
        self._inputs[symbol] = graphs

    def standing_for(self, graphs: np.ndarray) -> Expr:
        """A UFL symbol that lowers to the given graphs."""
        symbol = ufl.Constant(self.symbols.domain, graphs.shape)
        self.define(symbol, graphs)
        return symbol

    def table(self, values: np.ndarray) -> np.ndarray:
        """The inputs that read one row of `values` at each point."""
        name = f"data{len(self.data)}"
        width = int(np.prod(values.shape[1:]))
        self.data[name] = values.reshape(len(values), width)
        return per_item(name, width).reshape(values.shape[1:])

    def _graphs(self, node: Expr) -> np.ndarray | None:
        if node in self._inputs:
            return self._inputs[node]
        if node in self.symbols.by_phase:
            if node not in self._tables:
                self._by_phase.add(f"data{len(self.data)}")
                self._tables[node] = self.table(self.symbols.by_phase[node])
            return self._tables[node]
        if node in self.symbols.fields:
            return self.table(self.symbols.fields[node](self._points))
        return self.table(self._points) if isinstance(node, ufl.SpatialCoordinate) else None

    def uploaded(self, name: str, backend: Backend) -> Array | Indexed:
        table = backend.upload(self.data[name])
        if name not in self._by_phase:
            return table
        assert self._phases is not None
        return Indexed(table, backend.indices(self._phases))

    def on_host(self, graphs: Any, rows: Any, inputs: Mapping[Scalar, Any] | None = None) -> Any:
        """The graphs' values at some of the points, along a last axis if they vary."""
        used = set(in_order(np.ravel(graphs)))
        values = dict(inputs or {})
        for name, table in self.data.items():
            leaves = per_item(name, table.shape[1])
            own = rows
            if name in self._by_phase:
                own = 0 if self._phases is None else self._phases[rows]
            values |= {leaf: table[own, k] for k, leaf in enumerate(leaves) if leaf in used}
        return evaluate(graphs, values)
