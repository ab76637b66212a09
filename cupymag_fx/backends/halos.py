"""A product whose input is spread over ranks: each fetches what its rows read of the others'."""

import copy
from collections.abc import Callable, Sequence

import numpy as np

from cupymag_fx.backends.products import KernelOperator, Storage
from cupymag_fx.backends.protocol import Backend, Operator
from cupymag_fx.backends.stencils import Matrix
from cupymag_fx.kernels import Array, Indexed, Launcher, Values, pointwise
from cupymag_fx.kernels.arguments import Start
from cupymag_fx.kernels.kernel import Kernel
from cupymag_fx.parallel.shards import Shard, between, ranks_of


@pointwise
def _to_halo(x: Values) -> Values:
    return x


def _inner_rows(local: Matrix, own: slice) -> slice:
    """The longest run of rows that read only `own` columns."""
    outer = np.r_[-1, local.rows_outside(own), local.rows]
    longest = np.diff(outer).argmax()
    return slice(int(outer[longest]) + 1, int(outer[longest + 1]))


class HaloOperator(Operator):
    """Inner rows read the input where it is. The others read one array, of lower ranks' items,
    this rank's own and higher ranks', which is filled only where they read."""

    def __init__(self, backend: Backend, local: Matrix, shard: Shard) -> None:
        """The `local` matrix has the columns that the shard holds."""
        comm = backend.comm
        counts = np.bincount(ranks_of(shard.starts, shard.copies), minlength=comm.size)
        self._sent = np.cumsum([0, *comm.alltoall(counts.tolist())])
        self._sent_rows = backend.indices(shard.to_owners().there(shard.copies) - shard.first)
        counts[comm.rank] = shard.count
        self._places = np.r_[0, np.cumsum(counts)]
        own = between(self._places, comm.rank)
        inner = _inner_rows(local, own)
        is_read = local.read_columns(slice(0, inner.start))
        is_read |= local.read_columns(slice(inner.stop, local.rows))
        self._rim = backend.indices(np.flatnonzero(is_read[own]))
        self._inner = backend.indices(np.array([inner.start, inner.stop, own.start]))
        self._use(backend, KernelOperator(backend, Storage.of(backend, local), local.mixing))

    def _use(self, backend: Backend, local: KernelOperator) -> None:
        comm = backend.comm
        width = local.input_shape[1]
        own = between(self._places, comm.rank)
        super().__init__(backend, (own.stop - own.start, width), local.output_shape)
        self._local = local
        self._input = backend.zeros(local.input_shape)
        self._own = self._input[own]
        self._outgoing = backend.zeros((int(self._sent[-1]), width))
        others = [rank for rank in range(comm.size) if rank != comm.rank]
        self._exchange = backend.exchange(
            {rank: self._outgoing[between(self._sent, rank)] for rank in others},
            {rank: self._input[between(self._places, rank)] for rank in others},
        )

    def for_components(self, count: int) -> Operator:
        other = copy.copy(self)
        other._use(self._backend, self._local.for_components(count))
        return other

    def prepare(self, x: Array, kernel: Kernel, arrays: Sequence[Array]) -> Start:
        run = Launcher(self._backend)
        x = x.reshape(self.input_shape)
        steps: list[Callable[[], object]] = [
            run.ready(_to_halo, x=Indexed(x, self._sent_rows), out=self._outgoing),
            run.ready(_to_halo, x=Indexed(x, self._rim), out=Indexed(self._own, self._rim)),
            self._exchange,
        ]
        finish = self._local.prepare_split(x, self._input, self._inner, kernel, arrays)

        def start(*numbers: float) -> None:
            _ = run  # which holds the arrays
            for step in steps:
                step()
            finish(*numbers)

        return start


def operator(backend: Backend, matrix: Matrix) -> Operator:
    if matrix.shard and backend.comm.size > 1:
        is_read = matrix.read_columns(slice(0, matrix.rows))
        is_read[matrix.shard.own] = True
        shard = matrix.shard.within(is_read)
        matrix = matrix.within(np.flatnonzero(is_read))
        if backend.comm.allreduce(len(shard.copies)):
            return HaloOperator(backend, matrix, shard)
    return KernelOperator(backend, Storage.of(backend, matrix), matrix.mixing)
