"""A case's mesh as this rank simulates it: made anew, or taken from a checkpoint."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cupymag_fx.config.geometry import ACCURATE, LINEAR
from cupymag_fx.config.schema import Config
from cupymag_fx.errors import InputError, TooLarge
from cupymag_fx.mesh import cutting
from cupymag_fx.mesh.build import Demand, build
from cupymag_fx.mesh.generate.hexahedra import Slabs
from cupymag_fx.mesh.mesh import FROZEN, MAGNET, SPARSEST, Mesh
from cupymag_fx.mesh.partition import scattered
from cupymag_fx.messages import Logger
from cupymag_fx.output.checkpoint import Checkpoint
from cupymag_fx.studies.resuming import has_same_numbering

log = Logger(__name__)


@dataclass(frozen=True)
class Basis:
    """The discretisation, which a resumed run keeps whatever the defaults have become."""

    mesh: Mesh | Checkpoint
    potential: str


def _built(config: Config, demand: Demand, slabs: Slabs | None = None) -> tuple[Mesh, str]:
    spec = config.mesh
    try:
        return build(spec, demand, config.places, slabs), spec.potential or ACCURATE
    except TooLarge:
        if spec.potential or not all(spec.is_periodic):
            raise
    mesh = build(spec.model_copy(update={"potential": LINEAR}), demand, config.places, slabs)
    if config.demag:
        log.warning(
            "mesh.potential: the accurate one does not fit in memory, so the linear one serves. "
            "Its energies are too low where m varies or meets a surface"
        )
    return mesh, LINEAR


def _as_simulated(mesh: Mesh, config: Config) -> Mesh:
    """With what a checkpoint leaves to the config, and cut along the interfaces."""
    spec = config.mesh
    axis = "xyz".index(spec.uniform_along) if spec.uniform_along else None
    if (mesh.periodic, mesh.uniform_along) != (spec.is_periodic, axis):
        mesh = replace(mesh, periodic=spec.is_periodic, uniform_along=axis)
    if axis is not None and not mesh.grid:
        raise InputError("mesh.uniform_along needs a uniform grid of hexahedra")
    frozen = [number for number, material in enumerate(config.in_mesh) if material.frozen]
    if frozen and mesh.materials is not None:
        is_frozen = np.isin(mesh.materials, frozen) & (mesh.regions == MAGNET)
        mesh = replace(mesh, marks=mesh.marks | {FROZEN: np.flatnonzero(is_frozen)})
    if not config.interfaces or mesh.sides is not None:
        return mesh
    if mesh.grain_numbers is None and any(entry.between is None for entry in config.interfaces):
        raise InputError("interfaces: a map's points are no grains yet; give mesh.map.segment")
    return cutting.cut(mesh, [spec.numbers_of(entry.between) for entry in config.interfaces])


def _gap(config: Config) -> float:
    return max((entry.gap for entry in config.interfaces), default=0.0)


def _in_slabs(config: Config, demand: Demand, comm: Any) -> tuple[Mesh, str] | None:
    if comm.size == 1 or not config.mesh.is_made_in_slabs:
        return None
    # Cutting costs a layer, and so does finding the facets at the far end of a gap.
    layers = 1 + bool(config.interfaces) + bool(_gap(config))
    mesh, potential = _built(config, demand, Slabs(comm, layers, _gap(config)))
    assert mesh.grid
    if mesh.grid[0].prod() > SPARSEST * mesh.cell_count:
        return None
    return _as_simulated(mesh, config), potential


def _from_first_rank(
    config: Config, comm: Any, make: Callable[[], tuple[Mesh, str]]
) -> tuple[Mesh, str]:
    potentials = []

    def whole() -> Mesh:
        mesh, potential = make()
        potentials.append(potential)
        return _as_simulated(mesh, config)

    return scattered(comm, whole, _gap(config)), comm.bcast(potentials)[0]


def discretised(config: Config, demand: Demand, comm: Any, basis: Basis | None) -> tuple[Mesh, str]:
    """This rank's piece of the mesh, and the potential."""
    if basis is None:
        own = _in_slabs(config, demand, comm)
        return own or _from_first_rank(config, comm, lambda: _built(config, demand))
    given = basis.mesh
    if isinstance(given, Mesh):
        if given.piece:
            return given, basis.potential
        return _from_first_rank(config, comm, lambda: (given, basis.potential))
    with suppress(InputError):  # an earlier release may have made another mesh
        own = _in_slabs(config, Demand(portion=0), comm)
        if own and has_same_numbering(given, own[0], ("regions", "materials", "grains")):
            return own[0], basis.potential
    return _from_first_rank(config, comm, lambda: (given.mesh(), basis.potential))
