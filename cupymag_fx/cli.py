"""The command line. Each command imports what it needs only once its config has been accepted."""

import logging
import sys
import traceback
from pathlib import Path
from typing import Annotated

import typer
import yaml

from cupymag_fx import ranks
from cupymag_fx.backends.selection import checked_name, select
from cupymag_fx.config import loading
from cupymag_fx.errors import InputError, Interrupted, RunError
from cupymag_fx.files import write_atomically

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
    case = loading.from_file(config, assignments or ())
    chosen, output = select(backend, case.config.solver.precision), output or case.default_output
    from cupymag_fx.studies import runner
    from cupymag_fx.studies.engine import Engine

    flags = {"resume": resume, "overwrite": overwrite, "show_progress": True}
    summary = runner.run(case, chosen, lambda saved: Engine(case, chosen, saved), output, **flags)
    if summary["coercivity"] is not None:
        log.info("coercivity: %.6g A/m", summary["coercivity"])
    elif summary["config"]["study"]["kind"] == "hysteresis":
        log.warning("the magnet did not reverse between start and stop, so there is no coercivity")
    log.info("results are in %s", output)


@app.command()
def check(
    config: ConfigFile, backend: BackendName = "auto", assignments: Assignments = None
) -> None:
    """Validate a config without running it."""
    case = loading.from_file(config, assignments or ())
    chosen = select(backend, case.config.solver.precision)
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
    spec = loading.from_file(config, assignments or ()).config.mesh
    from cupymag_fx.mesh import build, formats

    formats.format_of(output)
    _require_new(output, overwrite)
    made = build.build(spec)
    formats.write(made, output, 1e-9)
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
    case = loading.from_file(config)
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
        text += "# stop_condition was not along the sweep, so it was left out: set study.stop.\n"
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
    from cupymag_fx.studies import sweep, sweep_cases

    points, name = sweep_cases.cases(vary or (), cases), checked_name(backend)
    output = output or Path("results") / f"{config.stem}-sweep"
    sweep.sweep(config, points, assignments or (), output, name, workers)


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
    world = ranks.world()
    errors = world.Dup() if world else None
    log.propagate = False
    log.setLevel(logging.INFO)
    log.handlers = [logging.NullHandler() if world and world.rank else _Handler()]
    try:
        app(prog_name="cupymag-fx")
    except Exception as error:
        message, code = _explain(error)
        if errors:
            ranks.fail_together(errors, message, code)
        else:
            print(message, file=sys.stderr)
        sys.exit(code)
