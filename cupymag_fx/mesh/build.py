"""From the `mesh` section to a mesh, refusing early what the machine cannot hold."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from cupymag_fx.config.geometry import FACES, QUADRATIC, MeshSpec
from cupymag_fx.errors import InputError, TooLarge
from cupymag_fx.mesh import pieces, staircase, surfaces
from cupymag_fx.mesh.generate import hexahedra
from cupymag_fx.mesh.generate.hexahedra import Slabs
from cupymag_fx.mesh.generate.refinement import refined
from cupymag_fx.mesh.mesh import MAGNET, Mesh
from cupymag_fx.mesh.shapes import FILLS, Box
from cupymag_fx.parallel.collectives import ALONE, anywhere
from cupymag_fx.processes import control_groups

# Peak bytes a node, without and with coupling. The method is in docs/performance.md.
_STENCIL_BYTES = (800, 2200)
_GRID_BYTES = (4500, 9000)
_MATRIX_BYTES = (5000, 8000)
_ACCURATE_BYTES = {True: 2500, False: 10_000}  # more, on a grid or not
_OPEN_ELASTIC_BYTES = 12_000
_GRAIN_BYTES = (1000, 8000)
_BASE_BYTES = 400e6
_IN_AIR_BYTES = 30_000
_MESHING = 0.3  # of those: what the first rank needs while it has the whole mesh


@dataclass(frozen=True)
class Demand:
    """What a run's memory depends on, besides its mesh."""

    coupled: bool = False
    share: float | None = None  # the backend's `memory_share`
    portion: float = 1.0  # of the ranks, on one machine


def bytes_a_node(spec: MeshSpec, is_grid: bool, demand: Demand) -> float:
    """On one machine."""
    coupled = demand.coupled
    share = demand.share
    plain = _MATRIX_BYTES if not is_grid else _GRID_BYTES if share else _STENCIL_BYTES
    more = (
        _IN_AIR_BYTES
        if spec.potential == QUADRATIC
        else spec.is_accurate * _ACCURATE_BYTES[is_grid]
    )
    more += (coupled and not all(spec.is_periodic)) * _OPEN_ELASTIC_BYTES
    more += bool(spec.grains or spec.regions or spec.map) * _GRAIN_BYTES[coupled]
    least = 0 if spec.is_made_in_slabs else 1 if spec.potential == QUADRATIC else _MESHING
    return max(demand.portion, least) * (share or 1) * (plain[coupled] + more)


def peak_memory(nodes: float, each: float) -> float:
    return _BASE_BYTES + nodes * each


def machine_memory(root: Path = Path("/")) -> float:
    """Installed memory, or a container's or a batch job's limit if that is lower."""
    limits = [float(psutil.virtual_memory().total)]
    for folder, is_new in control_groups("memory", root):
        with contextlib.suppress(OSError, ValueError):
            limits.append(
                float((folder / ("memory.max" if is_new else "memory.limit_in_bytes")).read_text())
            )
    return min(limits)


def _require_memory(key: str, nodes: float, each: float, comm: Any = ALONE) -> None:
    needed = peak_memory(nodes, each)
    present = min(comm.allgather(machine_memory()))
    if needed > present:
        raise TooLarge(
            f"{key}: about {nodes:.3g} nodes need {needed / 1e9:.3g} GB of memory, and this "
            f"machine has {present / 1e9:.3g} GB. Use larger cells or a smaller box"
        )


def _nodes_near_shapes(spec: MeshSpec) -> float:
    if not spec.defect_size:
        return 0.0
    from cupymag_fx.mesh.generate import tetrahedra

    halves = [shape.half_extents for shape in spec.shapes]
    area = sum(4 * float(half @ np.roll(half, 1)) for half in halves)
    return (2 + 1 / tetrahedra.GROWTH) * area / spec.defect_size**2


