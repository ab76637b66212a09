"""The sparse operators between the magnet's nodes and the points of a rule."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import basix
import numpy as np
from scipy import sparse

from cupymag_fx.assembly.chunks import basix_order
from cupymag_fx.assembly.symbols import QUADRATURE_DEGREE
from cupymag_fx.backends.blocks import BlockMatrix, side_by_side
from cupymag_fx.mesh.facing import Pairs, picking
from cupymag_fx.mesh.layout import Layout
from cupymag_fx.mesh.mesh import MAGNET, Mesh
from cupymag_fx.mesh.surfaces import Surface


@dataclass(frozen=True, eq=False)
class Rule:
    """Lengths are in the layout's unit, except for the points."""

    points: np.ndarray
    phases: np.ndarray
    weights: np.ndarray
    is_owned: np.ndarray  # points that two ranks share count towards one rank's energy
    evaluate: BlockMatrix  # m -> m, and perhaps ∂x m, ∂y m, ∂z m or a second side's m
    integrate: BlockMatrix  # its transpose, onto this rank's nodes


def shape_functions(
    mesh: Mesh, cells: np.ndarray, unit: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At the Gauss points, with corners in Basix's order: their values (points, corners), their
    slopes (cells, points, 3, corners), and the weights (cells, points)."""
    cell_type = basix.CellType[mesh.cell_name]
    reference, weights = basix.make_quadrature(cell_type, QUADRATURE_DEGREE)
    table = basix.create_element(basix.ElementFamily.P, cell_type, 1).tabulate(1, reference)[..., 0]
    corners = mesh.points[basix_order(mesh.cells[cells])] / unit
    arms = corners - corners[:, :1]
    is_uniform = len(cells) and np.abs(arms - arms[0]).max() < 1e-9 * np.abs(arms[0]).max()
    local = table[1:].transpose(1, 0, 2)
    jacobians = local @ (arms[:1] if is_uniform else arms)[:, None]
    slopes = np.linalg.solve(jacobians, local[None])
    shape = len(cells), len(weights)
    weights = np.broadcast_to(np.abs(np.linalg.det(jacobians)) * weights, shape)
    return table[0], np.broadcast_to(slopes, (*shape, *local.shape[1:])), weights


def quadrature(layout: Layout) -> Rule:
    cells = layout.local_cells(MAGNET)
    nodes = basix_order(layout.cut.cells[cells])
    values, slopes, weights = shape_functions(layout.cut, cells, layout.length)
    points = len(values)
    shapes = np.broadcast_to(values[:, None], (*slopes.shape[:2], 1, slopes.shape[3]))
    channels = np.concatenate([shapes, slopes], axis=2).transpose(0, 1, 3, 2).reshape(-1, 4)

    # A row may name one merged node twice; the product sums such entries like any others.
    magnetic = layout.magnetic
    count = len(cells) * points
    corner_nodes = np.repeat(nodes, points, axis=0).ravel()
    merged = layout.from_magnetic()[corner_nodes]
    entries = merged.tocoo()
    evaluate = BlockMatrix(
        starts=merged.indptr[:: nodes.shape[1]],
        columns=entries.col,
        values=channels[entries.row] * entries.data[:, None],
        mixing=np.eye(12).reshape(12, 4, 3).transpose(1, 0, 2),
        width=magnetic.held,
        shard=magnetic.shard,
    )
    rows = np.arange(magnetic.held)[magnetic.owned]
    return Rule(
        points=(values @ layout.cut.points[nodes]).reshape(-1, 3),
        phases=np.repeat(layout.phases.of_cell[cells], points),
        weights=weights.ravel(),
        is_owned=np.repeat(layout.mesh.is_own[cells], points),
        evaluate=evaluate,
        integrate=evaluate.transposed().take(rows, np.arange(count)),
    )


def _interpolating(
    layout: Layout,
    sides: Sequence[sparse.csr_array],
    phases: np.ndarray,
    weights: np.ndarray,
) -> tuple[Rule, np.ndarray]:
    """For one or two values of m from the cut mesh's nodes, and the points that this rank needs."""
    magnetic = layout.magnetic
    from_nodes = layout.from_magnetic()
    merged = [side @ from_nodes for side in sides]
    kept = np.flatnonzero(sum(np.diff(own[:, magnetic.owned].indptr) for own in merged))
    merged = [own[kept] for own in merged]
    parts = [replace(BlockMatrix.of_scalars(own), mixing=np.eye(3)[None]) for own in merged]
    evaluate = replace(side_by_side(parts), shard=magnetic.shard)
    first = merged[0].indices[merged[0].indptr[:-1]]
    is_owned = (first >= magnetic.owned.start) & (first < magnetic.owned.stop)
    own_rows = np.arange(magnetic.held)[magnetic.owned]
    integrate = evaluate.transposed().take(own_rows, np.arange(len(kept)))
    points = sides[0][kept] @ layout.cut.points
    return Rule(points, phases[kept], weights[kept], is_owned, evaluate, integrate), kept


def pair_rule(layout: Layout, pairs: Pairs) -> tuple[Rule, np.ndarray]:
    """And its normals."""
    phases = layout.phases.of_cell[pairs.cells[0]]
    rule, kept = _interpolating(layout, pairs.sides, phases, pairs.weights / layout.length**3)
    return rule, (pairs.areas / pairs.weights[:, None])[kept]


def surface_rule(layout: Layout, surface: Surface) -> tuple[Rule, np.ndarray]:
    """A point for each node, phase and way that its facets face, and those normals."""
    areas = np.linalg.norm(surface.areas, axis=1)
    corners = surface.facets.shape[1]
    normals = np.repeat(surface.areas / areas[:, None], corners, axis=0)
    phases = np.repeat(layout.phases.of_cell[surface.owners], corners)
    nodes = layout.cut.on_own_side(surface.facets, surface.owners).ravel()
    keys = np.column_stack([nodes, phases, np.rint(1e9 * normals)])
    _, first, point = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    weights = np.bincount(point.ravel(), np.repeat(areas / corners, corners)) / layout.length**3
    picks = picking(nodes[first], len(layout.cut.points))
    rule, kept = _interpolating(layout, [picks], phases[first], weights)
    return rule, normals[first][kept]
