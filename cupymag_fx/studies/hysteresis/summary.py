"""A curve's figures under the keys of the summary, with the reason for each that is missing."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

from cupymag_fx.studies.hysteresis.branch import Estimate, Undefined
from cupymag_fx.studies.hysteresis.figures import Figures
from cupymag_fx.studies.hysteresis.points import Bulk


def of_magnet(figures: Figures, density: float | None, bulk: Bulk | None) -> dict[str, Any]:
    """Return the whole magnet's figures. `density` is μ0 Ms, or None if there is no energy."""

    def area() -> Estimate:
        if density is None:
            raise Undefined("torques have no energy")
        return Estimate(*(density * part for part in asdict(figures.loss()).values()))

    def product() -> Estimate:
        if bulk is None:
            raise Undefined("the rows are no minima of an energy")
        return figures.product(bulk)

    readers: dict[str, Callable[[], Any]] = {
        "coercivity": figures.coercivity,
        "remanence": figures.remanence,
        "loop_shift": figures.shift,
        "loop_area": area,
        "energy_product": product,
    }
    found: dict[str, Any] = {"undefined": {}}
    for name, read in readers.items():
        try:
            found[name] = read()
        except Undefined as reason:
            found["undefined"][name] = str(reason)
        if isinstance(estimate := found.get(name), Estimate):
            found |= {name: estimate.value, f"{name}_bounds": [estimate.low, estimate.high]}
    return found


def cautions(figures: Figures, by_name: Mapping[str, Figures]) -> list[str]:
    """Return what would mislead a reader of the magnet's coercivity, or of a material's."""
    whole = figures.caution()
    # A layer that an opposed one turns has an inverted loop as a rule, and its sign says so.
    each = ((name, own.caution()) for name, own in by_name.items() if not own.is_inverted_loop)
    further = [
        f"in the material {name}, {text}" for name, text in each if text not in (None, whole)
    ]
    return [whole, *further] if whole else further


def of_materials(by_name: Mapping[str, Figures]) -> dict[str, Any]:
    """Return each material's coercivity with its bounds, and the shift of its loop."""
    keys = "coercivities", "coercivities_bounds", "loop_shifts"
    found: dict[str, Any] = {key: dict.fromkeys(by_name) or None for key in keys}
    undefined = {}
    for name, figures in by_name.items():
        try:
            estimate = figures.coercivity()
            found["coercivities"][name] = estimate.value
            found["coercivities_bounds"][name] = [estimate.low, estimate.high]
            found["loop_shifts"][name] = figures.shift()
        except Undefined as reason:
            key = "coercivities" if found["coercivities"][name] is None else "loop_shifts"
            undefined[f"{key}.{name}"] = str(reason).replace("the magnet", "this material")
    return found | {"undefined": undefined}
