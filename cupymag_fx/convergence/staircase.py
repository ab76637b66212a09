"""What a grid's rounding of the shapes does to a result, measured by rounding them otherwise.

Each group of shapes is meshed once smaller and once larger. The slope of a result against the
group's meshed volume then carries it to the true volume.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cupymag_fx.config.geometry import MeshSpec
from cupymag_fx.config.shapes import Shape
from cupymag_fx.mesh import volumes
from cupymag_fx.mesh.generate.hexahedra import cell_counts
from cupymag_fx.mesh.grains.voronoi import Voronoi
from cupymag_fx.mesh.shapes import Box, contains
from cupymag_fx.parallel.rows import BLOCK

_CURVED = 0.08  # of the change from inner to outer, for faces whose cells are cut unequally


@dataclass(frozen=True)
class Group:
    name: str
    variants: dict[str, MeshSpec]  # inner and outer
    volumes: dict[str, float]  # meshed, of each variant and of the case itself under ""
    true_volume: float
    doubt: float  # the share of the change from inner to outer that the correction may miss

    def correction(self, values: dict[str, float]) -> tuple[float, float] | None:
        """What to add to the case's value, and the error of that. None if there is no slope."""
        least, most = (pick(values, key=self.volumes.__getitem__) for pick in (min, max))
        if (width := self.volumes[most] - self.volumes[least]) <= 0:
            return None
        change = values[most] - values[least]
        shift = change / width * (self.true_volume - self.volumes[""])
        expected = values[least] + change / width * (self.volumes[""] - self.volumes[least])
        bend = abs(shift) * min(1.0, 0.5 * width / self.true_volume)
        return shift, self.doubt * abs(change) + abs(values[""] - expected) + bend


def _rounded(
    shape: Shape, box: Box, cell: np.ndarray, sign: int
) -> tuple[Shape | None, list[float | None]]:
    """Larger or smaller by up to a cell, if it is left, and each cut face's share of its cells."""
    half = shape.half_extents.astype(float)
    centre = box.centre_of(shape)
    is_aligned = np.allclose(shape.frame, np.eye(3))
    flat = {"cuboid": [0, 1, 2], "cylinder": [2]}.get(shape.shape, []) * is_aligned
    shares: list[float | None] = []
    for axis in range(3):
        if axis not in flat:
            half[axis] += sign * cell @ shape.frame[:, axis] ** 2 / 2
            shares.append(None)
            continue
        if box.periodic[axis] and 2 * half[axis] >= box.edges[axis] * (1 - 1e-9):
            continue
        faces = centre[axis] + np.array([-1, 1]) * half[axis]
        faces = faces if box.periodic[axis] else faces.clip(0, box.edges[axis])
        outward = np.round(faces / cell[axis] * [-1, 1], 6)
        shares += [float(share) for share in outward % 1 if share]
        low, high = (np.ceil if sign > 0 else np.floor)(outward) * [-1, 1] * cell[axis]
        centre[axis] = (low + high) / 2
        half[axis] = (high - low) / 2
    return (shape.resized(half, centre) if half.min() > 0 else None), shares


def _of_shapes(spec: MeshSpec, key: str, chosen: Sequence[int], grid: "_Grid") -> Group | None:
    shapes = getattr(spec, key)
    variants = {}
    shares = []
    for name, sign in (("inner", -1), ("outer", 1)):
        own = list(shapes)
        for index in chosen:
            own[index], cut = _rounded(shapes[index], grid.box, grid.cell, sign)
            shares += cut
        if None not in own:
            variants[name] = spec.model_copy(update={key: tuple(own)})
    if not shares:
        return None
    meshed = {
        name: sum(grid.volume(getattr(own, key)[index]) for index in chosen)
        for name, own in (variants | {"": spec}).items()
    }
    true = sum(volumes.true_volume(shapes[index], [], grid.box) for index in chosen)
    # Faces that are cut alike need no slopes of their own.
    flat = [share for share in shares if share is not None]
    doubt = max(_CURVED * (None in shares), float(np.ptp(flat or [0])) / 2)
    return Group(f"{key}{chosen[0]}", variants, meshed, true, doubt)


class _Grid:
    def __init__(self, spec: MeshSpec) -> None:
        self._counts = cell_counts(spec).astype(int)
        self.box = Box(np.zeros(3), np.array(spec.box), spec.is_periodic)
        self.cell = self.box.edges / self._counts

    def share(self, is_inside: Callable[[np.ndarray], np.ndarray]) -> float:
        """Of the cells, by their centres."""
        total = int(self._counts.prod())
        count = 0
        for first in range(0, total, BLOCK):
            places = np.unravel_index(np.arange(first, min(first + BLOCK, total)), self._counts)
            count += int(is_inside((np.column_stack(places) + 0.5) * self.cell).sum())
        return count / total

    def volume(self, shape: Shape) -> float:
        share = self.share(lambda points: contains(shape, points, self.box))
        return share * float(self.box.edges.prod())


def _of_boundaries(spec: MeshSpec, grid: _Grid) -> Group | None:
    if not (spec.grains and (layer := spec.grains.boundary)):
        return None
    grains = spec.grains

    def thicker(by: float) -> MeshSpec:
        own = layer.model_copy(update={"thickness": layer.thickness + by})
        return spec.model_copy(update={"grains": grains.model_copy(update={"boundary": own})})

    def in_layer(own: MeshSpec) -> Callable[[np.ndarray], np.ndarray]:
        assert own.grains
        voronoi = Voronoi(own.grains, grid.box)
        return lambda points: voronoi.locate(points)[1]

    step = float(grid.cell[grid.box.edges.argmax()])
    variants = {"outer": thicker(step)}
    if layer.thickness > step:
        variants["inner"] = thicker(-step)
    meshed = {name: grid.share(in_layer(own)) for name, own in (variants | {"": spec}).items()}
    true = float(in_layer(spec)(volumes.evenly() * grid.box.edges).mean())
    return Group("boundary", variants, meshed, true, _CURVED) if true else None


def groups(spec: MeshSpec) -> list[Group]:
    """Those that a generated grid rounds: defects, particles, each material, and boundaries."""
    if not (spec.is_generated_grid and (spec.shapes or spec.regions or spec.grains)):
        return []
    grid = _Grid(spec)
    found = [_of_boundaries(spec, grid)]
    if spec.shapes:
        key = "defects" if spec.defects else "particles"
        found.append(_of_shapes(spec, key, range(len(spec.shapes)), grid))
    for material in dict.fromkeys(region.material for region in spec.regions):
        chosen = [k for k, region in enumerate(spec.regions) if region.material == material]
        found.append(_of_shapes(spec, "regions", chosen, grid))
    return [group for group in found if group]
