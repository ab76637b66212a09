"""Numbers as people type them: plain, as text, or with a unit."""

import functools
import math
import numbers
import re
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from cupymag_fx.forms import MU0

_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)", re.DOTALL)
_UNIT = re.compile(r"°?(?:[^\W\d_]+(?:(?:\^|\*\*)-?\d)?[ */·]*)+")
# Magnetic quantities are also quoted as μ0 H, and in CGS units.
_IN_AMPERES_PER_METRE = {"tesla": 1 / MU0, "oersted": 1e-4 / MU0}
_SIGNS = str.maketrans({"²": "^2", "³": "^3", "℃": "°C", "º": "°"})
FIELD_UNITS = "SI, with tesla as μ0 H"


_PREFIXES = {"": 1, "G": 1e9, "M": 1e6, "k": 1e3, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
# The commonest, by the unit that they convert to. Pint takes half a second to start.
_COMMON = {
    (prefix + typed, unit): factor * worth
    for prefix, factor in _PREFIXES.items()
    for typed, unit, worth in [
        *((unit, unit, 1.0) for unit in ("m", "s", "Pa", "A/m", "J/m", "J/m^3", "K")),
        ("T", "A/m", 1 / MU0),
    ]
}


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _in_base_units(one: Any, typed: str, magnetic: tuple[str, ...]) -> float:
    """Each `magnetic` part of a unit, such as the Oe of Oe/ns, becomes A/m."""
    factor = 1.0
    for name, power in one.unit_items():
        part = _registry().Quantity(1.0, name)
        if other := next((unit for unit in magnetic if part.is_compatible_with(unit)), None):
            factor *= (float(part.to(other).magnitude) * _IN_AMPERES_PER_METRE[other]) ** power
        elif any(exponent % 1 for exponent in part.dimensionality.values()):
            raise ValueError(f"'{typed}' is a CGS unit with no one value in SI; write it in SI")
        else:
            factor *= float(part.to_base_units().magnitude) ** power
    return factor


def _converted(number: float, typed: str, unit: str | None) -> float:
    """To `unit`, or to SI base units if that is None."""
    spelled = re.sub(r"(?<=[a-z])(\d)", r"^\1", typed.translate(_SIGNS))
    if unit and (spelled, unit) in _COMMON:
        return number * _COMMON[spelled, unit]
    try:
        if len(spelled) > 30 or not _UNIT.fullmatch(spelled):
            raise ValueError
        one = _registry().Quantity(1.0, spelled)
    except Exception:  # pint raises many kinds for text that it cannot parse
        raise ValueError(f"'{typed}' is not a known unit") from None
    if _registry().Quantity(0.0, spelled).to_base_units().magnitude:  # an offset or a logarithm
        if one.is_compatible_with("K") and unit in ("K", None, FIELD_UNITS):
            return float(_registry().Quantity(number, spelled).to("K").magnitude)
        if not one.is_compatible_with("K"):
            raise ValueError(f"'{typed}' is a logarithmic unit; write the value itself")
    if unit in (None, FIELD_UNITS):
        return number * _in_base_units(one, typed, ("oersted", "tesla") if unit else ("oersted",))
    assert unit is not None
    for other, worth in ({unit: 1.0} | (_IN_AMPERES_PER_METRE if unit == "A/m" else {})).items():
        if one.is_compatible_with(other):
            return number * float(one.to(other).magnitude) * worth
    raise ValueError(f"'{typed}' cannot be converted to {unit or 'a pure number'}")


def looks_numeric(text: str) -> bool:
    return bool(_QUANTITY.fullmatch(text.strip())) or text.lower() in ("nan", "inf", "-inf")


def to_si(value: object, unit: str | None) -> float:
    """A finite number from a number, or from text such as '1e-11' or '10 nm'."""
    if isinstance(value, str):
        if re.search(r"\d,\d", value):
            raise ValueError(f"'{value}' has a comma: write a decimal point, and no separators")
        match = _QUANTITY.fullmatch(value.strip())
        if not match:
            raise ValueError(f"must be a finite number, not '{value}'")
        number = float(match[1])
        if match[2]:
            # Rounded, so that '10 nm' and 10e-9 are the same number.
            number = float(f"{_converted(number, match[2], unit):.15g}")
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value) if abs(value) < 1e308 else math.nan  # type: ignore[operator]
    else:
        raise ValueError(f"must be a number, not {'empty' if value is None else repr(value)}")
    if not math.isfinite(number):
        raise ValueError(f"must be a finite number, not {value}")
    return number


def _in(unit: str) -> BeforeValidator:
    return BeforeValidator(functools.partial(to_si, unit=unit))


def items(count: int) -> Callable[[Any], Any]:
    def check(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if not isinstance(value, list | tuple) or len(value) != count:
            raise ValueError(f"must be a list of {count} items, not {value!r}")
        return value

    return check


Number = Annotated[float, _in("")]
Length = Annotated[float, _in("m")]
Time = Annotated[float, _in("s")]
Frequency = Annotated[float, _in("Hz")]
Pressure = Annotated[float, _in("Pa")]
EnergyDensity = Annotated[float, _in("J/m^3")]
ExchangeStiffness = Annotated[float, _in("J/m")]
FieldStrength = Annotated[float, _in("A/m")]
Angle = Annotated[float, _in("rad")]
Temperature = Annotated[float, _in("K")]
type Triple[T] = Annotated[tuple[T, T, T], BeforeValidator(items(3))]
