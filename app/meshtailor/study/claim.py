"""Holding the result folder for the length of a run."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from meshtailor.parallel import Comm, on_root
from meshtailor.report.folder import ResultFolder


@contextmanager
def claimed(
    path: Path | None, case: Mapping[str, Any], fingerprint: str, comm: Comm, resume: bool, overwrite: bool
) -> Iterator[bool]:
    """Claim the folder on rank 0, and tell every rank whether it has a run to continue. Collective."""
    with ExitStack() as stack:
        yield path is not None and on_root(
            comm,
            lambda: stack.enter_context(ResultFolder(path, case, fingerprint, resume, overwrite)).resumed,
        )
