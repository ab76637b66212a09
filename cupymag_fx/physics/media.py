"""Material constants as the weak forms take them: a number, or a coefficient with one a phase."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl

from cupymag_fx.assembly.symbols import Symbols
from cupymag_fx.config.material import Material
from cupymag_fx.forms import Expr
from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.mesh.phases import Phases


class Media:
    def __init__(
        self,
        by_name: Mapping[str, Material],
        names: Sequence[str],
        symbols: Symbols,
        mesh: Mesh,
        phases: Phases,
    ) -> None:
        """`names` are those that the mesh counts, from the host on."""
        self._known = set(by_name)
        self.names = names
        self.symbols = symbols
        self.mesh = mesh
        self.phases = phases
        # What is not magnetic takes its stiffness from the host.
        self.numbers = phases.material * phases.is_magnetic
        self.materials = [by_name[name] for name in names]
        self.host = self.materials[0]
        self.rotations = np.array([material.rotation for material in self.materials])[self.numbers]
        self.host_rotations = np.broadcast_to(self.host.rotation, self.rotations.shape)
        if mesh.orientations is not None:
            self.host_rotations = mesh.orientations[phases.grain] @ self.host_rotations
            self.rotations = mesh.orientations[phases.grain] @ self.rotations
        self.is_mixed = bool(
            phases.is_magnetic.sum() > 1 or self.numbers.any() or mesh.grains is not None
        )
        self.Ms = self["Ms"]
        self.gamma = self["gamma"]
        axes = self.varying(self.rotations)
        # An aligned crystal costs nothing in a kernel.
        is_aligned = isinstance(axes, np.ndarray) and np.array_equal(axes, np.eye(3))
        self.axes = ufl.Identity(3) if is_aligned else self.symbolic(axes)

    def by_phase(self, key: str) -> np.ndarray:
        return np.array([getattr(material, key) or 0.0 for material in self.materials])[
            self.numbers
        ]

    def varying(self, values: np.ndarray) -> Any:
        """From a value for each phase, of which those of the magnet matter."""
        own = values[self.phases.is_magnetic]
        if (own == own[0]).all():
            return own[0] if own.ndim > 1 else float(own[0])
        return self.symbols.cellwise(values.astype(float))

    def __getitem__(self, key: str) -> Any:
        return self.varying(self.by_phase(key))

    def symbolic(self, value: Any) -> Expr:
        return self.symbols.constant(value) if isinstance(value, float | np.ndarray) else value

    def relative(self, key: str) -> Expr:
        """To the host's."""
        if not self.is_mixed:
            return 1
        return self.symbolic(self.varying(self.by_phase(key) / getattr(self.host, key)))

    def within(self, where: int | str) -> np.ndarray | None:
        """Whether each phase is in a material or a marked volume, if there is one of that name."""
        if where not in self._known:
            return self.phases.marks.get(f"volume {where}")
        return np.array(self.names)[self.phases.material] == where
