"""Tetrahedra that conform to the shapes and match across periodic faces, from Gmsh."""

import itertools
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from cupymag_fx.config.geometry import MeshSpec
from cupymag_fx.config.shapes import Shape
from cupymag_fx.errors import InputError
from cupymag_fx.mesh.generate import bulging, gmsh_session
from cupymag_fx.mesh.generate.cache import cached
from cupymag_fx.mesh.generate.slivers import without_slivers
from cupymag_fx.mesh.grains.microstructure import region_mark
from cupymag_fx.mesh.grains.voronoi import Polyhedron, Voronoi
from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.mesh.shapes import Box, image_centres, regions_from_shapes

GROWTH = 0.3  # how much the cell size grows for each unit of distance from a defect
_TETRAHEDRON = 4
_HXT = 10
_MOST_GRAINS = 5000
_SLACK = 1e-4  # in cell sizes, the unit of the Gmsh model
# Gmsh fails where a sphere's seam lies in a face of the box, so it is then turned out of the way.
_SEAMS = ((0.0, 0.0, 0.0), (0.61, 0.37, 0.83), (-1.13, 0.47, 0.29), (0.23, -0.97, 1.71))


def generate(spec: MeshSpec) -> Mesh:
    if spec.grains and (spec.grains.count or 0) > _MOST_GRAINS:
        raise InputError(
            f"mesh.grains.count: Gmsh would need hours to cut over {_MOST_GRAINS:,} grains. Use "
            "'cell: hex', or a mesh file"
        )
    # Users' functions stay behind, since they may not survive the way to another process.
    shapes = tuple(
        shape.model_copy(update={"stiffness": None, "misfit": None}) for shape in spec.defects
    )
    spec = spec.model_copy(update={"defects": shapes, "defect_stiffness": None})
    return cached(spec, lambda: _at_any_seam(spec))


def _at_any_seam(spec: MeshSpec) -> Mesh:
    is_curved = any(shape.shape != "cuboid" for shape in (*spec.shapes, *spec.regions))
    # Where a curved face meets a flat one at a sharp angle, coarse facets of the two can coincide.
    tries = [(seam, 0) for seam in _SEAMS] + [(_SEAMS[1], 30), (_SEAMS[2], 80)]
    for seam, around_a_circle in tries if is_curved else tries[:1]:
        try:
            return gmsh_session.run(_mesh, spec, seam, around_a_circle)
        except gmsh_session.GmshFailed as error:
            cause = error
    raise InputError(
        f"mesh: Gmsh failed ({cause}). Move any shape that just touches a face or another shape"
    )


def _mesh(gmsh: Any, spec: MeshSpec, seam: tuple[float, ...], around_a_circle: int) -> Mesh:
    unit = np.array(spec.size)[0]
    box = np.array(spec.box) / unit
    set_options(gmsh)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", around_a_circle)
    volumes_of_shape = _build_geometry(gmsh, spec, unit, seam)
    for axis in np.flatnonzero(spec.is_periodic).tolist():
        _pair_faces(gmsh, box, axis)
    if spec.grains:  # or a grain's shortest edge would set the size all around it
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    if spec.defect_size and volumes_of_shape:
        _refine(
            gmsh,
            set().union(*volumes_of_shape),
            spec.defect_size / unit,
            box,
            np.flatnonzero(spec.is_periodic),
        )
    mesh, volume_of_cell, gaps = meshed(gmsh, spec.is_accurate)
    points = np.where(np.abs(mesh.points) < _SLACK, 0, mesh.points)
    points = np.where(np.abs(points - box) < _SLACK, np.array(spec.box), points * unit)
    covered = [np.isin(volume_of_cell, list(own)) for own in volumes_of_shape]
    regions = regions_from_shapes(spec, covered[: len(spec.shapes)], len(mesh.cells))
    marks = {
        region_mark(k): np.flatnonzero(own) for k, own in enumerate(covered[len(spec.shapes) :])
    }
    mesh = Mesh(points, mesh.cells, regions, spec.is_periodic, marks)
    is_box = not spec.has_air_around_particles
    if is_box and abs(mesh.volumes().sum() / np.array(spec.box).prod() - 1) > 1e-6:
        raise gmsh_session.GmshFailed("its cells do not fill the box")
    mesh = bulging.bulged(mesh, gaps, unit) if gaps else mesh
    return without_slivers(mesh, unit) if spec.grains else mesh


