"""The `mesh.map` section: a microstructure as a microscope measured it."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from cupymag_fx.config.microstructure import Direction, MaterialName
from cupymag_fx.config.quantities import Angle, Length, items
from cupymag_fx.config.section import ConfigPath, Section
from cupymag_fx.config.shapes import Extent, Unit

Corner = Annotated[tuple[Length, ...], Field(min_length=2, max_length=3)]


def _by_text(value: Any) -> Any:
    if not isinstance(value, Mapping):
        raise ValueError("must give a material for each phase, as in {1: host, 2: none}")
    return {str(key).strip().lower(): material for key, material in value.items()}


class Turn(Section):
    axis: Direction
    angle: Angle

    @model_validator(mode="after")
    def _in_radians(self) -> Self:
        if abs(self.angle) > 2 * math.pi + 1e-6:
            raise ValueError(f"plain numbers are radians: write '{self.angle:g} deg'")
        return self


class Map(Section):
    file: ConfigPath
    thickness: Extent | None = None
    unit: Unit | None = None
    crop: Annotated[tuple[Corner, Corner], BeforeValidator(items(2))] | None = None
    phases: Annotated[dict[str, MaterialName], BeforeValidator(_by_text)] | None = None
    segment: Annotated[Angle, Field(gt=0)] | None = None
    turn: Turn | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.segment and self.segment > math.pi / 4 + 1e-9:
            raise ValueError(
                f"segment: {self.segment:g} rad would merge every grain. Plain numbers are "
                "radians: write '5 deg'"
            )
        if self.crop:
            low, high = self.crop
            if len(low) != len(high) or any(a >= b for a, b in zip(low, high)):
                raise ValueError("crop: must be the lower corner, and then the upper one")
        return self
