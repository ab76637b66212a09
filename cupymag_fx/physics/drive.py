"""What changes with time in a run: the applied field, the torques and some terms."""

from collections.abc import Mapping, Sequence

import numpy as np
import ufl

from cupymag_fx.assembly.binding import values_at
from cupymag_fx.assembly.sites import Sites
from cupymag_fx.assembly.symbols import Symbols
from cupymag_fx.config.functions import Function
from cupymag_fx.config.studies import Vector
from cupymag_fx.forms import Expr
from cupymag_fx.kernels.scalars import Scalar, in_order, inputs, number, parameters
from cupymag_fx.parallel.collectives import joined
from cupymag_fx.physics import fingerprints
from cupymag_fx.physics.applied import Signal, uniform_field
from cupymag_fx.physics.energy import Energy

_PLACES = 100
_SOME_M = np.array([0.36, 0.48, 0.8])


def _timed(graphs: np.ndarray) -> set[Scalar]:
    timed = set[Scalar]()
    for node in in_order(graphs):
        is_clock = node.operation == "source" and node.data.kind == "number"
        if is_clock or not timed.isdisjoint(node.operands):
            timed.add(node)
    return timed


def _peaks(sites: Sites, graphs: np.ndarray) -> list[int]:
    """The points where any profile in space, such as an antenna's, is least or largest."""
    timed = _timed(graphs)
    rows = []
    for node in in_order(timed):
        if node.varies and node not in timed:
            values = np.nan_to_num(sites.on_host([node], slice(None))[0])
            rows += [int(values.argmin()), int(values.argmax())]
    return rows


def _sampled(
    field: Expr,
    symbols: Symbols,
    stand_ins: Mapping[Expr, np.ndarray],
    signals: Mapping[str, Signal],
) -> Signal | None:
    """A field in UFL at a fixed state, on the host and alike on all ranks; None if it is steady."""
    slopes = 1e8 * np.outer(np.cross(_SOME_M, [1, 0, 0]), [0.9, 0.5, 0.3])
    state = {symbols.m: parameters(_SOME_M), ufl.grad(symbols.m): parameters(slopes)}
    state[symbols.beyond] = parameters(np.roll(_SOME_M, 1))
    state[symbols.n] = parameters(np.array([0.6, 0.64, 0.48]))
    cloud = symbols.points
    sites = Sites(symbols, cloud.own, {**state, **stand_ins})
    if not _timed(graphs := sites.lower(field)):
        return None
    step = 1 + cloud.total // _PLACES
    is_telling = cloud.places % step == 0
    is_telling[_peaks(sites, graphs) if len(cloud.own) else []] = True
    # Then the peaks among all ranks' peaks.
    sites = Sites(symbols, cloud.picked(is_telling), {**state, **stand_ins})
    graphs = sites.lower(field)
    spread = np.flatnonzero(np.sort(joined(cloud.comm, cloud.places[is_telling])) % step == 0)
    rows = np.union1d(spread, np.array(_peaks(sites, graphs), int))

    def values(times: Sequence[float]) -> np.ndarray:
        known = {number("t"): np.array(times)[:, None]}
        for name, signal in signals.items():
            columns = signal(times).reshape(len(times), -1).T
            known |= dict(zip(inputs(name, len(columns), "number"), columns[..., None]))
        return np.moveaxis(sites.on_host(graphs, rows, known), 1, 0)

    return values


class Drive:
    def __init__(
        self,
        energy: Energy,
        symbols: Symbols,
        timed: Sequence[Expr],
        field: Vector | Function,
        breaks: Sequence[float],
    ) -> None:
        self._energy = energy
        self._field = field
        self.breaks = sorted(breaks)
        signals: list[Signal | None] = []
        if isinstance(field, Function) and field.takes("x"):
            self.apply(0.0)
            signals.append(_sampled(energy.zeeman.H, symbols, {}, {}))
        elif isinstance(field, Function) and field.takes("t"):
            signals.append(uniform_field(field, symbols))
        varying = [ufl.as_vector([density]) for density in timed]
        if energy.torques and energy.is_driven:
            varying += energy.torques.fields.values()
        clock = energy.clock
        signals += [_sampled(own, symbols, clock.stand_ins, clock.signals) for own in varying]
        self._signals = list(filter(None, signals))
        self.is_steady = not self._signals

    def apply(self, time: float) -> None:
        self._energy.apply_field(self._field, time)

    def sample(self, times: Sequence[float]) -> np.ndarray:
        return np.hstack([signal(times).reshape(len(times), -1) for signal in self._signals])


class UserFunctions:
    """Users' functions, as a study needs them."""

    def __init__(self, symbols: Symbols, energy: Energy, timed: Sequence[Expr]) -> None:
        """`timed` are the densities that vary in time."""
        self._timed = timed
        self._symbols = symbols
        self._energy = energy
        self.fingerprints = fingerprints.of_traced(symbols)  # of those in the energy

    def at_nodes(self, function: Function) -> np.ndarray:
        """At this rank's, along the last axis."""
        return values_at(function, self._symbols)

    def drive(self, field: Vector | Function, breaks: Sequence[float]) -> Drive:
        return Drive(self._energy, self._symbols, self._timed, field, breaks)

    def fingerprints_in_time(
        self, field: Vector | Function, duration: float
    ) -> dict[str, fingerprints.Fingerprint]:
        found = {}
        if isinstance(field, Function):
            found["study.field"] = fingerprints.of_field(field, duration, self._symbols)
        whose = "the terms' or torques'" if self._timed else "the torques'"
        for name, signal in self._energy.clock.signals.items():
            found[f"{whose} {name}"] = fingerprints.of_signal(signal, duration)
        return found
