"""What the page shows of one run, as plain data."""

import base64
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from cupymag_fx.errors import InputError
from cupymag_fx.interchange import vtu
from cupymag_fx.output import checkpoint, digits, fields, folder, table
from cupymag_fx.output.section import Section, Sections
from cupymag_fx.parallel.rows import rows_among
from cupymag_fx.report import images

_MOST_PIXELS = 160
_LEAST_PIXELS = 64
_MOST_BORDERS = 20_000
_OUTSIDE = -128


def _spaced(items: Any, most: int, kept: Any = ()) -> list[int]:
    chosen = np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    return sorted({*np.take(items, chosen).tolist(), *kept}) if len(items) else []


def _numbers(values: np.ndarray) -> list[float | None]:
    return [float(f"{x:.7g}") if np.isfinite(x) else None for x in values]


def _facts(summary: dict[str, Any]) -> list[list[str]]:
    facts = [["status", ": ".join(filter(None, (summary["status"], summary.get("message"))))]]
    if summary.get("coercivity") is not None:
        value = summary["coercivity"]
        bounds = summary.get("coercivity_bounds")
        text = (
            digits.with_bounds(value, bounds[0], bounds[1], "A/m") if bounds else f"{value:.3g} A/m"
        )
        facts.append(["coercivity", text])
    if summary.get("remanence") is not None:
        facts.append(["remanence", f"{summary['remanence']:.3f}"])
    facts += map(list, digits.loop_figures(summary))
    for name, reason in (summary.get("undefined") or {}).items():
        facts.append([name.replace("_", " "), f"none: {reason}"])
    if summary.get("frequencies"):
        facts.append(
            ["modes", ", ".join(f"{f / 1e9:.4g}" for f in summary["frequencies"]) + " GHz"]
        )
    if summary.get("max_angle") is not None:
        facts.append(["largest turn between nodes", f"{summary['max_angle']:.0f}°"])
    if "nodes" in summary:
        seconds = sum(summary["seconds"].values())
        facts.append(
            ["work", f"{summary['nodes']:,} nodes, {seconds:.3g} s on {summary['backend']}"]
        )
    return facts


def _curve(rows: dict[str, np.ndarray]) -> dict[str, Any]:
    H, m = (np.column_stack([rows[name + axis] for axis in "xyz"]) for name in "Hm")
    parts = {f"m{axis}": rows[f"m{axis}"] for axis in "xyz"}
    if "path" in rows:
        return {"label": "share of the path", "x": rows["path"], "m": parts}
    if rows["t"].any():
        return {"label": "t (ns)", "x": 1e9 * rows["t"], "m": parts}
    if not (arms := H - H[0]).any():
        return {"label": "row", "x": np.arange(len(H)), "m": parts}
    axis = -arms[(arms**2).sum(axis=1).argmax()]
    axis /= np.linalg.norm(axis)
    along = ", ".join(f"{x + 0.0:.2g}" for x in axis)
    return {
        "label": f"H along ({along}) (A/m)",
        "x": H @ axis,
        "m": {"m along H": m @ axis} | parts,
    }


