"""DOLFINx on a bounded number of cells at a time, which caps the memory that set-up takes."""

from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import cpp, fem
from mpi4py import MPI
from ufl.algorithms import extract_coefficients

from cupymag_fx.assembly.symbols import Symbols
from cupymag_fx.backends.compiler import is_whole
from cupymag_fx.files import cache_folder
from cupymag_fx.forms import Expr
from cupymag_fx.locks import lock

_HEX_FROM_VTK = [0, 1, 3, 2, 4, 5, 7, 6]


def basix_order(cells: np.ndarray) -> np.ndarray:
    return cells[:, _HEX_FROM_VTK] if cells.shape[1] == 8 else cells


def compile_form(form: Expr) -> Any:
    # A folder for each form, so that a process waits only for the one that it needs.
    folder = cache_folder(f"forms/{form.signature()[:32]}")
    options = {"cache_dir": folder, "cffi_extra_compile_args": ["-O3", "-g0"]}
    with lock(folder / "lock"):
        for marker in folder.glob("*.c.cached"):
            libraries = list(folder.glob(f"{marker.name.partition('.')[0]}.*.so"))
            if not (libraries and all(map(is_whole, libraries))):
                for stale in (marker, *libraries):
                    stale.unlink()
        # FFCx takes the source that a killed run left behind for a compilation in progress.
        for source in folder.glob("*.c"):
            if not source.with_suffix(".c.cached").exists():
                source.unlink()
        return fem.compile_form(MPI.COMM_SELF, form, jit_options=options)


class Chunk:
    """A serial DOLFINx mesh of some cells, which are in Basix's order and use all the points.

    It is put together directly: `create_mesh` would spend longer on reordering than assembly takes.
    """

    def __init__(
        self, points: np.ndarray, cells: np.ndarray, phases: np.ndarray, symbols: Symbols
    ) -> None:
        self.points = points
        self.cells = np.ascontiguousarray(cells, np.int32)
        self._phases = phases
        self._symbols = symbols
        self.release()

    def release(self) -> None:
        """Drop DOLFINx's objects, which are built again when needed."""
        vars(self).pop("_mesh", None)
        self._spaces: dict[Any, Any] = {}
        self._patterns: dict[tuple[int, ...], Any] = {}

    @cached_property
    def _mesh(self) -> Any:
        comm = MPI.COMM_SELF
        element = self._symbols.element((3,))
        nodes, cells = (cpp.common.IndexMap(comm, len(a)) for a in (self.points, self.cells))
        kind = dolfinx.mesh.to_type(self._symbols.cell_name)
        corners = cpp.graph.AdjacencyList_int32(self.cells)
        topology = cpp.mesh.Topology(kind, nodes, cells, corners, np.arange(len(self.cells)))
        mapping = fem.coordinate_element(element.basix_element)._cpp_object
        geometry = cpp.mesh.Geometry_float64(
            nodes, self.cells, mapping, self.points, np.arange(len(self.points))
        )
        return dolfinx.mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), ufl.Mesh(element))

    def _space(self, element: Any) -> Any:
        """Its degrees of freedom are the points in their order, or else the cells."""
        if element not in self._spaces:
            topology = self._mesh.topology
            own = element.basix_element
            dofs = self.cells if own.degree else np.arange(len(self.cells), dtype=np.int32)[:, None]
            numbering = topology.index_map(0 if own.degree else 3)
            size = element.block_size
            layout = cpp.fem.ElementDofLayout(
                size, own.entity_dofs, own.entity_closure_dofs, [], []
            )
            dofmap = cpp.fem.DofMap(
                layout, numbering, size, cpp.graph.AdjacencyList_int32(dofs), size
            )
            compiled = fem.finiteelement(topology.cell_type, element, np.float64)._cpp_object
            space = cpp.fem.FunctionSpace_float64(self._mesh._cpp_object, compiled, dofmap)
            self._spaces[element] = fem.FunctionSpace(self._mesh, element, space)
        return self._spaces[element]

    def _bind(self, compiled: Any) -> Any:
        form = compiled.ufl_form
        symbols = self._symbols
        functions = {}
        for c in extract_coefficients(form):
            is_nodal = c in symbols.fields
            values = (
                symbols.fields[c](self.points) if is_nodal else symbols.by_phase[c][self._phases]
            )
            functions[c] = fem.Function(self._space(c.ufl_element()))
            functions[c].x.array[:] = values.ravel()
        constants = {c: fem.Constant(self._mesh, symbols.constants[c]) for c in form.constants()}
        spaces = [self._space(argument.ufl_element()) for argument in form.arguments()]
        return fem.create_form(compiled, spaces, self._mesh, {}, functions, constants)

    def matrix(self, compiled: Any) -> np.ndarray:
        """A flattened block for each pair of points that share a cell, by row and then column."""
        form = self._bind(compiled)
        shape = compiled.ufl_form.arguments()[0].ufl_shape
        if shape not in self._patterns:
            self._patterns[shape] = fem.create_sparsity_pattern(form)
            self._patterns[shape].finalize()
        matrix = fem.assemble_matrix(dolfinx.la.matrix_csr(self._patterns[shape]), form)
        return np.array(matrix.data).reshape(len(matrix.indices), -1)

    def vector(self, compiled: Any) -> np.ndarray:
        return np.array(fem.assemble_vector(self._bind(compiled)).array).reshape(
            len(self.points), -1
        )


def model_cells(corners: np.ndarray, phases: np.ndarray, symbols: Symbols) -> Chunk:
    """Cells (any, corners, 3) that share no point, so that their matrices are element matrices."""
    cells = np.arange(corners[..., 0].size).reshape(corners.shape[:2])
    return Chunk(corners.reshape(-1, 3), cells, phases, symbols)
