"""Periodic tetrahedra that conform to the shapes, from Gmsh."""

import itertools
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from cupymag_fx.config.geometry import MeshSpec, Shape
from cupymag_fx.errors import InputError, RunError
from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.mesh.shapes import image_centres, regions_from_shapes

GROWTH = 0.3  # how much the cell size grows for each unit of distance from a defect
_TETRAHEDRON, _HXT = 4, 10
_SLACK = 1e-4  # in cell sizes, the unit of the Gmsh model


def generate(spec: MeshSpec) -> Mesh:
    try:
        import gmsh
    except OSError as error:
        raise RunError(
            f"Gmsh cannot load ({error}). On Debian or Ubuntu, install libgl1 libglu1-mesa "
            "libxcursor1 libxft2 libxinerama1"
        ) from None
    # Gmsh sets the thread count of the OpenMP runtime that the kernels share.
    threads = threadpool_limits()
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        return _mesh(gmsh, spec)
    except Exception as error:
        if type(error) is not Exception:  # Gmsh raises the bare class
            raise
        raise InputError(
            f"mesh: Gmsh failed ({error}). Move any shape that just touches a face or another shape"
        ) from None
    finally:
        gmsh.finalize()
        threads.restore_original_limits()


def _mesh(gmsh: Any, spec: MeshSpec) -> Mesh:
    unit = np.array(spec.size)[0]
    box = np.array(spec.box) / unit
    # One thread, because only then does Gmsh give the same mesh every time.
    options = {"General.Terminal": 0, "General.NumThreads": 1, "Mesh.Algorithm3D": _HXT}
    options |= {"Mesh.MeshSizeMax": 1, "Mesh.MeshSizeFromPoints": 0}
    for name, value in options.items():
        gmsh.option.setNumber(name, value)
    volumes_of_shape = _build_geometry(gmsh, spec, unit)
    for axis in range(3):
        _pair_faces(gmsh, box, axis)
    if spec.defect_size and spec.shapes:
        _refine(gmsh, set().union(*volumes_of_shape), spec.defect_size / unit, box)
    gmsh.model.mesh.generate(3)

    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    volumes = [tag for _, tag in gmsh.model.getEntities(3)]
    blocks = [gmsh.model.mesh.getElementsByType(_TETRAHEDRON, v)[1].reshape(-1, 4) for v in volumes]
    if not all(len(block) for block in blocks):
        raise InputError("mesh: Gmsh left a volume empty; lower mesh.size or mesh.defect_size")
    volume_of_cell = np.repeat(volumes, [len(block) for block in blocks])
    cells = np.concatenate(blocks)
    by_tag = np.zeros((int(tags.max()) + 1, 3))
    by_tag[tags] = coordinates.reshape(-1, 3)
    is_used = np.zeros(len(by_tag), dtype=bool)
    is_used[cells] = True
    points = by_tag[is_used]
    points[np.abs(points) < _SLACK] = 0
    points = np.where(np.abs(points - box) < _SLACK, np.array(spec.box), points * unit)
    covered = [np.isin(volume_of_cell, list(own)) for own in volumes_of_shape]
    regions = regions_from_shapes(spec, covered, len(cells))
    return Mesh(points, (np.cumsum(is_used, dtype=np.int32) - 1)[cells], regions)


def _add_solid(occ: Any, shape: Shape, centre: np.ndarray, unit: float) -> list[tuple[int, int]]:
    from scipy.spatial.transform import Rotation

    half = shape.half_extents / unit
    if shape.shape == "cuboid":
        solid = [(3, occ.addBox(*-half, *2 * half))]
    else:
        solid = [(3, occ.addSphere(0, 0, 0, half.max()))]
        if half.min() < half.max():
            occ.dilate(solid, 0, 0, 0, *half / half.max())
    turn = Rotation.from_matrix(shape.frame).as_rotvec()
    if angle := np.linalg.norm(turn):
        occ.rotate(solid, 0, 0, 0, *turn, angle)
    occ.translate(solid, *centre / unit)
    return solid


def _build_geometry(gmsh: Any, spec: MeshSpec, unit: float) -> list[set[int]]:
    """Cut the box by every image of every shape; return the volumes that each shape owns."""
    occ, box = gmsh.model.occ, np.array(spec.box)
    cell = [(3, occ.addBox(0, 0, 0, *box / unit))]
    pieces, owners = [], []
    for index, shape in enumerate(spec.shapes):
        for centre in image_centres(shape, np.zeros(3), box):
            clip = [(3, occ.addBox(0, 0, 0, *box / unit))]
            inside, _ = occ.intersect(_add_solid(occ, shape, centre, unit), clip)
            pieces += inside
            owners += [index] * len(inside)
    volumes: list[set[int]] = [set() for _ in spec.shapes]
    if pieces:
        for owner, parts in zip(owners, occ.fragment(cell, pieces)[1][1:]):
            volumes[owner] |= {tag for _, tag in parts}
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
    near, far = _surfaces_at(gmsh, axis, 0), _surfaces_at(gmsh, axis, box[axis])
    for (source, a), (target, b) in itertools.product(near.items(), far.items()):
        if np.allclose(a + shift, b, rtol=1e-4, atol=_SLACK):
            gmsh.model.mesh.setPeriodic(2, [target], [source], translation.ravel().tolist())


def _refine(gmsh: Any, volumes: set[int], size: float, box: np.ndarray) -> None:
    boundary = gmsh.model.getBoundary([(3, tag) for tag in sorted(volumes)], oriented=False)
    on_box = {t for a in range(3) for x in (0, box[a]) for t in _surfaces_at(gmsh, a, x)}
    surfaces = [tag for _, tag in boundary if tag not in on_box]
    if not surfaces:
        return
    longest = max(gmsh.model.occ.getMass(2, tag) for tag in surfaces) ** 0.5
    field = gmsh.model.mesh.field
    distance, threshold = field.add("Distance"), field.add("Threshold")
    field.setNumbers(distance, "SurfacesList", surfaces)
    field.setNumber(distance, "Sampling", int(np.clip(3 * longest / size, 20, 400)))
    limits = {"SizeMin": size, "SizeMax": 1, "DistMin": size, "DistMax": size + (1 - size) / GROWTH}
    for name, value in (limits | {"InField": distance}).items():
        field.setNumber(threshold, name, value)
    field.setAsBackgroundMesh(threshold)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
