"""Progress on standard error: a bar on a terminal, and plain lines in a job log."""

import os
import sys
import time
from typing import Self

from tqdm import tqdm

#: Seconds between lines in a log. The gap widens so that a run of days leaves a short log.
FIRST_GAP, LONGEST_GAP = 5.0, 300.0


def say(text: str) -> None:
    """Print a line on standard error without breaking a bar."""
    tqdm.write(text, file=sys.stderr, nolock=True)
    sys.stderr.flush()


def on_terminal() -> bool:
    """Whether a person is watching. MESHTAILOR_PROGRESS = bar or lines settles it."""
    choice = os.environ.get("MESHTAILOR_PROGRESS")
    return choice == "bar" if choice in ("bar", "lines") else sys.stderr.isatty() or _launcher_on_terminal()


def _launcher_on_terminal() -> bool:
    """mpirun gives its ranks pipes, so ask Linux where the launcher's own standard error leads."""
    process = os.getppid()
    try:
        for _ in range(3):  # a proxy may stand between the launcher and a rank
            with open(f"/proc/{process}/stat") as file:
                name, _, rest = file.read().partition("(")[2].rpartition(")")
            if name.startswith(("mpirun", "mpiexec", "prterun")):
                return os.readlink(f"/proc/{process}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
            process = int(rest.split()[1])
    except OSError:
        pass
    return False


class Progress:
    """Counts finished work. `total` may change, or be None while it is unknown."""

    def __init__(self, total: int | None, unit: str, enabled: bool = True, done: int = 0) -> None:
        self.total, self.unit, self.enabled, self.done = total, unit, enabled, done
        self._start = self._last_line = time.monotonic()
        self._gap = FIRST_GAP
        self._bar = tqdm(total=total, initial=done, unit=f" {unit}") if enabled and on_terminal() else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
        else:
            self._line()

    def advance(self, count: int = 1) -> None:
        self.done += count
        if self._bar is not None:
            self._bar.total = self.total
            self._bar.update(count)
        elif time.monotonic() - self._last_line > self._gap:
            self._gap = min(1.3 * self._gap, LONGEST_GAP)
            self._line()

    def say(self, text: str) -> None:
        if self.enabled:
            say(text)

    def _line(self) -> None:
        self._last_line = time.monotonic()
        share = "" if self.total is None else f" of {self.total}"
        self.say(f"{self.done}{share} {self.unit} after {self._last_line - self._start:.1f} s")
