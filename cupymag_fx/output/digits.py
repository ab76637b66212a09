"""Numbers with only the digits that their error leaves meaningful."""

import math
from collections.abc import Iterator
from typing import Any


def _place(error: float, size: float) -> int:
    """Of the last digit: the error keeps two if it starts with 1 or 2, and else one."""
    return math.floor(math.log10(max(error, 1e-5 * abs(size), 1e-300) / 3 * 1.001))


def _text(count: int, place: int) -> str:
    if -6 <= place <= 6:
        return f"{count * 10.0**place:.{max(0, -place)}f}"
    return f"{count * 10.0**place:.{len(str(abs(count))) - 1}e}" if count else "0"


def with_error(value: float, error: float) -> str:
    place = _place(error, value)
    counts = round(value / 10.0**place), math.ceil(error / 10.0**place - 1e-9)
    return " ± ".join(_text(count, place) for count in counts)


def with_bounds(value: float, low: float, high: float, unit: str) -> str:
    """The bounds are rounded outward."""
    place = _place((high - low) / 2, value)
    counts = (f(x / 10.0**place) for f, x in ((round, value), (math.floor, low), (math.ceil, high)))
    return "{} {unit}, between {} and {}".format(*(_text(n, place) for n in counts), unit=unit)


def _shift(shift: list[float], low: float, high: float) -> str:
    """Return a loop's shift with the digits that the bounds of its coercivity leave."""
    place = _place((high - low) / 2, high)
    return f"({', '.join(_text(round(part / 10.0**place), place) for part in shift)}) A/m"


def loop_figures(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """The name and the text of each that a summary has, besides the coercivity."""
    if shift := summary.get("loop_shift"):
        yield "loop shift", _shift(shift, *summary["coercivity_bounds"])
    for name, value in (summary.get("coercivities") or {}).items():
        if value is not None:
            low, high = summary["coercivities_bounds"][name]
            text = with_bounds(value, low, high, "A/m")
            if shift := summary["loop_shifts"][name]:
                text += f", shifted by {_shift(shift, low, high)}"
            yield f"coercivity of {name}", text
    for key in ("loop_area", "energy_product"):
        if (value := summary.get(key)) is not None:
            low, high = summary[f"{key}_bounds"]
            error = max(value - low, high - value, 1e-3 * value)
            yield key.replace("_", " "), f"{with_error(value, error) if value else 0} J/m³"
    for key, unit in (("barrier", "J"), ("thermal_coercivity", "A/m"), ("activation_volume", "m³")):
        if (value := summary.get(key)) is not None:
            yield key.replace("_", " "), f"{value:.4g} {unit}"
    if ranked := list((summary.get("logarithmic_sensitivities") or {}).items())[:5]:
        yield "d ln Hc / d ln p", ", ".join(f"{key} {value:+.2f}" for key, value in ranked)