def set_options(gmsh: Any) -> None:
    """The model's unit is the cell size. One thread, since only then is a mesh always the same."""
    options = {"General.NumThreads": 1, "Mesh.Algorithm3D": _HXT}
    for name, value in (options | {"Mesh.MeshSizeMax": 1, "Mesh.MeshSizeFromPoints": 0}).items():
        gmsh.option.setNumber(name, value)


def meshed(gmsh: Any, with_gaps: bool) -> tuple[Mesh, np.ndarray, bulging.Gaps | None]:
    """The model's volumes in its own unit, and which of them each cell is in."""
    gmsh.model.mesh.generate(3)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    volumes = [tag for _, tag in gmsh.model.getEntities(3)]
    blocks = [gmsh.model.mesh.getElementsByType(_TETRAHEDRON, v)[1].reshape(-1, 4) for v in volumes]
    if not blocks or not all(len(block) for block in blocks):
        raise gmsh_session.GmshFailed("it left a volume empty; try a lower mesh.size")
    used, cells = np.unique(np.concatenate(blocks), return_inverse=True)
    by_tag = np.zeros((int(tags.max()) + 1, 3))
    node_of_tag = np.full(int(tags.max()) + 1, -1)
    by_tag[tags] = coordinates.reshape(-1, 3)
    node_of_tag[used] = np.arange(len(used))
    mesh = Mesh(by_tag[used], cells.astype(np.int32), np.zeros(len(cells), np.int32), (False,) * 3)
    gaps = bulging.gaps(gmsh, node_of_tag, mesh.points) if with_gaps else None
    return mesh, np.repeat(volumes, [len(block) for block in blocks]), gaps


def _turn(occ: Any, solid: list[tuple[int, int]], vector: Any) -> None:
    if angle := np.linalg.norm(vector):
        occ.rotate(solid, 0, 0, 0, *vector, angle)


def _add_solid(
    occ: Any, shape: Shape, centre: np.ndarray, unit: float, seam: tuple[float, ...]
) -> list[tuple[int, int]]:
    half = shape.half_extents / unit
    if shape.shape == "cuboid":
        solid = [(3, occ.addBox(*-half, *2 * half))]
    elif shape.shape == "cylinder":
        solid = [(3, occ.addCylinder(0, 0, -half[2], 0, 0, 2 * half[2], half[:2].max()))]
        _turn(occ, solid, (0, 0, seam[2]))
        if half[0] != half[1]:
            occ.dilate(solid, 0, 0, 0, *half[:2] / half[:2].max(), 1)
    else:
        solid = [(3, occ.addSphere(0, 0, 0, half.max()))]
        _turn(occ, solid, seam)
        if half.min() < half.max():
            occ.dilate(solid, 0, 0, 0, *half / half.max())
    _turn(occ, solid, Rotation.from_matrix(shape.frame).as_rotvec())
    occ.translate(solid, *centre / unit)
    return solid


def add_polyhedron(occ: Any, piece: Polyhedron, unit: float) -> tuple[int, int]:
    points = {k: occ.addPoint(*piece[0][k] / unit) for k in np.unique(np.concatenate(piece[1]))}
    lines = dict[Any, int]()
    faces = []
    for face in piece[1]:
        edges = [(min(a, b), max(a, b)) for a, b in zip(face, np.roll(face, -1))]
        lines |= {
            (a, b): occ.addLine(points[a], points[b]) for a, b in edges if (a, b) not in lines
        }
        faces.append(occ.addPlaneSurface([occ.addCurveLoop([lines[edge] for edge in edges])]))
    return 3, occ.addVolume([occ.addSurfaceLoop(faces)])


