"""A finite body from a STEP, BREP or STL file, meshed by Gmsh."""

import itertools
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cupymag_fx.config.geometry import MeshSpec
from cupymag_fx.errors import InputError, TooLarge, blaming
from cupymag_fx.files import read_bytes
from cupymag_fx.mesh import surfaces
from cupymag_fx.mesh.generate import bulging, gmsh_session, stl, tetrahedra
from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.mesh.shapes import regions_by_centroid

_KINDS = {".step": "step", ".stp": "step", ".brep": "brep", ".brp": "brep", ".stl": "stl"}
_PREFIXES = (b".MILLI.", b"$", b".KILO.", b".MEGA.", b".GIGA.")
_MOST_TO_UNITE = 20_000  # triangles
_SHARP = np.radians(40)  # an STL's edges that are kept


def _require_size(volume: float, extent: float, most_nodes: float) -> None:
    """Both are in cell sizes."""
    if volume > most_nodes:
        raise TooLarge(f"it is {extent:.3g} cells across, too many for the memory; check 'unit'")
    if extent < 0.5:
        raise InputError(f"it is only {extent:.3g} cells across; check 'unit' and 'size'")


def _import_solids(gmsh: Any, data: bytes, kind: str, scale: float, most_nodes: float) -> None:
    if kind == "step":
        # `unit` applies to the numbers as they stand. OpenCASCADE converts them to millimetres, and
        # its tolerances are absolute, so the file is made to declare a unit that suits its cells.
        power = int(np.clip(np.rint(np.log10(scale) / 3), 0, len(_PREFIXES) - 1))
        scale /= 1000**power
        declared = b"SI_UNIT(" + _PREFIXES[power] + b",.METRE."
        data = re.sub(rb"SI_UNIT\s*\(\s*(\$|\.\w+\.)\s*,\s*\.METRE\.", declared, data)
        data = re.sub(
            rb"(LENGTH_MEASURE_WITH_UNIT\s*\(\s*LENGTH_MEASURE\s*\()[^)]*", rb"\g<1>1.", data
        )
    occ = gmsh.model.occ
    gmsh.option.setNumber("Geometry.OCCScaling", scale)
    with tempfile.NamedTemporaryFile(suffix=f".{kind}") as copy:
        Path(copy.name).write_bytes(data)
        solids = [entity for entity in occ.importShapes(copy.name, format=kind) if entity[0] == 3]
    if not solids:
        raise InputError("it holds no solid; export the body closed, as one")
    if solids[1:]:
        solids = occ.fragment(solids, [])[0]
    corners = np.array([occ.getBoundingBox(*solid) for solid in solids]).reshape(-1, 3)
    _require_size(sum(occ.getMass(*s) for s in solids), np.ptp(corners, axis=0).max(), most_nodes)
    occ.synchronize()


def _holds(corners: np.ndarray, point: np.ndarray) -> bool:
    """Whether a ray from the point crosses the triangles an odd number of times."""
    arms = corners - point
    ray = np.array([0.37, 0.61, 0.70])
    sides = np.cross(arms, np.roll(arms, 1, axis=1)) @ ray * np.linalg.det(arms)[:, None]
    return bool((sides < 0).all(axis=1).sum() % 2)


def _without_lone_tetrahedra(points: np.ndarray, triangles: np.ndarray) -> stl.Shell:
    """Gmsh never finishes with a shell of four triangles, so each is cut into three."""
    shells = surfaces.components(triangles, len(points))[triangles[:, 0]]
    is_lone = np.bincount(shells)[shells] == 4
    lone = triangles[is_lone]
    centres = np.repeat(len(points) + np.arange(len(lone)), 3)
    thirds = np.column_stack([lone.ravel(), np.roll(lone, -1, axis=1).ravel(), centres])
    return np.vstack([points, points[lone].mean(axis=1)]), np.vstack([triangles[~is_lone], thirds])


