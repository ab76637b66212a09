"""Seeded Voronoi grains, which wrap across the box's periodic faces."""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy
from scipy.spatial import HalfspaceIntersection, KDTree

from cupymag_fx.config.microstructure import Grains
from cupymag_fx.mesh.shapes import Box

_NEIGHBOURS = 32
_MOST_FACES = 200
_CHUNK = 100_000
_SAME = 1e-6  # of the box's edge

type Polyhedron = tuple[np.ndarray, list[np.ndarray]]  # corners, and each face's in turn


def _polyhedron(planes: np.ndarray) -> Polyhedron | None:
    """Where n·x + d < 0 for each row (n, d), with unit normals, if that has a volume."""
    widest = scipy.optimize.linprog(
        [0, 0, 0, -1],
        np.column_stack([planes[:, :3], np.ones(len(planes))]),
        -planes[:, 3],
        bounds=(None, None),
    )
    if widest.x[3] < 10 * _SAME:
        return None
    corners = HalfspaceIntersection(planes, widest.x[:3]).intersections
    corners = corners[np.unique([min(n) for n in KDTree(corners).query_ball_point(corners, _SAME)])]
    faces = {}
    for plane in planes:
        if len(own := np.flatnonzero(np.abs(corners @ plane[:3] + plane[3]) < _SAME / 100)) >= 3:
            arms = corners[own] - corners[own].mean(axis=0)
            angles = np.arctan2(arms @ np.cross(plane[:3], arms[0]), arms @ arms[0])
            faces[tuple(own)] = own[np.argsort(angles)]
    return corners, list(faces.values())


class Voronoi:
    """Its own lengths are in the box's longest edge, from its lower corner."""

    def __init__(self, spec: Grains, box: Box) -> None:
        assert spec.count
        self._box = box
        self._unit = float(box.edges.max())
        self.count = spec.count
        self._edges = box.edges / self._unit
        self._half = spec.boundary.thickness / 2 / self._unit if spec.boundary else 0.0
        self._seeds = np.random.default_rng([spec.seed, 0]).random((spec.count, 3)) * self._edges
        turns = itertools.product(*((-1, 0, 1) if wraps else (0,) for wraps in box.periodic))
        self._shifts = np.array(list(turns)) * self._edges
        self._tree = KDTree((self._shifts[:, None] + self._seeds).reshape(-1, 3))

    def _nearest(self, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        return self._tree.query(points, range(1, min(count, self._tree.n) + 1))

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's grain, and whether it lies in a boundary layer."""
        grains = []
        in_layer = []
        images = self._tree.data
        for some in np.array_split(points, 1 + len(points) // _CHUNK):
            own = (some - self._box.lower) / self._unit
            distances, seeds = self._nearest(own, _NEIGHBOURS if self._half else 1)
            apart = np.linalg.norm(images[seeds[:, 1:]] - images[seeds[:, :1]], axis=2)
            depths = (distances[:, 1:] ** 2 - distances[:, :1] ** 2) / (2 * apart)
            seeds %= self.count
            grains.append(seeds[:, 0])
            in_layer.append(((depths < self._half) & (seeds[:, 1:] != seeds[:, :1])).any(axis=1))
        return np.concatenate(grains), np.concatenate(in_layer)

    def _planes(self, grain: int) -> np.ndarray:
        seed = self._seeds[grain]
        distances, others = (found[1:] for found in self._nearest(seed, _MOST_FACES))
        normals = (self._tree.data[others] - seed) / distances[:, None]
        depths = distances / 2 - self._half * (others % self.count != grain)
        return np.column_stack([normals, -depths - normals @ seed])

    def pieces(self) -> Iterator[Polyhedron]:
        """The convex parts of the grains that lie in the box, less their layers, in metres."""
        normals = np.vstack([-np.eye(3), np.eye(3)])
        for grain in range(self.count):
            planes = self._planes(grain)
            around = np.column_stack([normals, -np.r_[self._edges, 2 * self._edges]])
            if not (whole := _polyhedron(np.vstack([planes, around]))):
                continue
            low, high = whole[0].min(axis=0), whole[0].max(axis=0)
            for shift in self._shifts:
                if (high + shift > 0).all() and (low + shift < self._edges).all():
                    walls = np.column_stack([normals, np.r_[-shift, shift - self._edges]])
                    if piece := _polyhedron(np.vstack([planes, walls])):
                        yield self._box.lower + self._unit * (piece[0] + shift), piece[1]
