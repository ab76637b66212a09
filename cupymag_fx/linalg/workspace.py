"""Work arrays, each lent to one owner at a time."""

from cupymag_fx.backends.protocol import Backend
from cupymag_fx.kernels import Array


class _Loan:
    """A class, since a generator's context costs as much as a launch."""

    def __init__(self, arrays: list[Array], free: dict[int, list[Array]]) -> None:
        self._arrays = arrays
        self._free = free

    def __enter__(self) -> list[Array]:
        return self._arrays

    def __exit__(self, *_: object) -> None:
        for array in reversed(self._arrays):
            self._free[array.shape[1]].append(array)


class Workspace:
    """The same requests get the same arrays, so a loop allocates and binds only once."""

    def __init__(self, backend: Backend, rows: int) -> None:
        self._backend = backend
        self._rows = rows
        self._free: dict[int, list[Array]] = {}

    def _take(self, width: int) -> Array:
        free = self._free.setdefault(width, [])
        return free.pop() if free else self._backend.zeros((self._rows, width))

    def borrow(self, *widths: int) -> _Loan:
        """Arrays of so many values a node, which hold whatever their last owner left."""
        return _Loan([self._take(width) for width in widths], self._free)
