"""What the loop may ask of a backend."""

import hashlib
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.kernel import Kernel

type Array = Any  # C-contiguous and on the backend: outside it, only sliced by rows and passed on


class Operator(Protocol):
    rows: int

    def apply(self, x: Array, y: Array) -> None:
        """y = A x."""

    def apply_then(self, x: Array, kernel: Kernel, *arguments: Any) -> None:
        """Run a kernel whose body finds row i of A x in `y[...]`, in the same pass if possible."""

    def for_components(self, count: int) -> "Operator":
        """This scalar operator, acting on each of several components."""


class Transform(Protocol):
    """An unnormalised real FFT over the grid, for all components of its own two arrays."""

    values: Array  # (grid points, components)
    spectrum: Array  # (frequencies, components, 2); the inverse transform destroys it

    def forward(self) -> None: ...

    def inverse(self) -> None: ...


class Backend(ABC):
    name: str
    hardware: str
    lanes = 1  # how many sparse rows are interleaved in memory
    memory_share = 1.0  # one process's peak during set-up, against that of `cpu`

    def __init__(self, precision: str, comm: Any) -> None:
        self.is_single = precision == "single"
        self.real: Any = np.float32 if self.is_single else np.float64
        self.epsilon = float(np.finfo(self.real).eps)
        self.comm = comm
        self._sizes: dict[int, int] = {}
        self._indices: weakref.WeakValueDictionary[bytes, Array] = weakref.WeakValueDictionary()

    def zeros(self, shape: int | tuple[int, ...], dtype: Any = None) -> Array:
        array = self._zeros(shape, dtype or self.real)
        self._sizes[id(array)] = array.nbytes
        weakref.finalize(array, self._sizes.pop, id(array))
        return array

    @property
    def bytes_held(self) -> int:
        return sum(self._sizes.copy().values())

    def upload(self, host: np.ndarray, dtype: Any = None) -> Array:
        array = self.zeros(host.shape, dtype)
        self.write(array, host)
        return array

    def indices(self, host: np.ndarray) -> Array:
        """A read-only int32 array, held once however many operators have it."""
        host = np.ascontiguousarray(host, np.int32)
        key = hashlib.sha256(host).digest()
        if (array := self._indices.get(key)) is None:
            array = self._indices[key] = self.upload(host, np.int32)
        return array

    @abstractmethod
    def _zeros(self, shape: int | tuple[int, ...], dtype: Any) -> Array: ...

    @abstractmethod
    def write(self, array: Array, host: np.ndarray) -> None: ...

    @abstractmethod
    def download(self, array: Array) -> np.ndarray:
        """A copy on the host, in double. It waits for the kernels launched so far."""

    @abstractmethod
    def launch(self, kernel: Kernel, count: int, *arguments: Any) -> None:
        """Reductions cover all ranks and stay on the backend."""

    @abstractmethod
    def operator(self, matrix: BlockMatrix) -> Operator: ...

    @abstractmethod
    def transform(self, shape: tuple[int, ...], components: int) -> Transform: ...

    def sum_over_ranks(self, array: Array) -> None:  # noqa: B027
        """Complete an array of which each rank holds a share; one process has it all."""

    def own_preconditioner(self, matrix: BlockMatrix) -> Callable[[Array, Array], None] | None:
        """z = M⁻¹ r, if the backend brings its own way to precondition this matrix."""
        return None
