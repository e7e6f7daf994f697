"""A sweep: its runs spread over the ranks, and gathered into one table."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from meshtailor.case.load import Sweep, describe
from meshtailor.errors import InputError, SolveError, warn
from meshtailor.parallel import Comm, collectively, on_root
from meshtailor.report.folder import read_summary
from meshtailor.report.progress import say
from meshtailor.stopwatch import net_clock
from meshtailor.study.claim import claimed
from meshtailor.study.contents import Timer, carry_out
from meshtailor.study.meshes import fingerprint
from meshtailor.study.notes import taking_notes
from meshtailor.study.result import Contents
from meshtailor.study.setup import Setup, prepare

_COLUMNS = (
    "cells",
    "dofs",
    "solves",
    "samples",
    "converged",
    "estimated_error",
    "true_error",
    "pressure_error",
)


@contextmanager
def _share(sweep: Sweep, comm: Comm) -> Iterator[tuple[Comm, range]]:
    """This rank's team and its runs. Ranks work alone unless they outnumber the runs."""
    teams = min(comm.size, len(sweep.cases))
    team = MPI.Intracomm(comm.Split(comm.rank % teams, comm.rank))
    try:
        with collectively(comm):
            yield team, range(comm.rank % teams, len(sweep.cases), teams)
    finally:
        team.Free()


@contextmanager
def _naming(sweep: Sweep, index: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{error} (in the run with {describe(sweep.settings[index])})") from None


def check_sweep(sweep: Sweep, comm: Comm, also: Callable[[Setup, Comm], None] | None = None) -> str:
    """Check every run before any starts, and return a fingerprint of their meshes. Collective."""
    prints = {}
    with _share(sweep, comm) as (team, indices):
        for index in indices:
            with _naming(sweep, index):
                setup = prepare(sweep.cases[index], team)
                if also:
                    also(setup, team)
            prints[index] = on_root(team, partial(fingerprint, setup.unfitted or setup.mesh))
    joined = {index: text for part in comm.allgather(prints) for index, text in part.items()}
    return hashlib.sha256(repr(sorted(joined.items())).encode()).hexdigest()[:32]


def run_sweep(sweep: Sweep, comm: Comm, folder: Path | None, resume: bool, progress: bool) -> Contents:
    """Collective. Each run has a result folder of its own, and a failed one does not stop the rest."""
    start, finished = net_clock(), {}
    with _share(sweep, comm) as (team, indices):
        for index in indices:
            with _naming(sweep, index):
                finished[index] = _run(sweep, index, team, folder and folder / f"run-{index + 1:03d}", resume)
            if progress and team.rank == 0:
                say(f"run {index + 1} of {len(sweep.cases)} ended: {describe(sweep.settings[index])}")
    summaries = {index: summary for part in comm.allgather(finished) for index, summary in part.items()}
    runs = [{"parameters": setting, **summaries[index]} for index, setting in enumerate(sweep.settings)]
    for text in dict.fromkeys(text for run in runs for text in run.get("warnings", ())):
        warn(text)
    summary = {
        "converged": all(run.get("converged", True) for run in runs),
        "limit": _first(runs, "limit", "missed their tolerance"),
        "failure": _first(runs, "failure", "failed"),
        "sweep": runs,
        "seconds": {"solve": net_clock() - start},
    }
    return Contents(summary, tables={"sweep": [_row(run) for run in runs]})


def _run(sweep: Sweep, index: int, team: Comm, folder: Path | None, resume: bool) -> dict[str, Any]:
    case, timer = sweep.cases[index], Timer()
    # A sampled run goes through its own checkpoint, since it may have to be extended.
    if folder and resume and not case.random and on_root(team, (folder / "summary.json").exists):
        return on_root(team, lambda: read_summary(folder))
    try:
        with taking_notes(team, quiet=True) as notes:
            setup = prepare(case, team)
            timer.end_setup()
            mesh = on_root(team, partial(fingerprint, setup.unfitted or setup.mesh))
            with claimed(folder, case.resolved(), mesh, team, resume, False) as resumed:
                contents = timer.complete(
                    carry_out(setup, team, folder, resumed, False), team, notes.gather()
                )
                if folder:
                    on_root(team, lambda: contents.write(folder))
    except SolveError as error:
        return {"failure": str(error)}
    return contents.summary


def _first(runs: list[dict[str, Any]], key: str, what: str) -> str | None:
    bad = [run for run in runs if run.get(key)]
    return (
        f"{len(bad)} of {len(runs)} runs {what}; with {describe(bad[0]['parameters'])}: {bad[0][key]}"
        if bad
        else None
    )


def _row(run: dict[str, Any]) -> dict[str, Any]:
    row = dict(run["parameters"])
    entries = [(key, run[key]) for key in _COLUMNS if run.get(key) is not None]
    entries += run.get("outputs", {}).items()
    entries += [
        (f"{name}.error", size) for name, size in run.get("output_errors", {}).items() if size is not None
    ]
    for name, statistics in run.get("statistics", {}).items():
        entries += [(f"{name}.{key}", statistics[key]) for key in ("mean", "variance", "standard_error")]
    entries += [(key, run[key]) for key in ("limit", "failure") if run.get(key)]
    for name, value in entries:
        while name in row:  # users' names may clash with each other or with ours
            name = f"{name}_"
        row[name] = value
    return row
