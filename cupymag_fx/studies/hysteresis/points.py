"""An equilibrium as a few numbers, and what two of them tell of the stretch between them."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cupymag_fx.forms import MU0


@dataclass(frozen=True)
class Point:
    place: float
    field: Sequence[float]
    m: Sequence[float]
    energy: float  # over μ0 times the saturated moment, and so in A/m
    materials: Mapping[str, Sequence[float]] = dataclasses.field(default_factory=dict)  # mean m

    def of(self, material: str) -> "Point":
        """Return the point with one material's mean m in place of the whole magnet's."""
        return dataclasses.replace(self, m=self.materials[material])


@dataclass(frozen=True)
class Stretch:
    """Along a branch the energy changes by -m·dH. Whatever more it falls is lost in jumps."""

    first: Point
    last: Point

    @property
    def width(self) -> float:
        return self.last.place - self.first.place

    @property
    def middle(self) -> float:
        return (self.first.place + self.last.place) / 2

    @property
    def change(self) -> np.ndarray:
        return np.subtract(self.last.m, self.first.m)

    @cached_property
    def field_step(self) -> np.ndarray:
        return np.subtract(self.last.field, self.first.field)

    @cached_property
    def excess(self) -> float:
        """The loss, if m changes evenly or in the middle."""
        work = np.add(self.first.m, self.last.m) @ self.field_step / 2
        return float(self.first.energy - self.last.energy - work)

    @cached_property
    def doubt(self) -> float:
        """How far the loss can be from `excess`, since m·dH only grows on the way."""
        return abs(float(self.change @ self.field_step)) / 2

    @property
    def _explained(self) -> float:
        """The largest excess, of either sign, that a branch or rounding could explain."""
        return 1.05 * self.doubt + 1e-6 * abs(self.first.energy) + 1e-4 * self.width

    @property
    def is_jump(self) -> bool:
        """Whether more is lost than any branch could explain."""
        return self.excess > self._explained

    @property
    def gains_energy(self) -> bool:
        """Whether the energy rises so much that no sweep can lead from one end to the other."""
        return self.excess < -self._explained

    def reverses(self, axis: np.ndarray) -> bool:
        return bool((axis @ self.first.m > 0) != (axis @ self.last.m > 0))

    @cached_property
    def by_material(self) -> dict[str | None, "Stretch"]:
        """The stretch as each material takes it, after the whole magnet's under the key None."""
        names = [name for name in self.first.materials if name in self.last.materials]
        return {None: self} | {n: Stretch(self.first.of(n), self.last.of(n)) for n in names}

    def reversed_parts(self, axis: np.ndarray) -> set[str | None]:
        """Return the keys of `by_material` whose mean m changes sign."""
        return {name for name, own in self.by_material.items() if own.reverses(axis)}


@dataclass(frozen=True)
class Bulk:
    """What turns the mean m into the inner field and the flux density, along the sweep."""

    saturation: float  # A/m
    factor: float  # N

    def inner(self, H: float, m: float) -> tuple[float, float]:
        """-H and B/μ0 inside, which are both positive in the second quadrant."""
        against = self.factor * self.saturation * m - H
        return against, self.saturation * m - against

    def product(self, H: Sequence[float], m: Sequence[float]) -> float:
        """The largest -B H in J/m³ on the straight line between two points of a curve."""
        against, flux = np.transpose([self.inner(*point) for point in zip(H, m)])
        shares = [0.0, 1.0]
        if (bend := float(np.diff(against)[0] * np.diff(flux)[0])) < 0:
            slope = against[0] * (flux[1] - flux[0]) + flux[0] * (against[1] - against[0])
            shares.append(min(1.0, max(0.0, -slope / (2 * bend))))
        return MU0 * max(
            math.prod(max(0.0, float(np.interp(share, (0, 1), part))) for part in (against, flux))
            for share in shares
        )

    def product_bounds(self, stretch: Stretch, axis: np.ndarray) -> tuple[float, float]:
        """The product that a stretch is known to reach, and the most that it could."""
        H = [float(axis @ point.field) for point in (stretch.first, stretch.last)]
        m = [float(axis @ point.m) for point in (stretch.first, stretch.last)]
        # The energy tells how far m bends away from the straight line.
        bend = 1.5 * abs(stretch.excess) / stretch.width
        if not stretch.is_jump and bend <= 1e-3 * max(m):
            found = self.product(H, m)
            return found, found
        known = max(self.product([field] * 2, [own] * 2) for field, own in zip(H, m))
        lines = [m, [m[0]] * 2, [m[1]] * 2]
        return known, max(self.product(H, line) for line in lines)
