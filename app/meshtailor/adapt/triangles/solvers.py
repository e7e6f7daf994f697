"""Solving on a mesh and judging the result, with the variable-degree space or a fixed element."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from meshtailor.adapt.settings import Refinement
from meshtailor.adapt.triangles.design import HpMesh, RefinementLimits
from meshtailor.adapt.triangles.forecast import (
    Forecast,
    decays_of,
    estimated_errors,
    forecast,
    remainders_of,
    steadied,
)
from meshtailor.adapt.triangles.goals import combined, goals_of
from meshtailor.adapt.triangles.ill_posed import carried_forces
from meshtailor.adapt.triangles.outputs import output_errors
from meshtailor.adapt.triangles.singular import Singularities
from meshtailor.equations.elements import element_of
from meshtailor.equations.problems import equation_of, richer_distances, solve_problem
from meshtailor.errors import InputError
from meshtailor.fem.equation import Equation
from meshtailor.fem.hierarchical.estimate import JUMP_GROWTH, Indicators, indicators
from meshtailor.fem.hierarchical.solve import MAX_DEGREE, EnrichedSolve, HierarchicalSolver
from meshtailor.fem.lagrange.solve import LagrangeSolver
from meshtailor.fem.solution import TriangleSolution
from meshtailor.fields import Floats
from meshtailor.meshing.mapping import format_point
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.untangle import with_all_flips
from meshtailor.parallel import Comm
from meshtailor.problem import Elasticity, Problem
from meshtailor.solution import OutputError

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
    #: With goals, their errors. What steers is then the root of the largest, as a norm is of an energy.
    output_errors: dict[str, OutputError] | None = None
    #: Why no mesh will meet the tolerance, if that shows already.
    obstacle: str | None = None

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
        self, mesh: TriangleMesh, equation: Equation, highest: int, settings: Refinement, comm: Comm
    ) -> None:
        self.equation, self._highest, self._settings = equation, highest, settings
        self._solver = HierarchicalSolver(mesh, equation, comm)
        #: The error in the loads that would make a relative error of 1 in what steers.
        self._norm, self._missed = float(steadied(self._solver.load_size(mesh))), 0.0
        self._last: TriangleSolution | None = None

    def unknowns(self, hp_mesh: HpMesh) -> int:
        return self._solver.space(hp_mesh.mesh, hp_mesh.degrees).unknown_count

    def solve(self, hp_mesh: HpMesh, points: Singularities, aim: float | None) -> TriangleStep:
        mesh, degrees, settings = hp_mesh.mesh, hp_mesh.degrees, self._settings
        accuracy = QUADRATURE_SHARE * (aim or FIRST_AIM) ** (2 if settings.goals else 1) * self._norm
        solved = self._solver.solve(mesh, degrees, accuracy, settings.goals, self._last)
        if not (self.equation.is_linear or solved.solution.limit):
            self._last = solved.solution
        found = solved.found
        self._norm = float(steadied(found.norm))
        missed = float(np.linalg.norm(found.missed_load))
        self._missed = float(np.clip(MISSED_FALL * self._missed, missed, MISSED_SCATTER * missed))
        found = replace(found, missed_load=found.missed_load * (self._missed / missed if missed else 1.0))
        if settings.goals:
            return self._by_goals(hp_mesh, points, replace(solved, found=found))
        decays = decays_of(found, degrees)
        points.update(mesh, degrees, found, decays)
        if found.norm <= CONSTANT * found.noise:
            found = replace(found, norm=np.inf)
        steering = estimates = _relative_errors(found, decays, hp_mesh, points, solved.unresolved)
        noise = found.noise / found.norm
        obstacle = jump_limit(solved, settings.tolerance) or support_limit(solved, settings.tolerance)
        if settings.steer_by is not None:
            steering = solved.solution.cell_errors(settings.steer_by)
        elif self.equation.energy_norm is not None and estimates.any():
            found, steering = _by_strain(solved, points, float(np.linalg.norm(estimates)))
            decays = decays_of(found, degrees)
        judged = forecast(steering, found, decays, degrees, self._highest, solved.unresolved)
        return TriangleStep(
            hp_mesh, solved.solution, estimates, judged, solved.solves, noise, obstacle=obstacle
        )

    def _by_goals(self, hp_mesh: HpMesh, points: Singularities, solved: EnrichedSolve) -> TriangleStep:
        settings, degrees, every = self._settings, hp_mesh.degrees, goals_of(solved, self._settings.goals)
        goals = {name: goal for name, goal in every.items() if goal.is_finite} or every
        # Weights that hardly change from step to step, so that the strengths of tips can be measured.
        sizes = [
            max(abs(goal.enriched_value), 1e-6 * goal.scale, settings.absolute_tolerance, 1e-300)
            for goal in goals.values()
        ]
        found = combined(list(goals.values()), steadied(1 / np.array(sizes)).tolist())
        points.update(hp_mesh.mesh, degrees, found, decays_of(found, degrees))
        errors = {name: goal.error(solved, points) for name, goal in every.items()}
        steering, weights = goal_steering([errors[name] for name in goals], settings, len(degrees))
        found = combined(list(goals.values()), weights)
        felt = max(goal.sensitivity * weight for goal, weight in zip(goals.values(), weights, strict=True))
        self._norm = float(steadied(1 / (felt + 1e-300)))
        known = float(np.linalg.norm(found.enrichment_norms) / (np.linalg.norm(steering) or 1.0))
        judged = forecast(
            steering,
            replace(found, norm=max(known, 1e-3)),
            decays_of(found, degrees),
            degrees,
            self._highest,
            solved.unresolved,
        )
        u = solved.found
        estimates = _relative_errors(
            replace(u, norm=u.norm or np.inf), decays_of(u, degrees), hp_mesh, points, solved.unresolved
        )
        return TriangleStep(
            hp_mesh, solved.solution, estimates, judged, solved.solves, found.noise / 2, output_errors=errors
        )


def goal_steering(
    errors: Sequence[OutputError], settings: Refinement, count: int
) -> tuple[Floats, list[float]]:
    """Cell errors whose squares add up to the largest relative error of a goal, and the goals' weights."""
    # Beyond 100 % an error says little, and one that is infinite must not stop the others' refinement.
    relative = [
        min(settings.relative_error(each), 1.0) if np.isfinite(each.error) else 0.0 for each in errors
    ]
    weights = [size / each.error if size else 0.0 for each, size in zip(errors, relative, strict=True)]
    shares = sum(
        (
            weight * each.cells
            for each, weight in zip(errors, weights, strict=True)
            if weight and each.cells is not None
        ),
        np.zeros(count),
    )
    return np.sqrt(shares * (max(relative) / (shares.sum() or 1.0))), weights


