"""Parts on any support, as the magnet's nodes see them."""

from collections.abc import Sequence

import numpy as np

from cupymag_fx.kernels import Array, Launcher, Sum
from cupymag_fx.physics.clock import Clock
from cupymag_fx.physics.part import Filled, Part, derivative, program
from cupymag_fx.physics.support import AtNodes, Support


class Carried(Part):
    """One kernel for all their terms, however many phases there are, and one sum to the nodes."""

    def __init__(
        self, name: str, support: Support, parts: Sequence[Part], home: AtNodes, clock: Clock
    ) -> None:
        super().__init__()
        backend = support.backend
        self._support = support
        self._parts = parts
        self._clock = clock
        self.is_exact = all(part.is_exact for part in parts)
        self._run = Launcher(backend)
        energies = {term: energy for part in parts for term, energy in part.energies.items()}
        flux = np.concatenate([part.gradients[term] for part in parts for term in part.energies])
        totals = Sum([support.counted * energy for energy in energies.values()])
        moved = {"flux": derivative(flux, parts)}
        self._gradient = program(
            "carried_flux", {"flux": flux, "E": totals}, support, parts, clock.numbers
        )
        self._curvature = program("carried_derivative", moved, support, parts, clock.numbers)
        self._flux = backend.zeros((len(support.weights), len(flux)))
        self._back = support.back(len(energies))
        self._slopes = Filled(backend, f"{name}_slopes", (home.nodes.count, 3 * len(energies)))
        self._totals = Filled(backend, f"{name}_totals", len(energies))
        self.filled = [self._slopes, self._totals]
        self.energies = dict(zip(energies, map(home.spread, self._totals.graphs)))
        self.gradients = dict(zip(energies, self._slopes.graphs.reshape(-1, 3)))

    def prepare(self, m: Array, error: float) -> None:
        self._state = self._support.there(m, "m")
        for part in self._parts:
            part.prepare(self._state, error)
        self._run(
            self._gradient,
            m=self._state,
            **self._clock.numbers,
            flux=self._flux,
            totals=self._totals.value,
        )
        self._back.apply(self._flux, self._slopes.value)

    def prepare_derivative(self, m: Array, d_m: Array, reduction: float) -> None:
        direction = self._support.there(d_m, "d_m")
        for part in self._parts:
            part.prepare_derivative(self._state, direction, reduction)
        self._run(
            self._curvature, m=self._state, d_m=direction, **self._clock.numbers, flux=self._flux
        )
        self._back.apply(self._flux, self._slopes.derivative)

    def forget(self) -> None:
        for part in self._parts:
            part.forget()


def at_home(by_support: dict[Support, list[Part]], home: AtNodes, clock: Clock) -> list[Part]:
    """Parts that are on the nodes already cost nothing more."""
    found: list[Part] = []
    for index, (support, parts) in enumerate(by_support.items()):
        found += (
            parts if support.is_home else [Carried(f"support{index}", support, parts, home, clock)]
        )
    return found
