"""Scalar graphs to kernels, bound to the arrays that they read and write."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cupymag_fx.assembly.scalars import OPERATIONS, Scalar, as_scalar, in_order, source
from cupymag_fx.backends.kernel import Kernel
from cupymag_fx.backends.protocol import Array, Backend


def per_item(name: str, width: int) -> np.ndarray:
    """The inputs that read row i of a `real` array."""
    return np.array([source(f"{name}[{width} * i + {k}]") for k in range(width)])


def uniform(name: str, width: int) -> np.ndarray:
    """The inputs that read a small `double` array, the same for every item."""
    return np.array([source(f"{name}[{k}]", varies=False) for k in range(width)])


def _literal(value: float) -> str:
    return f"({value!r})" if math.isfinite(value) else f"({np.sign(np.nan_to_num(value))} / 0.0)"


class Program:
    """A generated kernel, called with its arrays by name.

    Its arithmetic is double in either precision, because users' formulas are in SI units.
    """

    def __init__(
        self,
        backend: Backend,
        name: str,
        writes: Mapping[str, Any],
        sums: Sequence[Any] = (),
        maxima: Sequence[Any] = (),
    ) -> None:
        statements = [
            (f"{array}[{np.size(values)} * i + {k}] = (real){{}};", value)
            for array, values in writes.items()
            for k, value in enumerate(np.ravel(values))
        ]
        statements += [(f"sum{k} += {{}};", value) for k, value in enumerate(sums)]
        statements += [(f"top{k} = LARGER(top{k}, {{}});", value) for k, value in enumerate(maxima)]
        names: dict[Scalar, str] = {}
        prologue: list[str] = []
        body: list[str] = []
        reads: dict[str, str] = {}
        values: list[float] = []
        for node in in_order(value for _, value in statements):
            if node.operation == "literal":
                names[node] = _literal(node.data)
                continue
            if node.operation == "parameter":
                code = f"constants[{len(values)}]"
                values.append(node.data)
            elif node.operation == "source":
                code, (array, indexed, _) = node.data, node.data.partition("[")
                kind = "real" if node.varies else "double"
                reads[array] = f"const {kind}* {array}" if indexed else f"double {array}"
            else:
                operands = [names[operand] for operand in node.operands]
                template = OPERATIONS[node.operation][1]
                code = (template or f"{node.operation}({', '.join(operands)})").format(*operands)
            names[node] = f"t{len(names)}"
            (body if node.varies else prologue).append(f"const double {names[node]} = {code};")
        body += [template.format(names[as_scalar(value)]) for template, value in statements]
        declared = ["const double* constants", *reads.values(), *(f"real* {w}" for w in writes)]
        self._names = [*reads, *writes, *(["result"] if len(sums) or len(maxima) else [])]
        self._backend = backend
        self._constants = backend.upload(np.array(values or [0.0]), np.float64)
        self.kernel = Kernel(
            name, ", ".join(declared), "\n".join(body), "\n".join(prologue), len(sums), len(maxima)
        )

    def __call__(self, count: int, arrays: Mapping[str, Array | float]) -> None:
        self._backend.launch(self.kernel, count, self._constants, *(arrays[n] for n in self._names))
