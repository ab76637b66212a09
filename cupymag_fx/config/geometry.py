"""The `mesh` section and its shapes."""

import re
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from cupymag_fx.config.maps import Map
from cupymag_fx.config.material import DefectStiffness
from cupymag_fx.config.microstructure import HOST, NOT_MAGNETIC, Grains, Region
from cupymag_fx.config.quantities import Triple, to_si
from cupymag_fx.config.section import ConfigPath, Section, choice
from cupymag_fx.config.shapes import Extent, Shape, Unit

ACCURATE = "accurate"
LINEAR = "linear"
QUADRATIC = "quadratic"
CELL_MEANS = "cell means"  # what `accurate` was on a grid in checkpoint format 2
FACES = tuple(axis + end for axis in "xyz" for end in ("min", "max"))


def _per_axis(value: Any) -> Any:
    return value if isinstance(value, list | tuple | np.ndarray) else [to_si(value, "m")] * 3


def _axes(value: Any) -> str:
    text = "".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    letters = re.sub(r"[\s,]", "", text.lower())
    if letters in ("none", "false", ""):
        return "none"
    if not re.fullmatch("[xyz]+", letters):
        raise ValueError(f"'{value}' is not known; give any of the letters xyz, or none")
    return "".join(sorted(set(letters)))


def _tags(value: Any) -> Any:
    tags = value if isinstance(value, list | tuple) else [value]
    if not all(type(tag) in (int, str) for tag in tags):
        raise ValueError("must be faces such as zmin, or a file's tags")
    return [tag.lower() if isinstance(tag, str) else tag for tag in tags]