def _cells(
    spec: MeshSpec, demand: Demand, places: Sequence[int | str], slabs: Slabs | None
) -> Mesh:
    if spec.map:
        from cupymag_fx.mesh.from_map import Measured

        measured = Measured(spec)
        nodes = hexahedra.cell_counts(measured.spec).prod()
        _require_memory("mesh.map", nodes, bytes_a_node(spec, True, demand))
        return measured.mesh()
    if spec.file:
        from cupymag_fx.interchange.meshes.reading import read

        mesh = read(spec, places)
        is_grid = mesh.grid is not None
        each = bytes_a_node(spec, is_grid, demand)
        key = "refine" if spec.refine else "file"
        _require_memory(f"mesh.{key}", len(mesh.points) * 8**spec.refine, each)
        for _ in range(spec.refine):
            mesh = refined(mesh)
        return mesh
    is_hex = spec.cell != "tet" and not spec.geometry
    each = bytes_a_node(spec, is_hex, demand)
    if spec.geometry:
        from cupymag_fx.mesh.generate import cad

        return cad.generate(spec, machine_memory() / each)
    nodes = hexahedra.cell_counts(spec).prod()
    if spec.has_air_around_particles and not is_hex:
        filled = sum(8 * s.half_extents.prod() * FILLS[s.shape] for s in spec.particles)
        nodes *= min(1, filled / np.array(spec.box).prod())
    _require_memory("mesh.size", nodes, each, slabs.comm if slabs else ALONE)
    _require_memory("mesh.defect_size", nodes + _nodes_near_shapes(spec), each)
    if is_hex:
        return hexahedra.generate(spec, slabs)
    from cupymag_fx.mesh.generate import tetrahedra

    return tetrahedra.generate(spec)


def _faces(spec: MeshSpec, mesh: Mesh, places: Sequence[int | str]) -> dict[str, np.ndarray]:
    """The box's faces that are named, unless a file has a place of that name."""
    box = Box.of(spec, mesh)
    found = {}
    for name in (face for face in FACES if face in places and f"surface {face}" not in mesh.marks):
        axis, is_upper = divmod(FACES.index(name), 2)
        if spec.is_periodic[axis]:
            raise InputError(f"there is no face {name}, since mesh.periodic has {name[0]}")
        position = box.lower[axis] + is_upper * box.edges[axis]
        # A file's nodes, and those of a body from CAD, lie in a face only to their rounding.
        if mesh.piece and mesh.grid:
            depth = mesh.box[axis] / mesh.grid[0][axis]
        else:
            depth = np.quantile(np.ptp(mesh.points[mesh.cells, axis], axis=1), 0.01)
        slack = min(2e-5 * np.abs([mesh.lower, mesh.upper]).max(), depth / 10)
        is_near = np.abs(mesh.points[:, axis] - position) <= slack
        facets = mesh.facets(mesh.cells[is_near[mesh.cells].sum(axis=1) >= 3])
        found[f"surface {name}"] = facets[is_near[facets].all(axis=1)]
    return found


def build(
    spec: MeshSpec,
    demand: Demand | None = None,
    places: Sequence[int | str] = (),
    slabs: Slabs | None = None,
) -> Mesh:
    """`places` are those that terms name. With `slabs`, each rank makes its own piece."""
    places = [*places, *spec.clamped]
    mesh = _cells(spec, demand or Demand(), places, slabs)
    mesh.marks.update(_faces(spec, mesh, places))
    if spec.has_air_around_particles:
        mesh = pieces.body_of(mesh, mesh.regions == MAGNET)
    for name in spec.clamped:
        if not anywhere(mesh.comm, len(mesh.marks.get(f"surface {name}", ()))):
            raise InputError(
                f"mesh.clamped: the body has no face '{name}'. Name a flat face on its box, such "
                "as zmin, or a tag of a Gmsh or NASTRAN file's surface cells"
            )
    if not anywhere(mesh.comm, mesh.regions == MAGNET):
        key = "mesh.defect_tags" if spec.defect_tags else "mesh.defects"
        if spec.map and not spec.defects:
            raise InputError("mesh.map.phases: none of the map's points is magnetic")
        raise InputError(f"{key}: the defects cover all the cells, so no magnet is left")
    if not spec.is_generated_grid and (spec.file or spec.geometry or spec.particles[1:]):
        contacts = surfaces.pinches(mesh, mesh.cells[mesh.regions == MAGNET])
        if len(contacts):
            staircase.warn_of_contact(len(contacts), mesh.points[contacts[0]])
    if not (spec.regions or spec.grains):
        return mesh
    from cupymag_fx.mesh.grains import microstructure

    return microstructure.added_to(spec, mesh)