def _pictures(path: Path, section: Section, wanted: list[int], pixels: int) -> dict[str, Any]:
    from cupymag_fx.output.domains import Slice

    cut = Slice(section)
    frames = []
    is_magnetic = cut.is_magnetic(pixels)
    for row in wanted:
        m = cut.sample(fields.magnetisation(path, row, section.nodes), pixels)[2]
        small = np.where(is_magnetic[..., None], np.nan_to_num(127 * m.clip(-1, 1)), _OUTSIDE)
        frames.append(base64.b64encode(small.round().astype(np.int8).tobytes()).decode())
    (x0, x1), (y0, y1) = cut.limits
    borders = (cut.borders[: _MOST_BORDERS * pixels // _MOST_PIXELS] - (x0, y0)) / (
        x1 - x0,
        y1 - y0,
    )
    return {
        "shape": is_magnetic.shape,
        "size": [x1 - x0, y1 - y0],
        "z": 1e9 * cut.z,
        "rows": wanted,
        "frames": frames,
        "borders": np.rint(1000 * borders).astype(int).ravel().tolist(),
    }


def _orientations(
    section: Section, axes: np.ndarray, material: dict[str, Any], pixels: int
) -> dict[str, Any]:
    colours = np.abs(axes[..., 2])
    caption = "The orientation: red, green and blue are the crystal's z along x, y and z."
    if material.get("K1") and not material.get("Ku"):
        low, middle, high = np.sort(np.abs(axes[:, 2])).T
        colours = np.column_stack([high - middle, (middle - low) * 2**0.5, low * 3**0.5])
        caption = "The orientation: red, green and blue are ⟨100⟩, ⟨110⟩ and ⟨111⟩ along z."
    return images.of_cells(section, colours / colours.max(axis=1, keepdims=True), pixels, caption)


def _strongest(blocks: Iterable[np.ndarray]) -> int:
    """The row with the longest vector."""
    peaks = []
    first = 0
    for block in blocks:
        sizes = np.linalg.norm(block, axis=1)
        peaks.append((sizes.max(), -first - int(sizes.argmax())))
        first += len(block)
    return -max(peaks)[1]


def _weakest_link(file: Path, sections: Sections, config: dict[str, Any], pixels: int) -> list[Any]:
    if not (file.exists() and config):
        return []
    section = sections.at(sections.beside(_strongest(vtu.blocks_of(file, "mode"))))
    mode = rows_among(vtu.blocks_of(file, "mode"), section.nodes)
    amplitude = np.linalg.norm(mode, axis=1)[section.mesh.cells].mean(axis=1)
    materials = [config["material"], *config["materials"].values()]
    anisotropy = max(("Ku", "K1"), key=lambda key: max(abs(own[key]) for own in materials))
    shown = {
        "The mode that starts the reversal, in red.": images.signed(amplitude, amplitude.max())
    }
    for key in (anisotropy, "A", "Ms"):
        largest = max(np.abs(own).max() for own in vtu.blocks_of(file, key))
        values = rows_among(vtu.blocks_of(file, key), section.cells)[:, 0]
        text = f"Where more {key} raises the coercivity, in red, or lowers it, in blue."
        shown[text] = images.signed(values, largest)
    return [images.of_cells(section, own, pixels, text) for text, own in shown.items()]


def describe(path: Path, name: str, budget: int) -> dict[str, Any]:
    """In about `budget` bytes."""
    file = path / folder.SUMMARY
    summary: Any = json.loads(file.read_text()) if file.exists() else {"status": "not finished"}
    made_by = {key: summary[key] for key in ("config", "versions") if key in summary}
    data: dict[str, Any] = {
        "name": name,
        "facts": _facts(summary),
        "warnings": summary.get("warnings", []),
    }
    data["source"] = yaml.safe_dump(
        made_by, sort_keys=False, default_flow_style=None, allow_unicode=True
    )
    if not (path / table.NAME).exists() or not len((rows := table.read(path / table.NAME))["t"]):
        return data
    data["ranking"] = list((summary.get("logarithmic_sensitivities") or {}).items())[:12]
    if (path / folder.THERMAL).exists():
        data["barriers"] = {k: _numbers(v) for k, v in table.read(path / folder.THERMAL).items()}
    curve = _curve(rows)
    count = len(rows["t"])
    steepest = (
        int(np.abs(np.diff(next(iter(curve["m"].values())), append=np.nan))[:-1].argmax())
        if count > 1
        else 0
    )
    if "path" in rows:
        steepest = int(rows["E_total"].argmax())
        rows |= {name: own - own[0] for name, own in rows.items() if name[:2] == "E_"}
    frames = [row for row in fields.rows_with_frames(path) if row < count]
    frames = _spaced(
        frames, max(2, budget // (6 * _LEAST_PIXELS**2)), {steepest, steepest + 1} & {*frames}
    )
    shown = _spaced(range(count), min(4000, max(20, budget // 800)), frames)
    energies = {n[2:]: _numbers(rows[n][shown]) for n in rows if n[:2] == "E_" and rows[n].any()}
    data |= {"rows": shown, "start": steepest, "label": curve["label"], "energies": energies}
    data |= {
        "x": _numbers(curve["x"][shown]),
        "m": {k: _numbers(v[shown]) for k, v in curve["m"].items()},
    }
    if frames and (path / checkpoint.NAME).exists():
        pixels = int(np.clip(np.sqrt(budget / 6 / len(frames)), 16, _MOST_PIXELS))
        try:
            config: Any = summary.get("config", {})
            with checkpoint.load(path / checkpoint.NAME, with_rows=False).sections() as sections:
                section = sections.at()
                data["pictures"] = _pictures(path, section, frames, pixels)
                data["images"] = _weakest_link(path / folder.SENSITIVITY, sections, config, pixels)
                if config.get("mesh", {}).get("map"):
                    axes = sections.orientations(section)
                    own = _orientations(section, axes, config["material"], 2 * pixels)
                    data["images"].insert(0, own)
        except InputError as error:
            data["warnings"] = [*data["warnings"], f"no pictures: {error}"]
    return data
