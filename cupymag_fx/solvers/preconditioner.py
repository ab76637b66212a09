"""An approximate inverse of the energy's Hessian, by FFT.

Exchange and demagnetisation are thousands of times stiffer than anisotropy, and both are diagonal
in Fourier space. The constraint |m| = 1 is not, so it enters as a penalty along the mean of m mᵀ.
"""

import numpy as np

from cupymag_fx.backends.kernel import Kernel, unrolled
from cupymag_fx.backends.protocol import Array
from cupymag_fx.forms.elasticity import PAIRS
from cupymag_fx.physics.energy import Measurement
from cupymag_fx.physics.model import Model
from cupymag_fx.solvers.sphere import load, project, store

_PENALTY = 1.0

_SPREAD = Kernel(
    "spread_of_m",
    "const real* w, const real* m",
    load("m") + "\n".join(f"sum{k} += w[i] * m{a} * m{b};" for k, (a, b) in enumerate(PAIRS)),
    sums=6,
)
_INVERT = Kernel(
    "invert_hessian",
    "const double* spread, double penalty, real shift, real scale, const real* symbol, real* waves",
    unrolled(6, "const real h# = q# + symbol[6 * i + #];")
    + """
const real c0 = h1 * h2 - h3 * h3, c1 = h0 * h2 - h4 * h4, c2 = h0 * h1 - h5 * h5;
const real c3 = h4 * h5 - h0 * h3, c4 = h3 * h5 - h1 * h4, c5 = h3 * h4 - h2 * h5;
const real factor = scale / (h0 * c0 + h5 * c5 + h4 * c4);
"""
    + unrolled(
        2,
        """const real x# = waves[6 * i + #], y# = waves[6 * i + 2 + #], z# = waves[6 * i + 4 + #];
waves[6 * i + #] = factor * (c0 * x# + c5 * y# + c4 * z#);
waves[6 * i + 2 + #] = factor * (c5 * x# + c1 * y# + c3 * z#);
waves[6 * i + 4 + #] = factor * (c4 * x# + c3 * y# + c2 * z#);""",
    ),
    prologue=unrolled(6, "const real q# = penalty * spread[#] + (# < 3 ? shift : 0);"),
)
_RETURN = Kernel(
    "from_grid",
    "const real* local, const real* r, const real* m, real* z",
    load("m")
    + unrolled(3, "real z# = y[#] + local[i] * r[3 * i + #];")
    + project("z")
    + store("z"),
)


class HessianPreconditioner:
    def __init__(self, model: Model) -> None:
        self._model, backend, context = model, model.backend, model.context
        grid = context.grid
        self._transform = backend.transform(grid.shape, 3)
        self._from_grid, self._to_grid = grid.transfer(model.nodes, 3)
        _, first, second = grid.element_symbols()
        laplacian = np.einsum("kii->k", second)
        laplacian[0] = np.inf
        symbol = first[:, :, None] * first[:, None] / laplacian[:, None, None]
        symbol[1:] += model.exchange * laplacian[1:, None, None] * np.eye(3)
        symbol[0] = np.diag(model.config.body.factors) * context.magnet_volume / context.volume
        self._symbol = backend.upload(np.column_stack([symbol[:, a, b] for a, b in PAIRS]))
        self._spread, self._shift = backend.zeros(6, np.float64), 1.0
        # What varies faster than an auxiliary grid resolves is scaled node by node.
        stiffness = context.weights / 3 + model.exchange * backend.download(
            model.diffusion.diagonal
        )
        self._local = backend.upload((0.0 if model.layout.grid_shape else 0.7) / stiffness)

    def update(self, state: Measurement) -> None:
        """Follow the present state and field."""
        model = self._model
        model.backend.launch(
            _SPREAD, len(model.m), model.context.arrays["w"], model.m, self._spread
        )
        zeeman = float(np.linalg.norm(state.field)) / model.context.Ms
        self._shift = max(model.local_stiffness + zeeman, 1e-6, 1e3 * model.backend.epsilon)

    def __call__(self, r: Array, z: Array) -> None:
        model, transform, context = self._model, self._transform, self._model.context
        self._to_grid.apply(r, transform.values)
        model.backend.sum_over_ranks(transform.values)
        transform.forward()
        factors = _PENALTY / context.magnet_volume, self._shift, 1 / context.volume
        spectrum = transform.spectrum
        model.backend.launch(_INVERT, len(spectrum), self._spread, *factors, self._symbol, spectrum)
        transform.inverse()
        self._from_grid.apply_then(transform.values, _RETURN, self._local, r, model.m, z)
