"""What can go wrong, by kind. Each message is complete: the command line prints nothing else."""

import warnings
from contextlib import AbstractContextManager


class MeshtailorError(Exception):
    """A failure that comes with a message for the user."""

    exit_status = 1


class InputError(MeshtailorError, ValueError):
    """Bad input. The message names the key or file, and the cause."""

    exit_status = 2


class SolveError(MeshtailorError, RuntimeError):
    """A computation failed its own check, such as the residual of a linear solve."""


class MeshtailorWarning(UserWarning):
    """The run goes on, but the user should know. A run lists these in its summary."""


def warn(message: str) -> None:
    """Warn the user. Call it on every rank, or at least on rank 0."""
    warnings.warn(message, MeshtailorWarning, stacklevel=3)


def unwarned() -> AbstractContextManager[None]:
    """For work that the user did not ask for, or has been warned of already."""
    return warnings.catch_warnings(action="ignore", category=MeshtailorWarning)
