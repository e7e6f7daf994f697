"""The adaptive loop on an interval. It runs the same on every rank, without communication."""

from collections.abc import Callable
from typing import Any

import numpy as np

from meshtailor.adapt.interval.estimator import IntervalEstimator, IntervalStep, Plan, hints_of
from meshtailor.adapt.interval.methods import IntervalMethod, interpolation_error, method_for
from meshtailor.adapt.interval.refine import stuck_cells
from meshtailor.adapt.rules.layers import exponent_of
from meshtailor.adapt.settings import Refinement
from meshtailor.errors import InputError, SolveError
from meshtailor.interval.meshes import with_nodes
from meshtailor.interval.solve import prepare, solve_interval
from meshtailor.meshing.mesh import IntervalMesh
from meshtailor.problem import Diffusion
from meshtailor.solution import Outcome, Solution

type OnStep = Callable[[Solution, dict[str, Any]], None]

#: The most steps, unless the case sets them. Feedback gains one halving or one degree a step.
MAX_STEPS, MAX_FEEDBACK_STEPS = 40, 2000


def adapt_interval(
    mesh: IntervalMesh, problem: Diffusion, refinement: Refinement, on_step: OnStep | None = None
) -> Outcome:
    """Refine until the error is within the tolerance or a limit is hit, and return the best solution."""
    data = prepare(mesh, problem, hints_of(refinement))
    try:
        estimator = IntervalEstimator(data, refinement, problem.degree)
    except SolveError as error:
        if refinement.tolerance is None:
            raise
        limit = f"the tolerance {refinement.tolerance:g} cannot be checked: {error}"
        return Outcome(solve_interval(mesh, problem.degree, data), solves=2, limit=limit)
    return adapt(mesh, problem.degree, estimator, on_step)


def adapt(
    mesh: IntervalMesh,
    degree: int,
    estimator: IntervalEstimator,
    on_step: OnStep | None = None,
    staged: bool = True,
) -> Outcome:
    """The loop. Without `staged`, `hp` aims at the tolerance at once."""
    settings, method = estimator.settings, method_for(estimator, staged)
    # Feedback is left to find singular points by bisection, as in its paper.
    known = np.union1d(estimator.data.survey.jumps, estimator.given_points)
    points = known if settings.method == "hp-feedback" else estimator.breaks
    plan: Plan | None = with_nodes(mesh.nodes, np.full(len(mesh.nodes) - 1, degree), points)
    history: list[dict[str, Any]] = []
    best: IntervalStep | None = None
    limit: str | None = None
    while plan is not None:
        try:
            step = estimator.measure(solve_interval(IntervalMesh(plan[0]), plan[1], estimator.data))
        except SolveError as error:
            if best is None or settings.tolerance is None:
                raise
            limit = str(error)
            break
        best = step if best is None else min(step, best, key=lambda s: _rank(s, estimator))
        history.append(_entry(step, len(history)))
        if on_step is not None:
            on_step(step.solution, history[-1])
        plan, limit = _advance(estimator, method, step, history)
    assert best is not None
    if settings.tolerance is None or best.error <= settings.tolerance:
        limit = None
    else:
        limit = f"the best error, {best.error:.3g}, is above the tolerance {settings.tolerance:g}: {limit}"
    return _outcome(estimator, best, history, limit)


def _advance(
    estimator: IntervalEstimator, method: IntervalMethod, step: IntervalStep, history: list[dict[str, Any]]
) -> tuple[Plan | None, str | None]:
    """The next mesh; or none, and the limit if one is the reason."""
    settings, number = estimator.settings, len(history)
    rounding = "floating point limits the accuracy of the data and of the solve"
    if step.error <= (settings.tolerance or 0.0):
        return None, None
    if step.error <= estimator.noise + 1.1 * estimator.least_goal:
        return None, rounding
    if estimator.reference is not None and not estimator.reference.resolved and number > 1:
        return None, "the solution varies too fast for the limit on the unknowns of the error estimate"
    if number > (most := _most_steps(settings)):
        return None, f"the limit of {most} steps was hit (adapt.steps)"
    if estimator.reference is None and number > 3 and step.error > 0.999 * history[-3]["estimated_error"]:
        _check_exact(estimator, step)
    plan = method.next_plan(step, number)
    if plan is not None and plan[1].sum() <= estimator.max_degree_sum:
        return plan, None
    stuck = stuck_cells(estimator, step.nodes, step.degrees, method.gamma)
    if plan is None and np.linalg.norm(step.cell_errors[stuck]) > step.error / 2:
        if method.gamma > 1:
            return None, f"the limit of degree {estimator.max_degree} was hit (adapt.max_degree)"
        at = step.nodes[np.argmax(step.cell_errors * stuck)]
        return None, f"floating point allows no smaller cell at x = {at:.6g}"
    if plan is not None or step.degrees.sum() + 2 * step.degrees.max() + 2 > 0.8 * estimator.max_degree_sum:
        return None, f"the limit of {settings.max_dofs} unknowns was hit (adapt.max_dofs)"
    return None, rounding


def _most_steps(settings: Refinement) -> int:
    if settings.steps is None:
        return MAX_FEEDBACK_STEPS if settings.method == "hp-feedback" else MAX_STEPS
    finishes = settings.method == "hp-design" and settings.tolerance is not None
    return settings.steps + MAX_STEPS * finishes


def _check_exact(estimator: IntervalEstimator, step: IntervalStep) -> None:
    if (
        step.error > 1e4 * max(estimator.least_goal, interpolation_error(estimator, step))
        and not estimator.data.has_velocity
    ):
        raise InputError(
            "adapt.error = 'exact': the solutions converge to something else than diffusion.exact, "
            "which does not match the source or the boundary conditions"
        )


def _rank(step: IntervalStep, estimator: IntervalEstimator) -> tuple[bool, float]:
    """The first mesh may have too many unknowns. It is then the best only if it meets the tolerance."""
    missed = step.error > (estimator.settings.tolerance or 0.0)
    return missed and step.solution.dofs > estimator.settings.max_dofs, step.error


def _entry(step: IntervalStep, number: int) -> dict[str, Any]:
    return {
        "step": number,
        "cells": len(step.degrees),
        "dofs": step.solution.dofs,
        "max_degree": int(step.degrees.max()),
        "min_size": float(np.diff(step.nodes).min()),
        "estimated_error": step.error,
    }


def _outcome(
    estimator: IntervalEstimator, best: IntervalStep, history: list[dict[str, Any]], limit: str | None
) -> Outcome:
    strongest: dict[float, float] = {}
    for (point, _), strength in sorted(estimator.strengths.items()):
        strongest[point] = min(strength, strongest.get(point, np.inf))
    details: dict[str, Any] = {
        "singular_exponents": [round(exponent_of(s, 1), 3) for s in strongest.values()]
    }
    solves = len(history)
    if estimator.reference is not None:
        solves += estimator.reference.solves
        details["reference"] = {
            "solves": estimator.reference.solves,
            "dofs": estimator.reference.solution.dofs,
        }
    return Outcome(
        best.solution,
        history,
        solves,
        limit,
        best.error,
        best.cell_errors,
        np.array(list(strongest)).reshape(-1, 1),
        details=details,
    )
