"""`meshtailor.run`: from a case to its result."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI
from threadpoolctl import threadpool_limits

from meshtailor.case.load import Source, Sweep
from meshtailor.case.values import Function
from meshtailor.errors import InputError, MeshtailorError, SolveError, warn
from meshtailor.parallel import Comm, on_root
from meshtailor.report.pictures.process import draw
from meshtailor.study.claim import claimed
from meshtailor.study.contents import Timer, carry_out
from meshtailor.study.meshes import fingerprint
from meshtailor.study.notes import taking_notes
from meshtailor.study.result import Result
from meshtailor.study.setup import prepare, read_case
from meshtailor.study.sweep import check_sweep, run_sweep


def run(
    case: Source,
    out: str | os.PathLike[str] | None = None,
    comm: Comm = MPI.COMM_WORLD,
    *,
    overrides: Mapping[str, Any] | None = None,
    plots: bool = True,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Result:
    """Solve a case, given as the path of its file or as a dict of its tables. Collective.

    Result files and pictures go to the folder `out`; with None nothing is written. `overrides` maps
    dotted keys to values, as `--set` does.

    Bad input raises InputError, and a failed solve or sample SolveError, on every rank. A missed
    tolerance gives a warning and the best result, with `summary["converged"]` false.
    """
    folder = None if out is None else Path(out)
    result = compute(case, folder, comm, overrides, resume, overwrite, progress)
    if folder and plots:
        illustrate(folder, comm)
    if result.summary.get("failure"):
        raise SolveError(result.summary["failure"])
    if result.summary["limit"] and comm.rank == 0:
        warn(result.summary["limit"])
    return result


def compute(
    source: Source,
    folder: Path | None,
    comm: Comm,
    overrides: Mapping[str, Any] | None,
    resume: bool,
    overwrite: bool,
    progress: bool,
) -> Result:
    """Solve a case and write its numbers. A missed tolerance or failed samples show only in the summary."""
    if resume and (overwrite or folder is None):
        raise InputError("resume needs a result folder, and cannot be combined with overwrite")
    timer = Timer()
    # Ranks, not threads, fill the cores, unless the user has asked for threads.
    threads = None if {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"} & set(os.environ) else 1
    with taking_notes(comm) as notes, threadpool_limits(threads):
        case = read_case(source, overrides, comm)
        if isinstance(case, Sweep):
            meshes = check_sweep(case, comm)
        else:
            setup = prepare(case, comm)
            meshes = on_root(comm, lambda: fingerprint(setup.unfitted or setup.mesh)) if folder else ""
        if resume and Function.TEXT in repr(case.resolved()):
            raise InputError(
                "resume needs a case of expressions: a change in a Python function cannot be seen"
            )
        timer.end_setup()
        with claimed(folder, case.resolved(), meshes, comm, resume, overwrite) as resumed:
            if isinstance(case, Sweep):
                contents = run_sweep(case, comm, folder, resumed, progress)
            else:
                contents = carry_out(setup, comm, folder, resumed, progress)
            contents = timer.complete(contents, comm, notes.gather())
            if folder:
                on_root(comm, lambda: contents.write(folder))
    return Result(contents, comm)


def illustrate(folder: Path, comm: Comm) -> None:
    """Draw on rank 0. The numbers are saved by now, and a picture must not fail the run."""
    try:
        if comm.rank == 0:
            draw(folder)
    except MeshtailorError as error:
        warn(f"{error}. The numbers are saved; try again with: meshtailor plot {folder}")
