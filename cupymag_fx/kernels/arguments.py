"""What can be bound to a kernel, besides arrays and numbers, and what it needs of a backend."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from cupymag_fx.kernels.kernel import Kernel

type Array = Any  # C-contiguous and on the backend: outside it, only sliced by rows and passed on
type Start = Callable[..., None]  # launches a kernel whose arrays are bound, given its numbers


class Device(Protocol):
    real: Any

    def zeros(self, shape: int | tuple[int, ...], dtype: Any = None) -> Array: ...

    def constant(self, host: np.ndarray) -> Array: ...

    def download(self, array: Array) -> np.ndarray: ...

    def address(self, array: object) -> int | None:
        """None for anything but an array of this backend."""

    def prepare(self, kernel: Kernel, count: int, arrays: Sequence[Array]) -> Start: ...


class Shared:
    """A few doubles on the backend, which every item reads, or which receive sums and maxima."""

    def __init__(self, device: Device, array: Array | int) -> None:
        self._device = device
        self.array = device.zeros(array, np.float64) if isinstance(array, int) else array

    def split(self, *sizes: int) -> list["Shared"]:
        """Parts of it, so that one `read` brings back the results of several kernels."""
        ends = np.cumsum(sizes).tolist()
        return [Shared(self._device, self.array[end - n : end]) for n, end in zip(sizes, ends)]

    def read(self) -> np.ndarray:
        """This waits for the backend."""
        return self._device.download(self.array)


class Sparse(Protocol):
    input_shape: tuple[int, int]
    output_shape: tuple[int, int]

    def prepare(self, x: Array, kernel: Kernel, arrays: Sequence[Array]) -> Start:
        """As a device does, for a kernel that finds row i of the product with x in `y`."""


@dataclass(frozen=True, eq=False)
class Indexed:
    """An argument of which item i has row `rows[i]`. If it is written, no two may share one."""

    table: Array
    rows: Array  # int32


@dataclass(frozen=True, eq=False)
class Product:
    """`operator @ x` as an argument. The kernel then ends the product's pass over memory."""

    operator: Sparse
    x: Array
