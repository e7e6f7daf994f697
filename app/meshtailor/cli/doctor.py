"""`meshtailor doctor`: what the installation has, and the remedy for what it lacks."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from meshtailor.errors import MeshtailorError

#: Seconds for ranks to start. Under the wrong launcher they may wait for each other for ever.
TIMEOUT = 60
#: PETSc's packages with a direct solver, and whether each works across ranks.
DIRECT_SOLVERS = {"mumps": True, "superlu_dist": True, "umfpack": False, "superlu": False}


def examine() -> list[str]:
    """Print a line for each part, and return the parts that have a problem."""

    def fails(name: str, check: Callable[[], str]) -> bool:
        try:
            print(f"ok       {name}: {check()}", flush=True)
        except MeshtailorError as error:
            print(f"problem  {name}: {error}", flush=True)
            return True
        return False

    # MPI is first tried in other processes: it may abort as it starts, and once started it confuses mpirun.
    if fails("MPI", _mpi):
        return ["MPI"]
    failed = ["mpirun"] * fails("mpirun", _mpirun)
    if fails("DOLFINx", _dolfinx):
        return [*failed, "DOLFINx"]
    checks = {"direct solvers": _solvers, "compiler": _compiler, "cache": _cache, "Gmsh": _gmsh}
    return failed + [name for name, check in checks.items() if fails(name, check)]


def print_rank_count() -> None:
    """Connected processes print their number, once each; unconnected ones each print 1. Collective."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise MeshtailorError(f"mpi4py cannot be loaded ({error}); see docs/install.md") from None
    sys.stdout.write(f"{MPI.COMM_WORLD.allreduce(1)}\n")


def _rank_counts(*launcher: str, **variables: str) -> tuple[list[str], str]:
    """What `print_rank_count` prints under a launcher, and the last complaint."""
    command = [*launcher, sys.executable, "-m", "meshtailor", "doctor", "--ranks"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    with subprocess.Popen(command, text=True, env=os.environ | variables, **pipes) as job:  # type: ignore[call-overload]
        try:
            printed, complaint = job.communicate(timeout=TIMEOUT)
        except subprocess.TimeoutExpired:
            job.terminate()  # and not kill, which would leave the ranks behind
            return [], f"no answer in {TIMEOUT} s"
    counts = [line for line in printed.splitlines() if line.isdigit()]
    lines = [line for line in (printed + complaint).splitlines() if any(map(str.isalpha, line))]
    return counts, lines[-1].strip().removeprefix("error: ") if lines else f"exit status {job.returncode}"


def _mpi() -> str:
    counts, complaint = _rank_counts()
    if counts:
        return "starts"
    if _rank_counts(UCX_TLS="self,sm,tcp")[0]:
        complaint = (
            "it does with UCX_TLS=self,sm,tcp; set that, but never on a cluster, whose network it slows"
        )
    raise MeshtailorError(f"does not start: {complaint}")


def _mpirun() -> str:
    own = shutil.which("mpirun", path=str(Path(sys.executable).parent))
    if not (mpirun := shutil.which("mpirun") or own):
        return "there is none on PATH, so several ranks need another launcher, such as srun"
    counts, complaint = _rank_counts(mpirun, "-n", "2")
    if counts == ["2", "2"]:
        return f"{mpirun} connects 2 ranks"
    cause = "each runs alone, so it belongs to another MPI library than mpi4py" if counts else complaint
    remedy = own if own and own != mpirun else "the mpirun of mpi4py's MPI library"
    raise MeshtailorError(f"{mpirun} does not connect 2 ranks: {cause}. Use {remedy}")


def _dolfinx() -> str:
    import meshtailor.backend  # noqa: F401

    dolfinx, petsc, mpi = (sys.modules[name] for name in ("dolfinx", "petsc4py.PETSc", "mpi4py.MPI"))
    vendor, version = mpi.get_vendor()
    return (
        f"{dolfinx.__version__}, with real PETSc {'.'.join(map(str, petsc.Sys.getVersion()))} "
        f"({petsc.IntType.__name__} indices) on {vendor} {'.'.join(map(str, version))}"
    )


def _solvers() -> str:
    from petsc4py import PETSc

    found = [name for name in DIRECT_SOLVERS if PETSc.Sys.hasExternalPackage(name)]
    lack = "; none works across ranks, as MUMPS and SuperLU_DIST do" * (
        not any(map(DIRECT_SOLVERS.get, found))
    )
    return ", ".join([*found, "PETSc's own LU"]) + lack


def _compiler() -> str:
    import cffi

    module = cffi.FFI()
    module.set_source("probe", "")
    try:
        with tempfile.TemporaryDirectory() as folder:
            module.compile(folder)
    except Exception as error:  # CFFI raises a bare one where setuptools is missing
        raise MeshtailorError(
            f"DOLFINx needs a C compiler, which CC may name, Python's header files and setuptools: {error}"
        ) from None
    return "builds a Python module"


def _cache() -> str:
    from dolfinx.jit import get_options

    from meshtailor.backend import why_unwritable

    folder = get_options()["cache_dir"]
    if cause := why_unwritable(folder):
        raise MeshtailorError(f"{folder}: {cause}, so each run compiles again. XDG_CACHE_HOME names another")
    return f"{folder} has room"


def _gmsh() -> str:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise MeshtailorError(f"{error}. docs/install.md lists the libraries that it needs") from None
    return str(gmsh.__version__)
