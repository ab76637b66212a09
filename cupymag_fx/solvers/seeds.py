"""A fixed random field, the same on every backend and any number of ranks."""

import numpy as np

from cupymag_fx.backends.kernel import Kernel
from cupymag_fx.backends.protocol import Array
from cupymag_fx.physics.model import Model
from cupymag_fx.solvers.sphere import load, project, store

_TANGENT = Kernel(
    "seed_tangent",
    "const real* seed, const real* m, real* v",
    load("m") + load("v", "seed") + project("v") + store("v"),
)


class Seed:
    def __init__(self, model: Model) -> None:
        self._model, nodes = model, model.nodes
        values = np.random.default_rng(2001).standard_normal((len(model.layout.mesh.points), 3))
        loads = values[nodes.mesh_nodes[nodes.owned]] * np.sqrt(model.context.weights)[:, None]
        self._values = model.backend.upload(loads)

    def tangent(self, out: Array) -> None:
        self._model.backend.launch(_TANGENT, len(out), self._values, self._model.m, out)
