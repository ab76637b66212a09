"""The command line. Each command imports what it needs only once its config has been accepted."""

import gc
import json
import logging
import sys
import traceback
from functools import partial
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cupymag_fx.errors import InputError, Interrupted, RunError, suggestion
from cupymag_fx.files import write_atomically
from cupymag_fx.output import digits
from cupymag_fx.ranks import fail_together, world

if TYPE_CHECKING:
    from cupymag_fx.backends.protocol import Backend
    from cupymag_fx.config.loading import Case

log = logging.getLogger("cupymag_fx")
app = typer.Typer(
    help="Finite-element micromagnetics with magnetostriction.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="A YAML config.")]
BackendName = Annotated[str, typer.Option("--backend", help="auto, cuda, cpu or petsc.")]
Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY.PATH=VALUE", help="Override a key.")
]
Folder = Annotated[Path | None, typer.Option("-o", "--output", help="The folder for the results.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what is already there.")]
_BENCH_PARTS = "systems,step,published,term,kernels,curve,scaling,peer"
_OOMMF_PROBLEMS = "cube,problem4,block"
_PEER_PROBLEMS = "evaluation,curve,problem4,film"


def _print_version(is_asked: bool) -> None:
    if is_asked:
        from importlib import metadata

        print("cupymag-fx", metadata.version("cupymag-fx"))
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Print it."),
    ] = False,
) -> None:
    pass


def _case(config: Path, assignments: list[str] | None) -> "Case":
    from cupymag_fx.config import loading

    return loading.from_file(config, assignments or ())


def _backend(name: str, case: "Case") -> "Backend":
    from cupymag_fx.backends.selection import select

    return select(name, case.config.solver.precision)


def _require_new(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; replace it with --overwrite")
    if not path.parent.is_dir():
        raise InputError(f"the folder {path.parent} does not exist")


@app.command()
def run(
    config: ConfigFile,
    output: Folder = None,
    backend: BackendName = "auto",
    assignments: Assignments = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue from the checkpoint.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Run the config's study."""
    case = _case(config, assignments)
    chosen = _backend(backend, case)
    output = output or case.default_output
    from cupymag_fx.studies import stages
    from cupymag_fx.studies.engine import Engine

    flags = {"resume": resume, "overwrite": overwrite, "show_progress": True}
    summary = stages.run(case, chosen, partial(Engine, case, chosen), output, **flags)
    if summary["coercivity"] is not None:
        low, high = summary["coercivity_bounds"]
        text = digits.with_bounds(summary["coercivity"], low, high, "A/m")
        log.info("coercivity: %s on this mesh", text)
    elif reason := (summary["undefined"] or {}).get("coercivity"):
        log.warning("%s, so there is no coercivity", reason)
    for name, text in digits.loop_figures(summary):
        log.info("%s: %s", name, text)
    if summary["frequencies"]:
        log.info("modes: %s GHz", ", ".join(f"{f / 1e9:.4g}" for f in summary["frequencies"]))
    log.info("results are in %s", output)


@app.command()
def converge(
    config: ConfigFile,
    to: Annotated[float, typer.Option(help="The error to reach, as a share.")] = 0.01,
    output: Folder = None,
    backend: BackendName = "auto",
    assignments: Assignments = None,
    levels: Annotated[int, typer.Option(min=1, help="The most meshes to try.")] = 8,
    _: Annotated[bool, typer.Option("--resume", help="It always does.")] = False,
) -> None:
    """Refine the mesh and the solver until each result has an error bar."""
    if not 0 < to < 1:
        raise InputError(f"--to {to:g}: give a share between 0 and 1, such as 0.01")
    case = _case(config, assignments)
    chosen = _backend(backend, case)
    from cupymag_fx.convergence.driver import converge

    converge(case, chosen, output or Path("results") / f"{config.stem}-converge", to, levels)


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Of a run, sweep or converge.")],
) -> None:
    """Write DIR/report.html."""
    from cupymag_fx.report import page

    log.info("wrote %s", page.write(folder))


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(help="Without it, the names are listed.")] = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", help="Default: NAME.yaml.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a working config to start from."""
    files = (file for file in resources.files("cupymag_fx").joinpath("examples").iterdir())
    texts = {file.name.removesuffix(".yaml"): file.read_text(encoding="utf-8") for file in files}
    if name is None:
        for key, text in sorted(texts.items()):
            log.info("%-18s%s", key, text.partition("\n")[0].removeprefix("# "))
        return
    if (name := name.lower().removesuffix(".yaml")) not in texts:
        raise InputError(f"there is no example '{name}'; {suggestion(name, texts)}")
    _require_new(output := output or Path(f"{name}.yaml"), overwrite)
    write_atomically(output, texts[name])
    log.info("wrote %s; run it with `cupymag-fx run %s`", output, output)


@app.command()
def schema() -> None:
    """Print the config's JSON Schema, for completion in an editor."""
    from cupymag_fx.config.json_schema import json_schema

    print(json.dumps(json_schema(), indent=1))


