"""What `converge` found, in words and as a plot."""

import json
from pathlib import Path
from typing import Any

from cupymag_fx.output import digits, folder

PLOT = "converge.png"
_MOST_PANELS = 4
_PLAINER = {"Hz": (1e9, "GHz")}


def verdict(result: dict[str, Any]) -> str:
    if result["unit"] in _PLAINER:
        size, unit = _PLAINER[result["unit"]]
        error = result["error"] and result["error"] / size
        result = result | {"value": result["value"] / size, "error": error, "unit": unit}
    if result["doubt"]:
        value = f"{result['value']:.3g} {result['unit']}".strip()
        return f"{value} on the finest mesh, with no error bar: {result['doubt']}"
    order = f"order {result['order']:.1f}" if result["order"] else "no order seen"
    value = f"{digits.with_error(result['value'], result['error'])} {result['unit']}".strip()
    return f"{value} ({order}; the {result['knob']} matters most)"


def load(path: Path) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    results, levels = (
        json.loads((path / n).read_text()) for n in (folder.CONVERGED, folder.LEVELS)
    )
    return results, levels


def draw(path: Path) -> None:
    from cupymag_fx.output import drawing

    results, levels = load(path)
    names = list(results)[:_MOST_PANELS]
    with drawing.figure(path / PLOT, 4.2 * len(names), 3.6) as figure:
        for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names):
            own = [(1 / k["fineness"], k["results"][name]) for k in levels if name in k["results"]]
            axes.plot(*zip(*own), "o-", label="each mesh")
            if (result := results[name])["error"] is not None:
                axes.errorbar(
                    0, result["value"], result["error"], fmt="s", capsize=4, label="limit"
                )
            unit = f" ({result['unit']})" if result["unit"] else ""
            axes.set(xlabel="cell size, against the first", ylabel=name + unit, xlim=(-0.05, 1.05))
            axes.grid(alpha=0.3)
            axes.legend(fontsize="small")
