"""The reduced units. A reduced value times its unit is in SI."""

from dataclasses import dataclass

from cupymag_fx.forms import MU0


@dataclass(frozen=True)
class Units:
    field: float  # the host's Ms, A/m
    length: float  # the layout's typical cell edge, m

    @property
    def density(self) -> float:
        return MU0 * self.field**2

    @property
    def volume(self) -> float:
        return self.length**3

    @property
    def energy(self) -> float:
        return self.density * self.volume

    @property
    def exchange(self) -> float:
        """Of the stiffness A, as the factor of the energy's Hessian."""
        return self.density * self.length**2 / 2

    def rate(self, gamma: float) -> float:
        """Radians a second, in a field of one unit."""
        return gamma * MU0 * self.field
