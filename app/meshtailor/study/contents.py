"""Carrying out one case, sampled or not, and gathering what its result files hold."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from meshtailor.parallel import Comm, collectively
from meshtailor.report.fields import material_grid, solution_grid, statistics_grid
from meshtailor.report.folder import FORMAT
from meshtailor.report.tables import plain
from meshtailor.stopwatch import compile_seconds
from meshtailor.study.result import Contents
from meshtailor.study.setup import Setup
from meshtailor.study.single import solve_once
from meshtailor.version import __version__


def carry_out(setup: Setup, comm: Comm, folder: Path | None, resume: bool, progress: bool) -> Contents:
    """Collective. Samples are saved in the folder as they come."""
    if setup.case.random:
        return _sampled(setup, comm, folder, resume, progress)
    outcome, summary = solve_once(setup, comm, progress)
    mesh, grid = outcome.solution.mesh, solution_grid(outcome)
    with collectively(comm):
        grids = {"solution": grid} if grid else {}
        if grid and outcome.unmoved is not None:
            grids["material"] = material_grid(mesh, outcome.unmoved, _material_name(setup), setup.material)
    tables: dict[str, Any] = {name: summary[name] for name in ("history", "refinement") if name in summary}
    return Contents(summary, mesh, outcome.solution, grids=grids, tables=tables)


def _sampled(setup: Setup, comm: Comm, folder: Path | None, resume: bool, progress: bool) -> Contents:
    from meshtailor.study.sampling.run import sample

    run = sample(setup, comm, folder, resume, progress)
    grids = {}
    with collectively(comm):
        if comm.rank == 0 and run.mean is not None and run.deviation is not None:
            grids["solution"] = statistics_grid(run.mesh, run.degree, run.mean, run.deviation)
        if comm.rank == 0 and run.example is not None:
            moved, factor = run.example
            grids["material"] = material_grid(moved, run.mesh, _material_name(setup), factor * setup.material)
    ends = {"converged": run.limit is None, "limit": run.limit, "failure": run.failure}
    size = {key: run.summary.get(key) for key in ("cells", "dofs", "samples")}
    summary = {
        **size,
        "solves": size["samples"],
        **ends,
        "history": [size],
        **run.summary,
        "seconds": run.seconds,
    }
    return Contents(
        summary, run.mesh, samples=run.values, grids=grids, tables={"history": summary["history"]}
    )


def _material_name(setup: Setup) -> str:
    return "young" if setup.case.elasticity else "conductivity"


class Timer:
    """Times a run from its start, and puts the common entries around its summary."""

    def __init__(self) -> None:
        self._start, self._compiled, self._setup = time.perf_counter(), compile_seconds(), 0.0

    def end_setup(self) -> None:
        self._setup = time.perf_counter() - self._start

    def complete(self, contents: Contents, comm: Comm, warnings: list[str]) -> Contents:
        """Collective; every rank gets the summary of rank 0."""
        seconds = {
            "total": time.perf_counter() - self._start,
            "setup": self._setup,
            **contents.summary["seconds"],
            "compile": compile_seconds() - self._compiled,
        }
        head: dict[str, Any] = {"format": FORMAT, "version": __version__, "ranks": comm.size}
        summary = plain(head | contents.summary | {"seconds": seconds, "warnings": warnings})
        return replace(contents, summary=comm.bcast(summary))
