"""An approximate inverse of the energy's Hessian, by FFT.

Exchange and demagnetisation are thousands of times stiffer than anisotropy, and both are diagonal
in Fourier space. The constraint |m| = 1 is not, so it enters as a penalty along the mean of m mᵀ.
"""

import math

import numpy as np

from cupymag_fx.forms.elasticity import PAIRS, VOIGT_SLOTS
from cupymag_fx.kernels import (
    Array,
    Indexed,
    Real,
    Results,
    Shared,
    Sum,
    Values,
    Vector,
    cross,
    dot,
    pointwise,
    tangent_part,
    where,
)
from cupymag_fx.linalg import vectors
from cupymag_fx.linalg.nodal import Nodal
from cupymag_fx.physics.part import Context

_PENALTY = 1.0


@pointwise
def _spread_of_m(m: Vector, w: Real) -> Sum:
    return Sum([*(w * m[a] * m[b] for a, b in PAIRS), *(w * m)])


@pointwise
def _invert_hessian(
    waves: Values,
    symbol: Values,
    moments: Values,
    per_volume: Real,
    local: Real,
    field: Vector,
    least: Real,
    scale: Real,
) -> Results:
    # A field against m softens every mode, and one along m stiffens it.
    shift = local + per_volume * dot(field, moments[6:])
    shift = where(shift > least, shift, least)
    penalty = _PENALTY * per_volume * moments[:6]
    x, y, z = (symbol + (penalty + shift * np.array([1, 1, 1, 0, 0, 0]))).take(VOIGT_SLOTS)
    adjugate = np.array([cross(y, z), cross(z, x), cross(x, y)])
    return {"waves": scale / dot(x, adjugate[0]) * (adjugate @ waves)}


@pointwise
def _from_grid(coarse: Vector, r: Vector, local: Real, m: Vector) -> Vector:
    return tangent_part(coarse + local * r, m)


class HessianPreconditioner:
    def __init__(self, context: Context, exchange: float, diagonal: Nodal, local: float) -> None:
        """`diagonal` is that of the exchange matrix, and `local` the other terms' curvature."""
        self._context, self._local_stiffness = context, local
        backend, grid = context.backend, context.grid
        self._transform = backend.transform(grid.shape, 3)
        self._at_nodes: Indexed | None = None
        if context.layout.grid_shape:
            places = grid.index(np.rint(grid.position(context.nodes.own_points)).astype(int))
            self._at_nodes = Indexed(self._transform.values, backend.indices(places))
        else:
            self._from_grid, self._to_grid = grid.transfer(context.nodes, 3)
        _, first, second = grid.element_symbols()
        laplacian = np.einsum("kii->k", second)
        laplacian[0] = np.inf
        symbol = first[:, :, None] * first[:, None] / laplacian[:, None, None]
        symbol[0] = np.diag(context.config.body.factors) * context.magnet_volume / context.volume
        if not all((mesh := context.layout.mesh).periodic):
            # A wave along a body of thickness d has about k d / 2 of the bulk's energy.
            edges, squared = mesh.box / context.length, np.nan_to_num(laplacian, posinf=0)
            across = (
                2
                * np.sqrt(squared + edges.max() ** -2)[:, None]
                / edges
                * np.logical_not(mesh.periodic)
            )
            symbol = symbol * squared[:, None, None] + across[:, None] * np.eye(3)
            symbol /= (squared + across.sum(axis=1))[:, None, None]
        comm, ratios = backend.comm, context.weights / context.volumes
        volume = comm.allreduce(float(context.volumes.sum()))
        self._mean_Ms = context.magnet_volume / volume
        symbol *= context.config.demag * comm.allreduce(float(ratios @ context.weights)) / volume
        symbol[1:] += exchange * laplacian[1:, None, None] * np.eye(3)
        self._symbol = backend.upload(np.column_stack([symbol[:, a, b] for a, b in PAIRS]))
        self._scale = grid.stiffening / (grid.size * float(grid.spacing.prod()))
        self._spread = Shared(backend, 9)
        # What varies faster than an auxiliary grid resolves is scaled node by node.
        stiffness = context.weights * ratios / 3 + diagonal.host
        self._local = 0.0 if context.layout.grid_shape else backend.upload(0.7 / stiffness)

    def follow(self, m: Array, field: tuple[float, ...]) -> None:
        context, self._m = self._context, m
        context.run(_spread_of_m, m=m, w=context.w.value, totals=self._spread)
        self._field = tuple(self._mean_Ms / context.Ms * part for part in field)
        stiffness = self._local_stiffness + math.hypot(*self._field)
        self._least = max(0.15 * stiffness, 1e-6, 1e3 * context.backend.epsilon)

    def __call__(self, r: Array, z: Array) -> None:
        context, transform = self._context, self._transform
        if self._at_nodes:
            context.run(vectors.clear, x=transform.values)
            context.run(vectors.copy, x=r, out=self._at_nodes)
        else:
            self._to_grid.apply(r, transform.values)
        context.backend.sum_over_ranks(transform.values)
        transform.forward()
        context.run(
            _invert_hessian,
            waves=transform.spectrum,
            symbol=self._symbol,
            moments=self._spread,
            per_volume=1 / context.magnet_volume,
            local=1.5 * self._local_stiffness,
            field=self._field,
            least=self._least,
            scale=self._scale,
        )
        transform.inverse()
        coarse = self._at_nodes or self._from_grid @ transform.values
        context.run(_from_grid, coarse=coarse, r=r, local=self._local, m=self._m, out=z)
