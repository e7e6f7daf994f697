"""The errors of a run's outputs, and the warnings that they call for."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from meshtailor.adapt.settings import Refinement
from meshtailor.equations.supports import check_sliding
from meshtailor.errors import SolveError, unwarned, warn
from meshtailor.fem.solution import TriangleSolution
from meshtailor.interval import outputs as interval_outputs
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import Comm, on_root
from meshtailor.problem import Diffusion, Output
from meshtailor.solution import Outcome, OutputError, Solution
from meshtailor.study.setup import ESTIMATED_DOFS, Setup, chooses_meshes, fit

#: An output whose relative error may be above this earns a warning.
WARNED_ERROR = 0.05
#: Unasked, no estimate solves for more unknowns than this.
MOST_ENRICHED = 2_000_000
#: Nor does it add more cells than this to follow the data.
MOST_ADDED = 20_000


def unbounded_names(setup: Setup, comm: Comm) -> set[str]:
    """The outputs that have no finite value. Warns of those that have two. Collective."""
    if not isinstance(setup.mesh, TriangleMesh):
        assert isinstance(setup.problem, Diffusion)
        wells = [table.at[0] for table in setup.case.points.values() if table.at]
        for name in interval_outputs.two_valued(setup.mesh, setup.problem, wells, setup.outputs):
            warn(_two_values(name) + "move the point to one side")
        return set()
    from meshtailor.adapt.triangles.ill_posed import at_point_loads, two_valued, unbounded_outputs

    mesh, problem, outputs = setup.mesh, setup.problem, setup.outputs
    names = on_root(comm, lambda: at_point_loads(mesh, problem, outputs))
    if not _is_wanted(setup, comm.bcast(len(mesh.cells))):
        return names
    with suppress(SolveError):  # the run's own solve will say what is wrong
        names |= unbounded_outputs(mesh, problem, outputs, comm)
        for name in two_valued(mesh, problem, [each for each in outputs if each.name not in names], comm):
            warn(_two_values(name) + "name one with 'region', or move the point to one side")
    return names


def _two_values(name: str) -> str:
    return f"outputs.{name} jumps at this point, and is the mean of its sides; "


def estimate(
    setup: Setup, outcome: Outcome, values: Mapping[str, float], unbounded: set[str], comm: Comm
) -> dict[str, OutputError]:
    """Those that the run has found already, and the others if they are wanted. Collective."""
    solution, errors = outcome.solution, {} if _is_blind(setup) else dict(outcome.output_errors or {})
    rest = [output for output in setup.outputs if output.name not in errors]
    if rest and _is_wanted(setup, solution.dofs) and _is_affordable(setup, solution, comm):
        try:
            if isinstance(solution, TriangleSolution):
                errors |= _on_triangles(setup, solution, rest, values, outcome.estimated_error, comm)
            else:
                from meshtailor.adapt.interval import goals

                assert isinstance(setup.problem, Diffusion)
                errors |= goals.output_errors(solution, setup.problem, rest)  # type: ignore[arg-type]
        except SolveError as error:
            warn(f"the errors of the outputs could not be estimated, because in a finer space {error}")
    for name in unbounded:
        errors[name] = OutputError(values[name], np.inf)
    return {output.name: errors[output.name] for output in setup.outputs if output.name in errors}


def _on_triangles(
    setup: Setup,
    solution: TriangleSolution,
    outputs: list[Output],
    values: Mapping[str, float],
    error: float | None,
    comm: Comm,
) -> dict[str, OutputError]:
    """Where the solution's mesh misses a feature of the data, they are found on one that is fitted to it."""
    from meshtailor.adapt.triangles.outputs import ACCURACY, output_errors

    accuracy = min(ACCURACY, (error or 1.0) ** 2)
    if not _is_blind(setup):
        return output_errors(solution, setup.problem, outputs, values, accuracy)
    mesh = comm.bcast(setup.mesh)
    with unwarned():
        fitted = fit(replace(setup, mesh=mesh, outputs=tuple(outputs), adaptivity=None), comm)
    assert isinstance(fitted.mesh, TriangleMesh)
    if fitted.missed or len(fitted.mesh.cells) > len(mesh.cells) + MOST_ADDED:
        return {}
    return output_errors(solution, fitted.problem, fitted.outputs, values, accuracy, fitted.mesh)


