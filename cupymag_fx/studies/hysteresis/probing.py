"""Where, between two rows, the figures need a further equilibrium."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cupymag_fx.studies.hysteresis.path import FieldPath, Sweep
from cupymag_fx.studies.hysteresis.points import Bulk, Point, Stretch

BOUNDS = 0.008  # how far apart a figure's bounds may be, as a share of it
_FINEST = 2.0**-12  # of a step, unless a jump is certain
_FOR_A_SHIFT = 8  # times narrower, since a shift is the small sum of two large fields


@dataclass(frozen=True)
class Tally:
    """What the rule must know of the curve so far."""

    loss: float = 0.0
    product: float = 0.0
    reversal: float = -1.0  # the place before the latest
    material_reversals: dict[str, float] = field(default_factory=dict)  # likewise

    def latest_reversal(self, material: str | None) -> float:
        """Return the place of a material's, or with None of the whole magnet's."""
        return self.reversal if material is None else self.material_reversals.get(material, -1.0)


def hides_loss(stretch: Stretch) -> bool:
    """Whether m changes so much, or so unevenly, that a jump may lie within."""
    is_uneven = abs(stretch.excess) > 0.4 * stretch.doubt
    return stretch.is_jump or is_uneven or bool(np.linalg.norm(stretch.change) > 0.1)


@dataclass(frozen=True)
class ProbeRule:
    path: FieldPath
    torque: float  # A/m: a curve is no better known than this
    refine: float | None  # the width to which rows bracket a reversal themselves
    bulk: Bulk | None  # without it there is no energy product
    has_energy: bool
    may_be_biased: bool  # whether m and -m may differ in energy
    is_narrowing: bool = True

    @property
    def counts_loss(self) -> bool:
        return self.has_energy and len(self.path.line) > 1

    def tallied(self, tally: Tally, stretch: Stretch) -> Tally:
        if (sweep := self.path.counted_sweep(stretch.middle)) is None:
            return tally
        if stretch.is_jump:
            tally = replace(tally, loss=tally.loss + stretch.excess)
        if self.bulk and self.path.is_main(sweep):
            known = self.bulk.product_bounds(stretch, self.path.axis)[0]
            tally = replace(tally, product=max(tally.product, known))
        for name in self._first_reversals(stretch, sweep, tally):
            if name is None:
                tally = replace(tally, reversal=stretch.middle)
            else:
                places = tally.material_reversals | {name: stretch.middle}
                tally = replace(tally, material_reversals=places)
        return tally

    def _first_reversals(self, stretch: Stretch, sweep: Sweep, tally: Tally) -> list[str | None]:
        """Return the materials, or None for the magnet, that first follow the sweep here."""
        return [
            name
            for name, own in stretch.by_material.items()
            if tally.latest_reversal(name) < sweep.first
            and own.change @ sweep.direction > 0
            and own.reverses(self.path.axis)
        ]

    def _landmark(self, stretch: Stretch, sweep: Sweep) -> float | None:
        """Zero field for the remanence, and the fields at which a cycle may close."""
        line = self.path.line
        index = line.index(sweep)
        fields = [np.zeros(3)] * self.path.is_main(sweep)
        if self.counts_loss:
            fields += [other.start for other in line[max(0, index - 1) : index]]
            fields += [other.stop for other in line[index + 1 : index + 2]]
        first = stretch.first.place + self.path.rounding
        last = stretch.last.place - self.path.rounding
        return next((place for place in map(sweep.place_of, fields) if first < place < last), None)

    def _is_wide_reversal(self, stretch: Stretch, material: str | None) -> bool:
        if self.refine:
            return stretch.width > self.refine
        path = self.path
        scale = min(abs(float(path.axis @ end.field)) for end in (stretch.first, stretch.last))
        change = abs(float(path.axis @ stretch.change))
        if stretch.is_jump and self.counts_loss and change:
            # A jump's loss tells the loop's width, wherever its centre lies.
            half_width = stretch.excess / change
            scale = min(max(scale, half_width / 2), 2 * half_width)
        # One material is biased by any other that has not reversed.
        may_be_shifted = self.may_be_biased or not path.is_centred or material is not None
        if len(path.line) > 1 and may_be_shifted:
            scale /= _FOR_A_SHIFT
        return stretch.width > BOUNDS * scale

    def _is_loss_doubtful(self, stretch: Stretch, tally: Tally) -> bool:
        if not self.counts_loss or not hides_loss(stretch):
            return False
        own = stretch.excess * stretch.is_jump
        if own and self.refine and stretch.width > self.refine and stretch.doubt > self.torque:
            return True
        least = max(1e-6 * self.path.main.length, self.torque)
        return stretch.doubt > max(BOUNDS * own, 1e-3 * tally.loss, least)

    def _is_product_doubtful(self, stretch: Stretch, tally: Tally) -> bool:
        if self.bulk is None:
            return False
        known, most = self.bulk.product_bounds(stretch, self.path.axis)
        return most > (1 + BOUNDS) * max(known, tally.product)

    def probe_in(self, stretch: Stretch, tally: Tally) -> float | None:
        """`tally` is that of the curve before the stretch."""
        if (sweep := self.path.counted_sweep(stretch.middle)) is None:
            return None
        if (landmark := self._landmark(stretch, sweep)) is not None:
            return landmark
        finest = _FINEST * self.path.step * (1 + 1e-9)
        if stretch.is_jump:
            finest = min(finest, self.torque)
        if not self.is_narrowing or stretch.width <= max(finest, 10 * self.path.rounding):
            return None
        reversals = self._first_reversals(stretch, sweep, tally)
        is_wanted = any(self._is_wide_reversal(stretch, name) for name in reversals)
        if not is_wanted and None not in reversals and self.path.is_main(sweep):
            is_wanted = self._is_product_doubtful(stretch, tally)
        return stretch.middle if is_wanted or self._is_loss_doubtful(stretch, tally) else None

    def first_probe(self, points: Sequence[Point], tally: Tally) -> tuple[int, float] | None:
        """The point that it follows, and its place."""
        for index, stretch in enumerate(map(Stretch, points, points[1:])):
            if (place := self.probe_in(stretch, tally)) is not None:
                return index, place
            tally = self.tallied(tally, stretch)
        return None

    def tally_of(self, points: Sequence[Point], tally: Tally) -> Tally:
        for ends in itertools.pairwise(points):
            tally = self.tallied(tally, Stretch(*ends))
        return tally
