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
from meshtailor.adapt.triangles.solvers import FixedElementSolver, Solver, Step, VariableDegreeSolver
from meshtailor.errors import InputError, warn
from meshtailor.hp.triangles.solve import MAX_DEGREE
from meshtailor.meshing.mapping import format_point, locate
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.pinning import with_vertices_at
from meshtailor.parallel import Comm
from meshtailor.problem import Diffusion, Problem
from meshtailor.solution import Outcome, Solution

#: The highest degree unless the user sets one, for `p` and for the other methods.
P_DEGREE, HP_DEGREE = 16, 12
MAX_STEPS = 500
#: How often a design is made again, for a larger error, to change something or to fit the unknowns allowed.
RETRIES = 6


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
    degree, freedom, solver = _set_up(mesh, problem, refinement, comm)
    method = _method(refinement, freedom, mesh, solver, comm)
    mesh, points = _given_points(mesh, refinement, freedom, solver)
    grid, aim, tolerance = Grid(mesh, np.full(len(mesh.cells), degree)), None, refinement.tolerance
    history: list[dict[str, Any]] = []
    errors: list[float] = []
    solves = 0
    while True:
        step = solver.solve(grid, points, aim)
        solves += step.solves
        errors.append(step.survey.error)
        history.append(_entry(len(history), step))
        if on_step is not None:
            on_step(step.solution, history[-1])
        if tolerance is None or errors[-1] <= min(errors):
            best, singular = step, points.confirmed(grid.mesh)
        limit = step.limit
        if (
            limit
            or errors[-1] <= (tolerance or 0.0)
            or (limit := _limit(step, history, errors, refinement, freedom))
        ):
            break
        grid, aim, limit = _next_grid(step, method, solver, points, refinement.max_dofs, freedom)
        if limit:
            break
        points.follow(step.grid.mesh, grid.mesh)
    if tolerance is None and not step.limit:
        if limit and len(history) <= (refinement.steps or 0):
            warn(f"only {len(history) - 1} of {refinement.steps} steps were taken: {limit}")
        limit = None
    return Outcome(best.solution, history, solves, limit, best.estimate, best.estimates, singular)


def _given_points(
    mesh: TriangleMesh, settings: Refinement, freedom: Freedom, solver: Solver
) -> tuple[TriangleMesh, Singularities]:
    """The mesh with a vertex at each singular point that the user names, and those as tips."""
    places = np.reshape(settings.singular_points, (-1, 2))
    for place in places[locate(mesh, places)[0] < 0]:
        raise InputError(f"adapt.singular_points: {format_point(place)} is outside the mesh")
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


def _next_grid(
    step: Step, method: Method, solver: Solver, points: Singularities, max_dofs: int, freedom: Freedom
) -> tuple[Grid, float, str | None]:
    """A grid that differs from the last and is within the unknowns allowed, its aim, or else the limit."""
    aim, old, too_large = method.aim(step), step.grid, False
    for _ in range(RETRIES):
        grid = method.next_grid(step, points, aim)
        count = solver.unknowns(grid)
        if count > max_dofs:
            aim, too_large = float(np.sqrt(aim * step.survey.error)), True
        elif too_large and count < 1.05 * step.solution.dofs:
            break
        elif np.array_equal(grid.degrees, old.degrees) and np.array_equal(grid.mesh.points, old.mesh.points):
            aim /= 2
        else:
            return grid, aim, None
    if too_large:
        return old, aim, limits.unknowns_limit(step, max_dofs)
    return old, aim, limits.degree_limit(step, freedom)


def _set_up(
    mesh: TriangleMesh, problem: Problem, settings: Refinement, comm: Comm
) -> tuple[int, Freedom, Solver]:
    """The first degree, what may change, and the solver."""
    lowest, degree = 1, problem.degree or 1
    if not isinstance(problem, Diffusion):
        from meshtailor.physics.elasticity.elements import element_of

        variable = problem.rubber is None and problem.element in (None, "taylor-hood", "displacement")
        if settings.method == "h":
            element = element_of(problem)
            if not variable or element.name == "biorthogonal":
                if settings.steer_by is not None:
                    raise InputError(
                        f"adapt.error = 'exact' is not available for the element '{element.name}'"
                    )
                return (
                    element.degree,
                    Freedom(element.degree, element.degree),
                    FixedElementSolver(problem, comm),
                )
        elif not variable:
            cause = (
                "a Mooney–Rivlin material" if problem.rubber else f"elasticity.element = '{problem.element}'"
            )
            raise InputError(
                f"adapt.method = '{settings.method}' varies the degree, which {cause} does not allow; use "
                "method = 'h', or a linear material with no element, 'taylor-hood' or 'displacement'"
            )
        lowest = 1 if problem.element == "displacement" else 2
        degree = max(degree, lowest)
    highest = settings.max_degree or max(P_DEGREE if settings.method == "p" else HP_DEGREE, degree)
    if not degree <= highest <= MAX_DEGREE:
        raise InputError(
            f"adapt.max_degree must lie between the first degree, {degree}, and {MAX_DEGREE}, but is {highest}"
        )
    if settings.method == "h":
        freedom = Freedom(degree, degree)
    else:
        freedom = Freedom(lowest, highest, splits=settings.method != "p", lowers=settings.method != "p")
    return degree, freedom, VariableDegreeSolver(mesh, problem, freedom.highest, settings.steer_by, comm)


def _method(settings: Refinement, freedom: Freedom, mesh: TriangleMesh, solver: Solver, comm: Comm) -> Method:
    if settings.method == "hp-feedback":
        return Feedback(freedom, settings)
    if settings.method == "hp-design" and isinstance(solver, VariableDegreeSolver):
        return Redesign(freedom, settings, follows_jumps(mesh, solver.equation), comm)
    return Optimal(freedom, settings.tolerance)
