"""Keeping MPI ranks in step when one of them fails."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from meshtailor.errors import MeshtailorError

type Comm = MPI.Intracomm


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
