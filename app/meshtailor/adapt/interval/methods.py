"""The methods on an interval. Each turns the last step into the next mesh, or into None if it has none."""

from typing import Protocol

import numpy as np

from meshtailor.adapt.interval.design import design_step
from meshtailor.adapt.interval.estimator import IntervalEstimator, IntervalStep, Plan
from meshtailor.adapt.interval.optimal import optimal_mesh
from meshtailor.adapt.interval.refine import WORTHWHILE, refine_until, stuck_cells
from meshtailor.adapt.rules import feedback, novotny
from meshtailor.fields import Bools, Floats
from meshtailor.interval.meshes import midpoints, refined
from meshtailor.interval.system import IntervalState, assemble

#: Design steps, unless the case says otherwise.
DESIGN_STEPS = 4
#: With no tolerance, each step aims to divide the error by this.
STEP_GAINS = {"h": 2.0, "p": 4.0, "hp": 10.0, "hp-design": 10.0}
#: `hp` approaches a tolerance that is further away than this factor in two stages.
ONE_STAGE = 30.0
#: The designs that `hp` tries before it falls back on the reference's mesh: for the norm, and for outputs.
MOST_DESIGNS, MOST_GOAL_DESIGNS = 5, 9


class IntervalMethod(Protocol):
    #: The type parameter of its refining steps: 0 for the h version, and inf for the p version.
    gamma: float

    def next_plan(self, step: IntervalStep, number: int) -> Plan | None:
        """The mesh for step `number`, counted from 1."""


def method_for(estimator: IntervalEstimator, staged: bool) -> IntervalMethod:
    if estimator.settings.method == "hp":
        return OptimalPartition(estimator, staged)
    return (
        IntervalFeedback(estimator) if estimator.settings.method == "hp-feedback" else StagedDesign(estimator)
    )


def _aim(estimator: IntervalEstimator, step: IntervalStep) -> float:
    return estimator.settings.tolerance or step.distance / STEP_GAINS[estimator.settings.method]


def interpolation_error(estimator: IntervalEstimator, step: IntervalStep) -> float:
    """The error that the step's mesh allows. Convection can make the solution's far larger."""
    return float(np.linalg.norm(estimator.current_and_next(step.nodes, step.degrees)[0]))


class OptimalPartition:
    """`hp`. Where a solution is worse than its interpolant, as with convection, it aims that much lower."""

    def __init__(self, estimator: IntervalEstimator, staged: bool) -> None:
        self.estimator, self.staged, self.gamma = estimator, staged, estimator.settings.gamma
        self.goal: float | None = None
        self.most_designs = MOST_GOAL_DESIGNS if estimator.settings.goals else MOST_DESIGNS

    def next_plan(self, step: IntervalStep, number: int) -> Plan | None:
        estimator, tolerance = self.estimator, _aim(self.estimator, step)
        error, steps = min(step.distance, 1.0), estimator.settings.steps
        if self.staged and number == 1 and steps != 1 and error > ONE_STAGE * tolerance:
            return optimal_mesh(estimator, estimator.goal_for(np.sqrt(error * tolerance)), polish=False)
        if self.goal is None or estimator.settings.tolerance is None:
            self.goal = estimator.goal_for(tolerance)
        elif (
            self.goal <= estimator.least_goal
            or interpolation_error(estimator, step) > estimator.quadrature_spread * self.goal
        ):
            # A limit kept the last design from its goal. A tiny output may be beyond all designs.
            return self._last_resort() if estimator.settings.goals and self.goal else None
        elif number > self.most_designs and (plan := self._last_resort()):
            return plan
        else:
            factor = float(np.clip(0.8 * tolerance / step.distance, 0.03, 0.8))
            self.goal = max(factor * self.goal, estimator.least_goal)
        return optimal_mesh(estimator, self.goal, polish=True)

    def _last_resort(self) -> Plan | None:
        """The mesh of the reference, for an equation that multiplies small local errors beyond any aim."""
        estimator, solution = self.estimator, self.estimator.finest_solution
        if (
            solution
            and solution.degrees.max() <= estimator.max_degree
            and solution.dofs <= estimator.settings.max_dofs
        ):
            self.goal = 0.0
            return solution.edges, solution.degrees
        return None


