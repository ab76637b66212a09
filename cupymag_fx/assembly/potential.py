"""Weak form (a) for a potential with a mesh and a degree of its own, on tetrahedra."""

from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from scipy import sparse

from cupymag_fx.assembly.chunks import compile_form
from cupymag_fx.assembly.symbols import Symbols
from cupymag_fx.errors import InputError
from cupymag_fx.forms import Expr, magnetostatics
from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.mesh.ordering import morton_order
from cupymag_fx.mesh.periodic import pair

_EDGES = np.array([[2, 3], [1, 3], [1, 2], [0, 3], [0, 2], [0, 1]])  # in Basix's order
_CHUNK = 40_000  # cells


class PotentialSpace:
    """Lagrange elements of degree 1 or 2, with periodic images merged. Lengths are the mesh's."""

    def __init__(self, mesh: Mesh, degree: int) -> None:
        if not (pairing := pair(mesh, is_quiet=True)).is_matching:
            raise InputError(
                "mesh.potential: accurate needs periodic faces that match. Mesh one as a copy of "
                "the other, or use linear"
            )
        self.mesh = pairing.mesh
        self.degree = degree
        self._symbols = Symbols("tetrahedron")
        mesh = self.mesh
        self._vertex = pairing.prolongation.indices
        self.vertices = len(pairing.kept)
        self._shifts = np.rint(
            (mesh.points - mesh.points[pairing.kept][self._vertex]) / mesh.box
        ) @ (1, 3, 9)
        dofs = self._vertex[mesh.cells]
        places = mesh.points[pairing.kept]
        ends = np.repeat(np.arange(self.vertices), 2).reshape(-1, 2)
        if degree == 2:
            edges = mesh.cells[:, _EDGES].reshape(-1, 2)
            self._edges, first, numbers = np.unique(
                self._keys(edges), return_index=True, return_inverse=True
            )
            dofs = np.hstack([dofs, self.vertices + numbers.reshape(-1, 6)])
            places = np.vstack([places, mesh.points[edges[first]].mean(axis=1)])
            ends = np.vstack([ends, self._vertex[edges[first]]])
        self._number = np.argsort(morton_order(places)).astype(np.int32)
        self.size = len(places)
        self._dofs = self._number[dofs]
        where = (
            np.repeat(self._number, 2),
            np.argsort(np.argsort(self._number[: self.vertices]))[ends.ravel()],
        )
        self.from_linear = sparse.csr_array((np.full(ends.size, 0.5), where))

    def _keys(self, edges: np.ndarray) -> np.ndarray:
        """Two edges may join the same merged nodes, in different ways around the cell."""
        (a, b) = self._vertex[edges].T.astype(np.int64)
        turns = np.diff(self._shifts[edges])[:, 0].astype(int)
        turns = np.where((a > b) | ((a == b) & (turns < 0)), -turns, turns)
        return (np.minimum(a, b) * self.vertices + np.maximum(a, b)) * 27 + turns + 13

    def _assembled(
        self, forms: list[Expr], cells: np.ndarray, columns: np.ndarray, width: int
    ) -> list[Any]:
        """`columns` numbers each cell's trial functions."""
        compiled = [compile_form(form) for form in forms]
        symbols = self._symbols
        pieces = []
        cells = cells[np.argsort(self._dofs[cells, 0])]
        for own in np.array_split(cells, 1 + len(cells) // _CHUNK):
            nodes, local = np.unique(self.mesh.cells[own], return_inverse=True)
            domain = dolfinx.mesh.create_mesh(
                MPI.COMM_SELF, local, symbols.element((3,)), self.mesh.points[nodes]
            )
            order = domain.topology.original_cell_index
            geometry = domain.geometry
            assert np.array_equal(geometry.input_global_indices[geometry.dofmaps[0]], local[order])
            spaces = []
            numbers = []
            for argument, ours in zip(forms[0].arguments(), (self._dofs, columns)):
                spaces.append(fem.functionspace(domain, argument.ufl_element()))
                numbers.append(np.empty(spaces[-1].dofmap.index_map.size_local, np.int32))
                numbers[-1][spaces[-1].dofmap.list] = ours[own[order]]
            found = [
                fem.assemble_matrix(fem.create_form(c, spaces, domain, {}, {}, {}))
                for c in compiled
            ]
            rows = np.repeat(numbers[0], np.diff(found[0].indptr))
            pieces.append((rows, numbers[1][found[0].indices], *(np.array(m.data) for m in found)))
        rows, columns, *values = (np.concatenate(parts) for parts in zip(*pieces))
        return [sparse.csr_array((own, (rows, columns)), (self.size, width)) for own in values]

    def _far_boundary(self) -> np.ndarray:
        """Robin's condition, exact for a dipole, by a rule at the nodes that makes it diagonal."""
        mesh = self.mesh
        is_open = ~np.array(self.mesh.periodic)
        weights = np.zeros(self.size)
        for axis in np.flatnonzero(is_open).tolist():
            for position in (mesh.lower[axis], mesh.upper[axis]):
                facets = mesh.face(axis, position)
                corners = mesh.points[facets]
                areas = (
                    np.abs(np.cross(*(corners[:, 1:] - corners[:, :1]).swapaxes(0, 1))[:, axis]) / 2
                )
                dofs = self._vertex[facets]
                if self.degree == 2:
                    edges = np.stack([facets, np.roll(facets, 1, axis=1)], axis=2).reshape(-1, 2)
                    dofs = self.vertices + np.searchsorted(self._edges, self._keys(edges)).reshape(
                        -1, 3
                    )
                    corners = (corners + np.roll(corners, 1, axis=1)) / 2
                arms = (corners - (mesh.lower + mesh.upper) / 2) * is_open
                decay = (is_open.sum() - 1) * np.abs(arms[..., axis]) / (arms**2).sum(axis=2)
                np.add.at(weights, self._number[dofs], areas[:, None] / 3 * decay)
        return weights

    def _functions(self, degree: int) -> tuple[Expr, Expr]:
        space = self._symbols.space
        return ufl.TrialFunction(space((), degree)), ufl.TestFunction(space((), self.degree))

    def stiffness(self) -> sparse.csr_array:
        form = magnetostatics.lhs(*self._functions(self.degree), self._symbols.dx)
        (matrix,) = self._assembled([form], np.arange(len(self._dofs)), self._dofs, self.size)
        return sparse.csr_array(matrix + sparse.diags_array(self._far_boundary()))

    def charges(self, cells: np.ndarray, width: int) -> list[sparse.csr_array]:
        """The load from each component of a linear m on some cells, by the mesh's nodes."""
        trial, v = self._functions(1)
        forms = [
            magnetostatics.rhs(trial * ufl.unit_vector(k, 3), v, self._symbols.dx) for k in range(3)
        ]
        return self._assembled(forms, cells, self.mesh.cells, width)
