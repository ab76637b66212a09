"""The `material`, `body` and `stress` sections."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, ValidationInfo, model_validator

from cupymag_fx.config.elastic_keys import (
    CUBIC_STIFFNESS,
    CUBIC_STRAIN,
    HEXAGONAL_STIFFNESS,
    HEXAGONAL_STRAIN,
    NOT_CUBIC,
    Misfit,
    require_positive_definite,
)
from cupymag_fx.config.functions import AS_DATA, Function, UserFunction, parse_function
from cupymag_fx.config.quantities import (
    EnergyDensity,
    ExchangeStiffness,
    FieldStrength,
    Length,
    Number,
    Pressure,
    Triple,
    items,
    to_si,
)
from cupymag_fx.config.section import Section, pick, validate
from cupymag_fx.forms import GYROMAGNETIC_RATIO, MU0

# Sources are in docs/model.md.
PRESETS = {
    name: dict(zip(("Ms", "A", "K1", *CUBIC_STRAIN, *CUBIC_STIFFNESS), values))
    for name, values in {
        "Ni50Fe50": (1.25e6, 1e-11, 958, 10e-6, 30.9e-6, 240e9, 89e9, 76e9),
        "Fe": (1.70e6, 2.1e-11, 4.8e4, 21e-6, -21e-6, 230e9, 135e9, 117e9),
        "Ni": (4.9e5, 9e-12, -5.7e3, -46e-6, -24e-6, 248.1e9, 154.9e9, 124.2e9),
        "Fe81Ga19": (1.43e6, 2e-11, 2e4, 280e-6, -50e-6, 220e9, 145e9, 130e9),
    }.items()
} | {
    "permalloy": {"Ms": 8e5, "A": 1.3e-11},
    "Co": {"Ms": 1.4e6, "A": 3e-11, "Ku": 5.2e5},
    "Nd2Fe14B": {"Ms": 1.28e6, "A": 7.7e-12, "Ku": 4.3e6},
}


# No real magnet lies outside these ranges, while the same constants in other units do.
_PLAUSIBLE = {
    "Ms": (2e3, 4e6, "A/m", "emu/cm³, kA/m or tesla"),
    "A": (0, 1e-9, "J/m", "erg/cm or pJ/m"),
    **dict.fromkeys(("K1", "Ku", "Ku2"), (0, 1e8, "J/m³", "erg/cm³")),
    "gamma": (1e10, 1e14, "rad/(s T)", "m/(A s), rad/(s Oe) or GHz/T"),
    **dict.fromkeys(("c11", "c33", "c44", "c66"), (1e6, 1.2e12, "Pa", "GPa or dyn/cm²")),
    **dict.fromkeys((*CUBIC_STRAIN, *HEXAGONAL_STRAIN, "lambda_delta"), (0, 0.2, "strain", "ppm")),
}


class CubicStiffness(Section):
    c11: Pressure
    c12: Pressure
    c44: Pressure

    @model_validator(mode="after")
    def _stable(self) -> Self:
        require_positive_definite(dict(self))
        return self


def _defect_stiffness(value: Any, info: ValidationInfo) -> float | CubicStiffness | Function:
    if callable(value) or (isinstance(value, Mapping) and "use" in value):
        return parse_function(value, info)
    if isinstance(value, Mapping):
        return validate(CubicStiffness, value, (info.context or {})["folder"])
    factor = 0.0 if str(value).strip().lower() == "pore" else to_si(value, "")
    if factor < 0:
        raise ValueError("must be 'pore', a factor of 0 or more, {c11, c12, c44} or {use: ...}")
    return factor


DefectStiffness = Annotated[
    float | CubicStiffness | Function, PlainValidator(_defect_stiffness), AS_DATA
]


class Material(Section):
    preset: str | None = None
    Ms: Annotated[FieldStrength, Field(gt=0)]
    A: Annotated[ExchangeStiffness, Field(gt=0)]
    K1: EnergyDensity = 0.0
    Ku: EnergyDensity = 0.0
    Ku2: EnergyDensity = 0.0
    alpha: Annotated[Number, Field(ge=0)] | None = None
    gamma: Annotated[Number, Field(gt=0)] = GYROMAGNETIC_RATIO
    c11: Pressure | None = None
    c12: Pressure | None = None
    c44: Pressure | None = None
    c13: Pressure | None = None
    c33: Pressure | None = None
    c66: Pressure | None = None
    lambda100: Number | None = None
    lambda111: Number | None = None
    lambda_alpha1: Number | None = None
    lambda_alpha2: Number | None = None
    lambda_gamma: Number | None = None
    lambda_epsilon: Number | None = None
    lambda_delta: Number | None = None
    misfit: Misfit | None = None
    frozen: bool = False
    stiffness: UserFunction | None = None
    spontaneous_strain: UserFunction | None = None
    axes: Annotated[tuple[Triple[Number], Triple[Number]], BeforeValidator(items(2))] = (
        (1.0, 0.0, 0.0),
        (0.0, 1.0, 0.0),
    )

    @model_validator(mode="before")
    @classmethod
    def _fill_from_preset(cls, data: Any) -> Any:
        if not isinstance(data, Mapping) or data.get("preset") is None:
            return data
        try:
            name = pick(data["preset"], tuple(PRESETS))
        except ValueError as error:
            raise ValueError(f"preset {error}") from None
        return {**PRESETS[name], **data, "preset": name}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        x, y = np.array(self.axes)
        lengths = np.linalg.norm(x) * np.linalg.norm(y)
        if lengths == 0 or abs(x @ y) > 1e-4 * lengths:
            raise ValueError("axes must be two perpendicular directions, neither of them zero")
        if (cubic := self._given(CUBIC_STRAIN)) and (other := self._given(NOT_CUBIC)):
            raise ValueError(
                f"{next(iter(cubic))} is cubic, and {next(iter(other))} is hexagonal or "
                "tetragonal; give one kind, and clear a preset's others with null"
            )
        if self.stiffness_constants.keys() >= set(self._key_groups[0]):
            require_positive_definite(self.stiffness_constants)
        return self

    def _given(self, keys: tuple[str, ...]) -> dict[str, float]:
        return {key: getattr(self, key) for key in keys if getattr(self, key) is not None}

    @property
    def is_cubic(self) -> bool:
        return not self._given(NOT_CUBIC)

    @property
    def stiffness_constants(self) -> dict[str, float]:
        return self._given((*HEXAGONAL_STIFFNESS, "c66"))

    @property
    def _key_groups(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        if self.is_cubic:
            return CUBIC_STIFFNESS, CUBIC_STRAIN
        return HEXAGONAL_STIFFNESS, HEXAGONAL_STRAIN

    def slips_of_units(self) -> list[str]:
        return [
            f"{key} = {value:g} is read as {unit}, which no magnet has. If it is in {others}, "
            "write the unit beside it or convert it"
            for key, (low, high, unit, others) in _PLAUSIBLE.items()
            if (value := getattr(self, key)) is not None and not low <= abs(value) <= high
        ]

    @property
    def missing_elastic_keys(self) -> list[str]:
        stiffness, strain = self._key_groups
        needed = [*(() if self.stiffness else stiffness)]
        needed += () if self.spontaneous_strain else strain
        return [key for key in needed if getattr(self, key) is None]

    @property
    def half_given_keys(self) -> list[str]:
        """A further material may leave out all its c or both its λ, but not some."""
        missing = self.missing_elastic_keys
        whole = [g for g in self._key_groups if set(g) <= set(missing)]
        return [key for key in missing if not any(key in group for group in whole)]

    @property
    def has_elastic_keys(self) -> bool:
        keys = (*CUBIC_STIFFNESS, *CUBIC_STRAIN, *NOT_CUBIC, "stiffness", "spontaneous_strain")
        return any(getattr(self, key) is not None for key in keys)

    @property
    def rotation(self) -> np.ndarray:
        """Rows are the unit crystal directions along the box's x, y and z."""
        x, y = np.array(self.axes)
        z = np.cross(x, y)
        rows = np.array([x, np.cross(z, x), z])
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    @property
    def exchange_length(self) -> float:
        return float(np.sqrt(2 * self.A / (MU0 * self.Ms**2)))

    @property
    def wall_length(self) -> float:
        K = abs(self.K1) + abs(self.Ku) + abs(self.Ku2)
        return float(np.sqrt(self.A / K)) if K else np.inf


