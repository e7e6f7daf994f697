"""Solving on a mesh and judging the result, with the variable-degree space or a fixed element."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from meshtailor.adapt.settings import Refinement
from meshtailor.adapt.triangles.design import HpMesh, RefinementLimits
from meshtailor.adapt.triangles.forecast import Forecast, decays_of, estimated_errors, forecast, steadied
from meshtailor.adapt.triangles.singular import Singularities, remainder
from meshtailor.equations.elements import element_of
from meshtailor.equations.problems import equation_of, richer_distances, solve_problem
from meshtailor.errors import InputError
from meshtailor.fem.equation import Equation
from meshtailor.fem.hierarchical.solve import MAX_DEGREE, HierarchicalSolver
from meshtailor.fem.hierarchical.space import ENRICHMENT
from meshtailor.fem.lagrange.solve import LagrangeSolver
from meshtailor.fem.solution import TriangleSolution
from meshtailor.fields import Floats
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import Comm
from meshtailor.problem import Elasticity, Exact, Problem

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
class TriangleStep:
    """One solve. Errors are relative."""

    hp_mesh: HpMesh
    solution: TriangleSolution
    #: The estimate for each cell, and what steers: the same, unless the true error does.
    estimates: Floats
    forecast: Forecast
    solves: int
    #: The error that rounding leaves.
    noise: float = 0.0
    singular_points: Floats | None = None

    @property
    def error(self) -> float:
        return self.forecast.error

    @property
    def estimate(self) -> float:
        return float(np.linalg.norm(self.estimates))


class StepSolver(Protocol):
    def solve(self, hp_mesh: HpMesh, points: Singularities, aim: float | None) -> TriangleStep:
        """Solve on a mesh designed for the error `aim`, and update the singular points. Collective."""

    def unknowns(self, hp_mesh: HpMesh) -> int: ...


class VariableDegreeSolver:
    def __init__(
        self, mesh: TriangleMesh, equation: Equation, highest: int, exact: Exact | None, comm: Comm
    ) -> None:
        self.equation, self._highest, self._exact = equation, highest, exact
        self._solver = HierarchicalSolver(mesh, equation, comm)
        self._norm, self._missed = float(steadied(self._solver.load_size(mesh))), 0.0

    def unknowns(self, hp_mesh: HpMesh) -> int:
        return self._solver.space(hp_mesh.mesh, hp_mesh.degrees).unknown_count

    def solve(self, hp_mesh: HpMesh, points: Singularities, aim: float | None) -> TriangleStep:
        mesh, degrees = hp_mesh.mesh, hp_mesh.degrees
        solution, found, solves = self._solver.solve(
            mesh, degrees, QUADRATURE_SHARE * (aim or FIRST_AIM) * self._norm
        )
        self._norm = float(steadied(found.norm))
        missed = float(np.linalg.norm(found.missed_load))
        self._missed = float(np.clip(MISSED_FALL * self._missed, missed, MISSED_SCATTER * missed))
        found = replace(found, missed_load=found.missed_load * (self._missed / missed if missed else 1.0))
        decays = decays_of(found, degrees)
        points.update(mesh, degrees, found, decays)
        remainders = np.maximum(decays ** (2 * ENRICHMENT), remainder(degrees, points.strengths(mesh)))
        if found.norm <= CONSTANT * found.noise:
            found = replace(found, norm=np.inf)
        estimates = (
            np.hypot(estimated_errors(found, remainders), found.noise / np.sqrt(len(degrees))) / found.norm
        )
        steering = estimates if self._exact is None else solution.cell_errors(self._exact)
        judged = forecast(steering, found, decays, degrees, self._highest)
        return TriangleStep(hp_mesh, solution, estimates, judged, solves, found.noise / found.norm)


class FixedElementSolver:
    """Rubber, or a linear-triangle element, for which only the mesh adapts."""

    def __init__(self, problem: Elasticity, comm: Comm) -> None:
        self._problem, self._comm, self._density = problem, comm, 0.0

    def unknowns(self, hp_mesh: HpMesh) -> int:
        return int(self._density * len(hp_mesh.degrees))

    def solve(self, hp_mesh: HpMesh, points: Singularities, aim: float | None) -> TriangleStep:
        solution = solve_problem(hp_mesh.mesh, self._problem, self._comm)
        errors = richer_distances(solution, self._problem)
        self._density = solution.dofs / len(errors)
        table = np.repeat(steadied(errors)[:, None], hp_mesh.degrees[0], axis=1)
        judged = Forecast(table[:, 0], np.zeros(len(errors)), table)
        return TriangleStep(hp_mesh, solution, errors, judged, 2)


def set_up(
    mesh: TriangleMesh, problem: Problem, settings: Refinement, comm: Comm
) -> tuple[int, RefinementLimits, StepSolver]:
    """The first degree, what may change, and the solver. Refuses what cannot be combined."""
    lowest = 1
    if isinstance(problem, Elasticity):
        if _needs_fixed_element(problem, settings):
            degree = element_of(problem).degree
            return degree, RefinementLimits(degree, degree), FixedElementSolver(problem, comm)
        lowest = 1 if problem.element == "displacement" else 2
        problem = replace(
            problem, element=problem.element or "taylor-hood", degree=max(problem.degree or 1, lowest)
        )
    degree = problem.degree or lowest
    highest = settings.max_degree or max(P_DEGREE if settings.method == "p" else HP_DEGREE, degree)
    if not degree <= highest <= MAX_DEGREE:
        raise InputError(
            f"adapt.max_degree must lie between the first degree, {degree}, and {MAX_DEGREE}, "
            f"but is {highest}"
        )
    if settings.method == "h":
        allowed = RefinementLimits(degree, degree)
    else:
        allowed = RefinementLimits(
            lowest, highest, splits=settings.method != "p", lowers=settings.method != "p"
        )
    equation = equation_of(mesh, problem, comm, allowed.highest)
    return degree, allowed, VariableDegreeSolver(mesh, equation, allowed.highest, settings.steer_by, comm)


def first_unknowns(mesh: TriangleMesh, problem: Problem, settings: Refinement, comm: Comm) -> int:
    """Those of the mesh at the first degree. Collective."""
    degree, _, solver = set_up(mesh, problem, settings, comm)
    if isinstance(solver, VariableDegreeSolver):
        return solver.unknowns(HpMesh(mesh, np.full(len(mesh.cells), degree)))
    return LagrangeSolver(mesh, equation_of(mesh, problem, comm), comm).dofs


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
