"""Scalar graphs to C."""

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cupymag_fx.kernels.factoring import factored
from cupymag_fx.kernels.kernel import Kernel
from cupymag_fx.kernels.scalars import OPERATIONS, Input, Scalar, as_scalar, in_order


@dataclass(frozen=True)
class Sum:
    """A result that is added up over all items, in double."""

    value: Any


@dataclass(frozen=True)
class Max:
    """A result that is the largest over all items, and at least zero."""

    value: Any


def flat(value: Any) -> list[Scalar]:
    return [as_scalar(part) for part in np.ravel(np.asarray(value, dtype=object))]


@dataclass(frozen=True)
class Printed:
    kernel: Kernel
    constants: list[float]  # its first array, if there are any


def _literal(value: float) -> str:
    return f"({value!r})" if math.isfinite(value) else f"({np.sign(np.nan_to_num(value))} / 0.0)"


def _load(leaf: Input, product: str | None, arrays: Container[str] = ()) -> str:
    if leaf.name == product:
        return f"y[{leaf.position}]"
    if leaf.kind == "number":
        return f"{leaf.name}_{leaf.position}_"
    item = f"(long){leaf.name}_rows_[i]" if f"{leaf.name}_rows" in arrays else "i"
    row = f"{leaf.width} * {item} + " if leaf.kind == "row" else ""
    return f"{leaf.name}_[{row}{leaf.position}]"


def printed(
    name: str,
    results: Mapping[str, Any],
    arrays: Mapping[str, str],
    numbers: Sequence[Input],
    product: str | None,
    is_wide: bool,
) -> Printed:
    """`arrays` has each one's C type. The input `product` is the row `y` of a sparse product.

    What reaches an array is computed in the working precision, unless `is_wide`.
    """
    stores = [
        (Input(key, position, len(parts), "row"), part)
        for key, value in results.items()
        if not isinstance(value, Sum | Max)
        for parts in [flat(value)]
        for position, part in enumerate(parts)
    ]
    stores = [(place, part) for place, part in stores if part.data != place]
    sums, maxima = (
        [
            part
            for value in results.values()
            if isinstance(value, kind)
            for part in flat(value.value)
        ]
        for kind in (Sum, Max)
    )
    parts = iter(factored([*(part for _, part in stores), *sums, *maxima]))
    stores = [(place, next(parts)) for place, _ in stores]
    sums = [next(parts) for _ in sums]
    maxima = list(parts)
    narrow = set() if is_wide else {n for n in in_order(part for _, part in stores) if n.varies}
    names: dict[Scalar, str] = {}
    prologue = list[str]()
    body = list[str]()
    constants = list[float]()
    for node in in_order([*(part for _, part in stores), *sums, *maxima]):
        kind = "real" if node in narrow else "double"
        if node.operation.startswith("word"):
            assert is_wide, "a cast to the working precision would lose its bits"
            kind = "unsigned long long"
        if node.operation == "literal":
            names[node] = _literal(node.data)
            continue
        if node.operation == "parameter":
            code = f"constants[{len(constants)}]"
            constants.append(node.data)
        elif node.operation == "source":
            code = _load(node.data, product, arrays)
        else:
            operands = [
                names[operand]
                if (operand in narrow) == (node in narrow)
                else f"({kind}){names[operand]}"
                for operand in node.operands
            ]
            template = OPERATIONS[node.operation][1]
            code = (template or f"{node.operation}({', '.join(operands)})").format(*operands)
        names[node] = f"t{len(names)}"
        (body if node.varies else prologue).append(f"const {kind} {names[node]} = {code};")
    body += [f"{_load(place, None, arrays)} = {names[part]};" for place, part in stores]
    body += [f"sum{k} += {names[part]};" for k, part in enumerate(sums)]
    body += [f"top{k} = LARGER(top{k}, {names[part]});" for k, part in enumerate(maxima)]
    declared = [
        (kind if key in results else f"const {kind}", f"{key}_") for key, kind in arrays.items()
    ]
    kernel = Kernel(
        name,
        (*[("const double", "constants")] * bool(constants), *declared),
        tuple(_load(leaf, None) for leaf in numbers),
        "\n".join(body),
        "\n".join(prologue),
        len(sums),
        len(maxima),
    )
    return Printed(kernel, constants)
