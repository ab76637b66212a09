"""Hold `cupymag_fx.parallel` to NumPy on whole arrays, which every rank draws alike."""

import numpy as np
from drawn_cases import in_small_blocks
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal

from cupymag_fx.parallel.cloud import Cloud
from cupymag_fx.parallel.meeting import Meeting, numbered
from cupymag_fx.parallel.rows import Rows, drawn, stream
from cupymag_fx.parallel.shards import Shard

comm = MPI.COMM_WORLD


def check_meetings(rng, is_own):
    keys, more = rng.integers(-40, rng.integers(1, 900), (2, len(is_own)))
    values = rng.normal(size=(len(keys), 2))
    is_same = keys[is_own, None] == keys
    meeting = Meeting(comm, keys[is_own])
    assert meeting.total == len(set(keys))
    assert_allclose(meeting.sums(values[is_own]), is_same @ values, atol=1e-12)
    assert_array_equal(meeting.least(more[is_own]), np.where(is_same, more, 999).min(axis=1))
    places = np.unique(np.column_stack([keys, more]), axis=0, return_inverse=True)[1]
    assert_array_equal(numbered(comm, keys[is_own], more[is_own]), places[is_own])


def check_shards(rng, is_own):
    values = rng.normal(size=len(is_own))
    shard = Shard.of_own(comm, int(is_own.sum()))
    wanted = rng.integers(len(values), size=(comm.size, 30))[comm.rank]
    held, places = shard.around(wanted)
    assert_array_equal(held.filled(values[shard.numbers])[places], values[wanted])


def check_rows(rng, is_own):
    values = rng.normal(size=(len(is_own), 3))
    numbers = np.flatnonzero(is_own)
    blocks = []
    stream({"values": Rows(comm, values[is_own], numbers, len(values))}, blocks.extend)
    if not comm.rank:
        assert_array_equal(np.concatenate([block for _, _, block in blocks]), values)
    wanted = rng.integers(len(values), size=9)
    assert_array_equal(Cloud(values[is_own], comm, lambda: numbers).at(wanted), values[wanted])
    whole = np.random.default_rng(3).normal(size=len(values))
    draw = np.random.default_rng(3).standard_normal
    assert_array_equal(drawn(draw, numbers, len(values)), whole[is_own])


with in_small_blocks():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        shares = rng.dirichlet(np.full(comm.size, 0.3))  # often next to none for some rank
        owners = rng.choice(comm.size, rng.integers(1, 4 if seed % 4 else 700), p=shares)
        for check in (check_meetings, check_shards, check_rows):
            check(rng, owners == comm.rank)
