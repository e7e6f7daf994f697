"""From a problem to its equation, with the combinations that are refused or warned of."""

import warnings
from dataclasses import replace

import numpy as np

from meshtailor.equations.balance import check_balance, check_peclet
from meshtailor.equations.diffusion import diffusion
from meshtailor.equations.elasticity import displacement_elasticity, elasticity
from meshtailor.equations.elements import Element, element_of
from meshtailor.equations.rubber import rubber
from meshtailor.equations.solid import lame_ratios
from meshtailor.equations.supports import check_supports
from meshtailor.errors import InputError, MeshtailorWarning, warn
from meshtailor.fem.equation import Equation
from meshtailor.fem.lagrange.estimate import distances
from meshtailor.fem.lagrange.solve import solve
from meshtailor.fem.solution import TriangleSolution
from meshtailor.fields import Floats
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.meshing.topology import boundary_labels
from meshtailor.parallel import Comm, on_root
from meshtailor.problem import Diffusion, Elasticity, Problem

#: Above this λ/μ, which is ν = 0.4545, the displacement method locks below `_SAFE_DEGREE`.
_LOCKING_RATIO, _SAFE_DEGREE = 10.0, 4


def equation_of(
    mesh: TriangleMesh, problem: Problem, comm: Comm, highest_degree: int | None = None
) -> Equation:
    """The equation of a problem, which is checked on the mesh of rank 0. Collective.

    `highest_degree` says that the mesh will be refined, and how far its degrees may rise.
    """
    if isinstance(problem, Diffusion):
        on_root(comm, lambda: _check_diffusion(mesh, problem, is_refined=highest_degree is not None))
        return diffusion(problem)
    element = element_of(problem)
    ratios = on_root(
        comm, lambda: _check_elasticity(mesh, problem, element, highest_degree or element.degree)
    )
    if problem.rubber:
        return rubber(problem, element)
    return (
        elasticity(problem, element, ratios)
        if element.is_mixed
        else displacement_elasticity(problem, element)
    )


def variable_degree_equation(mesh: TriangleMesh, problem: Problem, comm: Comm) -> Equation:
    """The equation that judges the errors of any element: in elasticity, Taylor–Hood's. Collective."""
    if isinstance(problem, Elasticity):
        problem = replace(problem, element="taylor-hood", degree=max(problem.degree or 2, 2))
    return equation_of(mesh, problem, comm, _SAFE_DEGREE)


def solve_problem(mesh: TriangleMesh, problem: Problem, comm: Comm) -> TriangleSolution:
    """One solve at the problem's own degree, on the mesh of rank 0. Collective."""
    return solve(mesh, equation_of(mesh, problem, comm), comm)


def richer_distances(solution: TriangleSolution, problem: Elasticity) -> tuple[Floats, Floats]:
    """The `distances` to Taylor–Hood of a higher degree. Collective.

    Where either solve stops short of the load, both are taken at small strain.
    """
    mesh, comm, degree = solution.mesh, solution.space.comm, solution.equation.degree
    richer = replace(problem, element="taylor-hood", degree=degree + (1 if degree < 3 else 2), load_steps=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MeshtailorWarning)  # they are not about the user's solution
        if solution.limit or (found := solve_problem(mesh, richer, comm)).limit:
            solution, found = (
                solve_problem(mesh, replace(each, rubber=None), comm) for each in (problem, richer)
            )
    return distances(solution, found)


def degree_of(problem: Problem) -> int:
    """The polynomial degree of u, without bubbles."""
    return problem.degree if isinstance(problem, Diffusion) else element_of(problem).degree


def _check_diffusion(mesh: TriangleMesh, problem: Diffusion, is_refined: bool) -> None:
    check_balance(mesh, problem)
    if not is_refined:
        check_peclet(mesh, problem)


def _check_elasticity(
    mesh: TriangleMesh, problem: Elasticity, element: Element, highest_degree: int
) -> tuple[float, float]:
    """Returns the range of λ/μ."""
    for roller in problem.rollers:
        if not roller.labels <= boundary_labels(mesh):
            raise InputError(f"{roller.name}: a roller needs an outer side, but this one is inside the body")
    check_supports(mesh, problem)
    for push in problem.pressure_loads:
        if not push.labels <= boundary_labels(mesh):
            raise InputError(f"{push.name}: a pressure needs an outer side, but this one is inside the body")
        if problem.rubber and problem.plane == "stress":
            raise InputError(
                f"{push.name}: a pressure on a Mooney–Rivlin sheet in plane stress is not supported; "
                "give a traction, or use plane = 'strain'"
            )
    ratios = lame_ratios(mesh, problem)
    largest = float(ratios.max())
    if element.name in ("displacement", "g-biorthogonal") and np.isinf(largest):
        raise InputError(
            f"elasticity.element = '{element.name}' solves for the displacement alone, so it cannot "
            "be incompressible (poisson = 0.5); name no element, or 'taylor-hood'"
        )
    if problem.solver.method == "iterative" and problem.rubber:
        raise InputError("solver.method = 'iterative' is not available for Mooney–Rivlin materials")
    if not element.is_mixed and highest_degree < _SAFE_DEGREE and largest > _LOCKING_RATIO:
        warn(
            f"elasticity.element = 'displacement' will lock at λ/μ = {largest:.3g}: "
            "the body comes out too stiff and its pressure wrong; use 'biorthogonal' or 'taylor-hood'"
        )
    return float(ratios.min()), largest
