"""The `interfaces` section: where m has a value on each side, and how the two are coupled."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator, ValidationInfo

from cupymag_fx.config.functions import Function, from_callable, parse_function
from cupymag_fx.config.quantities import to_si
from cupymag_fx.errors import suggestion
from cupymag_fx.forms import interfaces

GRAINS = "grains"
CONSTANTS = ("J", "J2")


@dataclass(frozen=True)
class Interface:
    between: tuple[str, str] | None  # two materials, or None for all grains
    gap: float
    density: Function

    def as_data(self, identity: bool = False) -> dict[str, Any]:
        data = self.density.as_data(identity)
        if self.density.is_built_in:
            data = {key: data[key] for key in CONSTANTS}
        return {"between": list(self.between or ()) or GRAINS, "gap": self.gap} | data


def _between(value: Any) -> tuple[str, str] | None:
    if isinstance(value, str) and value.strip().lower() == GRAINS:
        return None
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError(f"between: must be two materials' names, or '{GRAINS}', not {value!r}")
    first, second = (str(name).strip().lower() for name in value)
    return first, second


def _quantity(key: str, value: Any, unit: str) -> float:
    try:
        return to_si(value, unit)
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None


def _built_in(data: Mapping[str, Any]) -> Function:
    for key in data.keys() - set(CONSTANTS):
        hint = suggestion(key, ("between", *CONSTANTS, "gap", "use"))
        raise ValueError(f"unknown key '{key}'; {hint}")
    if not data:
        raise ValueError("needs 'J', 'J2' or 'use'; write 'J: 0' for no coupling")
    values = {key: np.array(_quantity(key, data.get(key, 0), "J/m^2")) for key in CONSTANTS}
    return replace(from_callable(interfaces.coupling), parameters=values)


def _interface(value: Any, info: ValidationInfo) -> Interface:
    if not isinstance(value, Mapping) or "between" not in value:
        raise ValueError(f"needs the key 'between': two materials' names, or '{GRAINS}'")
    data = dict(value)
    between = _between(data.pop("between"))
    if (gap := _quantity("gap", data.pop("gap", 0), "m")) < 0:
        raise ValueError("gap: must not be negative")
    if between and between[0] == between[1] and not gap:
        raise ValueError("between: one material meets itself only across a 'gap'")
    if "use" not in data:
        return Interface(between, gap, _built_in(data))
    if isinstance(data["use"], str) and ":" not in data["use"]:
        raise ValueError("use: must be FILE.py:FUNCTION; leave it out for J and J2")
    if (density := parse_function(data, info)).where is not None:
        raise ValueError("where: an interface lies where 'between' says")
    return Interface(between, gap, density)


InterfaceEntry = Annotated[
    Interface,
    PlainValidator(_interface),
    PlainSerializer(lambda value, info: value.as_data(identity=bool(info.context))),
]
