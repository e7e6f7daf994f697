"""Nonlinear equations: Newton's method, with the loads and given values applied in steps."""

from bisect import bisect_right
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from meshtailor.errors import SolveError, warn
from meshtailor.fem.basis import quadrature_rule
from meshtailor.fem.condensation import Operator
from meshtailor.fem.equation import Equation
from meshtailor.fem.evaluation import Evaluator, form_rule
from meshtailor.fem.points import Points
from meshtailor.fem.solution import TriangleSolution
from meshtailor.fem.system import System
from meshtailor.fields import Bools, Floats
from meshtailor.meshing.mapping import format_point
from meshtailor.meshing.mesh import CORNERS
from meshtailor.parallel import summed

#: Newton's method has converged once it changes the state by this share; the next change is its square.
TOLERANCE = 1e-7
#: Forces are computed from I + ∇u, so strains below this are rounding.
_STRAIN_NOISE = 1e-13
_MOST_ITERATIONS, _EASY_ITERATIONS = 15, 5
#: A step changes ∇u by at most about this, in the mean square, so that it stays on its branch.
_LARGEST_CHANGE = 0.4
#: The smallest step, as a share of the load already carried. From no load, it is the square of this.
_SMALLEST_STEP = 1e-3
_MOST_ATTEMPTS = 400


class _StepTooLong(SolveError):
    """The first iterate of a step went too far. `excess` is by what factor."""

    def __init__(self, excess: float) -> None:
        super().__init__("the body gives way under any further load")
        self.excess = excess


class _Inverted(SolveError):
    def __init__(self, x: float, y: float) -> None:
        super().__init__(f"the cell at {format_point(np.array([x, y]))} would invert")
        self.place = [float(x), float(y)]


class _Unstable(SolveError):
    """A step ended in an equilibrium that the body would not stay in."""


class Linearisation(Protocol):
    """A nonlinear equation in some space, under a share of its loads. Collective."""

    def residual(self, state: Floats, load_factor: float) -> Floats: ...

    def tangent(self, state: Floats, load_factor: float, stability: bool = False) -> Operator:
        """Condensed. To judge `stability`, the cells' matrices go through `for_stability` first."""


def for_stability(matrices: Floats, is_multiplier: Bools, equation: Equation) -> None:
    matrices[:] = (matrices + matrices.swapaxes(1, 2)) / 2
    if not equation.constrains:  # judged with the multiplier fixed, which can only be stiffer
        matrices[:, is_multiplier[:, None] != is_multiplier] = 0


def equal_steps(equation: Equation, final: float = 1.0) -> list[float]:
    """The load factors that must be met on the way to the `final` one, and that."""
    count = equation.load_steps
    return [*(step / count for step in range(1, count) if step / count < final), final]


