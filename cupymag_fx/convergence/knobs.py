"""What can be refined in a case, and the case at given settings."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cupymag_fx.config.geometry import MeshSpec
from cupymag_fx.config.loading import Case
from cupymag_fx.config.studies import Dynamics, Hysteresis, Stage
from cupymag_fx.errors import InputError
from cupymag_fx.mesh.generate.hexahedra import cell_counts

TORQUE = "torque"
STEP = "field step"
TIME = "time step"
MESH = "mesh"
GEOMETRY = "geometry"


def require_refinable(case: Case) -> None:
    if case.cupymag:
        raise InputError("CuPyMag's rule has no torque to refine; run `cupymag-fx convert` first")
    if not case.config.stages:
        raise InputError("study: is required to converge")
    solver = case.config.solver
    if TIME in knobs_of(case) and solver.integrates_by_gspm and not solver.dt:
        raise InputError("solver.dt: is required to refine GSPM's time step")
    if any(getattr(stage, "temperature", 0) for stage in case.config.stages):
        raise InputError("study.temperature: heat depends on the cell size, so it cannot converge")


def knobs_of(case: Case) -> list[str]:
    """Those besides the mesh."""
    stages = case.config.stages
    applies = {
        TORQUE: not all(isinstance(stage, Dynamics) for stage in stages),
        STEP: any(isinstance(stage, Hysteresis) for stage in stages),
        TIME: any(isinstance(stage, Dynamics) for stage in stages),
    }
    return [knob for knob, does in applies.items() if does]


def fineness(spec: MeshSpec, level: int) -> float:
    """How many times smaller the cells are. A grid's are divided evenly, to keep its shapes."""
    if spec.file:
        return 2.0**level
    if level and spec.is_generated_grid:
        level += 1  # past 1.5
    return (1, 1.5)[level % 2] * 2 ** (level // 2)


def mesh_at(spec: MeshSpec, level: int) -> MeshSpec:
    ratio = fineness(spec, level)
    if spec.file:
        return spec.model_copy(update={"refine": spec.refine + level})
    if spec.map:
        from cupymag_fx.mesh.from_map import Measured

        spec = Measured(spec).spec
    size = np.array(spec.box) / cell_counts(spec) if spec.is_generated_grid else np.array(spec.size)
    near = spec.defect_size and spec.defect_size / ratio
    return spec.model_copy(update={"size": tuple((size / ratio).tolist()), "defect_size": near})


@dataclass(frozen=True)
class Settings:
    level: int = 0  # of the mesh
    turns: tuple[str, ...] = ()  # each knob, once for each time that it has been tightened
    width: float | None = None  # to which a switch is bisected
    splits: int = 0  # further halvings of the time between rows
    is_afresh: bool = False  # it starts from the config's state, not from the mesh before
    rounding: tuple[str, MeshSpec] | None = None  # another one of the shapes, and its name

    @property
    def name(self) -> str:
        counts = [f"{knob.split()[0]}{self.turns.count(knob)}" for knob in sorted(set(self.turns))]
        more = [f"within{self.width or 0:g}"] * bool(self.width)
        more += [f"rows{self.splits}"] * bool(self.splits) + ["afresh"] * self.is_afresh
        return "-".join([f"mesh{self.level}", *counts, *more, *(self.rounding or ())[:1]])

    def tighter(self, knob: str) -> "Settings":
        return replace(self, turns=(*self.turns, knob))

    def _stage(self, stage: Stage) -> Stage:
        changes: dict[str, Any] = {}
        if isinstance(stage, Hysteresis):
            halved = 0.5 ** self.turns.count(STEP)
            changes = {
                "step": stage.step * halved,
                "max_step": stage.max_step and stage.max_step * halved,
            }
            changes["refine"] = min(filter(None, (self.width, stage.refine)), default=None)
        elif isinstance(stage, Dynamics):
            halvings = self.turns.count(TIME) + self.splits
            changes["every"] = (stage.every or stage.duration / 100) * 0.5**halvings
        return stage.model_copy(update=changes)

    def applied_to(self, case: Case, initial: Path | None) -> Case:
        config = case.config
        solver = case.config.solver
        times = self.turns.count(TIME)
        tighter: dict[str, Any] = {"torque": solver.torque / 10 ** self.turns.count(TORQUE)}
        tighter |= {
            "tolerance": solver.tolerance / 10**times,
            "dt": solver.dt and solver.dt / 2**times,
        }
        stages = tuple(map(self._stage, config.stages))
        # The first row's fields are where the next level starts.
        output = {"pictures": False, "fields_every": config.output.fields_every or 10**9}
        changes = {
            "mesh": self.rounding[1] if self.rounding else mesh_at(config.mesh, self.level),
            "solver": solver.model_copy(update=tighter),
            "study": stages if isinstance(config.study, tuple) else stages[0],
            "output": config.output.model_copy(update=output),
            "initial": initial or config.initial,
        }
        return replace(case, config=config.model_copy(update=changes))
