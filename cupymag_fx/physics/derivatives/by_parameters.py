"""Each parameter's derivative, from the same UFL densities that give the energy."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import ufl

from cupymag_fx.assembly.symbols import Symbols
from cupymag_fx.config.material import Stress
from cupymag_fx.config.parameters import Parameter
from cupymag_fx.config.schema import Config
from cupymag_fx.errors import InputError
from cupymag_fx.forms import energies
from cupymag_fx.mesh.layout import Layout
from cupymag_fx.mesh.mesh import Mesh
from cupymag_fx.physics.clock import Clock
from cupymag_fx.physics.derivatives.long_range import Strained, demag_by_Ms
from cupymag_fx.physics.derivatives.states import Places, Snapshot, States
from cupymag_fx.physics.elastic.crystal import Crystal
from cupymag_fx.physics.interfaces import density_of, pairs_of
from cupymag_fx.physics.media import Media
from cupymag_fx.physics.places import is_on_surface, surface_of
from cupymag_fx.physics.terms import Kind, make_term
from cupymag_fx.physics.units import Units

_STEP = 1e-4
_STEPS_FROM_ZERO = 10.0 ** np.arange(-30, 13, 3)


def _total(mesh: Mesh, by_cell: np.ndarray) -> float:
    return mesh.comm.allreduce(float(by_cell[mesh.is_own].sum()))


def _difference(
    mesh: Mesh, energy: Callable[[float], np.ndarray], value: float
) -> np.ndarray | None:
    """None where the function is not smooth in it, as in a parameter that picks a case."""

    def size(by_cell: np.ndarray) -> float:
        return _total(mesh, np.abs(by_cell))

    here = energy(0.0)
    try:
        for step in [_STEP * abs(value)] if value else _STEPS_FROM_ZERO:
            ahead = energy(step) - here
            if size(ahead) > 1e-6 * size(here):
                break
        behind = here - energy(-step)
    except InputError:
        return None
    change = size(ahead) + size(behind)
    if not value and size(ahead + behind) < 1e-3 * change:  # it is even in it
        return 0 * here
    is_smooth = size(ahead - behind) <= 0.02 * change + 1e-7 * size(here)
    return (ahead + behind) / (2 * step) if is_smooth else None


class Derivatives:
    """Of Σ factor E(state) in SI, where the factors add up to zero.

    A `moment` is a vector v with a state, and adds that state's ∫ Ms m·v to the sum.
    """

    def __init__(
        self,
        config: Config,
        layout: Layout,
        units: Units,
        field: Sequence[float],
        states: States,
        moment: tuple[np.ndarray, Snapshot] | None,
    ) -> None:
        self._moment = moment
        self._config = config
        self._layout = layout
        self._units = units
        self._field = field
        self._states = states
        self._mesh = mesh = layout.mesh
        self._symbols = symbols = Symbols(mesh.cell_name)
        symbols.points = layout.magnetic.cloud
        symbols.box = np.where(mesh.periodic, 1, 3) * mesh.box
        self._clock = Clock(symbols)
        self._places = Places(layout, symbols, self._clock)
        self._media = self._media_of(config)

    def _media_of(self, config: Config) -> Media:
        layout = self._layout
        names = config.mesh.material_names
        return Media(config.by_name, names, self._symbols, layout.mesh, layout.phases)

    def _term(self, index: int, parameter: Parameter, step: float) -> np.ndarray:
        config = parameter.moved(self._config, step)
        media = self._media_of(config)
        function = config.terms[index]
        term = make_term(function, media, self._clock, is_on_surface(function, media))
        if term.kind is Kind.SURFACE:
            surface = surface_of(term.name, term.where, self._layout.mesh, config.mesh)
            return self._places.on_surface(term.density, self._states, surface)
        rule = self._places.at_shares if term.kind is Kind.POINTWISE else self._places.in_cells
        return rule(term.density, self._states)

    def _of_interface(self, index: int, parameter: Parameter) -> np.ndarray | None:
        pairs = pairs_of(self._config.interfaces[index], self._layout, self._config.mesh)

        def energy(step: float) -> np.ndarray:
            function = parameter.moved(self._config, step).interfaces[index].density
            density = density_of(function, self._symbols, self._clock)
            return self._places.across(density, self._states, pairs)

        return _difference(self._mesh, energy, parameter.value)

    @cached_property
    def _strained(self) -> tuple[Strained, float]:
        strained = Strained(self._layout, self._places, self._states)
        return strained, self._elastic(strained, self._config)

    def _elastic(self, strained: Strained, config: Config) -> float:
        layout = self._layout
        regions = np.unique(layout.phases.region)[1:].tolist()
        given = {region: config.mesh.stiffness_of(region) for region in regions}
        crystal = Crystal(self._media_of(config), self._units, given, layout.all.cloud)
        if not crystal.is_in_numbers:
            raise InputError("sensitivities cannot go with a stiffness that varies with x")
        shapes = enumerate(config.mesh.defects, 1)
        return strained.energy(crystal, {k: s.misfit for k, s in shapes if s.misfit and k in given})

    def _of_elastic(self, parameter: Parameter) -> float | None:
        strained, here = self._strained
        is_stiffness = any("stiffness" in str(key) for key in parameter.keys)
        is_stiffness = is_stiffness or parameter.keys[-1] in ("c12", "c13")
        step = _STEP * abs(parameter.value) or (1e6 if is_stiffness else 1e-9)
        try:
            return (self._elastic(strained, parameter.moved(self._config, step)) - here) / step
        except InputError:
            return None

    @cached_property
    def maps(self) -> dict[str, np.ndarray]:
        """By cell, for the magnetic constants. The built-in densities are linear in them."""
        symbols = self._symbols
        places = self._places
        states = self._states
        one = symbols.constant(1.0)
        found = {"A": places.in_cells(energies.exchange(symbols.m, one), states)}
        for key in (keys := ("K1", "Ku", "Ku2")):
            constants = dict.fromkeys(keys, 0) | {key: one}
            density = energies.anisotropy(symbols.m, axes=self._media.axes, **constants)
            found[key] = places.at_shares(density, states)
        zeeman = energies.zeeman(symbols.m, one, symbols.constant(self._field))
        found["Ms"] = places.at_shares(zeeman, states)
        if self._moment:
            vector, state = self._moment
            found["Ms"] += places.at_shares(
                ufl.dot(symbols.m, symbols.constant(vector)), [(1, state)]
            )
        if self._config.demag:
            found["Ms"] += demag_by_Ms(places, self._media.by_phase("Ms"), states)
        return found

    def _of_magnetic(self, parameter: Parameter) -> float | None:
        key = str(parameter.keys[-1])
        is_own = self._media.numbers[self._layout.phases.of_cell] == parameter.material
        for index, term in enumerate(self._config.terms if key == "Ms" else ()):
            if term.takes("Ms") and "Ms" not in term.parameters:
                more = _difference(
                    self._mesh, partial(self._term, index, parameter), parameter.value
                )
                if more is None:
                    return None
                self.maps[key] += more
        return _total(self._mesh, self.maps[key] * is_own)

    def by(self, parameter: Parameter) -> float | None:
        """Ask once for each. The `maps` are whole once all have been asked for."""
        section, name = parameter.keys[:2]
        if parameter.material is not None:
            return self._of_magnetic(parameter)
        if section == "stress":
            component = list(Stress.model_fields).index(str(name))
            return float(sum(factor * state.by_stress[component] for factor, state in self._states))
        if section == "interfaces":
            found = self._of_interface(int(name), parameter)
        elif section == "terms":
            found = _difference(
                self._mesh, partial(self._term, int(name), parameter), parameter.value
            )
        else:
            return self._of_elastic(parameter)
        return None if found is None else _total(self._mesh, found)
