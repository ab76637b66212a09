"""Graphs of scalar operations, between UFL or Python and C. Equal subexpressions are one object."""

import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy

# Each operation's NumPy function, and its C if that is not the function of the same name.
OPERATIONS: dict[str, tuple[Callable[..., Any], str | None]] = {
    "add": (np.add, "{} + {}"),
    "mul": (np.multiply, "{} * {}"),
    "div": (np.divide, "{} / {}"),
    "select": (np.where, "{} != 0.0 ? {} : {}"),
    "less": (lambda a, b: 1.0 * np.less(a, b), "{} < {} ? 1.0 : 0.0"),
    "equal": (lambda a, b: 1.0 * np.equal(a, b), "{} == {} ? 1.0 : 0.0"),
    "pow": (np.power, None),
    "erf": (lambda x: scipy.special.erf(x), None),
    # Unsigned integers of 64 bits, which wrap around.
    "word": (np.uint64, "(unsigned long long){}"),
    "word_add": (np.add, "{} + {}"),
    "word_mul": (np.multiply, "{} * {}"),
    "word_xor": (np.bitwise_xor, "{} ^ {}"),
    "word_shift": (np.right_shift, "{} >> {}"),
    "from_word": (np.float64, "(double){}"),
    **{
        name: (getattr(np, name), None)
        for name in "fabs sqrt exp log sin cos tan sinh cosh tanh asin acos atan atan2".split()  # noqa: SIM905
    },
}


class Input(NamedTuple):
    """One number of a kernel's argument."""

    name: str
    position: int
    width: int
    kind: str  # "row" of an array over the items, "shared" by them on the backend, or a "number"


