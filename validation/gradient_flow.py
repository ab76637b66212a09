"""Hold each row of a curve to an explicit integration of the gradient flow from the row before.

Run as `python -m validation.gradient_flow [FIRST_SEED] LAST_SEED`. The reference shares the
effective field with the product, and nothing of its solvers.
"""

import itertools
import logging
import math
import sys
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cupymag_fx import Simulation
from cupymag_fx.output import checkpoint, fields
from validation.random_magnets import described, random_magnet

SAME = "the same"
AFTER_PROBES = "the same after the probes before it"
ON_TIME = "within 0.5% of the field"
KNIFE_EDGE = "at a knife's edge"
WRONG = "wrong"

_FIELD_SHARE = 0.005
_ALIKE = 0.1  # the distance in m up to which a node is in the same state
_NUDGES = (0.002, 0.01, 0.02)  # of the flow's start, in radians
_MOST_STAGES = 200


def _unit(m: np.ndarray) -> np.ndarray:
    return m / np.linalg.norm(m, axis=1, keepdims=True)


def _distances(m: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.linalg.norm(m - other, axis=1)


class Flow:
    """The equation dm/dτ = -m × (m × H) of one simulation, with m as an array (nodes, 3).

    It is integrated by the Runge-Kutta-Chebyshev method of second order, from Sommeijer, Shampine
    and Verwer, J. Comput. Appl. Math. 88, 315 (1998).
    """

    def __init__(self, sim: Simulation) -> None:
        self._engine = sim._engine
        self._model = sim._engine.model
        self.weights = self._model.weights.host

    def _velocity(self, m: np.ndarray) -> np.ndarray:
        self._engine.set_state(_unit(m))
        with self._engine.method.evaluated(self._engine.m) as at:
            return -self._model.backend.download(at.gradient.tangential) / self.weights[:, None]

    def _step(self, m: np.ndarray, velocity: np.ndarray, h: float, stages: int) -> np.ndarray:
        w0 = 1 + 2 / 13 / stages**2
        value = [1.0, w0]  # Chebyshev's polynomials at w0, and their first two derivatives
        slope = [0.0, 1.0]
        bend = [0.0, 0.0]
        for j in range(2, stages + 1):
            value.append(2 * w0 * value[j - 1] - value[j - 2])
            slope.append(2 * value[j - 1] + 2 * w0 * slope[j - 1] - slope[j - 2])
            bend.append(4 * slope[j - 1] + 2 * w0 * bend[j - 1] - bend[j - 2])
        w1 = slope[stages] / bend[stages]
        b = [bend[max(j, 2)] / slope[max(j, 2)] ** 2 for j in range(stages + 1)]
        older = m
        newer = m + h * b[1] * w1 * velocity
        for j in range(2, stages + 1):
            mu = 2 * b[j] * w0 / b[j - 1]
            nu = -b[j] / b[j - 2]
            push = self._velocity(newer) - (1 - b[j - 1] * value[j - 1]) * velocity
            following = (1 - mu - nu) * m + mu * newer + nu * older + h * mu * w1 / w0 * push
            older = newer
            newer = following
        return _unit(newer)

    def end(self, m: np.ndarray, field: np.ndarray) -> np.ndarray:
        """Return the state in which the flow from m comes to rest, in a field in A/m."""
        model = self._model
        model.apply_field(tuple(field))
        local = 3 * model.local_stiffness + np.linalg.norm(field) / model.Ms
        fastest = 1.1 * (model.diffusion.stiffness + local + 1.5 * self._engine.case.config.demag)
        h = 1 / fastest
        velocity = self._velocity(m)
        while np.abs(velocity).max() > self._engine.method.goal / 2:
            h = min(h, (_MOST_STAGES - 2) ** 2 / 1.54 / fastest)
            new = self._step(m, velocity, h, 2 + int(math.sqrt(1.54 * h * fastest)))
            new_velocity = self._velocity(new)
            error = np.abs(0.8 * (m - new) + 0.4 * h * (velocity + new_velocity)).max()
            allowed = min(3e-4, 0.02 * np.abs(new - m).max())
            if error <= allowed:
                m = new
                velocity = new_velocity
            h *= np.clip(0.8 * (allowed / error) ** (1 / 3), 0.2, 3)
        return m


def _nudged(m: np.ndarray) -> Iterator[np.ndarray]:
    """Yield m turned a little, as a whole about each axis and then node by node at random."""
    rng = np.random.default_rng(0)
    for size in _NUDGES:
        for direction in (*np.eye(3), *-np.eye(3)):
            yield _unit(m + size * direction)
        for _ in range(4):
            yield _unit(m + size * _unit(rng.standard_normal(m.shape)))


def _swept(flow: Flow, m: np.ndarray, fields: Iterable[np.ndarray]) -> np.ndarray:
    for field in fields:
        m = flow.end(m, field)
    return m


def verdict(
    flow: Flow, start: np.ndarray, probes: np.ndarray, field: np.ndarray, found: np.ndarray
) -> str:
    """Say how a state that was `found` compares with the flow's end.

    A row that its `probes` contradicted was found again, by a sweep through their fields.
    A knife's edge is shown, not assumed: the flow itself must reach that state from a start that
    is turned by 0.02 at most.
    """
    distances = _distances(flow.end(start, field), found)
    if distances.max() < _ALIKE:
        return SAME
    if _distances(_swept(flow, start, [*probes, field]), found).max() < _ALIKE:
        return AFTER_PROBES
    for share in (1 - _FIELD_SHARE, 1 + _FIELD_SHARE):
        distances = np.minimum(distances, _distances(flow.end(start, share * field), found))
    if distances.max() < _ALIKE:
        return ON_TIME
    ends = (flow.end(nudged, field) for nudged in _nudged(start))
    return KNIFE_EDGE if any(_distances(m, found).max() < _ALIKE for m in ends) else WRONG


@dataclass(frozen=True)
class Comparison:
    """One curve against the flow."""

    verdicts: list[str]  # of its rows
    switches: int  # rows in which a node turned by more than 60°
    holds_coercivity: bool | None  # None if the curve has none


def _holds_coercivity(
    flow: Flow, start: np.ndarray, probes: np.ndarray, way: np.ndarray, bounds: list[float]
) -> bool:
    """Say whether the flow reverses within 0.5% of the bounds, in a sweep through the probes."""
    low = bounds[0] * (1 - _FIELD_SHARE)
    m = _swept(flow, start, [*probes[probes @ way < low], low * way])
    reversed_m = _swept(flow, m, np.outer([*bounds, bounds[1] * (1 + _FIELD_SHARE)], way))
    return bool(flow.weights @ m @ way < 0 < flow.weights @ reversed_m @ way)


def compared(seed: int, folder: Path, backend: str = "cpu") -> Comparison:
    """Run one random magnet's curve with the defaults, and hold it to the flow."""
    config = random_magnet(seed)
    sim = Simulation.from_dict(config, backend)
    states = [sim.magnetization.T]
    summary = sim.run(folder)
    rows = np.genfromtxt(folder / "table.csv", delimiter=",", names=True)
    H, mean_m = (np.column_stack([rows[name + axis] for axis in "xyz"]) for name in "Hm")
    way = (H[-1] - H[0]) / math.dist(H[-1], H[0])
    nodes = sim._engine.readout.nodes.mesh_nodes
    states += [_unit(fields.magnetisation(folder, k, nodes).astype(float)) for k in range(len(H))]
    stored = checkpoint.load(folder / checkpoint.NAME).study["probes"]
    probes = np.reshape([probe["field"] for probe in stored], (-1, 3))
    following_rows = np.searchsorted(H @ way, probes @ way)
    flow = Flow(sim if backend == "cpu" else Simulation.from_dict(config, "cpu"))

    verdicts = []
    for row, (start, found) in enumerate(itertools.pairwise(states)):
        verdicts.append(verdict(flow, start, probes[following_rows == row], H[row], found))
    switches = sum(_distances(*pair).max() > 1 for pair in itertools.pairwise(states[1:]))
    holds = None
    if bounds := summary["coercivity_bounds"]:
        row = int(np.argmax(mean_m @ way > 0))
        holds = _holds_coercivity(flow, states[row], probes[following_rows == row], way, bounds)
    return Comparison(verdicts, int(switches), holds)


def main(seeds: range) -> int:
    """Print a line for each magnet, and the totals. Return 1 if anything was wrong."""
    totals = Counter[str]()
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            found = compared(seed, Path(folder))
        unlike = {row: own for row, own in enumerate(found.verdicts) if own != SAME}
        missed = ["missed coercivities"] * (found.holds_coercivity is False)
        totals.update([*found.verdicts, *["switches"] * found.switches, *missed])
        print(seed, *described(seed), f"{found.switches} switches", unlike, *missed, flush=True)
    print(dict(totals))
    return int(bool(totals[WRONG] or totals["missed coercivities"]))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    sys.exit(main(range(*map(int, sys.argv[1:]))))