@dataclass(frozen=True)
class Newton:
    """Collective."""

    equation: Linearisation
    system: System

    def from_guess(self, unloaded: TriangleSolution, guess: Floats, final: float) -> TriangleSolution | None:
        """The equilibrium near a guess of it, if Newton's method finds one."""
        with suppress(SolveError):
            return replace(
                self._load_step(replace(unloaded, state=guess), final), details={"load_factor": final}
            )
        return None

    def follow_load(self, unloaded: TriangleSolution, stops: Sequence[float]) -> TriangleSolution:
        """Raise the load factor from 0 through its `stops`, by stable equilibria as long as there are any.

        If no step succeeds, the last converged state is returned with its `limit` set.
        """
        solution, failure = self._advance(unloaded, stops, stable=True)
        if isinstance(failure, _Unstable):
            critical = solution.load_factor
            solution, failure = self._advance(solution, stops, stable=False)
            if solution.load_factor > critical and not self.is_stable(solution):
                warn(
                    "the equilibrium found is unstable, so the real body would buckle or crease before this "
                    "load; to follow the buckled shape, add a small sideways load"
                )
                solution = replace(solution, details={"buckling_load_factor": critical})
        details = {
            "load_factor": solution.load_factor,
            "load_steps": len(solution.history),
            **solution.details,
        }
        if failure is None:
            return replace(solution, details=details)
        if isinstance(failure, _Inverted):
            details["inverted_at"] = failure.place
        limit = (
            f"Newton's method stopped at {100 * solution.load_factor:.4g} % of the load, because {failure}; "
            "the results are those of that load step"
        )
        return replace(solution, limit=limit, details=details)

    def _advance(
        self, solution: TriangleSolution, stops: Sequence[float], stable: bool
    ) -> tuple[TriangleSolution, SolveError | None]:
        """Take steps, halving one that fails and doubling an easy one. Also returns what stopped them."""
        step, first_guess, instability = stops[0], stops[0], None
        for _ in range(_MOST_ATTEMPTS + len(stops)):
            reached = solution.load_factor
            stop = stops[bisect_right(stops, reached)]
            target = stop if reached + 1.1 * step >= stop else reached + step
            try:
                trial = self._load_step(solution, target)
                if stable and not self.is_stable(trial):
                    raise (instability := _Unstable())
            except SolveError as failure:
                step = (target - reached) / (
                    1.25 * failure.excess if isinstance(failure, _StepTooLong) else 2
                )
                if isinstance(failure, _StepTooLong) and not reached:
                    first_guess = step
                if step < _SMALLEST_STEP * (reached or _SMALLEST_STEP * first_guess):
                    return solution, instability or failure
                continue
            solution = trial
            if target == stops[-1]:
                return solution, None
            if solution.history[-1]["iterations"] <= _EASY_ITERATIONS:
                step = min(2 * step, stops[-1])
        return solution, SolveError(f"{_MOST_ATTEMPTS} steps were not enough")

    def is_stable(self, solution: TriangleSolution) -> bool:
        """Newton's method finds unstable equilibria as readily as stable ones: a straight column, say."""
        return not self.system.unstable_modes(
            self.equation.tangent(solution.state, solution.load_factor, stability=True)
        )

    def _load_step(self, start: TriangleSolution, target: float) -> TriangleSolution:
        """The equilibrium at the load factor `target`, or SolveError with the reason."""
        space, constraints, state, system = start.space, start.constraints, start.state, self.system
        extent = np.ptp(space.box, axis=0).max() * (space.components < space.unknowns[0].size)
        for iteration in range(1, _MOST_ITERATIONS + 1):
            system.factorise(self.equation.tangent(state, target), constraints)
            given = constraints.misfit(state, target) * system.operator.kept
            change = system.solve(-self.equation.residual(state, target), given).state
            if iteration == 1 and (excess := _mean_gradient(start, change) / _LARGEST_CHANGE) > 1:
                raise _StepTooLong(excess)
            state = state + change
            _check_orientation(start, state)
            if system.norm(change) <= TOLERANCE * system.norm(state) + _STRAIN_NOISE * system.norm(extent):
                entry = {
                    "cells": len(start.degrees),
                    "dofs": start.dofs,
                    "load_factor": target,
                    "iterations": iteration,
                }
                reactions, history = self.equation.residual(state, target), [*start.history, entry]
                return replace(
                    start,
                    state=state,
                    reactions=reactions,
                    load_factor=target,
                    history=history,
                    previous=start if start.history else None,
                )
        raise SolveError("it no longer converges, as happens at a limit load or where the body buckles")


def _mean_gradient(solution: TriangleSolution, state: Floats) -> float:
    """The root mean square of ∇u, or 0 for an equation under which no cell can invert."""
    space, equation, totals = solution.space, solution.equation, np.zeros(2)
    if equation.orientation is None:
        return 0.0
    for cells in space.chunks(space.cells, 12):
        points = Points.of_rule(space, cells, 2 * int(space.degrees[cells[0]]) + 2)
        jets = points.jets(state)
        squares = Evaluator(equation, points, jets, jets).scalar(equation.lower(equation.inner_product))
        totals += (squares * points.weights).sum(), points.volumes.sum()
    return float(np.sqrt(np.divide(*summed(space.comm, totals))))


def _check_orientation(solution: TriangleSolution, state: Floats) -> None:
    """Raise SolveError unless the `orientation` is positive at every corner and quadrature point."""
    space, equation, worst = solution.space, solution.equation, (np.inf, 0.0, 0.0)
    for cells in space.chunks(space.cells, 15) if equation.orientation is not None else ():
        rule = form_rule(equation, space) + 2 * (int(space.degrees[cells[0]]) - equation.degree)
        probes = np.concatenate([CORNERS, quadrature_rule(rule)[0]])
        points = Points(space, cells, probes)
        areas = (
            Evaluator(equation, points, points.jets(state))
            .array(equation.lower(equation.orientation))
            .ravel()
        )
        x, y = points.x.reshape(2, -1)[:, areas.argmin()]
        worst = min(worst, (np.nan_to_num(areas.min()), x, y))
    smallest, x, y = min(space.comm.allgather(worst))
    if not smallest > 0:
        raise _Inverted(x, y)