def _relative_errors(
    found: Indicators, decays: Floats, hp_mesh: HpMesh, points: Singularities, unresolved: Floats | None
) -> Floats:
    errors = estimated_errors(found, remainders_of(decays, hp_mesh.degrees, points.strengths(hp_mesh.mesh)))
    errors = np.hypot(errors, found.noise / np.sqrt(len(errors))) / found.norm
    return errors if unresolved is None else np.hypot(errors, unresolved)


def _by_strain(solved: EnrichedSolve, points: Singularities, total: float) -> tuple[Indicators, Floats]:
    """Indicators and cell errors without the rotation that a cell only inherits, scaled to the `total`."""
    solution = solved.solution
    found = indicators(solved.assembly, solution.state, solved.enriched.state, energy=True).over(
        np.sqrt(solved.found.stiffness)
    )
    errors = _relative_errors(
        replace(found, norm=1.0),
        decays_of(found, solution.degrees),
        HpMesh(solution.mesh, solution.degrees),
        points,
        None,
    )
    size = float(np.linalg.norm(errors)) / total
    return replace(found, norm=size), errors / size


class FixedElementSolver:
    """An element that has no hierarchy of degrees, for which only the mesh adapts."""

    def __init__(self, problem: Elasticity, settings: Refinement, comm: Comm) -> None:
        self._problem, self._settings, self._comm, self._density = problem, settings, comm, 0.0

    def unknowns(self, hp_mesh: HpMesh) -> int:
        return int(self._density * len(hp_mesh.degrees))

    def solve(self, hp_mesh: HpMesh, points: Singularities, aim: float | None) -> TriangleStep:
        if aim is not None:
            hp_mesh = replace(hp_mesh, mesh=with_all_flips(hp_mesh.mesh))
        solution, outputs = solve_problem(hp_mesh.mesh, self._problem, self._comm), None
        estimates, steering = richer_distances(solution, self._problem)
        if self._settings.goals:
            goals = self._settings.goals
            outputs = output_errors(solution, self._problem, goals, solution.outputs(goals))
            steering = goal_steering(list(outputs.values()), self._settings, len(steering))[0]
        self._density = solution.dofs / len(steering)
        table = np.repeat(steadied(steering)[:, None], hp_mesh.degrees[0], axis=1)
        judged = Forecast(table[:, 0], np.zeros(len(steering)), table)
        return TriangleStep(
            hp_mesh, solution, estimates, judged, 2 + 2 * bool(outputs), output_errors=outputs
        )


