"""Collecting a run's warnings, so that each is shown once and kept in the summary."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from meshtailor.errors import MeshtailorWarning
from meshtailor.parallel import Comm


class Notes:
    def __init__(self, comm: Comm, quiet: bool) -> None:
        self._comm, self._show, self._quiet = comm, warnings.showwarning, quiet or comm.rank > 0
        self._texts: list[str] = []

    def show(self, message: Warning | str, category: type[Warning], *where: Any, **options: Any) -> None:
        if not issubclass(category, MeshtailorWarning):
            self._show(message, category, *where, **options)
        elif str(message) not in self._texts:
            self._texts.append(str(message))
            if not self._quiet:
                self._show(message, category, *where, **options)

    def gather(self) -> list[str]:
        """The warnings of all ranks so far. Collective."""
        for texts in self._comm.allgather(self._texts):
            for text in texts:
                self.show(MeshtailorWarning(text), MeshtailorWarning, __file__, 0)
        return list(self._texts)


@contextmanager
def taking_notes(comm: Comm, quiet: bool = False) -> Iterator[Notes]:
    with warnings.catch_warnings():
        # Raising on one rank alone would hang the others, whatever filter the caller has set.
        warnings.simplefilter("always", MeshtailorWarning)
        notes = Notes(comm, quiet)
        warnings.showwarning = notes.show
        yield notes