class MeshSpec(Section):
    box: Triple[Extent] | None = None
    size: Annotated[Triple[Extent], BeforeValidator(_per_axis)] | None = None
    cell: Annotated[Literal["hex", "tet"], choice("hex", "tet")] | None = None
    periodic: Annotated[str, BeforeValidator(_axes)] | None = None
    potential: (
        Annotated[Literal["accurate", "linear", "quadratic"], choice(ACCURATE, LINEAR, QUADRATIC)]
        | None
    ) = None
    uniform_along: Annotated[Literal["x", "y", "z"], choice("x", "y", "z")] | None = None
    clamped: Annotated[tuple[Any, ...], BeforeValidator(_tags)] = ()
    defect_size: Extent | None = None
    geometry: ConfigPath | None = None
    file: ConfigPath | None = None
    unit: Unit | None = None
    refine: Annotated[int, Field(ge=0, le=10)] = 0
    defect_tags: tuple[Any, ...] = ()
    defects: tuple[Shape, ...] = ()
    particles: tuple[Shape, ...] = ()
    defect_stiffness: DefectStiffness | None = None
    regions: tuple[Region, ...] = ()
    grains: Grains | None = None
    map: Map | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.map:
            self._check_map()
        if self.geometry:
            self._check_geometry()
        generated = ("box", "size", "cell", "defect_size")
        read = ("unit", "defect_tags")
        for key in generated if self.file else () if self.geometry else read:
            if getattr(self, key):
                raise ValueError(f"'{key}' {'cannot go with' if self.file else 'needs'} 'file'")
        if self.uniform_along and (self.cell == "tet" or self.geometry):
            raise ValueError("'uniform_along' needs a grid of hexahedra")
        if self.refine and not self.file:
            raise ValueError("'refine' needs 'file'; lower 'size' instead")
        if self.file and not self.unit:
            raise ValueError("'unit' is required with 'file': the metres in one unit of the file")
        if self.particles and (self.defects or self.defect_tags):
            raise ValueError("give 'particles' or defects, not both")
        if any(shape.stiffness is not None for shape in self.particles):
            raise ValueError("particles take the material's stiffness; see 'defect_stiffness'")
        if any(shape.misfit is not None for shape in (*self.particles, *self.regions)):
            raise ValueError("particles and regions take their material's misfit")
        if not all(type(tag) in (int, str) for tag in self.defect_tags):
            raise ValueError("defect_tags must be whole numbers or physical names")
        if not self.file and any(region.tag is not None for region in self.regions):
            raise ValueError("a region's 'tag' needs 'file'")
        if not (self.file or self.map) and self.grains and not self.grains.count:
            raise ValueError("'grains' needs a 'count', or a 'file' whose tags they are")
        if not (self.file or self.geometry or self.map):
            self._check_generated()
        return self

    def _check_map(self) -> None:
        for key in ("box", "file", "geometry", "defect_size", "unit"):
            if getattr(self, key):
                raise ValueError(f"'{key}' cannot go with 'map'")
        if self.cell == "tet" or (self.grains and self.grains.count):
            raise ValueError("'map' cannot go with 'cell: tet' or 'grains.count'")

    def _check_geometry(self) -> None:
        for key in ("box", "file", "defect_size", "defect_tags", "particles"):
            if getattr(self, key):
                raise ValueError(f"'{key}' cannot go with 'geometry'")
        if self.cell == "hex" or any(self.is_periodic):
            raise ValueError("'geometry' gives a finite body of tetrahedra: 'periodic' is none")
        if not self.unit or not self.size or len(set(self.size)) > 1:
            raise ValueError(
                "'geometry' needs 'unit', the metres in one of its own, and one 'size'"
            )

    @property
    def is_periodic(self) -> tuple[bool, ...]:
        letters = self.periodic or ("none" if self.geometry else "xyz")
        return tuple(axis in letters for axis in "xyz")

    @property
    def is_generated_grid(self) -> bool:
        return not (self.file or self.geometry or self.cell == "tet")

    @property
    def is_made_in_slabs(self) -> bool:
        """On several ranks, each makes its own piece of it."""
        return self.is_generated_grid and not self.map

    @property
    def is_accurate(self) -> bool:
        return self.potential != LINEAR

    @property
    def has_air_around_particles(self) -> bool:
        return bool(self.particles) and not any(self.is_periodic) and self.defect_stiffness is None

    def _check_generated(self) -> None:
        if not self.box or not self.size:
            raise ValueError("give 'box' and 'size', or 'file' and 'unit'")
        if max(self.size) > 1.5 * max(self.box):
            raise ValueError(f"size {max(self.size):g} m exceeds the box; lengths are in metres")
        if self.cell == "tet" and len(set(self.size)) > 1:
            raise ValueError("tetrahedra take one 'size', not one for each axis")
        if self.defect_size and self.cell != "tet":
            raise ValueError("'defect_size' needs 'cell: tet'")
        if self.defect_size and self.defect_size > self.size[0]:
            raise ValueError("'defect_size' must not exceed 'size'")

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return self.defects or self.particles

    @property
    def shapes_key(self) -> str:
        return "mesh.defects" if self.defects else "mesh.particles"

    @property
    def material_names(self) -> list[str]:
        """In the order in which a mesh counts them."""
        layer = [self.grains.boundary] if self.grains and self.grains.boundary else []
        names = [HOST, *(place.material for place in (*self.regions, *layer))]  # type: ignore[attr-defined]
        names += (self.map.phases or {}).values() if self.map else ()
        return [name for name in dict.fromkeys(names) if name != NOT_MAGNETIC]

    def numbers_of(self, names: tuple[str, str] | None) -> tuple[int, int] | None:
        return names and (self.material_names.index(names[0]), self.material_names.index(names[1]))

    @property
    def boundary_region(self) -> int:
        """The region of grain boundaries, or of a map's phases, that are not magnetic."""
        return len(self.defects) + len(self.defect_tags) + bool(self.particles) + 1

    def stiffness_of(self, region: int) -> DefectStiffness | None:
        """The stiffness given for a non-magnetic region. Regions count the defects from 1."""
        own = self.defects[region - 1].stiffness if region <= len(self.defects) else None
        return self.defect_stiffness if own is None else own
