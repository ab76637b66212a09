"""Run a case, whose study may be a list of stages. Each is then an ordinary run in a subfolder."""

import itertools
import json
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from cupymag_fx.backends.protocol import Backend
from cupymag_fx.config.loading import Case
from cupymag_fx.config.schema import strictness
from cupymag_fx.errors import InputError, RunError
from cupymag_fx.files import write_atomically
from cupymag_fx.messages import Logger
from cupymag_fx.output import checkpoint, folder
from cupymag_fx.ranks import on_first_rank
from cupymag_fx.report import page
from cupymag_fx.studies import resuming, runner
from cupymag_fx.studies.basis import Basis
from cupymag_fx.studies.engine import Engine

log = Logger(__name__)

_FINDINGS: tuple[str, ...] = (
    "coercivity",
    "coercivity_bounds",
    "remanence",
    "frequencies",
    "loop_shift",
)
_FINDINGS += ("loop_area", "loop_area_bounds", "energy_product", "energy_product_bounds")
_FINDINGS += ("barrier", "thermal_coercivity", "activation_volume")
_FINDINGS += ("sensitivities", "logarithmic_sensitivities")
_FINDINGS += ("coercivities", "coercivities_bounds", "loop_shifts")


def _claim(case: Case, path: Path, resume: bool, overwrite: bool) -> Basis | None:
    """Every stage is checked before any runs. Returns the basis, if one was saved."""
    if (path / checkpoint.NAME).exists() or not resume:
        runner.checkpoint_to_resume(case, path, False, overwrite)
    basis = None
    is_finished = True
    for stage, subfolder in resuming.runs_of(case, path):
        saved = runner.checkpoint_to_resume(stage, subfolder, resume, overwrite)
        if saved and not is_finished:
            raise InputError(
                f"cannot resume: {subfolder} follows a stage that is gone or unfinished"
            )
        is_finished = bool(saved and saved.study["finished"])
        if saved:
            basis = Basis(saved, resuming.potential_of(saved))
    return basis


def _clear(case: Case, path: Path) -> None:
    """The last stage goes first, and so do those of an earlier, longer list."""

    def is_stage(k: int) -> bool:
        with suppress(InputError):
            return k < len(case.config.stages) or (
                "earlier_stages" in checkpoint.load(path / str(k) / checkpoint.NAME, False).physics
            )
        return False

    for k in reversed([*itertools.takewhile(is_stage, itertools.count())]):
        runner.clear(case, path / str(k))
    runner.clear(case, path)


def _is_null(summary: dict[str, Any], key: str) -> bool:
    """Say whether a figure is missing, where a key such as `coercivities.soft` names an entry."""
    figure, _, entry = key.partition(".")
    found = summary.get(figure)
    return (found.get(entry) if found and entry else found) is None


def _summarise(case: Case, path: Path, error: BaseException | None) -> dict[str, Any]:
    files = (subfolder / folder.SUMMARY for _, subfolder in resuming.runs_of(case, path))
    stages = [json.loads(file.read_text()) for file in itertools.takewhile(Path.exists, files)]
    summary = dict(stages[-1]) if stages else {"status": "failed"}
    if error and summary["status"] != "interrupted":
        summary |= {"status": "failed", "message": str(error)}
    for key in _FINDINGS:
        summary[key] = next((s[key] for s in stages[::-1] if s.get(key) is not None), None)
    reasons = {k: v for s in stages for k, v in (s.get("undefined") or {}).items()}
    summary["undefined"] = {k: v for k, v in reasons.items() if _is_null(summary, k)} or None
    summary |= {key: sum(s[key] for s in stages) for key in ("steps", "field_evaluations")}
    summary["seconds"] = {k: sum(s["seconds"][k] for s in stages) for k in ("setup", "solve")}
    config = case.config.model_dump(mode="json", exclude_none=True)
    solvers = [stage["config"]["solver"] for stage in stages] or [config["solver"]]
    config["solver"] = max(solvers, key=lambda s: (s["torque"], -strictness(s["stability_check"])))
    summary |= {"config": config, "stages": stages}
    summary["max_angle"] = max((stage["max_angle"] or 0 for stage in stages), default=None)
    summary["warnings"] = list(dict.fromkeys(w for stage in stages for w in stage["warnings"]))
    write_atomically(path / folder.SUMMARY, json.dumps(summary, indent=2) + "\n")
    if case.config.output.pictures and stages and summary["status"] != "interrupted":
        with runner.drawing():
            page.write(path)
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
    if case.config.study is None:
        raise InputError("study: is required for a run")
    if resume and overwrite:
        raise InputError("choose --resume or --overwrite, not both")
    if not isinstance(case.config.study, tuple):
        flags = {"resume": resume, "overwrite": overwrite, "show_progress": show_progress}
        return runner.run(case, backend, make_engine, path, **flags)
    with ExitStack() as stack:

        def claim() -> Basis | None:
            stack.enter_context(folder.exclusive(path))
            return _claim(case, path, resume, overwrite)

        engine = make_engine(on_first_rank(backend.comm, claim))
        engine.measure()
        if overwrite:
            on_first_rank(backend.comm, lambda: _clear(case, path))
        on_first_rank(backend.comm, lambda: (path / folder.SUMMARY).unlink(missing_ok=True))
        try:
            for k, (stage, subfolder) in enumerate(resuming.runs_of(case, path)):
                log.info("stage %d: %s", k, stage.config.stages[0].kind)
                runner.run(
                    stage,
                    backend,
                    lambda _: engine,
                    subfolder,
                    resume=True,
                    show_progress=show_progress,
                )
        except BaseException as error:
            with suppress(RunError):
                if backend.comm.rank == 0:
                    _summarise(case, path, error)
            raise
        return on_first_rank(backend.comm, lambda: _summarise(case, path, None))