class StagedDesign:
    """`h`, `p` and `hp-design`: Novotny's staged design steps, then steps that only refine."""

    def __init__(self, estimator: IntervalEstimator) -> None:
        self.estimator, settings = estimator, estimator.settings
        self.gamma = {"h": 0.0, "p": np.inf}.get(settings.method, settings.gamma)
        self.design_steps = DESIGN_STEPS if settings.steps is None else settings.steps
        if settings.method != "hp-design":
            self.design_steps = 0 if settings.tolerance is None else min(self.design_steps, DESIGN_STEPS) - 1

    def next_plan(self, step: IntervalStep, number: int) -> Plan | None:
        estimator, tolerance = self.estimator, _aim(self.estimator, step)
        if number <= self.design_steps:
            if estimator.settings.tolerance is not None:
                stages = self.design_steps + (estimator.settings.method != "hp-design")
                tolerance = novotny.staged_tolerance(estimator.goal_for(tolerance), number, stages)
            return design_step(estimator, step, tolerance)
        goal, now = estimator.goal_for(tolerance), interpolation_error(estimator, step)
        # Pollution falls faster than the errors that cause it, so one step does not chase all of it.
        goal = max(0.98 * goal * now / step.distance, min(goal, now) / 10, estimator.least_goal)
        nodes, degrees = refine_until(estimator, step.nodes, step.degrees, goal, self.gamma)
        return None if degrees.sum() == step.degrees.sum() else (nodes, degrees)


class IntervalFeedback:
    """`hp-feedback`: Gui and Babuška's transition, once a step."""

    def __init__(self, estimator: IntervalEstimator) -> None:
        self.estimator, self.gamma = estimator, estimator.settings.gamma
        self.threshold: float | None = None
        self.seen: set[bytes] = set()

    def next_plan(self, step: IntervalStep, number: int) -> Plan | None:
        estimator = self.estimator
        settings = self.estimator.settings
        nodes = step.nodes
        degrees = step.degrees
        stuck = stuck_cells(estimator, nodes, degrees, self.gamma)
        floor, rest = (np.linalg.norm(step.cell_errors[cells]) for cells in (stuck, ~stuck))
        if rest <= WORTHWHILE * floor and floor >= (settings.tolerance or 0.0):
            return None
        errors, ratios = self._indicators(step, stuck)
        marked = feedback.mark(np.where(stuck, 0.0, errors), settings.theta * (1 - 1e-9))
        change = feedback.transition(
            degrees, marked, ratios, self.gamma, estimator.max_degree, settings.uniform_degree
        )
        new_degrees = change.degrees
        if settings.lower_degrees and not settings.uniform_degree:
            self.threshold = feedback.lowering_threshold(self.threshold, errors, ratios, self.gamma)
            # The paper's guard assumes that cells do not affect each other. No mesh may come twice.
            if (key := nodes.tobytes() + degrees.tobytes()) in self.seen:
                self.threshold = 0.0
            self.seen.add(key)
            new_degrees = np.where(marked, new_degrees, feedback.lowered(degrees, errors, self.threshold))
        return refined(nodes, new_degrees, midpoints(nodes)[change.split]) if marked.any() else None

    def _indicators(self, step: IntervalStep, stuck: Bools) -> tuple[Floats, Floats]:
        """e(I, p) and R."""
        if self.estimator.settings.indicator == "paper" and not self.estimator.settings.goals:
            errors, next_errors = paper_indicators(step)
            # Where it sees next to nothing of the error, the run would never end.
            if np.linalg.norm(errors[~stuck]) > 1e-3 * step.distance * self.estimator.energy_norm.of_target:
                return errors, feedback.error_ratios(errors, next_errors)
        ratios = feedback.error_ratios(*self.estimator.current_and_next(step.nodes, step.degrees))
        return self.estimator.own_errors(step), ratios


def paper_indicators(step: IntervalStep) -> tuple[Floats, Floats]:
    """Gui and Babuška's e(I, p) and e(I, p + 1). Terms p + 1 and p + 2 come from each cell's own problem."""
    state, degrees = step.solution.state, step.degrees
    system = assemble(step.nodes, degrees + 2, step.solution.data)
    state = IntervalState(np.pad(state.coefficients, ((0, 0), (0, 2))), state.increments)
    cells, terms = np.arange(len(degrees))[:, None], degrees[:, None] + np.arange(3)
    new = terms[:, 1:]
    block = (system.transport + system.mass)[cells[..., None], new[:, :, None], new[:, None, :]]
    predicted = np.linalg.solve(block, (system.load - system.apply(state))[cells, new, None])[..., 0]
    sizes = np.column_stack([state.slopes[cells[:, 0], degrees], predicted])
    norms = np.abs(sizes) * np.sqrt((system.stiffness + np.abs(system.mass))[cells, terms, terms])
    return feedback.paper_indicator(norms[:, 0], norms[:, 1]), feedback.paper_indicator(
        norms[:, 1], norms[:, 2]
    )
