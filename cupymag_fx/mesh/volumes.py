"""How much of each region a mesh holds, against how much its shapes ask for."""

from collections.abc import Sequence

import numpy as np

from cupymag_fx.config.geometry import MeshSpec
from cupymag_fx.config.shapes import Shape
from cupymag_fx.mesh.mesh import LAYER, MAGNET, Mesh
from cupymag_fx.mesh.shapes import FILLS, Box, contains, cover_count, in_unit_shape, reach
from cupymag_fx.messages import Logger
from cupymag_fx.parallel.collectives import largest

log = Logger(__name__)

ALLOWED = 0.02
_SAMPLES = 50_000
# Roberts' additive sequence, which fills a cube evenly: about 0.1% on a volume at this length.
_STRIDES = 1.2207440846057596 ** -np.arange(1.0, 4.0)


def by_label(mesh: Mesh, labels: np.ndarray, volumes: np.ndarray, least: int = 0) -> np.ndarray:
    """Their sums over all ranks, for at least so many labels."""
    count = max(least, int(largest(mesh.comm, labels)) + 1)
    return mesh.comm.allreduce(np.bincount(labels, volumes, count).astype(float))


def _meshed_shapes(spec: MeshSpec, mesh: Mesh, volumes: np.ndarray) -> np.ndarray:
    count = len(spec.shapes)
    if spec.defects and not spec.defect_tags:
        return np.bincount(mesh.regions, volumes, count + 1)[1 : count + 1]
    is_wanted = np.isin(mesh.regions, (MAGNET, spec.boundary_region)) == bool(spec.particles)
    centroids = mesh.centroids()[is_wanted]
    owner = np.zeros(is_wanted.sum(), dtype=int)
    for index, shape in enumerate(spec.shapes):
        owner[contains(shape, centroids, Box.of(spec, mesh))] = index + 1
    return np.bincount(owner, volumes[is_wanted], count + 1)[1:]


def evenly() -> np.ndarray:
    """Points that fill the unit cube."""
    return (0.5 + np.outer(np.arange(_SAMPLES), _STRIDES)) % 1


def true_volume(
    shape: Shape, later: Sequence[Shape], box: Box, within: Sequence[Shape] = ()
) -> float:
    """What later shapes and open faces leave of it, with its own images' overlap counted once."""
    block = 8 * float(shape.half_extents.prod())
    centre = box.centre_of(shape)
    low = np.maximum(
        centre - reach(shape), np.where(box.periodic, centre - box.edges / 2, box.lower)
    )
    high = np.where(box.periodic, centre + box.edges / 2, box.lower + box.edges)
    spans = (np.minimum(centre + reach(shape), high) - low).clip(0)
    if not (later or within) and (spans >= 2 * reach(shape) * (1 - 1e-9)).all():
        return block * FILLS[shape.shape]
    if spans.prod() <= block:  # the box cuts much of it off
        block = float(spans.prod())
        points = box.wrapped(low + evenly() * spans)
        shares = 1.0 * contains(shape, points, box)
    else:
        own = 2 * evenly() - 1
        points = box.wrapped(
            centre + own[in_unit_shape(shape.shape, own)] * shape.half_extents @ shape.frame.T
        )
        points = points[((points >= box.lower) & (points <= box.lower + box.edges)).all(axis=1)]
        shares = 1 / np.maximum(1, cover_count(shape, points, box))
    for other in later:
        shares[contains(other, points, box)] = 0
    if within:
        shares *= np.any([contains(other, points, box) for other in within], axis=0)
    return block * float(shares.sum()) / _SAMPLES


def _true_shapes(spec: MeshSpec, shapes: Sequence[Shape], mesh: Mesh) -> np.ndarray:
    box = Box.of(spec, mesh)
    centres = np.array([box.centre_of(shape) for shape in shapes])
    reaches = np.array([reach(shape) for shape in shapes])
    found = []
    for index, shape in enumerate(shapes):
        gaps = np.abs((centres - centres[index] + box.edges / 2) % box.edges - box.edges / 2)
        meets = np.flatnonzero((gaps < (reaches + reaches[index]) * (1 - 1e-9)).all(axis=1))
        found.append(true_volume(shape, [shapes[k] for k in meets[meets > index]], box))
    return np.array(found)


def _of_regions(spec: MeshSpec, mesh: Mesh, volumes: np.ndarray) -> dict[str, tuple[float, float]]:
    """Each shape by itself, whatever covers it, so that only the mesh's error is left."""
    box = Box.of(spec, mesh)
    centroids = mesh.centroids()
    total = mesh.comm.allreduce
    is_box = np.isclose(total(volumes.sum()) / box.edges.prod(), 1)
    within = () if is_box else spec.particles
    return {
        f"mesh.regions.{k}": (
            total(volumes[contains(region, centroids, box)].sum()),
            true_volume(region, [], box, within),
        )
        for k, region in enumerate(spec.regions)
        if region.shape and (is_box or within)
    }


def measured(spec: MeshSpec, mesh: Mesh) -> dict[str, float]:
    """The meshed volumes in m³ by name, with a warning for those that are off."""
    cells = mesh.own_volumes()
    total = mesh.comm.allreduce
    pairs = {}
    by_region = by_label(mesh, mesh.regions, cells, spec.boundary_region + 1).tolist()
    found = {"magnet": by_region[MAGNET]}
    layer = by_region[spec.boundary_region]
    if not spec.particles:
        found |= {f"defect{k}": by_region[k] for k in range(1, spec.boundary_region)}
    if spec.shapes:
        meshed = total(_meshed_shapes(spec, mesh, cells))
        true = _true_shapes(spec, spec.shapes, mesh)
        pairs = {f"{spec.shapes_key}.{k}": pair for k, pair in enumerate(zip(meshed, true))}
        if spec.particles:
            found |= {f"particle{k}": float(volume) for k, volume in enumerate(meshed, 1)}
        elif not spec.defect_tags:
            pairs["the magnet"] = found["magnet"] + layer, total(cells.sum()) - true.sum()
    if spec.grains and spec.grains.boundary and not spec.map:
        found["boundary"] = layer + total(float(cells[mesh.marks.get(LAYER, [])].sum()))
    if mesh.materials is not None:
        names = spec.material_names
        by_material = by_label(mesh, mesh.materials, cells * (mesh.regions == MAGNET), len(names))
        found |= {f"material {name}": float(volume) for name, volume in zip(names, by_material)}
        pairs |= _of_regions(spec, mesh, cells)
    off = [
        (name, has, wants)
        for name, (has, wants) in pairs.items()
        if abs(has - wants) > ALLOWED * wants > 0
    ]
    for name, has, wants in off[:5]:
        log.warning(
            "%s has a meshed volume of %.4g m^3 for %.4g, which is off by %+.1f%%. Refine the "
            "mesh, choose cells that fit the shape, or use tetrahedra with the accurate potential",
            *(name, has, wants, 100 * (has / wants - 1)),
        )
    if off[5:]:
        log.warning("%d more volumes are off by over %g%%", len(off) - 5, 100 * ALLOWED)
    return found
