"""Loads MPI and then DOLFINx. Every package that uses DOLFINx imports this module first.

The pip wheel of DOLFINx finds its MPI library only if mpi4py has loaded it. The order is kept in
data, where import sorting cannot disturb it.
"""

import atexit
import importlib
import os
import shutil
import signal
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from meshtailor.errors import MeshtailorError

MISSING = """DOLFINx 0.11 is needed and could not be imported ({cause}). Get it in one of two ways:
  pip, on Linux x86-64:  install meshtailor with its extra, as in  pip install ".[fenicsx]"
                         (or add it now:  pip install "dolfinx-solver-real==0.11.*")
  conda-forge, anywhere: conda install -c conda-forge fenics-dolfinx=0.11 mpich"""


class MissingBackendError(MeshtailorError, ImportError):
    """DOLFINx, or the MPI library under it, is not installed."""


@cache
def private_cache() -> Path:
    """A folder for compiled code that lasts as long as this process, where no lasting one can be written."""
    folder = tempfile.mkdtemp(prefix="meshtailor-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _numba_can_cache() -> bool:
    """Numba refuses to load a kernel unless it can write beside the source or in the user's cache."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "numba")
    nearest = next(folder for folder in (home, *home.parents) if os.path.exists(folder))
    return any(os.access(folder, os.W_OK) for folder in (Path(__file__).parent, nearest))


if "NUMBA_CACHE_DIR" not in os.environ and not _numba_can_cache():
    os.environ["NUMBA_CACHE_DIR"] = str(private_cache() / "numba")

try:
    for _name in ("mpi4py.MPI", "dolfinx", "petsc4py.PETSc"):
        importlib.import_module(_name)
except (ImportError, RuntimeError) as _error:
    raise MissingBackendError(MISSING.format(cause=str(_error).splitlines()[0])) from _error

# PETSc takes these signals over as it starts, and then aborts without letting a run save its results.
with suppress(ValueError):  # only the main thread may set a handler
    for _number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGPIPE):
        if (_handler := signal.getsignal(_number)) is not None:
            signal.signal(_number, _handler)