class Scalar:
    """An operation on other scalars, or a leaf: a literal, a parameter or an input."""

    __slots__ = ("__weakref__", "data", "operands", "operation", "varies")

    def __init__(
        self, operation: str, operands: tuple["Scalar", ...], data: Any, varies: bool
    ) -> None:
        self.operation = operation
        self.operands = operands
        self.data = data
        self.varies = varies  # from one item of a kernel to the next

    def equals(self, value: float) -> bool:
        return self.operation == "literal" and self.data == value

    def _binary(self, operation: str, left: Any, right: Any) -> Any:
        if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
            return NotImplemented
        return apply(operation, left, right)

    def __add__(self, other: Any) -> "Scalar":
        return self._binary("add", self, other)

    def __radd__(self, other: Any) -> "Scalar":
        return self._binary("add", other, self)

    def __mul__(self, other: Any) -> "Scalar":
        return self._binary("mul", self, other)

    def __rmul__(self, other: Any) -> "Scalar":
        return self._binary("mul", other, self)

    def __truediv__(self, other: Any) -> "Scalar":
        return self._binary("div", self, other)

    def __rtruediv__(self, other: Any) -> "Scalar":
        return self._binary("div", other, self)

    def __pow__(self, other: Any) -> "Scalar":
        return self._binary("pow", self, other)

    def __lt__(self, other: Any) -> "Scalar":
        return self._binary("less", self, other)

    def __gt__(self, other: Any) -> "Scalar":
        return self._binary("less", other, self)

    def __abs__(self) -> "Scalar":
        return apply("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("a traced value has no truth; choose with where()")

    def __neg__(self) -> "Scalar":
        return -1.0 * self

    def __sub__(self, other: Any) -> "Scalar":
        return self + -other

    def __rsub__(self, other: Any) -> "Scalar":
        return -self + other


_existing: weakref.WeakValueDictionary[Any, Scalar] = weakref.WeakValueDictionary()


def _shared(operation: str, operands: tuple[Scalar, ...], data: Any, varies: bool) -> Scalar:
    key = (operation, tuple(map(id, operands)), data, varies)
    return _existing.setdefault(key, Scalar(operation, operands, data, varies))


def as_scalar(value: Any) -> Scalar:
    return value if isinstance(value, Scalar) else _shared("literal", (), float(value) + 0.0, False)


def inputs(name: str, width: int, kind: str) -> np.ndarray:
    leaves = (Input(name, position, width, kind) for position in range(width))
    return np.array([_shared("source", (), leaf, kind == "row") for leaf in leaves])


def per_item(name: str, width: int) -> np.ndarray:
    return inputs(name, width, "row")


def uniform(name: str, width: int) -> np.ndarray:
    return inputs(name, width, "shared")


def number(name: str) -> Scalar:
    return inputs(name, 1, "number")[0]


def parameters(values: Any, fold_zeros: bool = False) -> np.ndarray:
    """Run-time constants. Folding zeros saves work, but ties the code to where they are."""
    array = np.asarray(values, dtype=float)
    floor = 1e-14 * np.abs(array).max(initial=0) if fold_zeros else -1.0
    leaves = [as_scalar(0) if abs(value) <= floor else parameter(value) for value in array.ravel()]
    return np.array(leaves, dtype=object).reshape(array.shape)


def parameter(value: float) -> Scalar:
    return Scalar("parameter", (), float(value), False)


def _whole_power(base: Scalar, exponent: int) -> Scalar:
    if exponent < 0:
        return apply("div", 1, _whole_power(base, -exponent))
    if exponent == 0:
        return as_scalar(1)
    root = _whole_power(base, exponent // 2)
    return root * root * (base if exponent % 2 else 1)


def apply(operation: str, *arguments: Any) -> Scalar:
    operands = tuple(map(as_scalar, arguments))
    first, last = operands[0], operands[-1]
    if operation != "word" and all(operand.operation == "literal" for operand in operands):
        with np.errstate(all="ignore"):
            return as_scalar(OPERATIONS[operation][0](*(operand.data for operand in operands)))
    if operation in ("add", "mul"):
        for one, other in (operands, operands[::-1]):
            if one.equals(0):
                return other if operation == "add" else one
            if one.equals(1) and operation == "mul":
                return other
    if operation == "div" and (first.equals(0) or not last.varies) and not first.equals(1):
        return first * apply("div", 1, last)
    if operation == "pow" and last.operation == "literal" and last.data in range(-16, 17):
        return _whole_power(first, int(last.data))
    if operation == "select" and operands[1] is last:
        return last
    return _shared(operation, operands, None, any(operand.varies for operand in operands))


def in_order(outputs: Iterable[Any]) -> list[Scalar]:
    """Every scalar under the outputs, operands first. The order depends on the structure alone."""
    done: dict[Scalar, None] = {}
    stack = [as_scalar(output) for output in outputs][::-1]
    while stack:
        waiting = [operand for operand in stack[-1].operands if operand not in done]
        if waiting:
            stack += waiting[::-1]
        else:
            done[stack.pop()] = None
    return list(done)


def substitute(outputs: Any, replacements: Mapping[Scalar, Any]) -> np.ndarray:
    outputs = np.asarray(outputs, dtype=object)
    new = dict(replacements)
    for node in in_order(outputs.ravel()):
        if node.operands:
            new[node] = apply(node.operation, *(new.get(o, o) for o in node.operands))
    return np.array([new.get(o, o) for o in outputs.ravel()], dtype=object).reshape(outputs.shape)


def evaluate(outputs: Any, inputs: Mapping[Scalar, Any] | None = None) -> np.ndarray:
    """The outputs on the host. Inputs that are arrays add a last axis to the result."""
    outputs = np.asarray(outputs, dtype=object)
    values = dict(inputs or {})
    shape = np.broadcast_shapes(*(np.shape(value) for value in values.values()))
    with np.errstate(all="ignore"):
        for node in in_order(outputs.ravel()):
            if node.operands:
                function = OPERATIONS[node.operation][0]
                values[node] = function(*(values[operand] for operand in node.operands))
            elif node.operation != "source":
                values[node] = node.data
    results = [np.broadcast_to(values.get(output, output), shape) for output in outputs.ravel()]
    return np.array(results, dtype=float).reshape(outputs.shape + shape)
