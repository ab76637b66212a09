"""The headline results of one finished run, and what tells its branch from another."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline

from cupymag_fx.config.loading import Case
from cupymag_fx.config.studies import Barrier, Dynamics, Hysteresis, Modes
from cupymag_fx.forms import MU0
from cupymag_fx.output import folder, table
from cupymag_fx.studies.resuming import runs_of

_OTHER_BRANCH = 0.15  # in the mean m
_UNIFORM = 1.0  # degrees between neighbours


@dataclass(frozen=True)
class Result:
    value: float
    unit: str = ""
    scale: float = 0.0  # of which the share is taken, if not of the value
    uncertainty: float = 0.0  # of reading it off the rows
    rounding: float | None = 0.0  # the error from a grid's staircases, if it could be measured
    is_headline: bool = True  # the others get their bars, but ask for no further run


@dataclass(frozen=True, eq=False)
class Outcome:
    results: dict[str, Result]
    summary: dict[str, Any]
    max_angle: float
    way: dict[tuple[float, ...], np.ndarray]  # the mean m by field and time, up to a switch
    swing: float  # how far m may precess from one row to the next, in radians
    rows: int
    is_uniform: bool  # in its first row

    @property
    def headlines(self) -> dict[str, Result]:
        return {name: result for name, result in self.results.items() if result.is_headline}

    def parts_from(self, other: "Outcome") -> bool:
        """Sizes are compared, since a mirror image has the same results. One row may lag a jump."""
        shared = self.way.keys() & other.way.keys()
        gaps = [np.abs(np.abs(self.way[key]) - np.abs(other.way[key])).max() for key in shared]
        return bool(np.sum(np.array(gaps) > _OTHER_BRANCH) > len(gaps) / 4)


def _first_zero(t: np.ndarray, m: np.ndarray) -> Result | None:
    """Of the component that starts largest."""
    own = m[:, np.abs(m[0]).argmax()]
    if not (after := int(np.argmax(own * own[0] < 0))):
        return None
    linear = t[after - 1] + (t[after] - t[after - 1]) * own[after - 1] / (
        own[after - 1] - own[after]
    )
    roots = CubicSpline(t, own).roots(extrapolate=False)
    cubic = float(roots[np.abs(roots - linear).argmin()])
    if len(t) < 6:
        return Result(cubic, "s", uncertainty=float(abs(cubic - linear)))
    quintic = make_interp_spline(t, own, 5)
    return Result(cubic, "s", uncertainty=float(abs(quintic(cubic) / quintic(cubic, 1))))


def _of_curve(summary: dict[str, Any]) -> dict[str, Result]:
    def spread(key: str) -> float:
        return float(np.abs(np.subtract(summary[f"{key}_bounds"], summary[key])).max())

    results = {}
    if summary["coercivity"] is not None:
        results["coercivity"] = Result(summary["coercivity"], "A/m", 0, spread("coercivity"))
    if summary["remanence"] is not None:
        results["remanence"] = Result(summary["remanence"], scale=1)
    for axis, part in zip("xyz", summary.get("loop_shift") or ()):
        width = float(np.abs(summary["coercivity_bounds"]).max())
        results[f"loop_shift_{axis}"] = Result(
            part, "A/m", width, spread("coercivity"), is_headline=False
        )
    for name, value in (summary.get("coercivities") or {}).items():
        if value is not None:
            width = float(np.abs(np.subtract(summary["coercivities_bounds"][name], value)).max())
            is_headline = summary["coercivity"] is None
            results[f"coercivities.{name}"] = Result(
                value, "A/m", 0, width, is_headline=is_headline
            )
    for key in ("loop_area", "energy_product"):
        if summary.get(key) is not None:
            results[key] = Result(summary[key], "J/m³", 0, spread(key), is_headline=False)
    if (heated := summary.get("thermal_coercivity")) is not None:
        results["thermal_coercivity"] = Result(heated, "A/m", 0, 3e-4 * summary["coercivity"])
    for key, value in (summary.get("logarithmic_sensitivities") or {}).items():
        results[f"dlnHc/dln({key})"] = Result(value, "", 1, 2e-3, is_headline=False)
    return results


def read(case: Case, path: Path) -> Outcome:
    """Of the last stage."""
    last, own = runs_of(case, path)[-1]
    summary = json.loads((own / folder.SUMMARY).read_text())
    stage = last.config.study
    rows = table.read(own / table.NAME)
    m = np.column_stack([rows[f"m{axis}"] for axis in "xyz"])
    final = {f"m{axis}": Result(float(value), scale=1) for axis, value in zip("xyz", m[-1])}
    switched = np.flatnonzero(np.r_[m @ m[0] < 0, True])[0]
    if isinstance(stage, Hysteresis):
        results = _of_curve(summary)
        if not any(result.is_headline for result in results.values()):
            results |= final
    elif isinstance(stage, Barrier):
        results = {"barrier": Result(summary["barrier"], "J")}
        switched = int(rows["E_total"].argmax()) + 1
    elif isinstance(stage, Modes):
        results = {f"frequency{k}": Result(f, "Hz") for k, f in enumerate(summary["frequencies"])}
    elif isinstance(stage, Dynamics):
        results = {"first_zero": zero} if (zero := _first_zero(rows["t"], m)) else final
    else:
        size = sum(abs(rows[name][-1]) for name in rows if name[:2] == "E_" and name != "E_total")
        # An energy of zero is known to the work of the torque that is allowed.
        moment = MU0 * last.config.material.Ms * summary["volumes"]["magnet"]
        size = max(size, moment * max(last.config.solver.torque, 1.0))
        results = final | {"E_total": Result(float(rows["E_total"][-1]), "J", float(size))}
    keys = np.column_stack([rows[name] for name in ("t", "Hx", "Hy", "Hz")])[:switched].tolist()
    angle = float(rows["max_angle"][: max(1, switched)].max())
    whole = json.loads((path / folder.SUMMARY).read_text())
    swing = 0.0
    if isinstance(stage, Dynamics) and len(m) > 1:
        gamma = max(material.gamma for material in last.config.in_mesh)
        rate = gamma * MU0 * np.median(rows["torque"][: max(2, switched)])
        swing = float(rate * np.diff(rows["t"]).max())
    way = {} if isinstance(stage, Barrier) else dict(zip(map(tuple, keys), m))
    is_uniform = bool(rows["max_angle"][0] < _UNIFORM)
    return Outcome(results or final, whole, angle, way, swing, len(m), is_uniform)
