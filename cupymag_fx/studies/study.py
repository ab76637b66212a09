"""What the runner needs of a study, and the simplest one."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cupymag_fx.config import studies
from cupymag_fx.kernels import Array
from cupymag_fx.messages import Logger
from cupymag_fx.output.table import Row
from cupymag_fx.solvers.equilibrium import Equilibrium
from cupymag_fx.solvers.landscape import Watch
from cupymag_fx.solvers.motion import Clock
from cupymag_fx.studies.engine import Engine

log = Logger(__name__)


@dataclass(frozen=True)
class Findings:
    coercivity: float | None = None
    coercivity_bounds: list[float] | None = None
    remanence: float | None = None
    frequencies: list[float] | None = None
    integrators: dict[str, int] | None = None
    loop_shift: list[float] | None = None
    loop_area: float | None = None
    loop_area_bounds: list[float] | None = None
    energy_product: float | None = None
    energy_product_bounds: list[float] | None = None
    barrier: float | None = None
    thermal_coercivity: float | None = None
    activation_volume: float | None = None
    sensitivities: dict[str, float | None] | None = None
    logarithmic_sensitivities: dict[str, float] | None = None
    coercivities: dict[str, float | None] | None = None  # by material, as are the next two
    coercivities_bounds: dict[str, list[float] | None] | None = None
    loop_shifts: dict[str, list[float] | None] | None = None
    undefined: dict[str, str] | None = None  # why each figure of a curve is missing
    cautions: Sequence[str] = ()  # for the warnings
    saddle_angle: float = 0.0  # for `max_angle`


@dataclass(frozen=True)
class Revision:
    """The table keeps so many rows, and the last of them may have been proved meanwhile."""

    rows: int
    is_proved: bool = True


class Study(ABC):
    """`progress` and `states` are all that a checkpoint needs besides m, at any row or watch."""

    has_time = False
    meets_torque = True  # in each row

    def __init__(self, engine: Engine, spec: studies.Stage) -> None:
        self.engine = engine
        self.model = engine.model
        self.readout = engine.readout
        self.config = engine.case.config
        engine.clock = Clock()
        engine.begin(spec)
        self.progress: dict[str, Any] = {"finished": False}
        self.progress |= {"steepest": None, "steepest_proved": None}
        self.fingerprints = dict(engine.functions.fingerprints)
        self.has_curvature = bool(engine.case.config.solver.stability_check) and not self.has_time
        if self.has_curvature and not self.model.has_energy:
            log.warning("torques have no energy, so the states' stability is not checked")
            self.has_curvature = False

    @property
    def states(self) -> dict[str, Array]:
        return {}

    def saved_progress(self) -> dict[str, Any]:
        return self.progress

    def resume(self, progress: dict[str, Any], rows: list[Row]) -> dict[str, str]:
        """Returns the stored name of each of its `states` that an older format called otherwise."""
        self.progress |= progress
        return {}

    @abstractmethod
    def results(self, watch: Watch) -> Iterator[Equilibrium | Revision]:
        """One result for each row that is still to come, with the model evaluated at it."""

    @property
    def steps(self) -> int:
        return self.engine.equilibrator.steps

    @property
    def time(self) -> float:
        return 0.0

    @property
    def has_all_rows(self) -> bool:
        return bool(self.progress["finished"])

    @property
    def columns(self) -> dict[str, float]:
        """Its own, after all the others, with their values in the present row."""
        return {}

    def conclude(self, rows: list[Row], path: Path, watch: Watch) -> None:  # noqa: B027
        """Whatever is left to find once the rows are in."""

    def findings(self, rows: list[Row]) -> Findings:
        return Findings()

    def pictured_rows(self, rows: list[Row]) -> list[int]:
        """The earlier rows whose domains are worth a picture beside the last one's."""
        return []

    def on_start(self, rows: list[Row]) -> None:  # noqa: B027
        """Called on the first rank with the rows that a checkpoint held."""

    def on_row(self, row: Row) -> None:  # noqa: B027
        """Called on the first rank with each further one."""

    def plot(self, path: Path, rows: list[Row]) -> None:  # noqa: B027
        """Draw the study's curve, if it has one."""


class Relax(Study):
    def results(self, watch: Watch) -> Iterator[Equilibrium]:
        if not self.progress["finished"]:
            result = self.engine.equilibrator.find(self.engine.m, watch)
            self.progress["finished"] = not result.failure
            yield result
