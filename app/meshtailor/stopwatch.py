"""The time that this process has spent compiling, which `seconds.solve` leaves out."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _Stopwatch:
    def __init__(self) -> None:
        self.total, self._depth, self._start = 0.0, 0, 0.0
        self.hears_numba = False

    def start(self) -> None:
        self._depth += 1
        if self._depth == 1:
            self._start = time.perf_counter()

    def stop(self) -> None:
        self._depth -= 1
        if self._depth == 0:
            self.total += time.perf_counter() - self._start


_watch = _Stopwatch()


@contextmanager
def compiling() -> Iterator[None]:
    """Count a block as compilation: compiling a form, or importing a heavy library late."""
    _watch.start()
    try:
        yield
    finally:
        _watch.stop()
        _listen_to_numba()


def compile_seconds() -> float:
    """The running total, with Numba's compiling and cache loading."""
    _listen_to_numba()
    return _watch.total


def net_clock() -> float:
    """Seconds on a clock that stands still during compilation."""
    return time.perf_counter() - compile_seconds()


def _listen_to_numba() -> None:
    if _watch.hears_numba or "numba" not in sys.modules:
        return
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, _: object) -> None:
            _watch.start()

        def on_end(self, _: object) -> None:
            _watch.stop()

    event.register("numba:compiler_lock", Listener())
    _watch.hears_numba = True
