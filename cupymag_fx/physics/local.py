"""Terms that are integrated with their support's weights."""

from collections.abc import Mapping

from cupymag_fx.forms import Expr
from cupymag_fx.kernels.calculus import gradient
from cupymag_fx.kernels.scalars import parameter
from cupymag_fx.physics.part import Part
from cupymag_fx.physics.support import Support, W
from cupymag_fx.physics.units import Units


class Densities(Part):
    def __init__(self, support: Support, units: Units, densities: Mapping[str, Expr]) -> None:
        super().__init__()
        for name, density in densities.items():
            reduced = support.sites.lower(density).item() * parameter(1 / units.density)
            self.energies[name] = W * reduced
            self.gradients[name] = W * gradient(reduced, support.state)
