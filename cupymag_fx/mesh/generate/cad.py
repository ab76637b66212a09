"""A finite body from a STEP, BREP or STL file, meshed by Gmsh."""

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
from cupymag_fx.mesh.generate import bulging, gmsh_session, tetrahedra
from cupymag_fx.mesh.mesh import Mesh, place
from cupymag_fx.mesh.shapes import regions_by_centroid

_KINDS = {".step": "step", ".stp": "step", ".brep": "brep", ".brp": "brep", ".stl": "stl"}
_SHARP = np.radians(40)  # an STL's edges that are kept


def _require_size(volume: float, extent: float, most_nodes: float) -> None:
    """Both are in cell sizes."""
    if volume > most_nodes:
        raise TooLarge(f"it is {extent:.3g} cells across, too many for the memory; check 'unit'")
    if extent < 0.5:
        raise InputError(f"it is only {extent:.3g} cells across; check 'unit' and 'size'")


def _import_solids(gmsh: Any, data: bytes, kind: str, scale: float, most_nodes: float) -> None:
    if kind == "step":
        # OpenCASCADE converts to millimetres, and `unit` is to apply to the numbers as they stand.
        data = re.sub(
            rb"SI_UNIT\s*\(\s*(\$|\.\w+\.)\s*,\s*\.METRE\.", b"SI_UNIT(.MILLI.,.METRE.", data
        )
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


def _closed_triangles(path: Path) -> tuple[np.ndarray, np.ndarray]:
    import meshio

    try:
        with np.errstate(over="ignore"):
            data = meshio.stl.read(str(path))
        points = data.points.astype(float)
        triangles = data.cells_dict["triangle"]
    except Exception as error:  # meshio fails on a damaged file in many ways
        raise InputError(f"it is not a valid STL file ({type(error).__name__}: {error})") from None
    triangles = triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]
    pairs = np.sort(np.stack([triangles, np.roll(triangles, 1, axis=1)], axis=2), axis=2)
    edges, counts = np.unique(pairs.reshape(-1, 2), axis=0, return_counts=True)
    if (counts != 2).any():
        raise InputError(
            f"its surface has holes or branches: {(counts != 2).sum()} edges do not join two "
            f"triangles, the first at {place(points[edges[counts != 2][0]].mean(axis=0))}"
        )
    return points, triangles


def _holds(corners: np.ndarray, point: np.ndarray) -> bool:
    """Whether a ray from the point crosses the triangles an odd number of times."""
    arms = corners - point
    ray = np.array([0.37, 0.61, 0.70])
    sides = np.cross(arms, np.roll(arms, 1, axis=1)) @ ray * np.linalg.det(arms)[:, None]
    return bool((sides < 0).all(axis=1).sum() % 2)


def _import_triangles(
    gmsh: Any, points: np.ndarray, triangles: np.ndarray, most_nodes: float
) -> None:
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


def _mesh(gmsh: Any, path: Path, kind: str, scale: float, most_nodes: float) -> Mesh:
    tetrahedra.set_options(gmsh)
    if kind == "stl":
        points, triangles = _closed_triangles(path)
        _import_triangles(gmsh, scale * points, triangles, most_nodes)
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
