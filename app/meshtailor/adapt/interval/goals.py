"""The errors of outputs on an interval, and refinement that they steer."""

from collections.abc import Sequence

import numpy as np

from meshtailor.adapt.interval.estimator import (
    MARGIN,
    OPEN_TOLERANCE,
    ROUNDING_LIMIT,
    IntervalEstimator,
    IntervalStep,
)
from meshtailor.adapt.settings import Refinement
from meshtailor.fields import Floats
from meshtailor.interval.data import IntervalData
from meshtailor.interval.meshes import apart
from meshtailor.interval.output_reference import OutputReference, output_reference, points_of
from meshtailor.interval.reference import ACCURACY, MAX_CELLS, reference_for
from meshtailor.interval.solve import IntervalSolution
from meshtailor.problem import Diffusion, Output
from meshtailor.solution import OutputError

#: A solve that has no tolerance gets the reference of this one.
PLAIN_TOLERANCE = 1e-7
#: Its reference stops growing at this many cells, or at one for each unknown. More would take seconds.
PLAIN_CELLS = 2000
#: Errors count as at most this many allowances, which keeps their squares within the doubles.
LARGEST_EXCESS = 1e100


def output_errors(
    solution: IntervalSolution, problem: Diffusion, outputs: Sequence[Output]
) -> dict[str, OutputError]:
    """For any solution of the problem. Raises SolveError if the estimate's own solve fails."""
    if not outputs:
        return {}
    max_cells = int(np.clip(solution.dofs, PLAIN_CELLS, MAX_CELLS))
    start = reference_for(solution.data, PLAIN_TOLERANCE, max_cells).solution
    return errors_against(output_reference(start, outputs, ACCURACY * PLAIN_TOLERANCE, max_cells), solution)


def errors_against(reference: OutputReference, solution: IntervalSolution) -> dict[str, OutputError]:
    nodes, degrees = solution.edges, solution.degrees
    table = reference.errors_by_degree(nodes[:-1], nodes[1:], int(degrees.max()))
    errors = {}
    for index, (name, value) in enumerate(solution.outputs(reference.outputs).items()):
        error = float(MARGIN * abs(value - reference.values[index]) + reference.uncertainties[index])
        shares = table[index, np.arange(len(degrees)), degrees - 1]
        shares = shares if shares.any() else np.diff(nodes)
        cells = shares / shares.sum() * error if np.isfinite(error) else None
        errors[name] = OutputError(value, error, float(reference.noise[index]), cells)
    return errors


def estimator_for(data: IntervalData, settings: Refinement, first_degree: int) -> IntervalEstimator:
    return (IntervalGoalEstimator if settings.goals else IntervalEstimator)(data, settings, first_degree)


class IntervalGoalEstimator(IntervalEstimator):
    """Steers by the errors of outputs.

    These are products of two errors, so designs get their square root, which falls like an error in the
    norm. With t the tolerance, a cell's error is t √(Σ its part of a goal's error / that goal's allowance).
    """

    #: Absolute values are not smooth, so Gauss rules integrate them only roughly.
    quadrature_spread = 1.2

    def __init__(self, data: IntervalData, settings: Refinement, first_degree: int) -> None:
        super().__init__(data, settings, first_degree)
        assert self.reference is not None
        tolerance = settings.tolerance or OPEN_TOLERANCE
        accuracy = ACCURACY * (OPEN_TOLERANCE if settings.is_absolute else tolerance)
        self.goals = goals = output_reference(self.reference.solution, settings.goals, accuracy)
        # `OutputError.relative` divides by the least size that an output may have.
        relative = 0.0 if settings.is_absolute else tolerance * np.abs(goals.values) / (1 + 2 * tolerance)
        allowed = np.maximum(relative, settings.absolute_tolerance) - goals.uncertainties
        # An output that is zero, or too uncertain for the tolerance, is made as good as the reference.
        self._allowances = np.maximum(allowed, goals.uncertainties / 2) + np.finfo(float).tiny
        self._unit = settings.tolerance or np.sqrt(tolerance)
        # A user who chose no mesh gets designs that are fit to draw too, where the norm allows that.
        self._with_norm = settings.is_automatic and not data.infinite_energy
        if self._with_norm:
            self._with_norm = super().measure(self.reference.solution).error < tolerance / 4
        # No design gets below what is left on the reference's own mesh.
        left = np.linalg.norm(self.current_and_next(goals.solution.edges, goals.solution.degrees)[0])
        self.noise, self.least_goal = 0.0, float(np.clip(3 * left, 1e-6 * self._unit, self._unit / 2))
        # At a node, the adjoint's kink costs nothing.
        gap = float(4 * data.finest(np.array(data.bounds)).max())
        self._points = apart(np.clip(points_of(settings.goals), *data.bounds), self.stops, gap)
        self.stops = np.union1d(self.stops, self._points)

    @property
    def first_nodes(self) -> Floats:
        return np.union1d(super().first_nodes, self._points)

    @property
    def resolved(self) -> bool:
        return self.goals.resolved

    @property
    def effort(self) -> dict[str, int]:
        assert self.reference is not None
        return {"solves": self.reference.solves + self.goals.solves, "dofs": self.goals.solution.dofs}

    @property
    def finest_solution(self) -> IntervalSolution:
        return self.goals.solution

    def measure(self, solution: IntervalSolution) -> IntervalStep:
        errors = errors_against(self.goals, solution)
        error = max(self.settings.relative_error(goal) for goal in errors.values())
        misses = np.abs([goal.value for goal in errors.values()] - self.goals.values)
        distance = float(self._unit * np.sqrt(self._excess(misses).max()))
        if self.settings.tolerance and error > self.settings.tolerance:
            distance = max(distance, 1.1 * self.settings.tolerance)
        shares = self.current_and_next(solution.edges, solution.degrees)[0] + np.finfo(float).tiny
        shares /= shares.max()
        return IntervalStep(solution, shares * distance / np.linalg.norm(shares), error, distance, errors)

    def limit_at(self, step: IntervalStep) -> str | None:
        assert step.output_errors is not None
        missed = [
            (name, goal, uncertainty)
            for (name, goal), uncertainty in zip(
                step.output_errors.items(), self.goals.uncertainties, strict=True
            )
            if self.settings.relative_error(goal) > (self.settings.tolerance or 0.0)
        ]
        if any(goal.error > 1.6 * uncertainty for _, goal, uncertainty in missed):
            return None
        name, goal, _ = max(missed, key=lambda miss: self.settings.relative_error(miss[1]))
        if goal.error == np.inf:
            return f"outputs.{name} has no finite value"
        return f"for outputs.{name}, {ROUNDING_LIMIT}"

    def own_errors(self, step: IntervalStep) -> Floats:
        """Errors may cancel in an output, but what spreads from afar is not cured where it shows."""
        return np.minimum(step.cell_errors, self.current_and_next(step.nodes, step.degrees)[0])

    def errors_between(self, lefts: Floats, rights: Floats, max_degree: int) -> Floats:
        excess = self._excess(self.goals.errors_by_degree(lefts, rights, max_degree)).sum(axis=0)
        in_norm = super().errors_between(lefts, rights, max_degree) if self._with_norm else 0.0
        return np.hypot(self._unit * np.sqrt(excess), in_norm)

    def _excess(self, errors: Floats) -> Floats:
        """Absolute errors (goals, ...) in allowances."""
        with np.errstate(over="ignore"):
            return np.minimum(errors.T / self._allowances, LARGEST_EXCESS).T
