"""Input that runs, but probably not as it was meant."""

import numpy as np

from cupymag_fx.config.schema import Config, Solver
from cupymag_fx.mesh.mesh import MAGNET, Mesh
from cupymag_fx.mesh.planes import Planes
from cupymag_fx.messages import Logger

log = Logger(__name__)

STEEPEST = 30.0  # degrees
_THICK = 2.0  # exchange or wall lengths, for a layer with one m
_COARSE_EXCHANGE = 5.0  # cells, in exchange lengths
_COARSE_WALL = 2.0  # and in wall lengths


def of_steep_turns(angle: float, state: str, where: list[float]) -> list[str]:
    """Return a warning if the mesh does not resolve the largest turn in the named state."""
    if angle <= STEEPEST:
        return []
    place = ", ".join(f"{1e9 * x:.4g}" for x in where)
    return [
        f"m turns by {angle:.0f}° between two neighbouring nodes near ({place}) nm in {state}. "
        f"Above {STEEPEST:.0f}° the mesh distorts walls and can pin them: use cells "
        f"{angle / STEEPEST + 0.1:.1f} times smaller there, or run `cupymag-fx converge`"
    ]


def _coarse_cells(config: Config, mesh: Mesh) -> None:
    size = mesh.cell_size()
    exchange = min(material.exchange_length for material in config.in_mesh)
    wall = min(material.wall_length for material in config.in_mesh)
    if size > _COARSE_EXCHANGE * exchange:
        width = f"{size / exchange:.3g} exchange lengths"
    elif size > _COARSE_WALL * wall:
        width = f"{size / wall:.3g} wall lengths √(A/K)"
    else:
        return
    log.warning(
        "cells of %.3g m are %s wide. Walls are not resolved and pin on the mesh, so check the "
        "result on a finer one%s",
        *(size, width, ": give mesh.size, and mesh.map.crop to afford it" * bool(config.mesh.map)),
    )


def _thick_layers(config: Config, mesh: Mesh) -> None:
    if (axis := mesh.uniform_along) is None or not mesh.grid:
        return
    counts, positions = mesh.grid
    # No rank's slab is cut across this axis.
    planes = Planes(mesh)
    lowest = np.minimum(*positions[mesh.cells.T[[0, 6]]])
    is_magnetic = planes.table(lowest, mesh.regions == MAGNET, False)
    run = longest = np.zeros((), int)
    for layer in np.moveaxis(is_magnetic, axis, 0):
        run = (run + 1) * layer
        longest = np.maximum(longest, run.max(initial=0))
    thickness = max(mesh.comm.allgather(longest)) * mesh.box[axis] / counts[axis]
    length = min(min(m.exchange_length, m.wall_length) for m in config.in_mesh)
    if thickness > _THICK * length:
        log.warning(
            "mesh.uniform_along: a layer of %.3g m is too thick for one m, at %.3g times the "
            "%.3g m over which m can turn. Walls and cores then cannot bend, so check the result "
            "without it",
            *(thickness, thickness / length, length),
        )


def _locking(config: Config, mesh: Mesh) -> None:
    """Shear in flat cells stiffens a plate by about 0.4 (width / thickness)²."""
    spec = config.mesh
    can_bend = spec.regions or spec.defects or spec.clamped or config.material.spontaneous_strain
    if not (config.coupled and can_bend):
        return
    thin = int(np.where(mesh.periodic, np.inf, mesh.box).argmin())
    is_held = any(f"{'xyz'[thin]}{side}" in spec.clamped for side in ("min", "max"))
    widths = np.median(np.ptp(mesh.some_corners(True, 1000), axis=1), 0)
    is_long = ~np.array(mesh.periodic) & (mesh.box > 3 * mesh.box[thin])
    if not is_held and (ratio := (widths * is_long).max() / mesh.box[thin]) > 0.5:
        log.warning(
            "cells are %.2g times as wide as the body is thick, so they lock: it is at least %.2g "
            "times too stiff in bending. Use cells under half its thickness if it bends",
            *(ratio, 1 + 0.35 * ratio**2),
        )


def warn_of_doubtful_input(config: Config, mesh: Mesh) -> None:
    _thick_layers(config, mesh)
    _coarse_cells(config, mesh)
    _locking(config, mesh)
    for slip in config.material.slips_of_units():
        log.warning("material.%s", slip)
    for name, material in config.materials.items():
        for slip in material.slips_of_units():
            log.warning("materials.%s.%s", name, slip)
        if name.strip().lower() not in config.mesh.material_names:
            log.warning("materials.%s is not used: name it in mesh.regions", name)
        elif material.has_elastic_keys and config.magnetoelastic is None and not config.coupled:
            log.warning("materials.%s is not coupled, since `material` has no elastic keys", name)
    given = config.solver.alpha
    if config.material.alpha is not None and given not in (config.alpha, Solver().alpha):
        log.warning("solver.alpha has no effect, since material.alpha is given")
    if config.mesh.clamped and not config.coupled:
        log.warning("mesh.clamped has no effect without the magnetoelastic coupling")
    if config.has_misfit and not config.coupled:
        log.warning("misfit has no effect, since magnetoelastic is false")
    if config.stress.voigt.any() and not config.coupled:
        log.warning("stress has no effect, since magnetoelastic is false")