class Body(Section):
    demag_factors: Triple[Annotated[Number, Field(ge=0)]] | None = None
    semi_axes: Triple[Annotated[Length, Field(gt=0)]] | None = None

    @model_validator(mode="after")
    def _one_description(self) -> Self:
        if self.demag_factors and self.semi_axes:
            raise ValueError("give demag_factors or semi_axes, not both")
        if self.demag_factors and sum(self.demag_factors) > 1 + 1e-5:
            raise ValueError(f"demag_factors sum to {sum(self.demag_factors):g}, which is above 1")
        return self

    @property
    def factors(self) -> np.ndarray:
        if self.semi_axes is None:
            return np.array(self.demag_factors or (0.0, 0.0, 0.0))
        from scipy.special import elliprd

        axes = np.array(self.semi_axes) / max(self.semi_axes)
        return axes.prod() / 3 * elliprd(np.roll(axes, 1) ** 2, np.roll(axes, 2) ** 2, axes**2)


class Stress(Section):
    xx: Pressure = 0.0
    yy: Pressure = 0.0
    zz: Pressure = 0.0
    yz: Pressure = 0.0
    xz: Pressure = 0.0
    xy: Pressure = 0.0

    @property
    def voigt(self) -> np.ndarray:
        return np.array([self.xx, self.yy, self.zz, self.yz, self.xz, self.xy])
