"""The sparse operators between the magnet's nodes and the points of a rule."""

from dataclasses import dataclass

import basix
import numpy as np

from cupymag_fx.assembly.chunks import basix_order
from cupymag_fx.assembly.symbols import QUADRATURE_DEGREE
from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.mesh.layout import Layout
from cupymag_fx.mesh.mesh import MAGNET
from cupymag_fx.mesh.surfaces import Surface


@dataclass(frozen=True, eq=False)
class Rule:
    """Lengths are in the layout's unit, except for the points."""

    points: np.ndarray
    phases: np.ndarray
    weights: np.ndarray
    is_owned: np.ndarray  # points that two ranks share count towards one rank's energy
    evaluate: BlockMatrix  # m -> m, and perhaps ∂x m, ∂y m, ∂z m
    integrate: BlockMatrix  # its transpose, onto this rank's nodes


def quadrature(layout: Layout) -> Rule:
    cell_type = basix.CellType[layout.mesh.cell_name]
    reference, weights = basix.make_quadrature(cell_type, QUADRATURE_DEGREE)
    element = basix.create_element(basix.ElementFamily.P, cell_type, 1)
    table = element.tabulate(1, reference)[..., 0]
    cells = layout.local_cells(MAGNET)
    nodes = basix_order(layout.mesh.cells[cells])
    corners = layout.mesh.points[nodes]
    jacobians = np.einsum("rqk,ckx->cqrx", table[1:], corners / layout.length)
    slopes = np.linalg.solve(jacobians, table[1:].transpose(1, 0, 2)[None])
    shapes = np.broadcast_to(table[0][:, None], (*slopes.shape[:2], 1, slopes.shape[3]))
    channels = np.concatenate([shapes, slopes], axis=2).transpose(0, 1, 3, 2).reshape(-1, 4)

    # A row may name one merged node twice; the product sums such entries like any others.
    magnetic = layout.magnetic
    count = len(cells) * len(weights)
    corner_nodes = np.repeat(nodes, len(weights), axis=0).ravel()
    merged = layout.from_magnetic()[corner_nodes]
    entries = merged.tocoo()
    evaluate = BlockMatrix(
        starts=merged.indptr[:: nodes.shape[1]],
        columns=entries.col,
        values=channels[entries.row] * entries.data[:, None],
        mixing=np.eye(12).reshape(12, 4, 3).transpose(1, 0, 2),
        width=magnetic.total,
        owned=magnetic.owned,
    )
    rows = np.arange(magnetic.total)[magnetic.owned]
    return Rule(
        points=np.einsum("qk,ckx->cqx", table[0], corners).reshape(-1, 3),
        phases=np.repeat(layout.phases.of_cell[cells], len(weights)),
        weights=(np.abs(np.linalg.det(jacobians)) * weights).ravel(),
        is_owned=np.repeat(layout.cell_ranks[cells] == layout.comm.rank, len(weights)),
        evaluate=evaluate,
        integrate=evaluate.transposed().take(rows, np.arange(count)),
    )


def _at_nodes(
    layout: Layout, nodes: np.ndarray, phases: np.ndarray, weights: np.ndarray
) -> tuple[Rule, np.ndarray]:
    """For points that are nodes of the mesh, and which of them this rank needs."""
    magnetic = layout.magnetic
    merged = layout.from_magnetic()[nodes]
    kept = np.flatnonzero(np.diff(merged[:, magnetic.owned].indptr))
    merged = merged[kept]
    evaluate = BlockMatrix(
        merged.indptr,
        merged.indices,
        merged.data[:, None],
        np.eye(3)[None],
        magnetic.total,
        magnetic.owned,
    )
    first = merged.indices[merged.indptr[:-1]]
    is_owned = (first >= magnetic.owned.start) & (first < magnetic.owned.stop)
    integrate = evaluate.transposed().take(
        np.arange(magnetic.total)[magnetic.owned], np.arange(len(kept))
    )
    points = layout.mesh.points[nodes[kept]]
    return Rule(points, phases[kept], weights[kept], is_owned, evaluate, integrate), kept


def surface_rule(layout: Layout, surface: Surface) -> tuple[Rule, np.ndarray]:
    """A point for each node, phase and way that its facets face, and those normals."""
    areas = np.linalg.norm(surface.areas, axis=1)
    corners = surface.facets.shape[1]
    normals = np.repeat(surface.areas / areas[:, None], corners, axis=0)
    phases = np.repeat(layout.phases.of_cell[surface.owners], corners)
    keys = np.column_stack([surface.facets.ravel(), phases, np.rint(1e9 * normals)])
    _, first, point = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    weights = np.bincount(point.ravel(), np.repeat(areas / corners, corners)) / layout.length**3
    rule, kept = _at_nodes(layout, surface.facets.ravel()[first], phases[first], weights)
    return rule, normals[first][kept]
