"""Graded tetrahedra of air around a mesh's open faces, which only the potential sees."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from cupymag_fx.errors import InputError
from cupymag_fx.mesh import surfaces
from cupymag_fx.mesh.generate import gmsh_session, rims
from cupymag_fx.mesh.mesh import Mesh

AIR = -1
_REACH = 4.0  # of the air, in radii of the body
_PERIODS = 0.75  # and at least this far, where the longest wave has lost all but 1e-4 of its energy
_GROWTH = 0.5  # of the cell size with the distance
_TRIANGLE = 2
_TETRAHEDRON = 4
_ALGORITHMS = (10, 1)  # HXT, and then Delaunay


def as_tetrahedra(mesh: Mesh, order: np.ndarray) -> tuple[Mesh, sparse.csr_array]:
    """Twelve around each hexahedron's centre, and the map from the old nodes to the new.

    A face's diagonal starts at its first corner by `order`, so that neighbours and images agree.
    """
    count = len(mesh.points)
    identity = sparse.eye_array(len(mesh.points), format="csr")
    if not mesh.is_hex:
        return mesh, identity
    quads = mesh.facets(mesh.cells)
    centres = count + np.repeat(np.arange(len(mesh.cells)), 6)
    quads = np.take_along_axis(quads, (order[quads].argmin(axis=1)[:, None] + np.arange(4)) % 4, 1)
    cells = np.column_stack([quads[:, :3], centres, quads[:, [0, 2, 3]], centres]).reshape(-1, 4)
    where = np.repeat(np.arange(len(mesh.cells)), 8), mesh.cells.ravel()
    spread = sparse.vstack(
        [identity, sparse.csr_array((np.full(mesh.cells.size, 1 / 8), where))], "csr"
    )
    points = np.vstack([mesh.points, mesh.centroids()])
    return Mesh(points, cells, np.repeat(mesh.regions, 12), mesh.periodic), spread


def _line(start: np.ndarray, end: np.ndarray, first: float, last: float) -> np.ndarray:
    """Points with both ends, whose spacing grows from `first` to `last`."""
    length = float(np.linalg.norm(end - start))
    ratio = max(last / first, 1 + 1e-6)
    count = max(1, round(length * np.log(ratio) / (first * (ratio - 1))))
    shares = (ratio ** np.linspace(0, 1, count + 1) - 1) / (ratio - 1)
    return start + shares[:, None] * (end - start)


def _filled(gmsh: Any, loops: list[np.ndarray]) -> np.ndarray:
    """The corners of triangles in a plane, between loops that get no further points."""
    gmsh.clear()
    geo = gmsh.model.geo
    curves = []
    for loop in loops:
        tags = [geo.addPoint(*point) for point in loop]
        lines = [geo.addLine(a, b) for a, b in zip(tags, np.roll(tags, -1))]
        for line in lines:
            geo.mesh.setTransfiniteCurve(line, 2)
        curves.append(geo.addCurveLoop(lines))
    geo.addPlaneSurface(curves)
    geo.synchronize()
    gmsh.model.mesh.generate(2)
    return gmsh.model.mesh.getNodesByElementType(_TRIANGLE)[1].reshape(-1, 3, 3)


class _Walls:
    """The outer box's faces. Lengths are in cell sizes."""

    def __init__(self, body: Mesh, rim: np.ndarray) -> None:
        self._body = body
        self._rim = rim
        periodic = np.array(body.periodic)
        radius = np.linalg.norm(body.box[~periodic]) / 2 * ((~periodic).sum() > 1)
        depth = max((_REACH - 1) * radius, _PERIODS * body.box[periodic].max(initial=0), 2)
        half = np.where(periodic, 0, np.maximum(radius - body.box / 2, 0) + depth)
        self.ends = np.array([body.lower - half, body.upper + half])
        self._size = max(1.0, min(_GROWTH * depth, 3 * body.box[periodic].min(initial=np.inf)))

    def _corner(self, choices: dict[int, int]) -> np.ndarray:
        return np.array([self.ends[choices[axis], axis] for axis in range(3)])

    def _rectangle(self, axis: int, side: int) -> np.ndarray:
        b = (axis + 1) % 3
        c = (axis + 2) % 3
        corners = [
            self._corner({axis: side, b: i, c: j})
            for i, j in ((0, 0), (1, 0), (1, 1), (0, 1), (0, 0))
        ]
        return np.vstack([self._even(*ends)[:-1] for ends in itertools.pairwise(corners)])

    def _even(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return np.linspace(
            start, end, max(1, round(float(np.linalg.norm(end - start)) / self._size)) + 1
        )

    def _periodic_side(self, axis: int) -> list[list[np.ndarray]]:
        body = self._body
        (b, c) = sorted({0, 1, 2} - {axis}, key=lambda k: not self._body.periodic[k])
        rim = self._rim[self._rim[:, axis] == body.lower[axis]]
        if not body.periodic[b]:
            arms = rim - (body.lower + body.upper) / 2
            return [[self._rectangle(axis, 0), rim[np.argsort(np.arctan2(arms[:, b], arms[:, c]))]]]
        sides = []
        for side, level in enumerate((body.lower[c], body.upper[c])):
            edge = rim[rim[:, c] == level]
            edge = edge[np.argsort(edge[:, b])]
            near, far = (self._corner({axis: 0, b: end, c: side}) for end in (0, 1))
            up, down = (_line(p, q, 1.0, self._size) for p, q in ((edge[-1], far), (edge[0], near)))
            sides.append([np.vstack([edge[:-1], up[:-1], self._even(far, near)[:-1], down[:0:-1]])])
        return sides

    def triangles(self, gmsh: Any) -> np.ndarray:
        found = []
        for axis in range(3):
            if not self._body.periodic[axis]:
                found += [_filled(gmsh, [self._rectangle(axis, side)]) for side in (0, 1)]
                continue
            for loops in self._periodic_side(axis):
                found.append(_filled(gmsh, loops))
                found.append(found[-1] + self._body.box[axis] * np.eye(3)[axis])
        return np.concatenate(found)


def _joined(known: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The known points with the new ones after them, and each corner's number."""
    everything = np.vstack([known, corners.reshape(-1, 3)])
    twins = KDTree(everything).query_pairs(1e-6, output_type="ndarray")
    label = surfaces.components(twins, len(everything))
    _, first, numbers = np.unique(label, return_index=True, return_inverse=True)
    return everything[first], numbers[len(known) :].reshape(corners.shape[:2])


def _fill(
    gmsh: Any, body: Mesh, skin: surfaces.Surface, algorithm: int
) -> tuple[np.ndarray, np.ndarray]:
    """The air's points, of which the first are the skin's in order, and its cells."""
    options = {"General.NumThreads": 1, "Mesh.Algorithm3D": algorithm, "Mesh.MeshSizeFromPoints": 0}
    for name, value in (options | {"Mesh.MeshSizeMax": 1e22, "Mesh.Renumber": 0}).items():
        gmsh.option.setNumber(name, value)
    nodes, inner = np.unique(skin.facets, return_inverse=True)
    points, outer = _joined(body.points[nodes], _Walls(body, body.points[nodes]).triangles(gmsh))
    triangles = np.vstack([inner, outer])
    model = gmsh.model
    shell_of = surfaces.components(triangles, len(points))
    gmsh.clear()
    loops = []
    for shell in range(shell_of.max() + 1):
        own = np.flatnonzero(shell_of == shell)
        tag = model.addDiscreteEntity(2)
        model.mesh.addNodes(2, tag, own + 1, points[own].ravel())
        model.mesh.addElementsByType(
            tag, _TRIANGLE, [], triangles[shell_of[triangles[:, 0]] == shell].ravel() + 1
        )
        loops.append(model.geo.addSurfaceLoop([tag]))
    held = np.bincount(
        shell_of[inner[:, 0]], (skin.areas * points[inner[:, 0]]).sum(axis=1), len(loops)
    )
    islands = [] if any(body.periodic) else [loops[k] for k in np.flatnonzero(held > 0)]
    for shell, loop in enumerate(loops):
        if loop not in islands:
            model.geo.addVolume([loop, *(islands if shell == shell_of[outer[0, 0]] else [])])
    model.geo.synchronize()
    model.mesh.generate(3)
    tags, coordinates, _ = model.mesh.getNodes()
    by_tag = np.zeros((int(tags.max()), 3))
    by_tag[tags - 1] = coordinates.reshape(-1, 3)
    return by_tag, model.mesh.getElementsByType(_TETRAHEDRON)[1].astype(int).reshape(-1, 4) - 1


def _without_slack(points: np.ndarray) -> np.ndarray:
    for ends in (points.min(axis=0), points.max(axis=0)):
        points = np.where(
            np.abs(points - ends) < 1e-11 * np.ptp(points, axis=0).max(), ends, points
        )
    return points


def _surrounded(mesh: Mesh, skin: surfaces.Surface) -> Mesh:
    """The mesh's tetrahedra and nodes come first, as they are, and then the air's."""
    if all(mesh.periodic):
        return mesh
    nodes = np.unique(skin.facets)
    size = surfaces.triangle_edge(np.linalg.norm(skin.areas, axis=1).mean())
    body = Mesh((mesh.points - mesh.lower) / size, mesh.cells[:0], mesh.regions[:0], mesh.periodic)
    cause = ""
    for algorithm in _ALGORITHMS:
        try:
            points, cells = gmsh_session.run(_fill, body, skin, algorithm)
        except gmsh_session.GmshFailed as error:
            cause = str(error)
            continue
        added = np.setdiff1d(cells, np.arange(len(nodes)))
        number = np.empty(len(points), dtype=np.int32)
        number[: len(nodes)] = nodes
        number[added] = len(mesh.points) + np.arange(len(added))
        whole = replace(
            mesh,
            points=_without_slack(np.vstack([mesh.points, mesh.lower + size * points[added]])),
            cells=np.vstack([mesh.cells, number[cells]]),
            regions=np.r_[mesh.regions, np.full(len(cells), AIR)],
        )
        outside = np.linalg.norm(surfaces.boundary(whole, whole.cells).areas, axis=1).sum()
        wanted = whole.box.prod(), 2 * whole.box @ np.roll(whole.box, 1)
        if np.allclose([whole.volumes().sum(), outside], wanted, rtol=1e-8, atol=0):
            return whole
        cause = "the air does not fit the body"
    raise InputError(
        f"mesh: Gmsh failed on the air around the body ({cause}). Look for parts that overlap, "
        "touch along an edge, or lie in a cavity"
    )


def with_sharp_rims(mesh: Mesh) -> rims.Split:
    """The mesh within its air, with both refined around its sharp edges."""
    skin = surfaces.free(mesh, mesh.cells)
    return rims.sharpened(_surrounded(mesh, skin), skin)
