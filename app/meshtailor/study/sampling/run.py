"""A sampling run, with its progress, its checkpoint and samples.csv."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from meshtailor.errors import InputError, SolveError, unwarned, warn
from meshtailor.fields import Field, Floats
from meshtailor.meshing.mesh import Mesh, TriangleMesh
from meshtailor.parallel import Comm
from meshtailor.report.progress import Progress
from meshtailor.stochastic.store import SampleStore
from meshtailor.stochastic.team import team_of
from meshtailor.stopwatch import net_clock
from meshtailor.study.accuracy import unbounded_names
from meshtailor.study.sampling import results, verdict
from meshtailor.study.sampling.discretisation import Discretisation
from meshtailor.study.sampling.mesh_bias import MeshBias, mesh_bias
from meshtailor.study.sampling.methods import MethodResult, SamplingMethod, model_of
from meshtailor.study.sampling.recorder import SampleRecorder
from meshtailor.study.setup import Setup, chooses_meshes, fit, inspect, may_refine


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
        saved = recorder.checkpoint
        fits, streams = team.on_root(lambda: (saved.fits_meshes, saved.inherited) if saved else (True, []))
        given, setup = setup, _following_the_data(setup, comm, fits or table.has_tolerance)
        earlier = (setup if fits and chooses_meshes(given) else given, streams) if streams else None
        checking, unbounded = net_clock(), _unbounded(setup, comm)
        start, store = net_clock(), SampleStore(team, recorder.records, recorder)
        method = SamplingMethod(setup, store, bar.say, [names.index(name) for name in unbounded], earlier)
        recorder.rows_are_final, ready = method.is_plain, net_clock()
        with recorder.saving():
            outcome = method.run()
        seconds = {"solvers": ready - start, "solve": net_clock() - ready}
        sampled = _conclude(method, outcome, recorder, unbounded, seconds | {"estimate": start - checking})
        method.models.close()
    return sampled


def _following_the_data(setup: Setup, comm: Comm, fits: bool) -> Setup:
    """Fitted to the data's jumps and peaks: a mesh of our own always, and a given one if it misses any."""
    if chooses_meshes(setup):
        return fit(setup, comm) if fits else inspect(setup, comm)
    if not may_refine(setup):
        return setup
    with unwarned():
        misses = inspect(setup, comm).missed
    return fit(setup, comm) if misses else setup


def _unbounded(setup: Setup, comm: Comm) -> set[str]:
    names = unbounded_names(setup, comm)
    if isinstance(setup.mesh, TriangleMesh) and Discretisation.of(setup).has_phases:
        from meshtailor.adapt.triangles.ill_posed import at_random_interfaces

        names |= at_random_interfaces(setup.mesh, setup.outputs)
    return names


def _check_groups(setup: Setup, comm: Comm, size: int) -> None:
    if comm.size % size:
        raise InputError(
            f"sampling.ranks_per_sample: {size} does not divide the number of ranks, {comm.size}"
        )
    if size > 1 and setup.mesh.dim == 1:
        raise InputError("sampling.ranks_per_sample: a sample on an interval is solved by one rank")


def _conclude(
    method: SamplingMethod,
    outcome: MethodResult,
    recorder: SampleRecorder,
    unbounded: set[str],
    seconds: dict[str, float],
) -> SampledRun:
    arrays: dict[str, Any] = {}
    result, team, target = outcome.result, method.store.team, method.target
    terms, finest = result.terms, model_of(result.terms[-1].fine)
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
            arrays["example"] = method.models.mesh_for(finest, normals), finest.multiplier(normals)
    start, measured = net_clock(), None if target else mesh_bias(method, result)
    seconds["estimate"] += net_clock() - start
    limit = _judge(method, outcome, measured, unbounded)
    summary = results.summary(outcome, recorder.names, method.table.seed, measured, unbounded)
    summary["failed_samples"] = failed
    summary["solves"] = team.on_root(
        lambda: sum(int(each.done.sum()) for each in recorder.records.by_stream.values())
    )
    if outcome.plan:
        recorder.bar.say(results.choice(summary))
    return SampledRun(
        summary,
        limit,
        results.failure_message(failed, summary["samples"]),
        seconds,
        finest.solver.mesh,
        finest.solver.degree,
        **arrays,
    )


def _judge(
    method: SamplingMethod, outcome: MethodResult, measured: MeshBias | None, unbounded: set[str]
) -> str | None:
    """Warn of what is in doubt, and return the limit that the run ends with."""
    names, result = [output.name for output in method.setup.outputs], outcome.result
    verdict.warn_of_empty_counts(result.estimate, names)
    doubt = method.rarity.doubt(result.terms[0].count) if method.table.only is None else None
    if method.target and outcome.plan:
        blind = () if method.hierarchy.refines_samples else method.hierarchy.start.missed
        return verdict.missed(method.target, outcome.plan, result, names, blind) or doubt
    if doubt:
        warn(doubt)
    for name in filter(unbounded.__contains__, names):
        warn(verdict.no_finite_value(name))
    if measured:
        verdict.warn_of_bias(measured, result.estimate, names, unbounded)
    return None
