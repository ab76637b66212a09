"""Form (a) on linear or quadratic elements, with air around the open faces."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from cupymag_fx.assembly.potential import PotentialSpace
from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.protocol import Backend
from cupymag_fx.linalg.cycles import with_linear_part
from cupymag_fx.linalg.systems import IterativeSystem, multigrid_system
from cupymag_fx.mesh.generate import air
from cupymag_fx.mesh.layout import Layout
from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.physics.stray.potentials import Potential
from cupymag_fx.ranks import on_first_rank


def as_tetrahedra(layout: Layout) -> tuple[Mesh, sparse.csr_array]:
    """In reduced lengths, with the map from the layout's sides to its own nodes."""
    mesh = replace(layout.cut, points=layout.cut.points / layout.length, origins=None, sides=None)
    merged = layout.node_of_side[layout.from_sides.indices[layout.from_sides.indptr[:-1]]]
    body, spread = air.as_tetrahedra(mesh, np.argsort(np.argsort(merged, kind="stable")))
    return body, sparse.csr_array(spread @ layout.from_sides)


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


class ElementPotential(Potential):
    def __init__(self, layout: Layout, backend: Backend, degree: int) -> None:
        super().__init__(layout)
        comm = backend.comm
        mesh = layout.mesh
        body, from_nodes = as_tetrahedra(layout)
        split = on_first_rank(comm, lambda: air.with_sharp_rims(body))
        self._from_nodes = split.spread[:, : len(body.points)] @ from_nodes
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
        if degree == 1 or backend.has_own_preconditioner or comm.size > 1:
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
