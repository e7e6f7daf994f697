"""The adaptive loop on triangles: solve, estimate, design the next grid."""

from collections.abc import Callable
from typing import Any

import numpy as np

from meshtailor.adapt.settings import Refinement
from meshtailor.adapt.triangles import limits
from meshtailor.adapt.triangles.design import Freedom, Grid
from meshtailor.adapt.triangles.methods import Feedback, Method, Optimal
from meshtailor.adapt.triangles.redesign import Redesign, follows_jumps
from meshtailor.adapt.triangles.singular import Singularities, Tip
from meshtailor.adapt.triangles.solvers import Solver, Step, VariableDegreeSolver, set_up
from meshtailor.errors import InputError, SolveError, warn
from meshtailor.meshing.mapping import format_point, locate
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.pinning import with_vertices_at
from meshtailor.parallel import Comm
from meshtailor.problem import Problem
from meshtailor.solution import Outcome, Solution

MAX_STEPS = 500
#: How often a design is made again with another aim, to change something or to fit the unknowns allowed.
RETRIES = 6
#: A step that had to be cut down to fit is taken only if it multiplies the unknowns by this.
LEAST_GROWTH = 1.05


def adapt_triangles(
    mesh: TriangleMesh,
    problem: Problem,
    refinement: Refinement,
    comm: Comm,
    on_step: Callable[[Solution, dict[str, Any]], None] | None = None,
) -> Outcome:
    """Refine until the error is within the tolerance, or the steps are done. Collective.

    If a limit ends the run, the outcome names it and holds the best solution met.
    """
    degree, freedom, solver = set_up(mesh, problem, refinement, comm)
    method = _method(refinement, freedom, mesh, solver, comm)
    mesh, points = _given_points(mesh, refinement, freedom, solver)
    step = solver.solve(Grid(mesh, np.full(len(mesh.cells), degree)), points, None)
    history: list[dict[str, Any]] = []
    errors: list[float] = []
    solves, tolerance = 0, refinement.tolerance
    while True:
        solves += step.solves
        errors.append(step.survey.error)
        history.append(_entry(len(history), step))
        if on_step is not None:
            on_step(step.solution, history[-1])
        if tolerance is None or errors[-1] <= min(errors):
            best, singular = step, points.confirmed(step.grid.mesh)
        if (limit := step.limit) or errors[-1] <= (tolerance or 0.0):
            break
        following = _limit(step, history, errors, refinement, freedom) or _next_step(
            step, method, solver, points, refinement.max_dofs, freedom
        )
        if isinstance(following, str):
            limit = following
            break
        step = following
    if tolerance is None and not step.limit:
        if limit and len(history) <= (refinement.steps or 0):
            warn(f"only {len(history) - 1} of {refinement.steps} steps were taken: {limit}")
        limit = None
    return Outcome(best.solution, history, solves, limit, best.estimate, best.estimates, singular)


def _given_points(
    mesh: TriangleMesh, settings: Refinement, freedom: Freedom, solver: Solver
) -> tuple[TriangleMesh, Singularities]:
    """The mesh with a vertex at each singular point that the user names, and those as tips."""
    if not settings.singular_points:
        return mesh, Singularities()
    places = np.array(settings.singular_points)
    if len(outside := places[locate(mesh, places)[0] < 0]):
        raise InputError(f"adapt.singular_points: {format_point(outside[0])} is outside the mesh")
    if not freedom.splits:
        return mesh, Singularities()
    mesh, vertices = with_vertices_at(mesh, places)
    return mesh, Singularities(
        dict.fromkeys(vertices, Tip()) if isinstance(solver, VariableDegreeSolver) else {}
    )


def _entry(index: int, step: Step) -> dict[str, Any]:
    return {
        "step": index,
        "cells": len(step.grid.degrees),
        "dofs": step.solution.dofs,
        "max_degree": int(step.grid.degrees.max()),
        "estimated_error": step.estimate,
    }


def _limit(
    step: Step, history: list[dict[str, Any]], errors: list[float], settings: Refinement, freedom: Freedom
) -> str | None:
    finishes = settings.method == "hp-design" and settings.tolerance is not None
    allowed = MAX_STEPS if settings.steps is None or finishes else settings.steps
    if len(history) > allowed:
        return f"the limit on steps (adapt.steps = {allowed}) was reached"
    limit = limits.cell_limit(step, freedom, settings.tolerance or 0.0)
    if limit or settings.tolerance is None:
        return limit
    dofs = [entry["dofs"] for entry in history]
    return limits.hopeless(step, dofs, errors, settings.tolerance, settings.max_dofs)


def _next_step(
    step: Step, method: Method, solver: Solver, points: Singularities, max_dofs: int, freedom: Freedom
) -> Step | str:
    """The solve on a grid that differs from the last and is within the unknowns allowed, or the limit."""
    aim, old, too_large = method.aim(step), step.grid, False
    try:
        for _ in range(RETRIES):
            grid = method.next_grid(step, points, aim)
            count = solver.unknowns(grid)
            if count > max_dofs:
                aim, too_large = float(np.sqrt(aim * step.survey.error)), True
            elif too_large and count < LEAST_GROWTH * step.solution.dofs:
                break
            elif grid.is_like(old):
                aim /= 2
            else:
                points.follow(old.mesh, grid.mesh)
                return solver.solve(grid, points, aim)
    except SolveError as error:
        return f"the next step failed: {error}"
    return limits.unknowns_limit(step, max_dofs) if too_large else limits.refinement_limit(step, freedom)


def _method(settings: Refinement, freedom: Freedom, mesh: TriangleMesh, solver: Solver, comm: Comm) -> Method:
    if settings.method == "hp-feedback":
        return Feedback(freedom, settings)
    if settings.method == "hp-design" and isinstance(solver, VariableDegreeSolver):
        return Redesign(freedom, settings, follows_jumps(mesh, solver.equation), comm)
    return Optimal(freedom, settings.tolerance)
