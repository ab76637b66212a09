"""An approximate inverse of the energy's Hessian, by FFT.

Exchange and demagnetisation are thousands of times stiffer than anisotropy, and both are diagonal
in Fourier space. The constraint |m| = 1 is not, so it enters as a penalty along the mean of m mᵀ.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from cupymag_fx.backends import sharing
from cupymag_fx.backends.blocks import BlockMatrix
from cupymag_fx.backends.protocol import Operator
from cupymag_fx.forms.elasticity import PAIRS, VOIGT_SLOTS
from cupymag_fx.kernels import (
    Array,
    Indexed,
    Launcher,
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
from cupymag_fx.linalg import clusters, vectors
from cupymag_fx.linalg.grid import Grid
from cupymag_fx.linalg.nodal import Nodal
from cupymag_fx.parallel.collectives import anywhere, everywhere
from cupymag_fx.physics.matter import Matter

_PENALTY = 1.0
_JACOBI = 0.7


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


def _demag_symbol(grid: Grid, far_field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """And the Laplacian's. `far_field` is what a uniform m feels in a periodic cell."""
    _, first, second = grid.element_symbols()
    laplacian = np.einsum("kii->k", second)
    mean = slice(int(grid.has_mean))
    laplacian[mean] = np.inf
    symbol = first[:, :, None] * first[:, None] / laplacian[:, None, None]
    laplacian[mean] = 0
    symbol[mean] = np.diag(far_field)
    mesh = grid.layout.mesh
    if all(mesh.periodic):
        return symbol, laplacian
    # A wave along a body of thickness d has about k d / 2 of the bulk's energy.
    edges = mesh.box / grid.layout.length
    across = 2 * np.sqrt(laplacian + edges.max() ** -2)[:, None] / edges
    across *= np.logical_not(mesh.periodic)
    symbol = symbol * laplacian[:, None, None] + across[:, None] * np.eye(3)
    return symbol / (laplacian + across.sum(axis=1))[:, None, None], laplacian


class HessianPreconditioner:
    def __init__(
        self,
        matter: Matter,
        grid: Grid,
        factors: np.ndarray | None,
        exchange: float,
        diagonal: Nodal,
        local: float,
        springs: sparse.csr_array | None,
    ) -> None:
        """`factors` are the body's N, or None without demagnetisation. `diagonal` is that of the
        exchange matrix, and `local` the other terms' curvature. The interfaces' `springs` are
        part of that matrix, between this rank's nodes."""
        self._home = home = matter.home
        self._backend = backend = home.backend
        self._run = Launcher(backend)
        self._local_stiffness = local
        self._mean_Ms = home.total / matter.local.total
        self._transform = backend.transform(grid.shape, 3)
        self._scale = grid.stiffening / (grid.size * float(grid.spacing.prod()))
        self._spread = Shared(backend, 9)
        ratios = home.weights / matter.volumes
        strength = backend.comm.allreduce(float(ratios @ home.weights)) / matter.local.total
        filling = home.total / grid.layout.all.total
        symbol, laplacian = _demag_symbol(
            grid, np.zeros(3) if factors is None else filling * factors
        )
        symbol *= strength * (factors is not None)
        symbol += exchange * laplacian[:, None, None] * np.eye(3)
        symbol = np.column_stack([symbol[:, a, b] for a, b in PAIRS])
        self._symbol = backend.upload(symbol)
        self._at_nodes: Indexed | None = None
        self._local: Array = 0.0
        self._nearby: Operator | None = None
        places = grid.index(np.rint(grid.position(home.nodes.own_points)).astype(int))
        pivots = home.weights * ratios / 3 + diagonal.host
        if springs is not None or matter.is_free is not None:
            self._set_up_around(grid, pivots, springs, matter.is_free)
        elif grid.layout.grid_shape and everywhere(backend.comm, np.diff(np.sort(places)) > 0):
            own = places - grid.shard.first
            if anywhere(backend.comm, (own < 0) | (own >= grid.shard.count)):
                self._from_grid, self._to_grid = grid.transfer(home.nodes, 3)
            else:
                self._at_nodes = Indexed(self._transform.values, backend.indices(own))
        else:
            self._from_grid, self._to_grid = grid.transfer(home.nodes, 3)
            # What varies faster than an auxiliary grid resolves is scaled node by node.
            self._local = backend.upload(_JACOBI / pivots)

    def _set_up_around(
        self,
        grid: Grid,
        pivots: np.ndarray,
        springs: sparse.csr_array | None,
        is_free: np.ndarray | None,
    ) -> None:
        """The grid knows neither springs nor frozen nodes, so its field first gives way to them."""
        count = len(pivots)
        springs = sparse.csr_array((count, count)) if springs is None else springs
        plain = sparse.diags_array(pivots - springs.diagonal())
        free = sparse.diags_array(np.ones(count) if is_free is None else 1.0 * is_free)
        inverse = free @ clusters.inverse(sparse.csr_array(plain + springs)) @ free
        nodes = self._home.nodes
        plain_way = grid.interpolation(nodes)
        way = BlockMatrix.of_scalars(sparse.csr_array(inverse @ plain @ plain_way.to_scipy()))
        way = replace(way, shard=plain_way.shard)
        back = sharing.transposed(way, nodes.shard)
        nearby = BlockMatrix.of_scalars(sparse.csr_array(_JACOBI * inverse))
        self._from_grid, self._to_grid, self._nearby = (
            self._backend.operator(own.for_components(3)) for own in (way, back, nearby)
        )
        self._local = 1.0
        self._smoothed = self._backend.zeros((count, 3))

    def follow(self, m: Array, field: tuple[float, ...], spring: float) -> None:
        """Adapt to a state and its applied field, and add `spring` W to the Hessian."""
        self._m = m
        self._spring = self._mean_Ms * spring
        self._run(_spread_of_m, m=m, w=self._home.w.value, totals=self._spread)
        self._field = tuple(self._mean_Ms * part for part in field)
        stiffness = self._local_stiffness + math.hypot(*self._field)
        self._least = max(0.15 * stiffness, 1e-6, 1e3 * self._backend.epsilon)

    def __call__(self, r: Array, z: Array) -> None:
        run = self._run
        transform = self._transform
        if self._at_nodes:
            run(vectors.clear, x=transform.values)
            run(vectors.copy, x=r, out=self._at_nodes)
        else:
            self._to_grid.apply(r, transform.values)
        transform.forward()
        run(
            _invert_hessian,
            waves=transform.spectrum,
            symbol=self._symbol,
            moments=self._spread,
            per_volume=1 / self._home.total,
            local=1.5 * self._local_stiffness + self._spring,
            field=self._field,
            least=self._least + self._spring,
            scale=self._scale,
        )
        transform.inverse()
        if self._nearby:
            self._nearby.apply(r, self._smoothed)
            r = self._smoothed
        coarse = self._at_nodes or self._from_grid @ transform.values
        run(_from_grid, coarse=coarse, r=r, local=self._local, m=self._m, out=z)
