"""Ending a command: one message and one exit status, however many ranks there are."""

import os
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from typing import Any

from meshtailor.errors import MeshtailorError, MeshtailorWarning

#: Seconds that a failed rank waits for the others before it ends them. Higher ranks wait a little
#: longer, so that only the first of several prints.
PATIENCE, STAGGER = 8.0, 0.5
_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")

type Ending = tuple[int, str | None]

_exit_comm: list[Any] = []


def is_first_rank() -> bool:
    """Whether this is rank 0. Before MPI has started, only the launcher can tell."""
    if mpi := sys.modules.get("mpi4py.MPI"):
        return bool(mpi.COMM_WORLD.rank == 0)
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


def world() -> Any:
    """Start MPI and DOLFINx, and return the communicator of all ranks."""
    import meshtailor.backend  # noqa: F401

    comm = sys.modules["mpi4py.MPI"].COMM_WORLD
    # A communicator of its own, since a failure may leave the others in the middle of a collective.
    _exit_comm[:] = [comm.Dup()] if comm.size > 1 else []
    return comm


def guarded(command: Callable[[], Ending]) -> int:
    """Run a command, and turn whatever ends it into a message and a status."""
    handlers = {number: signal.signal(number, _interrupt) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _warning_printer(warnings.showwarning)
            ending = _outcome(command)
        status, message = _agree(ending, _exit_comm.pop()) if _exit_comm else ending
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if message and is_first_rank():
        print(message, file=sys.stderr, flush=True)
    return status


def _interrupt(number: int, _frame: object) -> None:
    # Launchers often deliver a signal twice, and the second must not break the saving of results.
    for each in (signal.SIGINT, signal.SIGTERM):
        signal.signal(each, signal.SIG_IGN)
    raise KeyboardInterrupt(signal.Signals(number).name)


def _warning_printer(usual: Callable[..., None]) -> Callable[..., None]:
    def show(message: Warning | str, category: type[Warning], *where: Any, **options: Any) -> None:
        if not issubclass(category, MeshtailorWarning):
            usual(message, category, *where, **options)
        elif is_first_rank():
            print(f"warning: {message}", file=sys.stderr, flush=True)

    return show


def _outcome(command: Callable[[], Ending]) -> Ending:
    try:
        return command()
    except MeshtailorError as error:
        return error.exit_status, f"error: {error}"
    except KeyboardInterrupt as error:
        return 1, f"stopped by {str(error) or 'SIGINT'}; what was finished is kept, and --resume continues it"
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # the reader, such as head, has left
        return 1, None
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        return (
            1,
            f"error: {place}{error.strerror or error}; what was finished is kept, and --resume continues it",
        )
    except MemoryError:
        return 1, "error: out of memory; try fewer cells, a lower degree, or solver.method = 'iterative'"
    except Exception:
        return (
            1,
            f"{traceback.format_exc()}error: this is a fault in meshtailor; please report it with the case",
        )


def _agree(ending: Ending, comm: Any) -> Ending:
    """The first rank's failure, or success. If some ranks never get here, end them all."""
    status, message = ending
    arrived = comm.Ibarrier()
    # A missed tolerance is no failure of this rank: it waits while rank 0 draws.
    deadline = (
        time.monotonic() + PATIENCE + STAGGER * min(comm.rank, 20) if status in (1, 2) else float("inf")
    )
    while not arrived.Test():
        if time.monotonic() > deadline:
            print(message, file=sys.stderr, flush=True)
            time.sleep(0.2)  # the launcher drops output that is still on its way
            sys.modules["mpi4py.MPI"].COMM_WORLD.Abort(status)
        time.sleep(0.01)
    endings = comm.allgather(ending)
    comm.Free()
    return next((other for other in endings if other[0]), ending)
