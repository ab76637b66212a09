"""Which points lie in a shape or in one of its periodic images."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from cupymag_fx.config.geometry import MeshSpec
from cupymag_fx.config.shapes import Shape
from cupymag_fx.errors import InputError
from cupymag_fx.mesh.mesh import MAGNET, Mesh
from cupymag_fx.parallel.collectives import ALONE, anywhere

FILLS = {"cuboid": 1.0, "cylinder": np.pi / 4, "sphere": np.pi / 6, "ellipsoid": np.pi / 6}


@dataclass(frozen=True)
class Box:
    """Shapes wrap across its periodic faces, and are cut off at the others."""

    lower: np.ndarray
    edges: np.ndarray
    periodic: tuple[bool, ...]

    @classmethod
    def of(cls, spec: MeshSpec, mesh: Mesh) -> "Box":
        corner, edges = (np.zeros(3), np.array(spec.box)) if spec.box else (mesh.lower, mesh.box)
        return cls(corner, edges, spec.is_periodic)

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        return np.where(self.periodic, self.lower + (points - self.lower) % self.edges, points)

    def centre_of(self, shape: Shape) -> np.ndarray:
        return self.wrapped(np.array(shape.center or self.lower + self.edges / 2))


def reach(shape: Shape) -> np.ndarray:
    """Half the edges of the box around it."""
    spans = np.abs(shape.frame * shape.half_extents)
    if shape.shape == "cylinder":
        return np.linalg.norm(spans[:, :2], axis=1) + spans[:, 2]
    return spans.sum(axis=1) if shape.shape == "cuboid" else np.linalg.norm(spans, axis=1)


def image_centres(shape: Shape, box: Box) -> list[np.ndarray]:
    """The centre of each periodic image that may reach into the box."""
    centre = box.centre_of(shape)
    first = np.ceil((box.lower - reach(shape) - centre) / box.edges + 1e-9) * box.periodic
    last = np.floor((box.lower + reach(shape) - centre) / box.edges + 1 - 1e-9) * box.periodic
    if np.prod(last - first + 1.0) > 1000:
        raise InputError("mesh: a shape is many times larger than the box; lengths are in metres")
    shifts = itertools.product(*(range(int(a), int(b) + 1) for a, b in zip(first, last)))
    return [centre + np.array(shift) * box.edges for shift in shifts]


def in_unit_shape(kind: str, scaled: np.ndarray) -> np.ndarray:
    round_axes = {"cuboid": 0, "cylinder": 2}.get(kind, 3)
    # Half open, so that a face through cell centres still gives the stated size.
    flat = scaled[:, round_axes:]
    is_between = ((flat >= -1 - 1e-9) & (flat < 1 - 1e-9)).all(axis=1)
    return is_between & ((scaled[:, :round_axes] ** 2).sum(axis=1) <= 1 + 1e-9)


def cover_count(shape: Shape, points: np.ndarray, box: Box) -> np.ndarray:
    """How many of the shape's images hold each point."""
    inside = np.zeros(len(points), dtype=np.int16)
    for centre in image_centres(shape, box):
        inside += in_unit_shape(shape.shape, (points - centre) @ shape.frame / shape.half_extents)
    return inside


def contains(shape: Shape, points: np.ndarray, box: Box) -> np.ndarray:
    return cover_count(shape, points, box) > 0


def regions_from_shapes(
    spec: MeshSpec, covered: list[np.ndarray], count: int, comm: Any = ALONE
) -> np.ndarray:
    """Regions from the cells that each shape covers. Where defects overlap, the later one wins."""
    regions = np.full(count, 1 if spec.particles else MAGNET, dtype=np.int32)
    for index, inside in enumerate(covered):
        if not anywhere(comm, inside):
            raise InputError(
                f"{spec.shapes_key}.{index}: covers no cell; enlarge it or refine the mesh"
            )
        regions[inside] = MAGNET if spec.particles else index + 1
    return regions


def regions_by_centroid(spec: MeshSpec, mesh: Mesh) -> np.ndarray:
    centroids = mesh.centroids() if spec.shapes else mesh.points
    box = Box.of(spec, mesh)
    covered = [contains(shape, centroids, box) for shape in spec.shapes]
    return regions_from_shapes(spec, covered, len(mesh.cells), mesh.comm)
