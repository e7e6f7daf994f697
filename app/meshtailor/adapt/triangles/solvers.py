"""Solving on a grid and judging the result, with the variable-degree space or a fixed element."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from meshtailor.adapt.settings import Refinement
from meshtailor.adapt.triangles.design import Freedom, Grid
from meshtailor.adapt.triangles.singular import Singularities, remainder
from meshtailor.adapt.triangles.survey import Survey, decays_of, estimated_errors, steadied, survey
from meshtailor.errors import InputError
from meshtailor.fields import Floats
from meshtailor.hp.triangles.solve import (
    MAX_DEGREE,
    count_unknowns,
    equation_of,
    load_size,
    solve_and_estimate,
)
from meshtailor.hp.triangles.space import ENRICHMENT
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import Comm
from meshtailor.physics.elasticity.elements import element_of
from meshtailor.problem import Elasticity, Exact, Problem
from meshtailor.solution import Solution
from meshtailor.stopwatch import compiling

#: The highest degree unless the user sets one, for `p` and for the other methods.
P_DEGREE, HP_DEGREE = 16, 12
#: Data is integrated to this share of the error that a step aims at.
QUADRATURE_SHARE = 0.1
#: The error that the first step is taken to aim at.
FIRST_AIM = 0.03
#: A solution whose norm is below this many times its rounding error is a constant.
CONSTANT = 100
#: The missed load is believed to fall by no more than this in a step, unless its measure is this many
#: times lower still. The measure scatters, and a run must not stop on a lucky dip.
MISSED_FALL, MISSED_SCATTER = 0.85, 10.0


@dataclass(frozen=True)
class Step:
    """One solve. Errors are relative."""

    grid: Grid
    solution: Solution
    #: The estimate for each cell, and what steers: the same, unless the true error does.
    estimates: Floats
    survey: Survey
    solves: int
    #: The error that rounding leaves.
    noise: float = 0.0
    #: Why the solve itself fell short, if it did.
    limit: str | None = None

    @property
    def estimate(self) -> float:
        return float(np.linalg.norm(self.estimates))


class Solver(Protocol):
    def solve(self, grid: Grid, points: Singularities, aim: float | None) -> Step:
        """Solve on a grid designed for the error `aim`, and update the singular points. Collective."""

    def unknowns(self, grid: Grid) -> int: ...


class VariableDegreeSolver:
    def __init__(
        self, mesh: TriangleMesh, problem: Problem, highest: int, exact: Exact | None, comm: Comm
    ) -> None:
        self.equation, self._highest, self._exact, self._comm = (
            equation_of(mesh, problem),
            highest,
            exact,
            comm,
        )
        self._norm = float(steadied(load_size(mesh, self.equation, comm)))
        self._missed = 0.0

    def unknowns(self, grid: Grid) -> int:
        return count_unknowns(grid.mesh, grid.degrees, self.equation)

    def solve(self, grid: Grid, points: Singularities, aim: float | None) -> Step:
        mesh, degrees = grid.mesh, grid.degrees
        accuracy = QUADRATURE_SHARE * (aim or FIRST_AIM) * self._norm
        solution, found = solve_and_estimate(mesh, degrees, self.equation, self._comm, accuracy)
        self._norm = float(steadied(found.norm))
        missed = float(np.linalg.norm(found.missed))
        self._missed = float(np.clip(MISSED_FALL * self._missed, missed, MISSED_SCATTER * missed))
        found = replace(found, missed=found.missed * (self._missed / missed if missed else 1.0))
        decays = decays_of(found, degrees)
        points.update(mesh, degrees, found, decays)
        remainders = np.maximum(decays ** (2 * ENRICHMENT), remainder(degrees, points.strengths(mesh)))
        if found.norm <= CONSTANT * found.noise:
            found = replace(found, norm=np.inf)
        estimates = (
            np.hypot(estimated_errors(found, remainders), found.noise / np.sqrt(len(degrees))) / found.norm
        )
        steering = estimates
        if self._exact is not None:
            errors, norm = solution.cell_errors(self._exact)
            steering = errors / (norm or 1.0)
        judged = survey(steering, found, decays, degrees, self._highest)
        return Step(grid, solution, estimates, judged, 1 + found.solves, found.noise / found.norm)


class FixedElementSolver:
    """Elasticity with the elements of `physics.elasticity`, for which only the mesh adapts."""

    def __init__(self, problem: Elasticity, comm: Comm) -> None:
        self._problem, self._comm, self._density = problem, comm, 0.0

    def unknowns(self, grid: Grid) -> int:
        return int(self._density * len(grid.degrees))

    def solve(self, grid: Grid, points: Singularities, aim: float | None) -> Step:
        with compiling():
            from meshtailor.physics.elasticity.estimate import cell_errors
            from meshtailor.physics.elasticity.solve import solve_elasticity

        solution = solve_elasticity(grid.mesh, self._problem, self._comm)
        errors = cell_errors(solution)
        self._density = solution.dofs / len(errors)
        table = np.repeat(steadied(errors)[:, None], grid.degrees[0], axis=1)
        judged = Survey(table[:, 0], np.zeros(len(errors)), table)
        return Step(grid, solution, errors, judged, 2, limit=solution.limit)


def set_up(
    mesh: TriangleMesh, problem: Problem, settings: Refinement, comm: Comm
) -> tuple[int, Freedom, Solver]:
    """The first degree, what may change, and the solver. Refuses what cannot be combined."""
    lowest = 1
    if isinstance(problem, Elasticity):
        if _needs_fixed_element(problem, settings):
            degree = element_of(problem).degree
            return degree, Freedom(degree, degree), FixedElementSolver(problem, comm)
        lowest = 1 if problem.element == "displacement" else 2
    degree = max(problem.degree or 1, lowest)
    highest = settings.max_degree or max(P_DEGREE if settings.method == "p" else HP_DEGREE, degree)
    if not degree <= highest <= MAX_DEGREE:
        raise InputError(
            f"adapt.max_degree must lie between the first degree, {degree}, and {MAX_DEGREE}, "
            f"but is {highest}"
        )
    if settings.method == "h":
        freedom = Freedom(degree, degree)
    else:
        freedom = Freedom(lowest, highest, splits=settings.method != "p", lowers=settings.method != "p")
    return degree, freedom, VariableDegreeSolver(mesh, problem, freedom.highest, settings.steer_by, comm)


def _needs_fixed_element(problem: Elasticity, settings: Refinement) -> bool:
    name = element_of(problem).name if settings.method == "h" else problem.element
    if problem.rubber is None and name in (None, "taylor-hood", "displacement"):
        return False
    cause = "a Mooney–Rivlin material" if problem.rubber else f"elasticity.element = '{name}'"
    if settings.method != "h":
        raise InputError(
            f"adapt.method = '{settings.method}' varies the degree, which {cause} does not allow; use "
            "method = 'h', or a linear material with no element, 'taylor-hood' or 'displacement'"
        )
    if settings.steer_by is not None:
        raise InputError(f"adapt.error = 'exact' is not available with {cause}")
    return True
