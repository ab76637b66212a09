"""A CuPyMag config's sweep: GSPM under CuPyMag's stopping rules, with its files."""

from collections.abc import Iterator
from pathlib import Path

from cupymag_fx.config import studies
from cupymag_fx.interchange.cupymag import results as cupymag
from cupymag_fx.interchange.cupymag.config import SATURATED, CuPyMagConfig
from cupymag_fx.mesh import pieces
from cupymag_fx.messages import Logger
from cupymag_fx.output.table import Row
from cupymag_fx.physics import Evaluation, Measurement
from cupymag_fx.ranks import on_first_rank
from cupymag_fx.solvers.damping import CHECK_EVERY, Damping
from cupymag_fx.solvers.equilibrium import Equilibrium
from cupymag_fx.solvers.landscape import Watch
from cupymag_fx.studies.engine import Engine
from cupymag_fx.studies.hysteresis.study import Hysteresis
from cupymag_fx.studies.study import Revision

log = Logger(__name__)


class CuPyMagSweep(Hysteresis):
    meets_torque = False

    def __init__(
        self, engine: Engine, spec: studies.Hysteresis, source: CuPyMagConfig, folder: Path
    ) -> None:
        super().__init__(engine, spec)
        self._source = source
        self._folder = folder
        self._damping = Damping(self.model, self.config.solver)
        self._fraction = self.readout.filling
        self.has_curvature = False
        self.progress |= {"count": 1, "steps_here": 0}
        self._stop = stop = source.simulation.stop_condition
        saturated = -self._fraction * self.axis @ stop.axis
        self._can_stop = bool(saturated < stop.value)
        if not self._can_stop:
            log.warning(
                "stop_condition asks for %g, but saturation against the first field gives only "
                "%.3g. The sweep will end once m is saturated",
                *(stop.value, saturated + 0.0),
            )

    @property
    def steps(self) -> int:
        return self._damping.steps

    def has_reversed(self, state: Measurement) -> bool:
        if self._fraction * state.mean_m @ self._stop.axis <= self._stop.value:
            return True
        return not self._can_stop and bool(state.mean_m @ self.axis <= SATURATED)

    def find(self, watch: Watch) -> Equilibrium:
        damping = self._damping
        progress = self.progress
        settled = self._source.simulation.llg.llg_accuracy_factor * self.readout.all_nodes.total
        least = 10 if self.config.coupled else 100
        frequency = self._source.output.save_frequency
        damping.reset()
        with damping.evaluated(self.engine.m) as at:
            has_settled = False
            while not has_settled:
                done = progress["steps_here"]
                before = damping.steps
                if done >= self.config.solver.max_steps:
                    failure = f"llg_accuracy_factor was not met in {done} steps"
                    return Equilibrium(at, failure=failure)
                at, has_settled = damping.advance(at, CHECK_EVERY, settled if done >= least else 0)
                progress["steps_here"] += damping.steps - before
                is_due = frequency and progress["steps_here"] // frequency > done // frequency
                if is_due and not self.is_probing:
                    self._write_fields(at)
                watch(at)
        at = self.engine.measure()
        progress["steps_here"] = 0
        torque = self.readout.torque(at.state)
        if torque > self.spec.step:
            log.warning(
                "CuPyMag's rule stopped at H1 = %g A/m with a torque of %.3g A/m, above the field "
                "step of %g A/m: this is no equilibrium. `cupymag-fx convert` gives a config that "
                "stops on torque",
                at.state.field[0],
                torque,
                self.spec.step,
            )
        return Equilibrium(at)

    def _write_fields(self, at: Evaluation) -> None:
        fields = {"m": self.readout.on_mesh(at.m)} | self.readout.fields(at)
        unit = self._source.physics.characteristic_length
        mesh = self.engine.mesh
        path = self._folder / f"field_{round(at.state.field[0])}_{self.progress['count']}.vtu"
        cupymag.write_fields(path, mesh, fields, unit, self.model.Ms)
        if self._source.output.write_magnetization:
            whole = pieces.whole(mesh)
            m = mesh.by_node(fields["m"])[:]
            on_first_rank(mesh.comm, lambda: cupymag.write_state(self._folder, whole, m))

    def results(self, watch: Watch) -> Iterator[Equilibrium | Revision]:
        for result in super().results(watch):
            if isinstance(result, Equilibrium) and not result.failure:
                self._write_fields(result.at)
                self.progress["count"] += 1
            yield result

    def on_start(self, rows: list[Row]) -> None:
        cupymag.start_curve(self._folder, rows, self._fraction)

    def on_row(self, row: Row) -> None:
        if row["converged"]:
            cupymag.extend_curve(self._folder, row, self._fraction)
