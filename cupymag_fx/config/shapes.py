"""The shapes of defects, particles and regions."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from cupymag_fx.config.elastic_keys import Misfit
from cupymag_fx.config.material import DefectStiffness
from cupymag_fx.config.quantities import Length, Number, Triple
from cupymag_fx.config.section import Section, choice


def _unit_alone(value: Any) -> Any:
    return f"1 {value}" if isinstance(value, str) and value.strip().isalpha() else value


Extent = Annotated[Length, Field(gt=0)]
Unit = Annotated[Extent, BeforeValidator(_unit_alone)]
_DIMENSIONS = {
    "cuboid": ("size",),
    "sphere": ("radius",),
    "ellipsoid": ("radii",),
    "cylinder": ("radius", "height"),
}


Kind = Annotated[Literal["cuboid", "sphere", "ellipsoid", "cylinder"], choice(*_DIMENSIONS)]


def _listed(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else value


class Shape(Section):
    shape: Kind
    size: Triple[Extent] | None = None
    radius: Extent | None = None
    radii: Annotated[tuple[Extent, ...], BeforeValidator(_listed)] | None = None
    height: Extent | None = None
    center: Triple[Length] | None = None
    rotation: Triple[Triple[Number]] | None = None
    stiffness: DefectStiffness | None = None
    misfit: Misfit | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.shape:  # a region may have a tag instead
            return self
        wanted = _DIMENSIONS[self.shape]
        if self.shape == "cylinder" and self.radii and not self.radius:
            wanted = ("radii", "height")
        if {k for keys in _DIMENSIONS.values() for k in keys if getattr(self, k)} != set(wanted):
            names = " and ".join(map(repr, wanted))
            raise ValueError(f"a {self.shape} takes {names}, and no other dimension")
        if self.radii is not None and len(self.radii) != (count := 2 if self.height else 3):
            raise ValueError(f"radii: must be a list of {count} items for a {self.shape}")
        if self.rotation:
            matrix = np.array(self.rotation)
            if not np.allclose(matrix.T @ matrix, np.eye(3), atol=2e-3):
                raise ValueError("rotation must have perpendicular columns of length 1")
        return self

    @property
    def half_extents(self) -> np.ndarray:
        if self.height:
            return np.array([*(self.radii or [self.radius] * 2), self.height / 2])
        return (
            np.array(self.size) / 2
            if self.size
            else np.ones(3) * np.array(self.radii or self.radius)
        )

    def resized(self, half: np.ndarray, centre: np.ndarray) -> Self:
        """With these half extents. A sphere becomes an ellipsoid."""
        changes: dict[str, Any] = {"center": tuple(centre.tolist()), "radius": None}
        if self.size:
            changes["size"] = tuple((2 * half).tolist())
        elif self.height:
            changes |= {"radii": tuple(half[:2].tolist()), "height": float(2 * half[2])}
        else:
            changes |= {"shape": "ellipsoid", "radii": tuple(half.tolist())}
        return self.model_copy(update=changes)

    @property
    def frame(self) -> np.ndarray:
        """The nearest rotation whose columns are the shape's own axes."""
        if self.rotation is None:
            return np.eye(3)
        left, _, right = np.linalg.svd(np.array(self.rotation))
        frame = left @ right
        return frame * np.sign(np.linalg.det(frame))
