"""Where further materials and grains lie: `mesh.regions` and `mesh.grains`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    model_validator,
)

from cupymag_fx.config.quantities import Angle, Number, Triple
from cupymag_fx.config.section import Section, beside_config
from cupymag_fx.config.shapes import Extent, Kind, Shape

HOST = "host"
NOT_MAGNETIC = "none"
RANDOM = "random"
MAX_GRAINS = 100_000


def _name(value: Any) -> str:
    if not isinstance(value, str | None):
        raise ValueError(f"must be a material's name, not {value!r}")
    return (value or NOT_MAGNETIC).strip().lower()


def _tag(value: Any) -> int | str:
    if type(value) not in (int, str):
        raise ValueError("must be one whole number or name")
    return value.lower() if isinstance(value, str) else value


def _not_zero(vector: tuple[float, ...]) -> tuple[float, ...]:
    if not any(vector):
        raise ValueError("must not be the zero vector")
    return vector


MaterialName = Annotated[str, PlainValidator(_name)]
Direction = Annotated[Triple[Number], AfterValidator(_not_zero)]


class Region(Shape):
    shape: Kind | None = None  # type: ignore[assignment]
    material: MaterialName
    tag: Annotated[int | str, PlainValidator(_tag)] | None = None

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        keys = self.model_dump(exclude_none=True).keys() - {"material"}
        if (self.tag is None and not self.shape) or (self.tag is not None and keys != {"tag"}):
            raise ValueError("give either a 'shape' with its dimensions, or a file's 'tag'")
        if self.stiffness is not None or self.material == NOT_MAGNETIC:
            raise ValueError("a region is magnetic, with its material's stiffness; use a defect")
        return self


class Fibre(Section):
    axis: Direction = (0.0, 0.0, 1.0)
    along: Direction = (0.0, 0.0, 1.0)
    spread: Annotated[Angle, Field(ge=0)] = 0.0

    @model_validator(mode="after")
    def _is_a_texture(self) -> Self:
        if self.spread > 1.6:
            raise ValueError(
                f"a spread of {self.spread:g} rad is no texture. Plain numbers are radians: write "
                "'10 deg'"
            )
        return self


def _orientations(value: Any, info: ValidationInfo) -> str | Path | Fibre:
    if isinstance(value, Mapping):
        return Fibre.model_validate(value)
    if not isinstance(value, str | Path):
        raise ValueError("must be 'random', a CSV file's path, or {axis, along, spread}")
    return RANDOM if str(value).strip().lower() == RANDOM else beside_config(value, info)


def _as_data(value: Any, info: Any) -> Any:
    if isinstance(value, Fibre):
        return value.model_dump(mode="json")
    return "a file" if info.context and isinstance(value, Path) else str(value)


Orientations = Annotated[
    str | Path | Fibre, PlainValidator(_orientations), PlainSerializer(_as_data)
]


class Boundary(Section):
    thickness: Extent
    material: MaterialName


class Grains(Section):
    count: Annotated[int, Field(gt=0, le=MAX_GRAINS)] | None = None
    seed: Annotated[int, Field(ge=0)] = 0
    orientations: Orientations | None = None
    boundary: Boundary | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.boundary and not self.count:
            raise ValueError(
                "'boundary' needs 'count'. Mesh a file's boundary phase, and name it in 'regions'"
            )
        return self
