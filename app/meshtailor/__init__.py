"""Fit a triangle mesh to the problem.

The names in `__all__` are the public interface, and the subpackages are private. Names that need
DOLFINx load on first use, so that the command line starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from meshtailor.errors import InputError, MeshtailorError, MeshtailorWarning, SolveError
from meshtailor.version import __version__ as __version__

if TYPE_CHECKING:
    from meshtailor.api.nodes import move_nodes
    from meshtailor.api.random_field import RandomField
    from meshtailor.study.result import Result
    from meshtailor.study.run import run

__all__ = [
    "InputError",
    "MeshtailorError",
    "MeshtailorWarning",
    "RandomField",
    "Result",
    "SolveError",
    "move_nodes",
    "run",
]

_HOMES = {
    "run": "study.run",
    "Result": "study.result",
    "RandomField": "api.random_field",
    "move_nodes": "api.nodes",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'meshtailor' has no attribute {name!r}")
    return getattr(importlib.import_module(f"meshtailor.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
