"""A staircase's faces, weighed so that they stand for the surface of the shape that they round."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cupymag_fx.config.shapes import Shape
from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.mesh.shapes import Box, contains, image_centres, in_unit_shape
from cupymag_fx.mesh.surfaces import Surface
from cupymag_fx.mesh.volumes import evenly
from cupymag_fx.parallel.collectives import added

_ROUND = 0  # the face of a curved side; the flat ones are ±(axis + 1)


def _exits(kind: str, inner: np.ndarray, outer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The normal where each segment leaves the unit shape, and through which face."""
    for _ in range(20):
        middle = (inner + outer) / 2
        is_in = in_unit_shape(kind, middle)[:, None]
        inner = np.where(is_in, middle, inner)
        outer = np.where(is_in, outer, middle)
    heights = np.abs(outer)
    round_axes = {"cuboid": 0, "cylinder": 2}.get(kind, 3)
    heights[:, :round_axes] = np.linalg.norm(outer[:, :round_axes], axis=1, keepdims=True)
    axes = heights.argmax(axis=1)
    normals = outer * (heights == heights.max(axis=1, keepdims=True))
    faces = (axes + 1) * np.sign(outer[np.arange(len(axes)), axes]).astype(int)
    return normals, np.where(axes < round_axes, _ROUND, faces)


def _exposed_area(shape: Shape, face: int, shapes: Sequence[Shape], box: Box) -> float:
    """Of one face of a cuboid or a cylinder, less what the box cuts off or a shape covers."""
    half = shape.half_extents
    own = 2 * evenly() - 1
    if face == _ROUND:
        angles = np.pi * own[:, 0]
        own[:, :2] = 1.000001 * np.column_stack([np.cos(angles), np.sin(angles)])
        areas = 4 * np.pi * half[2] * np.hypot(half[0] * own[:, 1], half[1] * own[:, 0])
    else:
        own[:, abs(face) - 1] = 0
        areas = 4 * half.prod() / half[abs(face) - 1] * in_unit_shape(shape.shape, own)
        own[:, abs(face) - 1] = 1.000001 * np.sign(face)
    points = box.wrapped(box.centre_of(shape) + own * half @ shape.frame.T)
    is_exposed = (np.abs(2 * (points - box.lower) / box.edges - 1) < 1.00001).all(axis=1)
    for other in shapes:
        is_exposed &= ~contains(other, points, box)
    return float((areas * is_exposed).mean())


def on_true_shapes(
    surface: Surface, mesh: Mesh, shapes: Sequence[Shape], box: Box, is_whole: bool = True
) -> Surface:
    """Each face with the shape's normal n, and its own area as seen along n, perhaps zero.

    `is_whole` says that the surface is all that the box and the shapes leave of each other.
    """
    own = mesh.points[mesh.cells[surface.owners]].mean(axis=1)
    beyond = 2 * mesh.points[surface.facets].mean(axis=1) - own
    is_in_box = (np.abs(2 * (box.wrapped(beyond) - box.lower) / box.edges - 1) < 1).all(axis=1)
    areas = surface.areas.copy()
    for shape in shapes:
        faces = np.full(len(areas), np.nan)
        for centre in image_centres(shape, box):
            ends = [(end - centre) @ shape.frame / shape.half_extents for end in (own, beyond)]
            here, there = (in_unit_shape(shape.shape, end) for end in ends)
            crosses = (here != there) & (here | is_in_box)
            inner, outer = np.where(here[:, None], ends, ends[::-1])[:, crosses]
            normals, faces[crosses] = _exits(shape.shape, inner, outer)
            normals = (normals / shape.half_extents) @ shape.frame.T
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
            areas[crosses] = (surface.areas[crosses] * normals).sum(axis=1)[:, None] * normals
        # Cells miss the tips of slanted edges, which leaves each face short by a strip.
        is_slanted = np.abs(shape.frame).max(axis=0).min() < 0.9999
        if is_whole and is_slanted and shape.shape in ("cuboid", "cylinder"):
            sizes = np.linalg.norm(areas, axis=1) * mesh.is_own[surface.owners]
            present = np.unique(faces[np.isfinite(faces)]).astype(int).tolist()
            by_face = added(mesh.comm, {face: sizes[faces == face].sum() for face in present})
            for face, meshed in by_face.items():
                if 0.7 * meshed < (true := _exposed_area(shape, face, shapes, box)) < 1.5 * meshed:
                    areas[faces == face] *= true / meshed
    return replace(surface, areas=areas)