def _import_triangles(
    gmsh: Any, points: np.ndarray, triangles: np.ndarray, most_nodes: float
) -> None:
    points, triangles = _without_lone_tetrahedra(points, triangles)
    corners = points[triangles] - points.mean(axis=0)
    model = gmsh.model
    _require_size(abs(np.linalg.det(corners).sum()) / 6, np.ptp(points, axis=0).max(), most_nodes)
    model.mesh.addNodes(2, model.addDiscreteEntity(2), np.arange(len(points)) + 1, points.ravel())
    model.mesh.addElementsByType(1, 2, [], triangles.ravel() + 1)
    model.mesh.classifySurfaces(_SHARP, True, True, _SHARP)
    model.mesh.createGeometry()
    shell_of = surfaces.components(triangles, len(points))
    patches: dict[int, list[int]] = {}
    for _, tag in model.getEntities(2):
        corner = model.mesh.getNodes(2, tag, includeBoundary=True)[1][:3]
        patches.setdefault(shell_of[np.abs(points - corner).sum(axis=1).argmin()], []).append(tag)
    loops = {shell: model.geo.addSurfaceLoop(tags) for shell, tags in patches.items()}
    around = {
        inner: {
            outer
            for outer in loops.keys() - {inner}
            if _holds(
                points[triangles[shell_of[triangles[:, 0]] == outer]], points[shell_of == inner][0]
            )
        }
        for inner in loops
    }
    for shell in (shell for shell in loops if len(around[shell]) % 2 == 0):
        cavities = [loops[other] for other in loops if around[other] == around[shell] | {shell}]
        model.geo.addVolume([loops[shell], *cavities])
    model.geo.synchronize()


def _may_touch(bodies: list[stl.Shell]) -> bool:
    boxes = [(points.min(axis=0) - 1e-5, points.max(axis=0)) for points, _ in bodies]
    return any(((a[0] <= b[1]) & (b[0] <= a[1])).all() for a, b in itertools.combinations(boxes, 2))


def _import_union(gmsh: Any, bodies: list[stl.Shell], most_nodes: float) -> None:
    if sum(len(triangles) for _, triangles in bodies) > _MOST_TO_UNITE:
        raise InputError(
            f"its solids may overlap, and over {_MOST_TO_UNITE:,} triangles are too many to unite. "
            "Export them as one solid, or as STEP"
        )
    occ = gmsh.model.occ
    extent = np.ptp(np.vstack([points for points, _ in bodies]), axis=0).max()
    _require_size(sum(stl.signed_volume(*body) for body in bodies), extent, most_nodes)
    solids: list[Any] = []
    for points, triangles in bodies:
        shell_of = surfaces.components(triangles, len(points))[triangles[:, 0]]
        shells = [triangles[shell_of == shell] for shell in np.unique(shell_of)]
        by_sign: tuple[list[Any], list[Any]] = [], []
        for shell in shells:
            solid = tetrahedra.add_polyhedron(occ, (points, list(shell)), 1.0)
            by_sign[stl.signed_volume(points, shell) < 0].append(solid)
        solids += occ.cut(*by_sign)[0] if by_sign[1] else by_sign[0]
    occ.fuse(solids[:1], solids[1:])
    occ.synchronize()


def _mesh(gmsh: Any, path: Path, kind: str, scale: float, most_nodes: float) -> Mesh:
    tetrahedra.set_options(gmsh)
    if kind == "stl":
        bodies = [(scale * points, own) for points, own in stl.bodies(read_bytes(path))]
        if _may_touch(bodies):
            _import_union(gmsh, bodies, most_nodes)
        else:
            starts = np.cumsum([0, *(len(points) for points, _ in bodies)])
            triangles = np.vstack([own + start for (_, own), start in zip(bodies, starts)])
            _import_triangles(gmsh, np.vstack([p for p, _ in bodies]), triangles, most_nodes)
    else:
        _import_solids(gmsh, read_bytes(path), kind, scale, most_nodes)
    mesh, _, gaps = tetrahedra.meshed(gmsh, with_gaps=True)
    assert gaps
    return bulging.bulged(mesh, gaps, 1.0)


def generate(spec: MeshSpec, most_nodes: float) -> Mesh:
    assert spec.geometry and spec.unit and spec.size
    path = spec.geometry
    size = spec.size[0]
    with blaming(f"mesh.geometry: {path}"):
        if (kind := _KINDS.get(path.suffix.lower())) is None:
            raise InputError(f"the extension must be one of {', '.join(_KINDS)}")
        if not read_bytes(path).strip():
            raise InputError("it is empty")
        try:
            mesh = gmsh_session.run_apart(_mesh, path, kind, spec.unit / size, most_nodes)
        except gmsh_session.GmshFailed as error:
            raise InputError(f"Gmsh could not read or mesh it ({error})") from None
    mesh = replace(mesh, points=size * mesh.points)
    return replace(mesh, regions=regions_by_centroid(spec, mesh))
