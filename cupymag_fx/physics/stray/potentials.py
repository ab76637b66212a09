"""Potentials that do not live on the mesh's nodes: charges on a grid, and elements with air."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
from scipy import sparse

from cupymag_fx.assembly.potential import PotentialSpace
from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.protocol import Backend
from cupymag_fx.kernels import Indexed
from cupymag_fx.linalg.coulomb import CELL, ChargeGrid, CoulombSystem
from cupymag_fx.linalg.cycles import with_linear_part
from cupymag_fx.linalg.systems import IterativeSystem, System, multigrid_system
from cupymag_fx.mesh.generate import air
from cupymag_fx.mesh.layout import Layout
from cupymag_fx.ranks import on_first_rank


def _side_by_side(components: list[sparse.csr_array]) -> BlockMatrix:
    """One matrix for each component of m as one matrix of 1 x 3 blocks."""
    parts = [matrix.tocoo() for matrix in components]
    where = (
        np.concatenate([p.row for p in parts]),
        np.concatenate([3 * p.col + k for k, p in enumerate(parts)]),
    )
    rows, columns = components[0].shape
    whole = sparse.csr_array((np.concatenate([p.data for p in parts]), where), (rows, 3 * columns))
    whole.data[np.abs(whole.data) < 1e-13 * np.abs(whole.data).max(initial=0)] = 0
    whole.eliminate_zeros()
    blocks = whole.tobsr((1, 3))
    return BlockMatrix(
        blocks.indptr, blocks.indices, blocks.data[:, 0], np.eye(3)[:, None], columns
    )


class Potential(ABC):
    system: System

    def __init__(self, layout: Layout, backend: Backend) -> None:
        self._layout = layout
        self._backend = backend

    @abstractmethod
    def charges(self, Ms: np.ndarray) -> BlockMatrix:
        """From m by merged node to all the system's right side, given each cell's share of Ms."""

    @abstractmethod
    def operators(self, charges: BlockMatrix) -> tuple[BlockMatrix, BlockMatrix]:
        """This rank's share of the charges from the magnet's nodes, and of their transpose."""

    @abstractmethod
    def whole(self, solution: np.ndarray) -> np.ndarray: ...


class GridPotential(Potential):
    def __init__(
        self, layout: Layout, backend: Backend, spacing: np.ndarray, has_jumps: bool
    ) -> None:
        super().__init__(layout, backend)
        mesh = layout.mesh
        assert layout.grid_shape
        has_faces = [has_jumps or not wraps for wraps in mesh.periodic]
        kinds = [*np.flatnonzero(has_faces).tolist(), CELL]
        self._grid = ChargeGrid(layout.grid_shape, spacing, mesh.periodic, kinds)
        self.system = CoulombSystem(backend, self._grid)

    def charges(self, Ms: np.ndarray) -> BlockMatrix:
        """What flows out through a face of a cell is taken from the cell and put on that face."""
        grid = self._grid
        layout = self._layout
        components = []
        assert layout.lattice
        cells = layout.mesh.cells[Ms > 0]
        corners = layout.lattice[1][cells]
        lowest = corners.min(axis=1)
        nodes = layout.prolongation.indices[cells].ravel()
        for axis in range(3):
            is_upper = corners[..., axis] - lowest[:, axis, None]
            flux = (
                ((2 * is_upper - 1) * Ms[Ms > 0, None]).ravel()
                * grid.spacing.prod()
                / grid.spacing[axis]
                / 4
            )
            entries = [(-flux, np.repeat(grid.slots(CELL, lowest), 8), nodes)]
            if (axis, 0) in grid.channels:
                ends = [
                    grid.slots(axis, lowest + k * np.eye(3, dtype=int)[axis])[:, None]
                    for k in (0, 1)
                ]
                entries.append((flux, np.where(is_upper, ends[1], ends[0]).ravel(), nodes))
            values, *where = (np.concatenate(parts) for parts in zip(*entries))
            components.append(sparse.csr_array((values, where), (grid.size, layout.all.total)))
        return _side_by_side(components)

    def operators(self, charges: BlockMatrix) -> tuple[BlockMatrix, BlockMatrix]:
        nodes = self._layout.magnetic
        own = charges.take(np.arange(charges.rows), nodes.merged[nodes.owned])
        used = np.flatnonzero(np.diff(own.starts))  # few of the padded grid's places
        self.system.loaded = Indexed(self.system.rhs, self._backend.indices(used))
        return replace(own, starts=np.r_[own.starts[used], own.starts[-1]]), own.transposed()

    def whole(self, solution: np.ndarray) -> np.ndarray:
        return solution


class ElementPotential(Potential):
    def __init__(self, layout: Layout, backend: Backend, degree: int) -> None:
        super().__init__(layout, backend)
        comm = backend.comm
        mesh = replace(layout.mesh, points=layout.mesh.points / layout.length)
        order = np.argsort(
            np.argsort(layout.prolongation.indices[layout.prolongation.indptr[:-1]], kind="stable")
        )
        body, spread = air.as_tetrahedra(mesh, order)
        split = on_first_rank(comm, lambda: air.with_sharp_rims(body))
        self._from_nodes = split.spread[:, : len(body.points)] @ spread @ layout.prolongation
        # Air counts as one more cell of the mesh.
        pieces = len(body.cells) // len(mesh.cells)
        self._parents = np.minimum(split.parents // pieces, len(mesh.cells))
        self._space = space = PotentialSpace(split.mesh, degree)
        self._owned = slice(*(space.size * k // comm.size for k in (comm.rank, comm.rank + 1)))
        self._rows = np.arange(space.size)[self._owned]
        whole = space.stiffness()
        own = whole[self._owned] if comm.size > 1 else whole
        matrix = BlockMatrix(
            own.indptr, own.indices, own.data[:, None], np.ones((1, 1, 1)), space.size, self._owned
        )
        if degree == 1 or backend.has_own_preconditioner:
            self.system = multigrid_system(backend, matrix, "magnetostatic")
            return
        self.system = system = IterativeSystem(backend, matrix, "magnetostatic", 0.0)
        system.use(
            "multigrid, on quadratic elements", with_linear_part(backend, whole, space.from_linear)
        )

    def charges(self, Ms: np.ndarray) -> BlockMatrix:
        Ms = np.r_[Ms, 0][self._parents]
        width = self._from_nodes.shape[0]
        parts = [
            [value * part for part in self._space.charges(np.flatnonzero(Ms == value), width)]
            for value in np.unique(Ms[Ms > 0])
        ]
        return _side_by_side([sum(own[1:], own[0]) @ self._from_nodes for own in zip(*parts)])

    def operators(self, charges: BlockMatrix) -> tuple[BlockMatrix, BlockMatrix]:
        nodes = self._layout.magnetic
        everywhere = np.arange(charges.rows)
        return (
            charges.take(self._rows, nodes.merged, nodes.owned),
            charges.transposed().take(nodes.merged[nodes.owned], everywhere, self._owned),
        )

    def whole(self, solution: np.ndarray) -> np.ndarray:
        return self._layout.all.gather(solution)