def jump_limit(solved: EnrichedSolve, tolerance: float | None) -> str | None:
    """Names given values that jump, if they alone put the error in the norm above the tolerance."""
    found, (size, vertex) = solved.found, solved.assembly.edges.largest_jump
    if not solved.assembly.edges.has_jump:
        return None
    if tolerance is None or JUMP_GROWTH * np.linalg.norm(found.jumps) <= tolerance * found.norm:
        return None
    place = format_point(solved.solution.mesh.points[vertex])
    return (
        f"the boundary values jump by {size:.3g} at {place}, so the solution has infinite energy; make them "
        "meet, or put the tolerance on the outputs with adapt.goal = 'outputs'"
    )


def support_limit(solved: EnrichedSolve, tolerance: float | None) -> str | None:
    """Names a point support that carries a force, under which no tolerance in the norm can be met."""
    supports = solved.solution.equation.point_supports
    if tolerance is None or not (forces := carried_forces(solved)).any():
        return None
    return (
        f"{supports[np.abs(forces).argmax()].name} carries a force, so the solution has infinite energy; "
        'put the tolerance on the outputs with goal = "outputs"'
    )


def set_up(
    mesh: TriangleMesh, problem: Problem, settings: Refinement, comm: Comm
) -> tuple[int, RefinementLimits, StepSolver]:
    """The first degree, what may change, and the solver. Refuses what cannot be combined."""
    lowest = 1
    if isinstance(problem, Elasticity):
        if _needs_fixed_element(problem, settings):
            degree = element_of(problem).degree
            return degree, RefinementLimits(degree, degree), FixedElementSolver(problem, settings, comm)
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
        # An extreme would move to wherever a lower degree overshoots.
        lowers = settings.method != "p" and not any(goal.is_extreme for goal in settings.goals)
        allowed = RefinementLimits(lowest, highest, splits=settings.method != "p", lowers=lowers)
    equation = equation_of(mesh, problem, comm, allowed.highest)
    return degree, allowed, VariableDegreeSolver(mesh, equation, allowed.highest, settings, comm)


def first_unknowns(mesh: TriangleMesh, problem: Problem, settings: Refinement, comm: Comm) -> int:
    """Those of the mesh at the first degree. Collective."""
    degree, _, solver = set_up(mesh, problem, settings, comm)
    if isinstance(solver, VariableDegreeSolver):
        return solver.unknowns(HpMesh(mesh, np.full(len(mesh.cells), degree)))
    return LagrangeSolver(mesh, equation_of(mesh, problem, comm), comm).dofs


def _needs_fixed_element(problem: Elasticity, settings: Refinement) -> bool:
    name = element_of(problem).name if settings.method == "h" else problem.element
    if name in (None, "taylor-hood") or (name == "displacement" and not problem.rubber):
        return False
    cause = f"elasticity.element = '{name}'" + " at finite strain" * (name == "displacement")
    if settings.method != "h":
        raise InputError(
            f"adapt.method = '{settings.method}' varies the degree, which {cause} does not allow; use "
            "method = 'h', or no element, or 'taylor-hood'"
        )
    if settings.steer_by is not None:
        raise InputError(f"adapt.error = 'exact' is not available with {cause}")
    return True
