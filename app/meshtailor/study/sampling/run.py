"""A sampling run, with its progress, its checkpoint and samples.csv."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from meshtailor.errors import InputError, SolveError
from meshtailor.fields import Field, Floats
from meshtailor.meshing.mesh import Mesh
from meshtailor.parallel import Comm
from meshtailor.report.progress import Progress
from meshtailor.stochastic.store import SampleStore
from meshtailor.stochastic.team import team_of
from meshtailor.stopwatch import net_clock
from meshtailor.study.sampling import results
from meshtailor.study.sampling.methods import MethodResult, SamplingMethod
from meshtailor.study.sampling.recorder import SampleRecorder
from meshtailor.study.setup import Setup, chooses_meshes, fit, inspect


@dataclass(frozen=True)
class SampledRun:
    """The end of a run. The arrays and the example are on rank 0 alone."""

    summary: dict[str, Any]
    #: Why a tolerance was missed, and which samples failed.
    limit: str | None
    failure: str | None
    seconds: dict[str, float]
    #: The unmoved mesh, with the fields at its `lagrange_nodes` of this degree.
    mesh: Mesh
    degree: int
    mean: Floats | None = None
    deviation: Floats | None = None
    #: The first sample's mesh, and its multiplier of the material.
    example: tuple[Mesh, Field] | None = None
    #: The outputs in samples.csv: (samples, outputs).
    values: Floats | None = None


def sample(setup: Setup, comm: Comm, folder: Path | None, resume: bool, progress: bool) -> SampledRun:
    """Sample a random case. Collective."""
    table, names = setup.case.sampling, [output.name for output in setup.outputs]
    assert table
    _check_groups(setup, comm, table.ranks_per_sample)
    with (
        team_of(comm, table.ranks_per_sample) as team,
        Progress(None, "solves", enabled=progress and comm.rank == 0) as bar,
    ):
        recorder = SampleRecorder(folder if comm.rank == 0 else None, names, bar)
        team.on_root(lambda: recorder.resume() if resume else None)
        if chooses_meshes(setup):
            fits = team.on_root(lambda: recorder.checkpoint is None or recorder.checkpoint.fits_meshes)
            setup = fit(setup, comm) if fits else inspect(setup, comm)
        start = net_clock()
        method = SamplingMethod(setup, SampleStore(team, recorder.records, recorder), bar.say)
        recorder.rows_are_final, ready = method.is_plain, net_clock()
        with recorder.saving():
            outcome = method.run()
        seconds = {"solvers": ready - start, "solve": net_clock() - ready}
        sampled = _conclude(method, outcome, recorder, seconds)
        method.models.close()
    return sampled


def _check_groups(setup: Setup, comm: Comm, size: int) -> None:
    if comm.size % size:
        raise InputError(
            f"sampling.ranks_per_sample: {size} does not divide the number of ranks, {comm.size}"
        )
    if size > 1 and setup.mesh.dim == 1:
        raise InputError("sampling.ranks_per_sample: a sample on an interval is solved by one rank")


def _conclude(
    method: SamplingMethod, outcome: MethodResult, recorder: SampleRecorder, seconds: dict[str, float]
) -> SampledRun:
    arrays: dict[str, Any] = {}
    result, team, target = outcome.result, method.store.team, method.target
    terms, finest = result.terms, results.model_of(result.terms[-1].fine)
    only = None if method.table.only is None else np.unique(method.table.only)

    def write() -> list[dict[str, Any]]:
        arrays["values"] = recorder.finish(terms, only)
        arrays["mean"], arrays["deviation"] = results.field_statistics(terms, recorder.records)
        return results.failures(terms, recorder.records, only)

    failed = team.on_root(write)
    if team.comm.rank < team.group.size:
        # The first point of a sparse grid is the origin, which shows nothing.
        points = terms[0].fine.points if terms[0].fine.weights is None else method.probes
        normals = points.normals([0], finest.modes)
        with suppress(SolveError):
            arrays["example"] = method.models.mesh_for(finest, normals), finest.field.factors(normals)[0]
    summary = results.summary(outcome, recorder.names, method.table.seed)
    summary["failed_samples"] = failed
    summary["solves"] = team.on_root(
        lambda: sum(int(each.done.sum()) for each in recorder.records.by_stream.values())
    )
    if outcome.plan:
        recorder.bar.say(results.choice(summary))
    return SampledRun(
        summary,
        results.missed(target, outcome.plan, result, recorder.names) if target and outcome.plan else None,
        results.failure_message(failed, summary["samples"]),
        seconds,
        finest.solver.mesh,
        finest.solver.degree,
        **arrays,
    )
