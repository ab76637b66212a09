"""Which solver settings each row had. A resumed run may change them."""

from typing import Any

from cupymag_fx.config.schema import strictness
from cupymag_fx.messages import Logger
from cupymag_fx.output.table import Row

log = Logger(__name__)

type Span = dict[str, Any]  # `first_row`, and `solver`, which is None where it was not recorded


def continued(earlier: list[Span], rows: int, solver: dict[str, Any]) -> list[Span]:
    spans = [
        span for span in earlier or [{"first_row": 0, "solver": None}] if span["first_row"] < rows
    ]
    if spans and spans[-1]["solver"] == solver:
        return spans
    return [*spans, {"first_row": rows, "solver": solver}]


def by_rows(spans: list[Span], rows: int) -> list[Span]:
    ends = [*(span["first_row"] for span in spans[1:]), rows]
    return [
        {"first_row": span["first_row"], "last_row": end - 1, "solver": span["solver"]}
        for span, end in zip(spans, ends)
        if end > span["first_row"]
    ]


def is_looser(used: dict[str, Any], asked: dict[str, Any]) -> bool:
    checks = [strictness(solver["stability_check"]) for solver in (used, asked)]
    return used["torque"] > asked["torque"] or checks[0] < checks[1]


def outdated(used: dict[str, Any], asked: dict[str, Any], has_time: bool) -> str | None:
    """Another of the solver's keys by which finished results fall short of what is asked."""
    steps = used.get("dt") or 0, asked["dt"] or 0
    differs = {
        "method": used.get("method") != asked["method"],
        "precision": used["precision"] == "single" != asked["precision"],
        "dt": has_time and (steps[0] > steps[1] or all(steps) != any(steps)),
        "tolerance": has_time and used["tolerance"] > asked["tolerance"],
    }
    return next((key for key, does in differs.items() if does), None)


def loosest(spans: list[Span], rows: list[Row]) -> dict[str, Any]:
    """The settings that every equilibrium in the table meets."""
    asked = spans[-1]["solver"]
    used = []
    for span in by_rows(spans, len(rows)):
        own = rows[span["first_row"] : span["last_row"] + 1]
        evident = {
            "torque": max(asked["torque"], *(row["torque"] for row in own)),
            "stability_check": "curvature" in own[0],
        }
        used.append(span["solver"] or asked | evident)
    found = max(used[::-1] or [asked], key=lambda solver: solver["torque"])
    check = min((solver["stability_check"] for solver in used or [asked]), key=strictness)
    found = found | {"stability_check": check}
    if is_looser(found, asked):
        log.warning(
            "rows from before the resume keep their looser settings, a torque of %g A/m and "
            "stability_check %s. Use --overwrite to find them again",
            *(found["torque"], str(check).lower()),
        )
    return found
