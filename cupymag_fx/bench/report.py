"""The benchmark's table, JSON and log-log plots."""

import json
from pathlib import Path
from typing import Any

from cupymag_fx.files import write_atomically, writing
from cupymag_fx.output import drawing

JSON = "bench.json"
_PLOTTED = ("assembly", "(a)", "(b)", "(c)", "step", "curve")

type Record = dict[str, Any]


def _label(record: Record) -> str:
    return f"{record['backend']}, {record['precision']}, {record['on']}"


def _remarks(record: Record) -> str:
    remarks = []
    if "residual" in record:
        remarks.append(f"{record['iterations']} iterations, residual {record['residual']:.1e}")
    if "gain" in record:
        remarks.append(
            f"{record['gain']:.2f} times as fast, set-up {record['setup_seconds']:.3g} s"
        )
    if "held_bytes" in record:
        remarks.append(
            f"peak {', '.join(f'{p / 1e9:.2f}' for p in record['peak_bytes_by_rank'])} GB"
        )
        if record["backend"] != "petsc":  # whose matrices are PETSc's own
            remarks.append(f"holds {record['held_bytes'] / record['nodes']:.0f} B a node")
    if "share_of_stream" in record:
        remarks.append(
            f"{record['megabytes']:.0f} MB at {record['share_of_stream']:.0%} of "
            f"{record['stream_gb_per_s']:.1f} GB/s"
        )
    if "field_evaluations" in record:
        remarks.append(f"{record['field_evaluations']} field evaluations")
    if "error" in record:
        remarks.append(f"error {record['error']:.1e} {record['error_is']}")
    if "agrees" in record:
        remarks.append(
            f"{'agrees' if record['agrees'] else 'DISAGREES'} ({record['difference']:.0e})"
        )
    return ", ".join(remarks)


def table(machine: Record, records: list[Record]) -> str:
    lines = [f"CPU: {machine['cpu']}, {machine['cores']} cores. GPU: {machine['gpu']}.", ""]
    lines += ["| Cells | Nodes | Task | Backend | Method | Seconds | Remarks |", "|---" * 7 + "|"]
    for r in sorted(records, key=lambda r: (r["cell"], r["nodes"], r["task"])):
        cells = r["cell"], r["nodes"], r["task"], _label(r), r["method"], f"{r['seconds']:.3g}"
        lines.append(f"| {' | '.join(map(str, cells))} | {_remarks(r)} |")
    return "\n".join(lines) + "\n"


def _plot(figure: drawing.Figure, records: list[Record]) -> None:
    tasks = [task for task in _PLOTTED if any(r["task"] == task for r in records)]
    for index, task in enumerate(tasks):
        axes = figure.add_subplot(2, 3, index + 1)
        lines = dict[str, list[tuple[int, float]]]()
        for r in (r for r in records if r["task"] == task):
            name = f"{_label(r)}: {r['method']}".removesuffix(": ")
            lines.setdefault(name, []).append((r["nodes"], r["seconds"]))
        for name, points in lines.items():
            axes.loglog(*zip(*sorted(points)), "o-", label=name)
        sizes = sorted({nodes for points in lines.values() for nodes, _ in points})
        axes.set_xticks(sizes, [f"{nodes:,}" for nodes in sizes])
        axes.set_xticks([], minor=True)
        axes.set(title=task, xlabel="nodes", ylabel="seconds")
        axes.legend(fontsize="x-small")


def write(folder: Path, machine: Record, records: list[Record]) -> None:
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / JSON, json.dumps({"machine": machine, "records": records}, indent=1))
    write_atomically(folder / "bench.md", table(machine, records))
    for cell in {record["cell"] for record in records if record["task"] in _PLOTTED}:
        with drawing.figure(folder / f"bench-{cell}.png", 13, 8) as figure:
            _plot(figure, [r for r in records if r["cell"] == cell])
