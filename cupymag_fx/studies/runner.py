"""Run a case's study into an output folder, so that no result is ever lost."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from cupymag_fx.backends.protocol import Backend
from cupymag_fx.config import studies
from cupymag_fx.config.geometry import ACCURATE
from cupymag_fx.config.loading import Case
from cupymag_fx.errors import InputError, Interrupted, RunError, blaming
from cupymag_fx.interchange.cupymag import results as cupymag
from cupymag_fx.messages import Logger, collecting
from cupymag_fx.output import checkpoint, folder, grains
from cupymag_fx.output.checkpoint import Checkpoint
from cupymag_fx.output.progress import Progress
from cupymag_fx.physics import Evaluation
from cupymag_fx.ranks import on_first_rank
from cupymag_fx.studies import resuming
from cupymag_fx.studies.barrier import Barrier
from cupymag_fx.studies.basis import Basis
from cupymag_fx.studies.cupymag import CuPyMagSweep
from cupymag_fx.studies.dynamics import Dynamics
from cupymag_fx.studies.engine import Engine
from cupymag_fx.studies.hysteresis.study import Hysteresis
from cupymag_fx.studies.modes import Modes
from cupymag_fx.studies.recorder import Recorder
from cupymag_fx.studies.study import Relax, Revision, Study

log = Logger(__name__)


def _study(engine: Engine, case: Case, path: Path) -> Study:
    match spec := case.config.study:
        case studies.Hysteresis() if case.cupymag:
            return CuPyMagSweep(engine, spec, case.cupymag, path)
        case studies.Hysteresis():
            return Hysteresis(engine, spec)
        case studies.Dynamics():
            return Dynamics(engine, spec, len(case.earlier))
        case studies.Barrier():
            return Barrier(engine, spec, path)
        case studies.Modes():
            return Modes(engine, spec, path)
    assert isinstance(spec, studies.Relax)
    return Relax(engine, spec)


def _results_to_lose(case: Case, path: Path) -> list[Path]:
    """CuPyMag's restart file is not among them: it is set aside."""
    restart = case.config.initial if case.cupymag else None
    return [file for file in folder.results_in(path) if file.resolve() != restart]


def checkpoint_to_resume(
    case: Case, path: Path, resume: bool, overwrite: bool
) -> Checkpoint | None:
    given = case.config.mesh.grains and case.config.mesh.grains.orientations
    if given in [path.resolve() / name for name in (grains.MEANS, grains.ORIENTATIONS)]:
        raise InputError(f"the run would replace its own input {given}; rename that file")
    if resume and (path / checkpoint.NAME).exists():
        with blaming("cannot resume"):
            saved = checkpoint.load(path / checkpoint.NAME)
            resuming.require_same_case(saved, case, path)
        return saved
    if (existing := _results_to_lose(case, path)) and not overwrite:
        advice = "it has no checkpoint to resume" if resume else "continue them with --resume"
        raise InputError(
            f"{path} already holds results, such as {existing[0].name}: {advice}; "
            "replace them with --overwrite, or choose another folder with -o"
        )
    return None


def clear(case: Case, path: Path) -> None:
    # The checkpoint goes first: if this is cut short, nothing can resume into half a folder.
    for file in reversed(_results_to_lose(case, path)):
        file.unlink()
    if case.cupymag and (restart := path / cupymag.STATE).exists():
        copies = (path / f"initial_m_{count}.h5" for count in range(1, 10**6))
        next(copy for copy in copies if not copy.exists()).write_bytes(restart.read_bytes())


@contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Collect Ctrl-C and SIGTERM, so that the run saves first. A second Ctrl-C does not wait."""
    received: list[int] = []

    def note(number: int, _: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    numbers = (
        (signal.SIGINT, signal.SIGTERM)
        if threading.current_thread() is threading.main_thread()
        else ()
    )
    before = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _follow(
    study: Study, recorder: Recorder, progress: Progress, signals: list[int], path: Path
) -> None:
    comm = study.model.backend.comm

    def watch(at: Evaluation, is_row: bool = False) -> None:
        if is_row or progress.is_due():
            state = at.state
            torque = study.readout.torque(state)
            progress.show(state.field, state.mean_m, torque, study.time, is_row)
        is_due = time.monotonic() - recorder.saved_at > study.config.output.checkpoint_every
        # Signals and clocks differ between ranks, which must all do the same.
        number, is_due = max(comm.allgather((max(signals, default=0), is_due)))
        if (number or is_due) and not is_row:
            recorder.save()
        if number and not study.progress["finished"]:
            raise Interrupted(number)

    for result in study.results(watch):
        if isinstance(result, Revision):
            recorder.revise(result.rows, result.is_proved)
            continue
        recorder.record(result)
        if result.failure:
            field = ", ".join(f"{h:g}" for h in result.at.state.field)
            raise RunError(f"at H = ({field}) A/m: {result.failure}")
        watch(result.at, is_row=True)
    study.conclude(recorder.rows, path, watch)
    recorder.save()


@contextmanager
def drawing() -> Iterator[None]:
    try:
        yield
    except RunError:
        raise
    except Exception as failure:  # a plotting library may raise anything
        log.warning("the results are saved, but drawing them failed: %r", failure)


def _conclude(recorder: Recorder, error: BaseException | None) -> dict[str, Any]:
    """The summary comes first, since nothing after it may cost the results."""
    status = "finished"
    message = None
    if error:
        is_interrupted = isinstance(error, Interrupted | KeyboardInterrupt)
        status = "interrupted" if is_interrupted else "failed"
        message = str(error)
        if not isinstance(error, InputError | RunError):
            message = f"{type(error).__name__}: {error}".removesuffix(": ")
    summary = recorder.summarise(status, message)
    recorder.close()
    if status != "interrupted":
        with drawing():
            recorder.draw()
    return summary


def run(
    case: Case,
    backend: Backend,
    make_engine: Callable[[Basis | None], Engine],
    path: Path,
    *,
    resume: bool = False,
    overwrite: bool = False,
    show_progress: bool = False,
) -> dict[str, Any]:
    """Returns the summary. Nothing in the folder changes until set-up has succeeded."""
    comm = backend.comm
    with ExitStack() as stack:

        def claim() -> Checkpoint | None:
            stack.enter_context(folder.exclusive(path))
            return checkpoint_to_resume(case, path, resume, overwrite)

        saved = on_first_rank(comm, claim)
        potential = on_first_rank(comm, lambda: resuming.potential_of(saved) if saved else "")
        engine = make_engine(Basis(saved, potential) if saved else None)
        stored = None
        if saved:
            with blaming("cannot resume"):
                stored = resuming.stored_nodes(saved, engine.mesh)
            stored = stored[engine.readout.nodes.own_mesh_nodes]
            engine.set_state(saved.state("m", stored))
        stack.enter_context(collecting(warnings := list(engine.warnings)))
        study = _study(engine, case, path)
        engine.measure()  # a term that gives NaN is bad input, and shows here
        signals = stack.enter_context(_deferred_signals())
        if saved:
            with blaming("cannot resume"):
                resuming.require_same_values(saved, study.fingerprints)
            log.info("resuming after %d rows", len(saved.rows))
            if case.config.demag and engine.potential != (case.config.mesh.potential or ACCURATE):
                log.warning("the run keeps the potential that it began with: %s", engine.potential)
        else:
            on_first_rank(comm, lambda: clear(case, path))
        recorder = Recorder(study, case, path, saved, stored, warnings)
        try:
            with Progress(show_progress and comm.rank == 0) as progress:
                _follow(study, recorder, progress, signals, path)
        except BaseException as error:
            with suppress(RunError):  # the disk may be what failed
                _conclude(recorder, error)
            raise
        return _conclude(recorder, None)
