"""Solves by one FFT pair, with the symbol read from an assembled matrix."""

import numpy as np

from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.protocol import Backend
from cupymag_fx.backends.stencils import CORNERS, Matrix, StencilMatrix
from cupymag_fx.kernels import Results, Values, pointwise
from cupymag_fx.linalg.grid import Grid
from cupymag_fx.parallel.collectives import largest


def _places(steps: np.ndarray, grid: Grid) -> np.ndarray:
    """In a stencil of 27. Across one or two periodic cells, several steps lead to one node."""
    sizes = np.array(grid.shape)
    return np.where(sizes > 2, (steps + 1) % sizes, steps % sizes + 1) @ (9, 3, 1)


def _mean_of_rows(matrix: BlockMatrix, grid: Grid) -> tuple[np.ndarray, float]:
    nodes = grid.layout.all
    position = np.rint(grid.position(nodes.points)).astype(np.int32)
    rows = matrix.row_of_entry + nodes.owned.start
    places = _places(position[matrix.columns] - position[rows], grid)
    sums = np.column_stack([np.bincount(places, v, 27) for v in matrix.values.T])
    mean = nodes.comm.allreduce(sums) / grid.size
    own = [np.abs(v - m[places]).max(initial=0) for v, m in zip(matrix.values.T, mean.T)]
    return mean, largest(nodes.comm, np.array(own))


def _mean_of_elements(matrix: StencilMatrix, grid: Grid) -> tuple[np.ndarray, float]:
    element, spread = matrix.mean_element()
    mean = np.zeros((27, element.shape[2]))
    np.add.at(mean, _places(CORNERS - CORNERS[:, None], grid), element)
    return mean, spread


def stencil_symbol(matrix: Matrix, grid: Grid) -> tuple[np.ndarray, bool]:
    """On a uniform mesh: the symbol of the mean stencil, and whether every row has that stencil."""
    comm = grid.layout.comm
    if isinstance(matrix, StencilMatrix):
        mean, spread = _mean_of_elements(matrix, grid)
    else:
        matrix = matrix.alike_on(comm)
        mean, spread = _mean_of_rows(matrix, grid)
    rounding = 1e-10 * np.abs(mean).max()
    along, across = grid.angles()
    x, y, z = (np.exp(-1j * np.outer(own, [-1, 0, 1])) for own in (along, *across.T))
    lines = np.einsum("lb,lc,abcp->alp", y, z, mean.reshape(3, 3, 3, -1), optimize=True)
    symbol = np.tensordot(x, lines, 1)
    flat = matrix.mixing.reshape(len(matrix.mixing), -1)
    is_exact = max(spread, largest(comm, symbol.imag @ flat)) <= rounding
    return (symbol.real @ flat).reshape(-1, *matrix.block), bool(is_exact)


def homogenised_symbol(matrix: BlockMatrix, grid: Grid) -> np.ndarray:
    """On any mesh: the symbol of the same equation, with its mean coefficients, on the grid.

    The second moments of a stiffness matrix's entries are the integrals of its coefficients.
    """
    layout = grid.layout
    matrix = matrix.alike_on(layout.comm)
    rows = matrix.row_of_entry + layout.all.owned.start
    points = layout.all.points / layout.length
    box = layout.mesh.box / layout.length
    arms = np.array([x[matrix.columns] - x[rows] for x in points.T.copy()])
    arms -= np.rint(arms / box[:, None]) * box[:, None]
    moments = np.array([-0.5 * (arm * arms) @ matrix.values for arm in arms])
    mass, _, second = grid.element_symbols()
    totals = layout.comm.allreduce(np.ones(len(rows)) @ matrix.values)
    channels = np.tensordot(second, layout.comm.allreduce(moments), 2) + np.outer(mass, totals)
    return np.tensordot(channels, matrix.mixing, 1) / grid.size


@pointwise
def _divide_by_symbol(waves: Values, inverse: Values) -> Results:
    return {"waves": inverse @ waves}


def _inverse(symbol: np.ndarray, is_exact: bool, floor: float) -> np.ndarray:
    inverse = np.zeros_like(symbol)
    if symbol.shape[1] == 1:
        return np.divide(
            1, symbol if is_exact else np.abs(symbol), inverse, where=abs(symbol) > floor
        )
    sizes, modes = np.linalg.eigh(symbol)
    sizes = sizes if is_exact else np.abs(sizes)  # a preconditioner must be positive
    factors = np.divide(1, sizes, np.zeros_like(sizes), where=np.abs(sizes) > floor)
    return (modes * factors[:, None]) @ modes.mT


class FourierSolve:
    """Replaces `values`, a right side on the grid, by the solution without its null space."""

    def __init__(self, backend: Backend, grid: Grid, symbol: np.ndarray, is_exact: bool) -> None:
        k = symbol.shape[1]
        self._transform = backend.transform(grid.shape, k)
        self.values = self._transform.values
        floor = 1e-11 * largest(backend.comm, symbol)
        inverse = backend.upload(_inverse(symbol, is_exact, floor) / grid.size)
        self._divide = _divide_by_symbol.bind(
            backend, waves=self._transform.spectrum, inverse=inverse
        )

    def __call__(self) -> None:
        self._transform.forward()
        self._divide.start()
        self._transform.inverse()