def judge(setup: Setup, outcome: Outcome, errors: Mapping[str, OutputError]) -> str | None:
    """Warn of each output that is in doubt, and return the limit that the run ends with."""
    settings, limit = setup.adaptivity, outcome.limit
    if isinstance(outcome.solution, TriangleSolution):
        check_sliding(outcome.solution)
    has_goals = isinstance(settings, Refinement) and bool(settings.goals and settings.tolerance)
    if isinstance(settings, Refinement) and settings.tolerance and _is_blind(setup):
        return limit or f"the tolerance may be missed, because the mesh does not follow {setup.missed[0]}"
    missed = []
    for name, each in errors.items():
        if isinstance(settings, Refinement) and has_goals:
            if settings.relative_error(each) > (settings.tolerance or 0.0):
                missed.append(_describe(name, each))
        elif each.relative() > WARNED_ERROR and not each.is_negligible:
            warn(_describe(name, each) + _advice(setup, each))
    if not (isinstance(settings, Refinement) and has_goals) or getattr(outcome.solution, "limit", None):
        return limit
    if (
        any(np.isfinite(each.error) and each.error >= abs(each.value) > 0 for each in errors.values())
        and missed
    ):
        missed.append("an output that may be zero needs adapt.absolute_tolerance")
    if limit and "no finite value" in limit:  # `missed` says so at more length
        limit = None
    reason = "; ".join(filter(None, [limit, *missed])) or None
    if reason and settings.is_automatic:
        warn(reason)
        return None
    return reason


def _is_blind(setup: Setup) -> bool:
    """An estimate misses a feature of the data as the solve does, unless the cells can close in on it."""
    return bool(setup.missed) and not chooses_meshes(setup)


def _is_wanted(setup: Setup, dofs: int) -> bool:
    asked = setup.case.adapt.estimate
    return asked if asked is not None else isinstance(setup.adaptivity, Refinement) or dofs <= ESTIMATED_DOFS


def _is_affordable(setup: Setup, solution: Solution, comm: Comm) -> bool:
    """An adaptive run may end on a mesh whose enriched space would not fit in memory."""
    per_cell = (np.maximum(solution.degrees, 2 if setup.case.elasticity else 1) + 2) ** 2 / 2
    count = comm.bcast(int(per_cell.sum() * (2.5 if setup.case.elasticity else 1)))
    if count <= MOST_ENRICHED or setup.case.adapt.estimate or setup.mesh.dim == 1:
        return True
    warn(
        f"the errors of the outputs were not estimated, which takes about {count:,} unknowns; "
        "set adapt.estimate = true to have them, or false to be spared this warning"
    )
    return False


def _describe(name: str, found: OutputError) -> str:
    if np.isinf(found.error):
        return (
            f"outputs.{name} has no finite value: the solution is singular there, so {found.value:.4g} only "
            "reflects the mesh; read it at a distance, round the corner or the jump in the boundary values, "
            "or spread what acts at a point over a short side"
        )
    share = f" ({100 * found.error / abs(found.value):.2g} %)" if found.error < abs(found.value) else ""
    return f"outputs.{name} = {found.value:.6g} may be wrong by {found.error:.2g}{share}"


def _advice(setup: Setup, found: OutputError) -> str:
    if np.isinf(found.error):
        return ""
    if setup.case.adapt.refines:
        return "; put the tolerance on the outputs with adapt.goal = 'outputs'"
    element = setup.case.elasticity and setup.case.elasticity.element
    method = "h" if element not in (None, "taylor-hood") else "hp"
    return (
        f"; use a finer mesh or a higher degree, or set [adapt] method = '{method}', goal = 'outputs' "
        "and a tolerance"
    )
