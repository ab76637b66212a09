"""Keeping MPI ranks in step when one of them does the work, or fails."""

import os
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from cupymag_fx import processes
from cupymag_fx.errors import InputError, RunError

# What launchers tell a process, before MPI has started.
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "PMIX_RANK")
_PATIENCE = 3.0


def world() -> Any:
    """MPI's world if this process is one of several, or else None, without starting MPI."""
    if "mpi4py.MPI" not in sys.modules and not any(name in os.environ for name in _SIZE_VARIABLES):
        return None
    from mpi4py import MPI

    return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else None


def on_this_machine(comm: Any) -> Any:
    from mpi4py import MPI

    return comm.Split_type(MPI.COMM_TYPE_SHARED)


def share_of_cores(comm: Any) -> int:
    """Those that this rank may use, over the ranks that may use them too."""
    machine = on_this_machine(comm)
    others = machine.allgather(processes.ALLOWED_CORES)
    machine.Free()
    return processes.cores() // sum(bool(own & processes.ALLOWED_CORES) for own in others)


def largest_portion(comm: Any) -> float:
    """The largest share of the ranks that one machine has."""
    if comm.size == 1:
        return 1.0
    machine = on_this_machine(comm)
    count = machine.size
    machine.Free()
    return max(comm.allgather(count)) / comm.size


def on_first_rank[T](comm: Any, work: Callable[[], T]) -> T:
    """Every rank gets the first rank's result, or its error."""
    if comm.size == 1:
        return work()
    outcome: Any = None
    if comm.rank == 0:
        try:
            outcome = work()
        except (InputError, RunError) as error:
            outcome = error
    outcome = comm.bcast(outcome)
    if isinstance(outcome, InputError | RunError):
        raise outcome
    return outcome


def from_first_rank[Q, A](comm: Any, prepare: Callable[[], Callable[[Q], A]], question: Q) -> A:
    """The first rank makes a function, and answers each rank's question with it in turn."""
    answer: list[Callable[[Q], A]] = []
    on_first_rank(comm, lambda: answer.append(prepare()))
    answers: list[A] = []

    def serve(rank: int) -> None:
        asked = comm.recv(source=rank) if rank else question
        answers[:] = [answer[0](asked)]

    for rank in reversed(range(comm.size)):
        if 0 < rank == comm.rank:
            comm.send(question, 0)
        on_first_rank(comm, partial(serve, rank))
        if 0 < rank == comm.rank:
            answers.append(comm.recv(source=0))
        elif comm.rank == 0 < rank:
            comm.send(answers.pop(), rank)
    return answers[0]


def fail_together(comm: Any, message: str, code: int) -> None:
    """Print one message, however many ranks failed. `comm` is used for nothing else.

    Returns if they all did. Otherwise the rest are waiting for this one, and MPI ends them.
    """
    everyone = comm.Ibarrier()
    deadline = time.monotonic() + _PATIENCE * (1 + comm.rank / comm.size)
    while not everyone.Test():
        if time.monotonic() > deadline:
            print(f"{message} (on rank {comm.rank})", file=sys.stderr, flush=True)
            time.sleep(0.1)  # lets the launcher forward the message
            os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
            comm.Abort(code)
        time.sleep(0.01)
    if comm.rank == 0:
        print(message, file=sys.stderr, flush=True)
    comm.Barrier()
