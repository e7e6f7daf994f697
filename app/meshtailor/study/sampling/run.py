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
from meshtailor.stochastic.ledger import Source
from meshtailor.stochastic.team import team_of
from meshtailor.stopwatch import net_clock
from meshtailor.study.sampling import results
from meshtailor.study.sampling.keeper import Keeper
from meshtailor.study.sampling.methods import Attempt, Method
from meshtailor.study.setup import Setup


@dataclass(frozen=True)
class Sampled:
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


def sample(setup: Setup, comm: Comm, folder: Path | None, resume: bool, progress: bool) -> Sampled:
    """Sample a random case. Collective."""
    table, names = setup.case.sampling, [output.name for output in setup.outputs]
    assert table
    _check_groups(setup, comm, table.ranks_per_sample)
    with (
        team_of(comm, table.ranks_per_sample) as team,
        Progress(None, "solves", enabled=progress and comm.rank == 0) as bar,
    ):
        keeper = Keeper(folder if comm.rank == 0 else None, names, bar)
        team.on_root(lambda: keeper.resume() if resume else None)
        start = net_clock()
        method = Method(setup, Source(team, keeper.ledger, keeper), bar.say)
        keeper.rows_are_final, ready = method.is_plain, net_clock()
        with keeper.saving():
            attempt = method.run()
        sampled = _conclude(method, attempt, keeper, {"solvers": ready - start, "solve": net_clock() - ready})
        method.models.close()
    return sampled


def _check_groups(setup: Setup, comm: Comm, size: int) -> None:
    if comm.size % size:
        raise InputError(
            f"sampling.ranks_per_sample: {size} does not divide the number of ranks, {comm.size}"
        )
    if size > 1 and setup.mesh.dim == 1:
        raise InputError("sampling.ranks_per_sample: a sample on an interval is solved by one rank")


def _conclude(method: Method, attempt: Attempt, keeper: Keeper, seconds: dict[str, float]) -> Sampled:
    arrays: dict[str, Any] = {}
    findings, team = attempt.findings, method.source.team
    terms, finest = findings.terms, results.model_of(findings.terms[-1].fine)
    only = None if method.table.only is None else np.unique(method.table.only)

    def write() -> list[dict[str, Any]]:
        arrays["values"] = keeper.finish(terms, only)
        arrays["mean"], arrays["deviation"] = results.field_statistics(terms, keeper.ledger)
        return results.failures(terms, keeper.ledger, only)

    failed = team.on_root(write)
    if team.comm.rank < team.group.size:
        # The first point of a sparse grid is the origin, which shows nothing.
        points = terms[0].fine.points if terms[0].fine.weights is None else method.probes
        normals = points.normals([0], finest.modes)
        with suppress(SolveError):
            arrays["example"] = method.models.mesh_for(finest, normals), finest.field.factors(normals)[0]
    summary = results.summary(attempt, keeper.names, method.table.seed)
    summary["failed_samples"] = failed
    summary["solves"] = team.on_root(
        lambda: sum(int(each.done.sum()) for each in keeper.ledger.accounts.values())
    )
    if attempt.plan:
        keeper.bar.say(results.choice(summary))
    return Sampled(
        summary,
        results.missed(method.goal, attempt.plan, findings, keeper.names)
        if method.goal and attempt.plan
        else None,
        results.failure_message(failed, summary["samples"]),
        seconds,
        finest.solver.mesh,
        finest.solver.degree,
        **arrays,
    )
