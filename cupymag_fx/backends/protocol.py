"""What the loop may ask of a backend."""

import hashlib
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.stencils import Matrix
from cupymag_fx.errors import TooLarge
from cupymag_fx.kernels import Array, Launcher, Values, pointwise
from cupymag_fx.kernels.arguments import Product, Start
from cupymag_fx.kernels.kernel import Kernel


@pointwise
def _product(y: Values) -> Values:
    return y


class Operator(ABC):
    """A sparse matrix on a backend. Shapes are (this rank's nodes, components)."""

    def __init__(
        self, backend: "Backend", input_shape: tuple[int, int], output_shape: tuple[int, int]
    ) -> None:
        self._backend = backend
        self.input_shape = input_shape
        self.output_shape = output_shape
        self.rows = output_shape[0]
        self._run = Launcher(backend)
        self._products: dict[int, Product] = {}

    def __matmul__(self, x: Array) -> Product:
        return self._products.get(id(x)) or self._products.setdefault(id(x), Product(self, x))

    def apply(self, x: Array, y: Array) -> None:
        """y = A x."""
        self._run(_product, y=self @ x, out=y)

    @abstractmethod
    def prepare(self, x: Array, kernel: Kernel, arrays: Sequence[Array]) -> Start:
        """For a kernel whose body finds row i of A x in `y`, in the same pass if possible."""

    @abstractmethod
    def for_components(self, count: int) -> "Operator":
        """This scalar operator, acting on each of several components."""


class Transform(Protocol):
    """An unnormalised real FFT over the grid, for all components of its own arrays."""

    layout: tuple[int, ...]  # of the points that the next two hold, from the rank's first plane
    values: Array  # (points, components)
    results: Array  # of the inverse; if it is not `values` itself, those are left as they are
    spectrum: Array  # (this rank's frequencies, components, 2); the inverse destroys it

    def forward(self) -> None: ...

    def inverse(self) -> None: ...


class Backend(ABC):
    name: str
    hardware: str
    has_own_preconditioner = False
    lanes = 1  # how many sparse rows are interleaved in memory
    # If it stores every entry of a matrix: its peak during set-up, against plain assembly's.
    memory_share: float | None = None

    def __init__(self, precision: str, comm: Any) -> None:
        self.is_single = precision == "single"
        self.real: Any = np.float32 if self.is_single else np.float64
        self.epsilon = float(np.finfo(self.real).eps)
        self.comm = comm
        self._sizes: dict[int, int] = {}
        self._constants: weakref.WeakValueDictionary[bytes, Array] = weakref.WeakValueDictionary()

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

    def constant(self, host: np.ndarray) -> Array:
        """A read-only array, held once however many kernels have it."""
        key = host.dtype.char.encode() + hashlib.sha256(host).digest()
        if (array := self._constants.get(key)) is None:
            array = self._constants[key] = self.upload(host, host.dtype)
        return array

    def indices(self, host: np.ndarray) -> Array:
        if host.size and host.max() >= 2**31:
            raise TooLarge("an operator has over 2^31 entries in one process; use more ranks")
        return self.constant(np.ascontiguousarray(host, np.int32))

    @abstractmethod
    def _zeros(self, shape: int | tuple[int, ...], dtype: Any) -> Array: ...

    @abstractmethod
    def write(self, array: Array, host: np.ndarray) -> None: ...

    @abstractmethod
    def download(self, array: Array) -> np.ndarray:
        """A copy on the host, in double. It waits for the kernels launched so far."""

    @abstractmethod
    def address(self, array: object) -> int | None:
        """None for anything but an array of this backend."""

    @abstractmethod
    def _prepare(self, kernel: Kernel, count: int, arrays: Sequence[Array]) -> Start:
        """For this rank's items alone."""

    def prepare(self, kernel: Kernel, count: int, arrays: Sequence[Array]) -> Start:
        """Reductions cover all ranks and stay on the backend."""
        own_share = self._prepare(kernel, count, arrays)
        if self.comm.size == 1 or not kernel.reductions:
            return own_share
        totals = arrays[-1]

        def start(*numbers: float) -> None:
            own_share(*numbers)
            self.reduce_over_ranks(totals, kernel.sums)

        return start

    def operator(self, matrix: Matrix) -> Operator:
        """Every rank asks at once, if the matrix's columns have a `shard`."""
        from cupymag_fx.backends import halos

        return halos.operator(self, matrix)

    def transform(
        self,
        shape: tuple[int, ...],
        components: int,
        dtype: Any = None,
        filled: tuple[int, ...] | None = None,
    ) -> Transform:
        """Only a block of `filled` points need hold values, or gets results. The rest are zero.

        Each rank has an even share of that block's planes across the first axis.
        """
        given = shape, components, dtype or self.real, filled or shape
        if self.comm.size == 1:
            return self._transform(*given)
        from cupymag_fx.backends.slabs import SlabTransform

        return SlabTransform(self, *given)

    @abstractmethod
    def _transform(
        self, shape: tuple[int, ...], components: int, dtype: Any, filled: tuple[int, ...]
    ) -> Transform: ...

    @abstractmethod
    def planes(
        self, shape: tuple[int, ...], components: int, dtype: Any, filled: tuple[int, ...]
    ) -> Transform:
        """One that leaves the first axis as it is."""

    @abstractmethod
    def lines(self, spectrum: Array, length: int) -> tuple[Callable[[], None], ...]:
        """Forward and back, in place along a first axis of that length."""

    def exchange(
        self, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]
    ) -> Callable[[], None]:
        """Sends and receives these arrays, by the other rank."""
        from mpi4py import MPI

        jobs = [(self.comm.Irecv, own, rank) for rank, own in incoming.items() if own.size]
        jobs += [(self.comm.Isend, own, rank) for rank, own in outgoing.items() if own.size]

        def run() -> None:
            MPI.Request.Waitall([start(own, rank) for start, own, rank in jobs])

        return run

    def reduce_over_ranks(self, totals: Array, sums: int) -> None:
        """In place: the sums of so many rows, and the largest of the others."""
        from mpi4py import MPI

        for part, operation in ((totals[:sums], MPI.SUM), (totals[sums:], MPI.MAX)):
            if len(part):
                self.comm.Allreduce(MPI.IN_PLACE, part, op=operation)

    def require_memory(self, size: float) -> None:  # noqa: B027
        """Refuse so many bytes on each rank, if the backend has a memory of its own."""

    def own_preconditioner(
        self, matrix: BlockMatrix, motions: np.ndarray | None
    ) -> Callable[[Array, Array], None]:
        """z = M⁻¹ r. `motions` (rows, components, any) cost nearly no energy."""
        raise NotImplementedError
