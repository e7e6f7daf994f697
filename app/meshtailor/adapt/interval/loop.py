"""Adaptivity on an interval. It runs the same on every rank, without communication."""

from typing import Any

import numpy as np

from meshtailor.adapt.interval.estimator import (
    ROUNDING_LIMIT,
    IntervalEstimator,
    IntervalStep,
    Plan,
    hints_of,
)
from meshtailor.adapt.interval.goals import estimator_for
from meshtailor.adapt.interval.methods import interpolation_error, method_for
from meshtailor.adapt.interval.refine import stuck_cells
from meshtailor.adapt.loop import AdaptiveLoop, OnStep
from meshtailor.adapt.rules.layers import exponent_of
from meshtailor.adapt.settings import Refinement
from meshtailor.errors import InputError, SolveError
from meshtailor.interval.meshes import with_nodes
from meshtailor.interval.solve import prepare, solve_interval
from meshtailor.meshing.mesh import IntervalMesh
from meshtailor.problem import Diffusion
from meshtailor.solution import Outcome

#: The most steps, unless the case sets them. Feedback gains one halving or one degree a step.
MAX_STEPS, MAX_FEEDBACK_STEPS = 40, 2000


def adapt_interval(
    mesh: IntervalMesh, problem: Diffusion, refinement: Refinement, on_step: OnStep | None = None
) -> Outcome:
    """Refine until the error is within the tolerance or a limit is hit, and return the best solution."""
    data = prepare(mesh, problem, hints_of(refinement), finite_energy=not refinement.goals)
    try:
        estimator = estimator_for(data, refinement, problem.degree)
    except SolveError as error:
        if refinement.tolerance is None:
            raise
        limit = f"the tolerance {refinement.tolerance:g} cannot be checked: {error}"
        return Outcome(solve_interval(mesh, problem.degree, data), solves=2, limit=limit)
    return IntervalLoop(mesh, problem.degree, estimator).run(on_step)


class IntervalLoop(AdaptiveLoop[IntervalStep]):
    """Without `staged`, `hp` aims at the tolerance at once."""

    def __init__(
        self, mesh: IntervalMesh, degree: int, estimator: IntervalEstimator, staged: bool = True
    ) -> None:
        super().__init__(estimator.settings)
        self._mesh = mesh
        self._degree = degree
        self._estimator = estimator
        self._method = method_for(estimator, staged)
        self.most_steps = MAX_FEEDBACK_STEPS if self.settings.method == "hp-feedback" else MAX_STEPS

    def first(self) -> IntervalStep:
        nodes, points = self._mesh.nodes, self._estimator.first_nodes
        return self._solve(with_nodes(nodes, np.full(len(nodes) - 1, self._degree), points))

    def following(self, step: IntervalStep) -> IntervalStep | str:
        estimator, method, number = self._estimator, self._method, len(self.history)
        if estimator.resolved and (limit := estimator.limit_at(step)):
            return limit
        if not estimator.resolved and number > 1:
            return "the solution varies too fast for the limit on the unknowns of the error estimate"
        if (
            estimator.reference is None
            and number > 3
            and step.error > 0.999 * self.history[-3]["estimated_error"]
        ):
            _check_exact(estimator, step)
        plan = method.next_plan(step, number)
        if plan is not None and plan[1].sum() <= estimator.max_degree_sum:
            return self._solve(plan)
        stuck = stuck_cells(estimator, step.nodes, step.degrees, method.gamma)
        if plan is None and np.linalg.norm(step.cell_errors[stuck]) > step.distance / 2:
            if method.gamma > 1:
                return f"the limit of degree {estimator.max_degree} was hit (adapt.max_degree)"
            at = step.nodes[np.argmax(step.cell_errors * stuck)]
            return f"floating point allows no smaller cell at x = {at:.6g}"
        if (
            plan is not None
            or step.degrees.sum() + 2 * step.degrees.max() + 2 > 0.8 * estimator.max_degree_sum
        ):
            return f"the limit of {self.settings.max_dofs} unknowns was hit (adapt.max_dofs)"
        return ROUNDING_LIMIT

    def shortfall(self, step: IntervalStep) -> str | None:
        return self._estimator.data.survey.missed if self.settings.tolerance else None

    def entry(self, step: IntervalStep) -> dict[str, Any]:
        return {"min_size": float(np.diff(step.nodes).min()), "estimated_error": step.error}

    def outcome(self, best: IntervalStep, limit: str | None) -> Outcome:
        strongest: dict[float, float] = {}
        for (point, _), strength in sorted(self._estimator.strengths.items()):
            strongest[point] = min(strength, strongest.get(point, np.inf))
        details: dict[str, Any] = {
            "singular_exponents": [round(exponent_of(s, 1), 3) for s in strongest.values()]
        }
        solves, points = len(self.history), np.array(list(strongest)).reshape(-1, 1)
        if effort := self._estimator.effort:
            solves += effort["solves"]
            details["reference"] = effort
        shares = best.cell_errors * (
            best.error / best.distance if best.distance and best.error < np.inf else 1.0
        )
        return Outcome(
            best.solution,
            self.history,
            solves,
            limit,
            best.error,
            shares,
            points,
            details=details,
            output_errors=best.output_errors,
        )

    def rank(self, step: IntervalStep) -> tuple[bool, float]:
        """Relative errors of outputs level off once they pass 1, and distances do not."""
        return super().rank(step)[0], step.distance

    def _solve(self, plan: Plan) -> IntervalStep:
        return self._estimator.measure(solve_interval(IntervalMesh(plan[0]), plan[1], self._estimator.data))


def _check_exact(estimator: IntervalEstimator, step: IntervalStep) -> None:
    if (
        step.error > 1e4 * max(estimator.least_goal, interpolation_error(estimator, step))
        and not estimator.data.has_velocity
    ):
        raise InputError(
            "adapt.error = 'exact': the solutions converge to something else than diffusion.exact, "
            "which does not match the source or the boundary conditions"
        )
