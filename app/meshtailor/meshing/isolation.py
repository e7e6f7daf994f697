"""Calling a native library in a child process, where its crashes, state and signal handlers stay.

This process is never forked, which some MPI networks forbid. It starts `workers/serve.py` once for
each library, and that forks in a few milliseconds for every session.
"""

import atexit
import os
import pickle
import signal
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from meshtailor.errors import MeshtailorError


class CrashError(MeshtailorError):
    """The library ended its process. The message completes a sentence that starts with its name."""


class _Worker:
    def __init__(self, module: str) -> None:
        # A library that is built with MPI must not take itself for one of our ranks.
        environment = {
            key: value for key, value in os.environ.items() if not key.startswith(("PMI", "OMPI_"))
        }
        self.is_busy = True
        self.log = tempfile.TemporaryFile()  # noqa: SIM115
        self.process: Any = subprocess.Popen(
            [sys.executable, "-S", Path(__file__).parent / "workers" / "serve.py", module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.log,
            env=environment
            | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,  # Ctrl-C and hang-ups are for us to handle
        )

    def send(self, request: object) -> None:
        self.is_busy = True
        with suppress(BrokenPipeError):  # `receive` finds the cause
            pickle.dump(request, self.process.stdin)
            self.process.stdin.flush()

    def receive(self) -> Any:
        try:
            reply, self.is_busy = pickle.load(self.process.stdout), False
            return reply
        except (EOFError, pickle.UnpicklingError):
            status = self.process.wait()
        number = status - 128 if status > 0 else -status
        cause = signal.strsignal(number) if 0 < number < signal.NSIG else f"status {status}"
        self.log.seek(0)
        lines = self.log.read().decode(errors="replace").strip().split("\n")
        said = next((line for line in lines if line.startswith("Error")), lines[-1])
        raise CrashError(f"ended abruptly ({'; '.join(filter(None, [cause, ' '.join(said.split())]))})")

    def close(self) -> None:
        with suppress(BrokenPipeError), self.log, self.process:
            pass


class Remote:
    """A name in the child's module. Calls take positional arguments, and arrays arrive as lists."""

    def __init__(self, worker: _Worker, path: tuple[str, ...] = ()) -> None:
        self._worker, self._path = worker, path

    def __getattr__(self, name: str) -> "Remote":
        return Remote(self._worker, (*self._path, name))

    def __call__(self, *arguments: Any) -> Any:
        return self.each([[a.tolist() if isinstance(a, np.ndarray | np.generic) else a for a in arguments]])[
            0
        ]

    def each(self, rows: Iterable[Sequence[Any]]) -> list[Any]:
        """Call it with each row of plain arguments, in one exchange."""
        self._worker.send((".".join(self._path), list(rows)))
        if isinstance(reply := self._worker.receive(), Exception):
            raise reply
        return reply


_idle: dict[tuple[int, str], list[_Worker]] = defaultdict(list)


@contextmanager
def isolated(module: str, library: str, remedy: str = "") -> Iterator[Remote]:
    """A module of `workers` in a fresh process. Its calls raise what they meet there, or CrashError."""
    idle = _idle[os.getpid(), module]
    while idle and idle[-1].process.poll() is not None:
        idle.pop().close()
    worker = idle.pop() if idle else _Worker(module)
    try:
        try:
            worker.receive()
        except CrashError as error:
            raise MeshtailorError(f"{library} could not be loaded: it {error}{remedy}") from None
        worker.log.seek(0)
        worker.log.truncate()
        yield Remote(worker)
    finally:
        if worker.is_busy:  # it crashed, or we were interrupted
            worker.close()
        else:
            worker.send(None)
            idle.append(worker)


@atexit.register
def _close_workers() -> None:
    for (owner, _), idle in _idle.items():
        while idle and owner == os.getpid():
            idle.pop().close()