@app.command()
def check(
    config: ConfigFile, backend: BackendName = "auto", assignments: Assignments = None
) -> None:
    """Validate a config without running it."""
    case = _case(config, assignments)
    chosen = _backend(backend, case)
    from cupymag_fx.diagnosis import report
    from cupymag_fx.studies.engine import Engine

    for line in report(Engine(case, chosen)):
        log.info("%s", line)


@app.command()
def mesh(
    config: ConfigFile,
    output: Annotated[
        Path, typer.Option("-o", "--output", help="A .msh, .nas, .inp, .xdmf or .vtu.")
    ],
    assignments: Assignments = None,
    overwrite: Overwrite = False,
) -> None:
    """Write the config's mesh, in nanometres."""
    spec = _case(config, assignments).config.mesh
    from cupymag_fx.interchange import meshes as formats
    from cupymag_fx.mesh import build

    for file in formats.files_of(output):
        _require_new(file, overwrite)
    made = build.build(spec)
    formats.write(made, output, 1e-9)
    if made.materials is not None:
        log.warning("the file has no materials or grains; keep mesh.regions and mesh.grains")
    log.info("wrote %d nodes to %s; read it with 'unit: 1e-9'", len(made.points), output)


@app.command()
def convert(
    config: ConfigFile,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", help="Default: print it.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Turn a CuPyMag config into one of ours."""
    import yaml

    case = _case(config, None)
    if case.cupymag is None:
        raise InputError(f"{config} is not a CuPyMag config")
    data = case.cupymag.translated()
    if output and output.resolve().parent != config.resolve().parent:
        if case.config.mesh.file:
            data["mesh"]["file"] = str(case.config.mesh.file)
        if isinstance(case.config.initial, Path):
            data["initial"] = str(case.config.initial)
    text = "# Stops on solver.torque, and stop_below is an average over the magnet alone.\n"
    if not case.cupymag.stops_along_sweep:
        text += "# stop_condition was not along the sweep, so the study ends at saturation.\n"
    text += yaml.safe_dump(data, sort_keys=False, default_flow_style=None, width=100)
    if output is None:
        print(text, end="")
        return
    _require_new(output, overwrite)
    write_atomically(output, text)


@app.command()
def sweep(
    config: ConfigFile,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY.PATH=A,B,...", help="One axis of a grid.")
    ] = None,
    cases: Annotated[
        Path | None, typer.Option(help="A CSV with config keys as its header.")
    ] = None,
    output: Folder = None,
    backend: BackendName = "auto",
    assignments: Assignments = None,
    workers: Annotated[
        int | None, typer.Option("-j", "--workers", min=1, help="Default: one a GPU, or a core.")
    ] = None,
) -> None:
    """Run a config over many values. Finished cases are skipped."""
    from cupymag_fx.backends.selection import checked_name
    from cupymag_fx.studies import sweep, sweep_cases

    points = sweep_cases.cases(vary or (), cases)
    name = checked_name(backend)
    output = output or Path("results") / f"{config.stem}-sweep"
    sweep.sweep(config, points, assignments or (), output, name, workers)


def _listed(option: str, text: str, choices: tuple[str, ...] = ()) -> list[Any]:
    """Choices or, if there are none, counts."""
    items = [item.strip().lower() for item in text.split(",") if item.strip()]
    for item in items:
        if not (item in choices if choices else item.isdecimal() and int(item) > 0):
            hint = suggestion(item, choices) if choices else "give whole numbers above zero"
            raise InputError(f"{option}: '{item}' is not valid; {hint}")
    return items if choices else [int(item) for item in items]


@app.command()
def bench(
    output: Folder = None,
    cells: Annotated[str, typer.Option(help="Cell types.")] = "hex,tet",
    nodes: Annotated[str, typer.Option(help="About how many nodes.")] = "4000,16000,65536",
    parts: Annotated[str, typer.Option(help="What to time, besides assembly.")] = _BENCH_PARTS,
    backends: Annotated[str, typer.Option(help="Each is run if present.")] = "cpu,cuda,petsc",
    ranks: Annotated[str, typer.Option(help="For petsc. Default: one a core.")] = "",
    curve_nodes: Annotated[int, typer.Option(help="The largest size for a whole curve.")] = 16000,
    peer_python: Annotated[str, typer.Option(help="One with magnum.np. Default: ours.")] = "",
    peer_problems: Annotated[str, typer.Option(help="What it is given.")] = _PEER_PROBLEMS,
    oommf: Annotated[Path | None, typer.Option(help="Its oommf.tcl, to time it too.")] = None,
    oommf_problems: Annotated[str, typer.Option(help="What it is given.")] = _OOMMF_PROBLEMS,
    scaling_cases: Annotated[str, typer.Option(help="Of open,coupled,tet.")] = "open,coupled",
    scaling_nodes: Annotated[int, typer.Option(min=64, help="About how many.")] = 64**3,
    overwrite: Overwrite = False,
) -> None:
    """Time the backends against PETSc, the published method, magnum.np and OOMMF."""
    if world():
        raise InputError("start bench without mpiexec: it launches its own ranks")
    output = output or Path("results/bench")
    choices: dict[str, Any] = {
        "cells": _listed("--cells", cells, ("hex", "tet")),
        "sizes": _listed("--nodes", nodes),
        "parts": _listed("--parts", parts, tuple(_BENCH_PARTS.split(","))),
        "backends": _listed("--backends", backends, ("cpu", "cuda", "petsc")),
        "ranks": _listed("--ranks", ranks),
        "oommf": oommf and (oommf / "oommf.tcl" if oommf.is_dir() else oommf),
        "oommf_problems": _listed(
            "--oommf-problems", oommf_problems, tuple(_OOMMF_PROBLEMS.split(","))
        ),
        "scaling_cases": _listed("--scaling-cases", scaling_cases, ("open", "coupled", "tet")),
        "scaling_nodes": scaling_nodes,
        "peer_python": peer_python or sys.executable,
        "peer_problems": _listed(
            "--peer-problems", peer_problems, tuple(_PEER_PROBLEMS.split(","))
        ),
    }
    if oommf and not choices["oommf"].is_file():
        raise InputError(f"--oommf: {choices['oommf']} does not exist")
    from cupymag_fx.bench import driver, report

    if (output / report.JSON).exists():
        _require_new(output / report.JSON, overwrite)
    driver.bench(output, curve_nodes=curve_nodes, **choices)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # The streams are looked up now, since the live progress line redirects them.
        is_warning = record.levelno >= logging.WARNING
        stream = sys.stderr if is_warning else sys.stdout
        print("warning: " * is_warning + record.getMessage(), file=stream, flush=True)


def _explain(error: Exception) -> tuple[str, int]:
    if isinstance(error, Interrupted):
        return str(error), 128 + error.signal
    if isinstance(error, InputError | RunError):
        return f"error: {error}", 2 if isinstance(error, InputError) else 1
    if isinstance(error, MemoryError):
        return f"error: out of memory ({error}); use a coarser mesh", 1
    if isinstance(error, OSError):
        return f"error: {error}", 1
    return f"{traceback.format_exc()}error: {type(error).__name__}: {error}", 1


def main() -> None:
    comm = world()
    errors = comm.Dup() if comm else None
    log.propagate = False
    log.setLevel(logging.INFO)
    log.handlers = [logging.NullHandler() if comm and comm.rank else _Handler()]
    try:
        app(prog_name="cupymag-fx")
    except Exception as error:
        message, code = _explain(error)
        if errors:
            fail_together(errors, message, code)
        else:
            print(message, file=sys.stderr)
        sys.exit(code)


def start() -> None:
    """As a program of its own, whose imports make many objects and hardly any garbage."""
    gc.set_threshold(100_000)
    try:
        main()
    finally:
        gc.freeze()
