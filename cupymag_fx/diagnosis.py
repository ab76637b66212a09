"""`cupymag-fx check`: what a case will cost, and whether each field is its energy's gradient."""

from collections.abc import Iterator

import numpy as np

from cupymag_fx.config.studies import Dynamics
from cupymag_fx.errors import InputError
from cupymag_fx.mesh.build import bytes_a_node, machine_memory, peak_memory
from cupymag_fx.mesh.mesh import MAGNET
from cupymag_fx.mesh.volumes import by_label
from cupymag_fx.studies.engine import Engine

_TRIAL_FIELD = (1e4, 2e4, -3e4)


def gradient_errors(engine: Engine) -> dict[str, float]:
    """Each term's gradient against a central difference of its energy, at a random state."""
    model = engine.model
    comm = model.backend.comm
    rng = np.random.default_rng(comm.rank)
    before = engine.state()
    m = rng.standard_normal(before.shape)
    m /= np.linalg.norm(m, axis=1, keepdims=True)
    step = model.backend.epsilon ** (1 / 3)
    count = 3 * engine.readout.nodes.total
    errors = {}
    model.apply_field(_TRIAL_FIELD)

    def energy_at(state: np.ndarray, name: str) -> float:
        engine.set_state(state)
        return engine.measure().state.energies[name]

    for name in engine.readout.names:
        engine.set_state(m)
        gradient = engine.readout.gradient_of(engine.measure(), [name])
        gradient -= (gradient * m).sum(axis=1, keepdims=True) * m
        # Partly along the gradient, so that the slope is large, and partly anywhere.
        direction = np.cross(m, rng.standard_normal(m.shape)) / 3
        direction += gradient / (np.sqrt(comm.allreduce((gradient**2).sum()) / count) or 1)
        slope = comm.allreduce((gradient * direction).sum())
        ahead, behind = (energy_at(m + sign * step * direction, name) for sign in (1, -1))
        rounding = 10 * model.backend.epsilon * abs(ahead) / step
        difference = (ahead - behind) / (2 * step)
        scale = max(abs(slope), abs(difference))
        errors[name] = abs(difference - slope) / scale if scale > rounding else 0.0
    engine.set_state(before)
    return errors


def report(engine: Engine) -> Iterator[str]:
    model = engine.model
    mesh = engine.mesh
    config = engine.case.config
    for stage in config.stages:
        engine.begin(stage)
        engine.measure()
    engine.measure()
    size = mesh.cell_size()
    exchange_length = min(m.exchange_length for m in config.in_mesh)
    nodes = engine.readout.all_nodes.total
    yield f"mesh: {nodes} nodes after periodic merging, {mesh.cell_count} {mesh.cell_name} cells"
    for region, volume in enumerate(by_label(mesh, mesh.regions, mesh.own_volumes())):
        name = "the magnet" if region == MAGNET else f"region {region}"
        yield f"  volume of {name}: {volume:.6g} m^3"
    yield (
        f"cell size: {size:.3g} m, which is {size / exchange_length:.2f} exchange lengths of "
        f"{exchange_length:.3g} m"
    )
    engine.reserve(any(isinstance(stage, Dynamics) for stage in config.stages))
    each = bytes_a_node(config.mesh, bool(mesh.grid), engine.demand)
    peak = peak_memory(nodes, each)
    yield (
        f"memory: {model.backend.bytes_held / 1e9:.3g} GB on the backend, and about "
        f"{peak / 1e9:.2g} GB on the host at set-up, of {machine_memory() / 1e9:.3g} GB"
    )
    lowered = engine.readout.lowered_as
    yield f"{'term':<22}{'gradient error':<16}lowered as"
    errors = gradient_errors(engine)
    for name in filter(lowered.__contains__, errors):
        yield f"{name:<22}{errors[name]:<16.1e}{lowered[name]}"
    for torque in config.torques:
        yield f"{torque.name:<22}{'none':<16}a torque: part of the fused kernel"
    allowed = 2e-2 if model.backend.is_single else 1e-4
    if rough := [name for name, error in errors.items() if not error <= allowed]:
        raise InputError(f"term '{rough[0]}': its energy jumps, so its field is not its gradient")
