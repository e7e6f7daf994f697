"""The adaptive loop on triangles: solve, estimate, design the next grid."""

from collections.abc import Callable
from typing import Any

import numpy as np

from meshtailor.adapt.settings import Refinement
from meshtailor.adapt.triangles import limits
from meshtailor.adapt.triangles.design import Freedom, Grid
from meshtailor.adapt.triangles.methods import Feedback, Method, Optimal
from meshtailor.adapt.triangles.singular import Singularities
from meshtailor.adapt.triangles.solvers import FixedElementSolver, Solver, Step, VariableDegreeSolver
from meshtailor.errors import InputError
from meshtailor.hp.triangles.solve import MAX_DEGREE
from meshtailor.meshing.mesh import TriangleMesh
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
    method = _method(refinement, freedom, problem, comm)
    points = Singularities()
    grid, aim = Grid(mesh, np.full(len(mesh.cells), degree)), None
    history: list[dict[str, Any]] = []
    errors: list[float] = []
    best, solves, tolerance = None, 0, refinement.tolerance
    while True:
        step = solver.solve(grid, points, aim)
        solves += step.solves
        errors.append(step.survey.error)
        history.append(_entry(len(history), step))
        if on_step is not None:
            on_step(step.solution, history[-1])
        if best is None or tolerance is None or errors[-1] <= min(errors):
            best, singular = step, points.confirmed(grid.mesh)
        limit = step.limit
        if (
            limit
            or errors[-1] <= (tolerance or 0.0)
            or (limit := _limit(step, history, errors, refinement, freedom))
        ):
            break
        if tolerance is None and len(history) > (refinement.steps or 0):
            break
        grid, aim, limit = _next_grid(step, method, solver, points, refinement.max_dofs, freedom)
        if limit:
            break
    return Outcome(
        best.solution,
        history,
        solves,
        limit if tolerance or step.limit else None,
        best.estimate,
        best.estimates,
        singular,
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
    if settings.tolerance is None:
        return None
    allowed = settings.steps if settings.steps is not None and settings.method != "hp-design" else MAX_STEPS
    if len(history) > allowed:
        return f"the limit on steps (adapt.steps = {allowed}) was reached"
    dofs = [entry["dofs"] for entry in history]
    return limits.cell_limit(step, freedom, settings.tolerance) or limits.hopeless(
        step, dofs, errors, settings.tolerance, settings.max_dofs
    )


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


def _method(settings: Refinement, freedom: Freedom, problem: Problem, comm: Comm) -> Method:
    if settings.method == "hp-feedback":
        return Feedback(freedom, settings)
    return Optimal(freedom, settings.tolerance)
