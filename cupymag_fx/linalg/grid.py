"""The uniform periodic grid on which FFTs run, and the transfer between it and a mesh's nodes."""

import math

import numpy as np
from numpy import fft

from cupymag_fx.backends import sharing
from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.protocol import Backend, Operator
from cupymag_fx.backends.slabs import own_lines
from cupymag_fx.linalg.sizes import fast
from cupymag_fx.mesh.layout import Layout, Nodes
from cupymag_fx.mesh.mesh import HEX_CORNERS
from cupymag_fx.parallel.shards import Shard, bounds

_FAST_SIZES = np.array([1, 2, 3, *(size * 2**k for size in (4, 5, 6, 7) for k in range(16))])
_COARSENING = 1.2  # measured: as few iterations as 1.0, for a cheaper FFT


class Grid:
    """The mesh's own grid if it is uniform, or else one about as fine as its coarse parts.

    Open axes are longer by a quarter, so that what lies at their two ends does not touch.
    """

    def __init__(self, backend: Backend, layout: Layout, flat: int | None = None) -> None:
        self._backend = backend
        self.layout = layout
        mesh = layout.mesh
        cells = np.array(layout.grid_shape or self._auxiliary_shape())
        periodic = np.array(mesh.periodic)
        if flat is not None:  # one place stands for all along that axis
            cells[flat] = 1
            periodic[flat] = True
        padded = [n + 1 if n < 8 else fast(n + 1 + n // 4) for n in cells.tolist()]
        self.shape = tuple(np.where(periodic, cells, padded).tolist())
        self.size = math.prod(self.shape)
        comm = backend.comm
        self.shard = Shard(comm, self.size // self.shape[0] * bounds(self.shape[0], comm.size))
        self._lines = own_lines(self.shape, comm)
        self.has_mean = self._lines.start == 0 < self._lines.stop  # as its first frequency
        self._edges = mesh.box / cells
        self.spacing = self._edges / layout.length
        # A node on an open face has half the weight of the grid's, and a smooth field's extension
        # over the padding adds to its energy.
        lumping = np.where(periodic, 1, (cells + 1) / cells).prod()
        self.stiffening = float(np.sqrt(lumping * self.size / cells.prod()))
        self._transfers: dict[Nodes, tuple[Operator, Operator]] = {}

    def _auxiliary_shape(self) -> tuple[int, ...]:
        mesh = self.layout.mesh
        volumes = mesh.own_volumes()
        edges = np.cbrt(volumes * (1 if mesh.is_hex else 6))
        edge = mesh.comm.allreduce(edges @ volumes) / mesh.comm.allreduce(volumes.sum())
        wanted = mesh.box / (_COARSENING * edge)
        return tuple(int(_FAST_SIZES[np.abs(np.log(_FAST_SIZES / n)).argmin()]) for n in wanted)

    def position(self, points: np.ndarray) -> np.ndarray:
        return (points - self.layout.mesh.lower) / self._edges

    def index(self, positions: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(tuple(np.moveaxis(positions, -1, 0)), self.shape, mode="wrap")

    def interpolation(self, nodes: Nodes) -> BlockMatrix:
        position = self.position(nodes.own_points)
        corner = np.floor(position + (1e-3 if self.layout.lattice else 1e-6)).astype(np.int32)
        count = len(position)
        if self.layout.lattice:
            starts = np.arange(count + 1)
            columns = self.index(corner)
            weights = np.ones(count)
        else:
            fraction = (position - corner)[:, None]
            weights = np.where(HEX_CORNERS, fraction, 1 - fraction).prod(axis=2)
            rows, corners = np.nonzero(weights > 1e-6)
            starts = np.searchsorted(rows, np.arange(count + 1))
            columns = self.index(corner[rows] + HEX_CORNERS[corners])
            weights = weights[rows, corners]
        shard, columns = self.shard.around(columns)
        spread = shard if shard.comm.size > 1 else None
        return BlockMatrix(
            starts, columns, weights[:, None], np.ones((1, 1, 1)), shard.held, spread
        )

    def transfer(self, nodes: Nodes, components: int) -> tuple[Operator, Operator]:
        """Trilinear interpolation from the grid to this rank's nodes, and its transpose."""
        if nodes not in self._transfers:
            from_grid = self.interpolation(nodes)
            back = sharing.transposed(from_grid, nodes.shard)
            self._transfers[nodes] = self._backend.operator(from_grid), self._backend.operator(back)
        from_grid_operator, to_grid = self._transfers[nodes]
        return from_grid_operator.for_components(components), to_grid.for_components(components)

    def angles(self) -> tuple[np.ndarray, np.ndarray]:
        """Of this rank's frequencies: along the first axis, and (lines, 2) along the others."""
        y, z = np.divmod(np.arange(self._lines.start, self._lines.stop), self.shape[2] // 2 + 1)
        across = np.column_stack([fft.fftfreq(self.shape[1])[y], z / self.shape[2]])
        return 2 * np.pi * fft.fftfreq(self.shape[0]), 2 * np.pi * across

    def element_symbols(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For trilinear elements, by frequency and volume: ∫ u v, ∫ u ∂_i v, ∫ ∂_i u ∂_j v."""
        along, across = self.angles()
        angles = np.column_stack([np.repeat(along, len(across)), np.tile(across, (len(along), 1))])
        masses = (2 + np.cos(angles)) / 3
        first = np.sin(angles) / self.spacing / masses
        second = first[:, :, None] * first[:, None]
        second[:, range(3), range(3)] = (2 - 2 * np.cos(angles)) / self.spacing**2 / masses
        mass = masses.prod(axis=1)
        return mass, mass[:, None] * first, mass[:, None, None] * second
