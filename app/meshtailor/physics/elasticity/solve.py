"""Solving a problem of elasticity on a mesh."""

from contextlib import suppress
from dataclasses import replace

from meshtailor.errors import SolveError, warn
from meshtailor.meshing.mesh import TriangleMesh
from meshtailor.parallel import Comm
from meshtailor.physics.elasticity.body import Body
from meshtailor.physics.elasticity.newton import follow_load
from meshtailor.physics.elasticity.solution import ElasticSolution
from meshtailor.physics.elasticity.systems import CellCondensed, PressureCondensed, System
from meshtailor.problem import Elasticity

#: Eliminating the pressure multiplies rounding errors by λ/μ, so it is not tried above this ratio.
CONDENSED_RATIO = 1e6
#: With bubbles it also widens the stencil, and above this many cells the saddle point is much faster.
CONDENSED_CELLS = 5_000
#: Its answer stands if a step of refinement on the saddle point changes it by less than this.
_CONDENSED_ERROR = 1e-6


def solve_elasticity(mesh: TriangleMesh, problem: Elasticity, comm: Comm) -> ElasticSolution:
    """Solve on the ranks of `comm`, which all get the solution. Collective."""
    body = Body(mesh, problem, comm)
    solution = _by_diagonal_block(body) if _condenses_pressure(body) else None
    if solution and body.space.element.name != "g-biorthogonal":
        return solution
    with CellCondensed(body, reused=problem.rubber is not None) as system:
        return with_clean_pressure(solution or solve_body(body, system), system)


def solve_body(body: Body, system: CellCondensed, load_factor: float = 1.0) -> ElasticSolution:
    """Solve with a system that was made for this body, or for one that it is a copy of."""
    if body.problem.rubber:
        return _described(follow_load(body, system, load_factor), system)
    return solve_linear(body, system)


def solve_linear(body: Body, system: System) -> ElasticSolution:
    """Solve at small strain. SolveError if eliminating the pressure proves inaccurate."""
    matrices, residual = body.linearise(body.given)
    system.factorise(body, matrices)
    state = body.given + system.solve(residual)
    if isinstance(system, PressureCondensed):
        correction = system.solve(body.linear_residual(matrices, state))
        if not system.size_of(correction) <= _CONDENSED_ERROR * system.size_of(state):
            raise SolveError("eliminating the pressure lost too many digits")
        state += correction
    return _described(ElasticSolution(body, state, body.linear_residual(matrices, state)), system)


def with_clean_pressure(solution: ElasticSolution, system: CellCondensed) -> ElasticSolution:
    """Give `g-biorthogonal` the pressure of `stabilized`, which has the same unknowns.

    Its own pressure has spurious modes that grow with λ, and that no local filter removes.
    """
    if solution.space.element.name != "g-biorthogonal" or not solution.load_factor:
        return solution
    stable = solve_body(solution.body.with_element("stabilized"), system, solution.load_factor)
    if stable.limit:
        warn("no clean pressure was found for 'g-biorthogonal': its pressure and stresses oscillate")
        return solution
    state, pressures = solution.state.copy(), solution.space.pressures
    state[pressures] = stable.state[pressures]
    return replace(solution, state=state)


def _by_diagonal_block(body: Body) -> ElasticSolution | None:
    """The solution with the pressure eliminated, or None if that is not accurate."""
    with suppress(SolveError), PressureCondensed(body) as system:
        return solve_linear(body, system)
    return None


def _condenses_pressure(body: Body) -> bool:
    element, problem = body.space.element, body.problem
    if not element.is_diagonal or problem.rubber or body.largest_ratio > CONDENSED_RATIO:
        return False
    return not element.has_bubble or (
        len(body.space.mesh.cells) <= CONDENSED_CELLS and problem.solver.method != "iterative"
    )


def _described(solution: ElasticSolution, system: System) -> ElasticSolution:
    details = {"element": solution.space.element.name, "condensed": system.eliminates, **solution.details}
    if system.iterations:
        details["linear_iterations"] = system.iterations
    return replace(solution, details=details)
