"""The mean m of each material, averaged on the backend."""

from collections.abc import Sequence

import numpy as np

from cupymag_fx.kernels import Array, Indexed, Launcher, Real, Sum, Values, Vector, pointwise
from cupymag_fx.physics.matter import Matter


@pointwise
def _moments_by_material(m: Vector, volume: Real, is_in: Values) -> Sum:
    return Sum(np.outer(is_in, volume * m))


class MaterialMeans:
    """`names` are those of the materials that have a volume, if there are at least two."""

    def __init__(self, matter: Matter, names: Sequence[str], material_of_phase: np.ndarray) -> None:
        self._local = local = matter.local
        backend = local.backend
        self.names: list[str] = []
        if len(names) < 2 or local.phases is None:
            return
        material = material_of_phase[local.phases]
        volumes = backend.comm.allreduce(np.bincount(material, local.weights, len(names)))
        present = np.flatnonzero(volumes)
        if len(present) < 2:
            return
        self.names = [names[number] for number in present.tolist()]
        self._volumes = volumes[present]
        indicators = backend.upload(np.eye(len(names))[:, present])
        self._is_in = Indexed(indicators, backend.indices(material))
        self._run = Launcher(backend)

    def of(self, m: Array) -> dict[str, list[float]]:
        """Return each material's mean of m, by its name."""
        if not self.names:
            return {}
        local = self._local
        at_shares = local.there(m, "m")
        sums = self._run(_moments_by_material, m=at_shares, volume=local.w.value, is_in=self._is_in)
        return dict(zip(self.names, (sums.read().reshape(-1, 3) / self._volumes[:, None]).tolist()))
