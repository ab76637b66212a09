"""Graphs with named inputs and results, checked against their arguments and bound to them."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cupymag_fx.kernels.arguments import Array, Device, Indexed, Product, Shared, Start
from cupymag_fx.kernels.printing import Max, Sum, flat, printed
from cupymag_fx.kernels.scalars import Input, in_order

TOTALS = "totals"  # the argument that receives the sums, and after them the maxima
_C_TYPES = {None: "real", np.float32: "float", np.float64: "double"}


class KernelError(TypeError):
    """A kernel was given the wrong arguments."""

    def __init__(self, kernel: str, cause: str) -> None:
        super().__init__(f"kernel '{kernel}': {cause}")


def is_number(value: Any) -> bool:
    return isinstance(value, float | tuple)


@dataclass(frozen=True)
class Launch:
    start: Start
    totals: Shared | None
    held: Any  # its arrays, which must outlive their addresses


@dataclass(frozen=True, eq=False)
class Program:
    """`given` supplies, when it is bound, the arguments that a call leaves out."""

    name: str
    results: Mapping[str, Any]
    given: Mapping[str, Any] = field(default_factory=dict)
    unused: tuple[str, ...] = ()  # names that it accepts even if it does not read them
    precisions: Mapping[str, Any] = field(default_factory=dict)  # where not the working one
    is_wide: bool = True  # double arithmetic in either precision, as formulas in SI need

    def _places(self) -> dict[str, Input]:
        """One entry of each argument that it reads or writes."""
        values = [v.value if isinstance(v, Sum | Max) else v for v in self.results.values()]
        nodes = in_order(part for value in values for part in flat(value))
        places = {node.data.name: node.data for node in nodes if node.operation == "source"}
        for name, value in self.results.items():
            if not isinstance(value, Sum | Max):
                places[name] = Input(name, 0, np.size(value), "row")
        return places

    def _error(self, cause: str) -> KernelError:
        return KernelError(self.name, cause)

    def _checked(self, device: Device, name: str, array: Array, dtype: Any) -> Array:
        if device.address(array) is None:
            raise self._error(
                f"'{name}' must be an array of the backend, not {type(array).__name__}"
            )
        if array.dtype != dtype:
            raise self._error(f"'{name}' must hold {np.dtype(dtype)}, not {array.dtype}")
        return array

    def _array(self, device: Device, place: Input, value: Any) -> tuple[Array, int | None]:
        """The array behind an argument, and the number of items that it implies."""
        name = place.name
        rows = None
        if isinstance(value, Product):
            array = self._checked(device, name, value.x, device.real)
            if array.size != math.prod(wanted := value.operator.input_shape):
                raise self._error(f"'{name}' multiplies the shape {wanted}, not {array.shape}")
            rows, width = value.operator.output_shape
        elif (place.kind == "shared") != isinstance(value, Shared):
            raise self._error(f"'{name}' must {'not ' * (place.kind != 'shared')}be Shared")
        elif isinstance(value, Indexed):
            array = self._checked(device, name, value.table, self.precisions.get(name, device.real))
            rows = value.rows.shape[0]
            width = math.prod(array.shape[1:])
        elif isinstance(value, Shared):
            array = value.array
            width = value.array.size
        else:
            array = self._checked(device, name, value, self.precisions.get(name, device.real))
            rows = array.shape[0]
            width = math.prod(array.shape[1:])
        if width != place.width:
            raise self._error(f"'{name}' must have {place.width} values an item, not {width}")
        return array, rows

    def _refuse_overlaps(self, device: Device, arrays: Mapping[str, Array]) -> None:
        starts = {name: device.address(array) or 0 for name, array in arrays.items()}
        for one, other in itertools.permutations(arrays, 2):
            is_written = one == TOTALS or one in self.results
            end = min(starts[name] + arrays[name].nbytes for name in (one, other))
            if is_written and max(starts[one], starts[other]) < end:
                raise self._error(f"'{one}' is written, and is passed as '{other}' too")

    def bind(self, device: Device, /, **arguments: Any) -> Launch:
        """Numbers are given again at each start, in the same order."""
        places = self._places()
        if unknown := arguments.keys() - {*places, *self.unused, TOTALS}:
            raise self._error(f"it has no argument '{min(unknown)}'; it takes {', '.join(places)}")
        values = {**self.given, **arguments}
        if missing := places.keys() - values.keys():
            raise self._error(f"it lacks the argument '{min(missing)}'")
        numbers = [
            Input(name, position, int(np.size(value)), "number")
            for name, value in arguments.items()
            if is_number(value)
            for position in range(np.size(value))
        ]
        arrays = {}
        counts = {}
        for name, place in places.items():
            if place.kind != "number":
                arrays[name], counts[name] = self._array(device, place, values[name])
            elif place not in numbers:
                raise self._error(f"'{name}' must be {place.width} floats")
        counts = {name: count for name, count in counts.items() if count is not None}
        if len(set(counts.values())) != 1:
            raise self._error(f"its arrays must have one length, not {counts}")
        product, *more = [name for name in places if isinstance(values[name], Product)] or [""]
        if more:
            raise self._error("it can end one product only")
        types = {
            name: "double" if places[name].kind == "shared" else _C_TYPES[self.precisions.get(name)]
            for name in arrays
            if name != product
        }
        for name in (name for name in places if isinstance(values[name], Indexed)):
            arrays[f"{name}_rows"] = self._checked(device, name, values[name].rows, np.int32)
            types[f"{name}_rows"] = "int"
        code = printed(self.name, self.results, types, numbers, product, self.is_wide)
        passed = [arrays[name] for name in types]
        totals = values.get(TOTALS)
        if size := len(code.kernel.reductions):
            totals = totals or Shared(device, size)
            arrays[TOTALS] = self._array(device, Input(TOTALS, 0, size, "shared"), totals)[0]
            passed.append(arrays[TOTALS])
        self._refuse_overlaps(device, arrays)
        if code.constants:
            passed.insert(0, device.constant(np.array(code.constants, np.float64)))
        if product:
            start = values[product].operator.prepare(arrays[product], code.kernel, passed)
        else:
            start = device.prepare(code.kernel, next(iter(counts.values())) or 0, passed)
        return Launch(start, totals, (passed, arguments))
