"""Find the runs in a folder, and put them in one page with its style and its script."""

import csv
import json
from importlib import resources
from pathlib import Path
from typing import Any

from cupymag_fx.errors import InputError
from cupymag_fx.files import write_atomically
from cupymag_fx.output import folder, levels, table
from cupymag_fx.report import runs

_BUDGET = 12_000_000  # bytes
_MOST_RUNS = 100


def _stages(path: Path, name: str) -> list[tuple[Path, str]]:
    count = 0
    while (path / str(count) / table.NAME).exists() and not (path / table.NAME).exists():
        count += 1
    own = [(path / str(k), f"{name}, stage {k}".removeprefix(", ")) for k in range(count)]
    return own or [(path, name)]


def _sweep(path: Path) -> tuple[dict[str, Any], list[tuple[Path, str]]]:
    with (path / folder.SWEEP).open(encoding="utf-8-sig", newline="") as stream:
        cases = list(csv.DictReader(stream))
    keys = list(cases[0])[: list(cases[0]).index("coercivity")]
    names = [", ".join(f"{key} = {case[key]}" for key in keys) for case in cases]
    facts = [
        [name, f"failed: {case['message']}"] for name, case in zip(names, cases) if case["message"]
    ]
    found = [
        (path / Path(case["folder"]).name, n)
        for case, n in zip(cases, names)
        if not case["message"]
    ]
    return {"kind": "A sweep", "facts": facts}, [_stages(*each)[-1] for each in found]


def _convergence(path: Path) -> tuple[dict[str, Any], list[tuple[Path, str]]]:
    results, steps = levels.load(path)
    trends = [
        {
            "name": f"{name} {result['unit']}".strip(),
            "limit": result["value"],
            "error": result["error"],
        }
        | {
            "x": [1 / step["fineness"] for step in steps],
            "y": [step["results"].get(name) for step in steps],
        }
        for name, result in results.items()
    ]
    facts = [[name, levels.verdict(result)] for name, result in results.items()]
    found = [_stages(path / step["folder"], f"{step['nodes']:,} nodes")[-1] for step in steps]
    return {"kind": "A convergence study", "facts": facts, "trends": trends[:6]}, found


def _contents(path: Path) -> dict[str, Any]:
    if (path / folder.CONVERGED).exists():
        data, found = _convergence(path)
    elif (path / folder.SWEEP).exists():
        data, found = _sweep(path)
    elif any(file.exists() for file in (path / table.NAME, path / "0" / table.NAME)):
        data = {"kind": "A run", "facts": [], "is_single": True}
        found = _stages(path, "")
    else:
        raise InputError(f"{path} holds no results of a run, a sweep or `converge`")
    if found[_MOST_RUNS:]:
        data["facts"].append(["shown", f"the first {_MOST_RUNS} of {len(found)}"])
    budget = _BUDGET // max(1, len(found[:_MOST_RUNS]))
    described = [runs.describe(*each, budget) for each in found[:_MOST_RUNS]]
    return data | {"title": path.resolve().name, "runs": described}


def write(path: Path) -> Path:
    try:
        data = json.dumps(_contents(path), separators=(",", ":"))
    except (KeyError, IndexError, json.JSONDecodeError) as error:
        raise InputError(f"the results in {path} are damaged ({error!r})") from None
    page, style, script = (
        resources.files(__package__).joinpath(f"page.{kind}").read_text(encoding="utf-8")
        for kind in ("html", "css", "js")
    )
    page = page.replace("/* style */", style).replace("/* script */", script)
    # With no "<" in it, users' text cannot end its element. The script sets it as text alone.
    write_atomically(path / folder.REPORT, page.replace("/* data */", data.replace("<", "\\u003c")))
    return path / folder.REPORT
