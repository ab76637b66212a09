"""A curve as it was stored: its rows, and the progress that checkpoint formats 1 and 2 kept."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from cupymag_fx.output.table import Row
from cupymag_fx.studies.hysteresis.path import FieldPath
from cupymag_fx.studies.hysteresis.points import Point
from cupymag_fx.studies.hysteresis.probing import ProbeRule, Tally
from cupymag_fx.studies.hysteresis.walk import Walk


def points_of(
    rows: list[Row], per_joule: float, material_columns: dict[str, list[str]]
) -> list[Point]:
    """Every corner of a path has a row, so the places add up from the fields."""
    points: list[Point] = []
    for row in (row for row in rows if row["converged"]):
        field = [row[f"H{axis}"] for axis in "xyz"]
        place = points[-1].place + math.dist(field, points[-1].field) if points else 0.0
        m = [row[f"m{axis}"] for axis in "xyz"]
        materials = {name: [row[key] for key in own] for name, own in material_columns.items()}
        points.append(Point(place, field, m, row["E_total"] * per_joule, materials))
    return points


def turn(old: dict[str, Any], rows: list[Point], path: FieldPath) -> float | None:
    if not old["returning"]:
        return None
    found = max(math.dist(point.field, rows[0].field) for point in rows)
    return path.turn if path.turn and found > path.turn - path.rounding else found


def _probes(old: dict[str, Any], rows: list[Point], path: FieldPath) -> list[Point]:
    """They have m along the axis alone. The rest follows from the row on their own side."""
    found = []
    for later, H, along in old.get("probes", ()):
        index = old["first_row"] + int(later)
        before, after = rows[index - 1 : index + 1]
        if path.counted_sweep((before.place + after.place) / 2) is None:
            continue
        place = before.place + abs(H - path.axis @ before.field)
        field = path.field(place)
        nearest = min(before, after, key=lambda row: abs(path.axis @ row.m - along))
        m = nearest.m + (along - path.axis @ nearest.m) * path.axis
        work = np.subtract(field, nearest.field) @ (m + nearest.m) / 2
        found.append(Point(float(place), field, m.tolist(), float(nearest.energy - work)))
    return sorted(found, key=lambda point: point.place)


def migrated(
    old: dict[str, Any], rows: list[Point], rule: ProbeRule
) -> tuple[dict[str, Any], dict[str, str]]:
    """Today's progress, and the stored name of each state that has another now."""
    path = rule.path

    def travelled(outward: float) -> float:
        return path.length - outward if old["returning"] else outward

    if rows:
        rows = [*rows[:-1], replace(rows[-1], place=travelled(old["places"][-1]))]
    probes = _probes(old, rows, path)
    trail = [row.field for row in rows[:-3:-1]]
    follower: dict[str, Any] = {"trail": trail[:1] if old.get("probes") else trail}
    survey = None
    renamed = {}
    if old.get("gap"):
        within = [probe for probe in probes if probe.place > rows[-2].place]
        probes = probes[: len(probes) - len(within)]
        points = [rows[-2], *within, rows[-1]]
        near = path.field(old["places"][0])
        reached = int(np.argmin([math.dist(point.field, near) for point in points[:-1]]))
        survey = {"points": list(map(asdict, points)), "reached": reached, "is_proved": True}
        follower = {"trail": [near], "aside": {"field": rows[-1].field, "proof": None}}
        renamed = {"last": "before_last", "aside": "last", "aside_mode": "mode"}
    known = sorted(rows[: len(rows) - bool(survey)] + probes, key=lambda point: point.place)
    walk = Walk(
        rows=len(rows),
        last=rows[-1] if rows else None,
        curvature=old.get("curvature"),
        stride=old.get("stride", 1),
        switched_at=None if old["switched_at"] is None else travelled(old["switched_at"]),
        turn=path.turn if old["returning"] else None,
        tally=rule.tally_of(known, Tally()),
    )
    if old["is_under_way"] and not survey:
        follower["target"] = path.field(walk.next_place(path, rule.refine))
    progress = {
        "has_all_rows": old["finished"],
        "walk": asdict(walk),
        "proved_walk": asdict(walk),
        "wary_until": -1.0,
        "survey": survey,
        "probes": list(map(asdict, probes)),
        "follower": follower,
    }
    return progress | old | {"probes": progress["probes"]}, renamed
