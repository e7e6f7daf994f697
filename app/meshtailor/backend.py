"""Loads MPI and then DOLFINx, and checks them. Every package that uses DOLFINx imports this module first.

The pip wheel of DOLFINx finds its MPI library only if mpi4py has loaded it. The order is kept in
data, where import sorting cannot disturb it.
"""

import atexit
import errno
import importlib
import os
import re
import shutil
import signal
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from meshtailor.errors import MeshtailorError, warn

DOLFINX = (0, 11)
NEEDED = """DOLFINx 0.11 with real, double-precision PETSc is needed, but {found}. Get it in one of two ways:
  pip, on Linux x86-64:  in a new environment, install meshtailor with its extra:  pip install ".[fenicsx]"
  conda-forge, anywhere: conda install -c conda-forge fenics-dolfinx=0.11 "petsc=*=real*" mpich"""
#: Free bytes below which a cache counts as full. All of Numba's kernels take about a tenth of this.
CACHE_ROOM = 2**25


class BackendError(MeshtailorError, ImportError):
    """DOLFINx, or a library under it, is missing or of the wrong kind."""


@cache
def private_cache() -> Path:
    """A folder for compiled code that lasts as long as this process, where no lasting one can be written."""
    folder = tempfile.mkdtemp(prefix="meshtailor-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def why_unwritable(folder: Path) -> str | None:
    """What keeps compiled code out of a folder. It writes to find out, since a quota shows no other way."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(bytes(2**16))
        disk = shutil.disk_usage(folder)  # some network file systems report no size at all
        return os.strerror(errno.ENOSPC) if disk.total and disk.free < CACHE_ROOM else None
    except OSError as error:
        return error.strerror


def cache_folder(usual: Path) -> Path:
    """Where to compile now: `usual`, or with a warning a temporary folder if that is full or read-only."""
    if not (cause := why_unwritable(usual)):
        return usual
    warn(f"compiled code cannot be kept in {usual} ({cause}), so each run compiles it again")
    return private_cache()


def _load() -> list[Any]:
    try:
        return [importlib.import_module(name) for name in ("mpi4py.MPI", "dolfinx", "petsc4py.PETSc")]
    except (ImportError, RuntimeError, OSError, ValueError) as error:  # the last for another NumPy's build
        cause = str(error).partition("\n")[0]
        raise BackendError(NEEDED.format(found=f"it could not be imported ({cause})")) from error


def _check(dolfinx: Any, petsc: Any) -> None:
    found = f"{Path(dolfinx.__file__).parent} holds DOLFINx {dolfinx.__version__}"
    release = tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2]))
    if release < DOLFINX:
        raise BackendError(NEEDED.format(found=found))
    if (scalar := petsc.ScalarType.__name__) != "float64":
        raise BackendError(NEEDED.format(found=f"{found}, and its PETSc has {scalar} numbers"))
    if not dolfinx.has_petsc4py:
        raise BackendError(NEEDED.format(found=f"{found}, built without petsc4py"))
    if release > DOLFINX:
        warn(f"{found}, and meshtailor is only tested with 0.11")


def _choose_numba_cache() -> None:
    """Numba refuses to load a kernel that it cannot cache. By itself it writes beside the source."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    if chosen or why_unwritable(Path(__file__).with_name("__pycache__")):
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        os.environ["NUMBA_CACHE_DIR"] = str(cache_folder(Path(chosen or Path(home, "numba"))))
        if numba := sys.modules.get("numba"):  # DOLFINx loads it, and it reads its settings then
            numba.config.CACHE_DIR = os.environ["NUMBA_CACHE_DIR"]


_check(*_load()[1:])
_choose_numba_cache()

# PETSc takes these signals over as it starts, and then aborts without letting a run save its results.
with suppress(ValueError):  # only the main thread may set a handler
    for _number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGPIPE):
        if (_handler := signal.getsignal(_number)) is not None:
            signal.signal(_number, _handler)
