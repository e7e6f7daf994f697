"""Compiling UFL forms with FFCx, safely beside killed and concurrent jobs."""

import fcntl
import hashlib
import sysconfig
from pathlib import Path
from typing import Any

import cffi
import dolfinx
import ffcx
import ufl
from mpi4py import MPI

from meshtailor.backend import cache_folder, private_cache
from meshtailor.errors import MeshtailorError
from meshtailor.parallel import Comm, collectively
from meshtailor.stopwatch import compiling

_loaded: dict[str, Any] = {}


def compile_form(form: ufl.Form, comm: Comm = MPI.COMM_SELF) -> Any:
    """DOLFINx's `CompiledForm`, which needs no mesh yet. Collective."""
    with compiling(), collectively(comm):
        if (signature := form.signature()) not in _loaded:
            _loaded[signature] = _jit(form, _cached(form))
    return _loaded[signature]


def _jit(form: ufl.Form, folder: Path) -> Any:
    return dolfinx.fem.compile_form(MPI.COMM_SELF, form, jit_options={"cache_dir": folder})


def _cached(form: ufl.Form) -> Path:
    """Make sure that the form is in a cache, and return its folder there.

    FFCx's own lock is an empty C file, which outlives a killed job. So each form gets a folder,
    and is compiled under a lock of the operating system, which ends with its process.
    """
    options = dolfinx.jit.get_options()
    shared = options.pop("cache_dir") / "meshtailor"
    build = (ffcx.__version__, ffcx.get_options(), options, sysconfig.get_config_vars("SOABI", "CFLAGS"))
    name = hashlib.sha256(f"{form.signature()}{build}".encode()).hexdigest()[:32]
    folder = shared / name
    if not _is_ready(folder):
        try:
            folder = cache_folder(shared) / name
            _compile_in(folder, form)
        except OSError:  # the cache's file system has no locks
            folder = private_cache() / name
            _compile_in(folder, form)
    return folder


def _is_ready(folder: Path) -> bool:
    try:
        suffixes = ["".join(path.suffixes) for path in folder.iterdir()]
    except OSError:
        return False
    modules = suffixes.count(sysconfig.get_config_var("EXT_SUFFIX"))
    return suffixes.count(".c") == suffixes.count(".c.cached") == modules > 0


def _compile_in(folder: Path, form: ufl.Form) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if _is_ready(folder):
            return
        for leftover in folder.glob("libffcx_*"):
            leftover.unlink()
        try:
            _jit(form, folder)
        except cffi.VerificationError as error:
            raise MeshtailorError(
                f"a form could not be compiled in {folder} ({error}): DOLFINx needs a C compiler, "
                "Python's header files and room on that disk"
            ) from error
