"""The magnet's nodes, and the points at which each phase's constants hold."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cupymag_fx.assembly.assembler import Assembler
from cupymag_fx.backends.protocol import Backend
from cupymag_fx.errors import InputError
from cupymag_fx.forms import gspm
from cupymag_fx.physics.media import Media
from cupymag_fx.physics.support import AtNodes, AtShares
from cupymag_fx.physics.units import Units


@dataclass(frozen=True, eq=False)
class Matter:
    home: AtNodes  # where m lives
    local: AtNodes  # the nodes' shares; in a single material, the nodes themselves
    volumes: np.ndarray  # of the nodes
    moments: np.ndarray  # of the local points, over the host's Ms
    is_free: np.ndarray | None = None  # of the nodes, if some are frozen

    @classmethod
    def of(cls, assembler: Assembler, backend: Backend, media: Media, units: Units) -> "Matter":
        symbols = assembler.symbols
        nodes = assembler.layout.magnetic
        lumped = gspm.mass(1, symbols.test(), symbols.dx_magnet)
        volumes = assembler.vector(lumped, nodes)[:, 0] / units.volume
        if backend.comm.allreduce(int((volumes <= 0).sum())):
            raise InputError("mesh: the magnet's opposite faces differ too much; make them match")
        if not media.is_mixed:
            home = AtNodes(backend, symbols, nodes, volumes, None)
            return cls(home, home, volumes, volumes)
        shares = assembler.shares
        own = assembler.share_vector(lumped)[:, 0] / units.volume
        local = AtShares(backend, symbols, shares, own, nodes.count)
        moments = own * media.by_phase("Ms")[shares.own_phases] / units.field
        largest = np.zeros(nodes.count, int)
        order = np.argsort(moments)
        largest[shares.own_nodes[order]] = shares.own_phases[order]
        home = AtNodes(backend, symbols, nodes, local.summed(moments), largest)
        is_frozen = media.by_phase("frozen")[shares.own_phases] > 0
        if not backend.comm.allreduce(int(is_frozen.any())):
            return cls(home, local, volumes, moments)
        is_free = local.summed(1.0 * is_frozen) == 0
        if not backend.comm.allreduce(int(is_free.any())):
            raise InputError("frozen: it holds every node of the magnet, so nothing can move")
        return cls(home, local, volumes, moments, is_free)

    def _of_points(self, by_phase: np.ndarray) -> np.ndarray:
        """The magnet's phases are numbered first, so a single material's is 0."""
        return by_phase[0 if self.local.phases is None else self.local.phases]

    def mean(self, by_phase: np.ndarray) -> float:
        """Over the magnet's volume."""
        own = float((self.local.weights * self._of_points(by_phase)).sum())
        return self.local.backend.comm.allreduce(own) / self.local.total

    def moment_of(self, by_phase: np.ndarray) -> np.ndarray:
        """At each node, the sum over its shares of their moment times their phase's value."""
        return self.local.summed(self.moments * self._of_points(by_phase))

    def gyration(self, alpha: np.ndarray, gamma: np.ndarray) -> tuple[Any, Any]:
        """α and γ from each phase's. The Gilbert equations add up with the weights Ms/γ."""
        if np.ptp(alpha) == 0 and np.ptp(gamma) == 0:
            return float(alpha[0]), float(gamma[0])
        spin = self.moment_of(1 / gamma)
        return self.moment_of(alpha / gamma) / spin, self.home.weights / spin