def _build_geometry(
    gmsh: Any, spec: MeshSpec, unit: float, seam: tuple[float, ...]
) -> list[set[int]]:
    """Cut the box by the grains and the shapes' images; return the volumes of each shape."""
    occ = gmsh.model.occ
    box = np.array(spec.box)
    shapes = (*spec.shapes, *spec.regions)
    whole = Box(np.zeros(3), box, spec.is_periodic)
    cell = [(3, occ.addBox(0, 0, 0, *box / unit))]
    pieces = []
    owners = []
    for index, shape in enumerate(shapes):
        for centre in image_centres(shape, whole):
            clip = [(3, occ.addBox(0, 0, 0, *box / unit))]
            inside, _ = occ.intersect(_add_solid(occ, shape, centre, unit, seam), clip)
            pieces += inside
            owners += [index] * len(inside)
    volumes: list[set[int]] = [set() for _ in shapes]
    if spec.grains and spec.grains.count != 1:
        pieces += [add_polyhedron(occ, p, unit) for p in Voronoi(spec.grains, whole).pieces()]
    if pieces:
        for owner, parts in zip(owners, occ.fragment(cell, pieces)[1][1:]):
            volumes[owner] |= {tag for _, tag in parts}
    if spec.has_air_around_particles:
        kept = set().union(*volumes[: len(spec.particles)])
        occ.remove([volume for volume in occ.getEntities(3) if volume[1] not in kept], True)
        volumes = [own & kept for own in volumes]
    occ.synchronize()
    return volumes


def _surfaces_at(gmsh: Any, axis: int, position: float) -> dict[int, np.ndarray]:
    """Each surface in one face of the box, with its centre and its area."""
    occ = gmsh.model.occ
    marks = {
        tag: np.array([*occ.getCenterOfMass(2, tag), occ.getMass(2, tag)])
        for _, tag in gmsh.model.getEntities(2)
    }
    return {tag: mark for tag, mark in marks.items() if abs(mark[axis] - position) < _SLACK}


def _pair_faces(gmsh: Any, box: np.ndarray, axis: int) -> None:
    shift = np.zeros(4)
    shift[axis] = box[axis]
    translation = np.eye(4)
    translation[axis, 3] = box[axis]
    near = _surfaces_at(gmsh, axis, 0)
    far = _surfaces_at(gmsh, axis, box[axis])
    for (source, a), (target, b) in itertools.product(near.items(), far.items()):
        if np.allclose(a + shift, b, rtol=1e-4, atol=_SLACK):
            gmsh.model.mesh.setPeriodic(2, [target], [source], translation.ravel().tolist())


def _refine(gmsh: Any, volumes: set[int], size: float, box: np.ndarray, axes: np.ndarray) -> None:
    boundary = gmsh.model.getBoundary([(3, tag) for tag in sorted(volumes)], oriented=False)
    on_box = {t for a in axes for x in (0, box[a]) for t in _surfaces_at(gmsh, a, x)}
    surfaces = [tag for _, tag in boundary if tag not in on_box]
    if not surfaces:
        return
    longest = max(gmsh.model.occ.getMass(2, tag) for tag in surfaces) ** 0.5
    field = gmsh.model.mesh.field
    distance = field.add("Distance")
    threshold = field.add("Threshold")
    field.setNumbers(distance, "SurfacesList", surfaces)
    field.setNumber(distance, "Sampling", int(np.clip(3 * longest / size, 20, 400)))
    limits = {"SizeMin": size, "SizeMax": 1, "DistMin": size, "DistMax": size + (1 - size) / GROWTH}
    for name, value in (limits | {"InField": distance}).items():
        field.setNumber(threshold, name, value)
    field.setAsBackgroundMesh(threshold)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
