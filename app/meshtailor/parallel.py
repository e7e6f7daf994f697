"""Sharing work among MPI ranks, and keeping them in step when one of them fails."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from meshtailor.errors import MeshtailorError

type Comm = MPI.Intracomm

#: The tag of the messages of `dealt`.
_DEALING = 7001


@contextmanager
def collectively(comm: Comm) -> Iterator[None]:
    """Raise on every rank an error that any rank meets in the block.

    Collective. The block itself must not communicate, since a rank that fails leaves it early.
    """
    if comm.size == 1:
        yield
        return
    failure: Exception | None = None
    try:
        yield
    except (MeshtailorError, OSError, MemoryError) as error:
        failure = error
    for rank, first in enumerate(comm.allgather(failure)):
        if first is not None:
            raise failure if rank == comm.rank and failure else first


def on_root[T](comm: Comm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0, and give its result or its error to every rank. Collective."""
    with collectively(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]


def summed(comm: Comm, values: Any) -> Any:
    """The sum over the ranks of a number or an array of floats. Collective."""
    if comm.size == 1:
        return values
    total = np.array(values, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def dealt[K, T](comm: Comm, key: K, share: Callable[[K], T]) -> T:
    """What `share` makes on rank 0 of this rank's key. Rank 0 holds one share at a time. Collective."""
    if comm.rank > 0:
        comm.send(key, 0, _DEALING)
        return comm.recv(source=0, tag=_DEALING)
    for rank in range(1, comm.size):
        comm.send(share(comm.recv(source=rank, tag=_DEALING)), rank, _DEALING)
    return share(key)
