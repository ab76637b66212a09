"""What output reads of an evaluation: on the host and in SI. Fields are this rank's part."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from cupymag_fx.backends.protocol import Operator
from cupymag_fx.config.schema import Config
from cupymag_fx.forms.elasticity import MANDEL
from cupymag_fx.kernels import Array
from cupymag_fx.linalg.systems import System
from cupymag_fx.mesh.layout import Layout
from cupymag_fx.mesh.mesh import LAYER
from cupymag_fx.physics.derivatives.by_parameters import Derivatives
from cupymag_fx.physics.derivatives.states import Snapshot, States
from cupymag_fx.physics.elastic.term import Elasticity
from cupymag_fx.physics.energy import Energy
from cupymag_fx.physics.evaluation import Evaluation, Measurement
from cupymag_fx.physics.long_range import LongRange
from cupymag_fx.physics.material_means import MaterialMeans
from cupymag_fx.physics.matter import Matter
from cupymag_fx.physics.support import AtShares
from cupymag_fx.physics.units import Units


class LinearParts:
    """Systems (a) and (b), for `check` and the benchmark."""

    def __init__(self, parts: Sequence[LongRange]) -> None:
        self._parts = parts
        self._terms = {term.name: term for part in parts for term in part.terms}

    @property
    def systems(self) -> dict[str, System]:
        return {name: term.system for name, term in self._terms.items()}

    @property
    def operators(self) -> tuple[Operator, Operator]:
        """Those that load the first system and read it."""
        return self._parts[0].scatter, self._parts[0].gather

    def load(self, m: Array) -> None:
        """Write the right sides of a single material."""
        for part in self._parts:
            part.load(m)

    def replace(self, name: str, system: System) -> None:
        """By one that has the same `rhs`."""
        self._terms[name].system = system


class Readout:
    def __init__(
        self,
        layout: Layout,
        units: Units,
        matter: Matter,
        energy: Energy,
        long_range: Sequence[LongRange],
        lowered_as: Mapping[str, str],
        material_means: MaterialMeans,
    ) -> None:
        self._layout = layout
        self._matter = matter
        self._energy = energy
        self._long_range = long_range
        self._backend = matter.home.backend
        self.units = units
        self.material_means = material_means
        self.node_volumes = matter.volumes
        self.nodes = layout.magnetic
        self.all_nodes = layout.all  # after periodic merging, with those of defects
        self.names = energy.names
        self.field_names = energy.field_names
        self.linear = LinearParts(long_range)
        self.lowered_as = {**lowered_as} | {
            name: f"a linear solve: {system.method}" for name, system in self.linear.systems.items()
        }
        self.mean_Ms = units.field * matter.home.total / matter.local.total
        self.filling = matter.home.total / layout.all.total  # the cell's moment over the host's

    @property
    def evaluations(self) -> int:
        return self._energy.evaluations

    def energies(self, state: Measurement) -> dict[str, float]:
        reduced = state.energies | {"total": state.total}
        return {name: value * self.units.energy for name, value in reduced.items()}

    def torque(self, state: Measurement) -> float:
        return state.torque * self.units.field

    def gradient_of(self, at: Evaluation, names: Sequence[str]) -> np.ndarray:
        """Of some terms, in reduced units."""
        return self._energy.gradient_of(at, names)

    def field_of(self, at: Evaluation, names: Sequence[str]) -> np.ndarray:
        weights = self._matter.home.weights
        return -self.units.field * self.gradient_of(at, names) / weights[:, None]

    def mean(self, m: Array) -> np.ndarray:
        home = self._matter.home
        return self._backend.comm.allreduce(home.weights @ self._backend.download(m)) / home.total

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From this rank's magnetic nodes to every node of its mesh."""
        return self._layout.on_mesh(self.nodes, values)

    def on_mesh(self, array: Array) -> np.ndarray:
        return self.spread(self._backend.download(array))

    def fields(self, at: Evaluation) -> dict[str, np.ndarray]:
        """Besides m, at every node of the mesh and in single precision."""
        self._energy.require_latest(at)
        layout = self._layout
        fields = {"H_d": np.zeros(layout.cut.points.shape, np.float32)}
        for part in self._long_range:
            for term, solved in part.solved().items():
                for name, values in term.fields(*solved).items():
                    fields[name] = layout.on_mesh(layout.all, values.astype(np.float32, "C"))
        return fields

    def mean_strain(self, at: Evaluation) -> np.ndarray:
        """Tensor components, in Voigt's order."""
        self._energy.require_latest(at)
        part = self._long_range[-1]
        term = part.terms[-1]
        assert isinstance(term, Elasticity)
        return term.mean_strain(part.moments(term), lambda: part.solved()[term][0])

    def snapshot(self, at: Evaluation) -> Snapshot:
        layout = self._layout
        m = self.on_mesh(at.m)
        stray = self.spread(self.field_of(at, ["demag"]))
        part = self._long_range[-1] if self._long_range else None
        if not (part and isinstance(term := part.terms[-1], Elasticity)):
            return Snapshot(m, stray, None, np.zeros(6), np.zeros(6))
        u, mean, volume = term.deformation(*part.solved()[term], layout.all.total)
        u = self.units.length * layout.on_mesh(layout.all, u)
        work = self.units.volume * volume * np.square(MANDEL) * self.mean_strain(at)
        return Snapshot(m, stray, u, mean, -work)

    def derivatives(
        self,
        config: Config,
        field: Sequence[float],
        states: States,
        moment: tuple[np.ndarray, Snapshot] | None,
    ) -> Derivatives:
        return Derivatives(config, self._layout, self.units, field, states, moment)

    @cached_property
    def _grain_moments(self) -> sparse.csr_array:
        phases = self._layout.phases
        numbers = self._layout.mesh.grain_numbers
        shares = self._matter.local
        assert numbers is not None and isinstance(shares, AtShares)
        in_layer = phases.marks.get(LAYER, np.zeros(len(phases), bool))[shares.phases]
        where = phases.grain[shares.phases], shares.owners
        shape = len(numbers), self.nodes.count
        return sparse.csr_array((self._matter.moments * ~in_layer, where), shape)

    def grain_means(self, m: Array) -> np.ndarray:
        """Each grain's mean m without its boundary layer, and NaN if it has no magnetic cell."""
        own = np.column_stack([self._backend.download(m), np.ones(self.nodes.count)])
        sums = self._backend.comm.allreduce(self._grain_moments @ own)
        with np.errstate(invalid="ignore"):
            return sums[:, :3] / sums[:, 3:]
