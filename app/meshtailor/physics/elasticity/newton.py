"""Finite strain: Newton's method, with the loads and given displacements applied in steps."""

from dataclasses import replace

import numpy as np

from meshtailor.errors import SolveError, warn
from meshtailor.fields import Floats
from meshtailor.meshing.mapping import determinant
from meshtailor.physics.elasticity.body import Body
from meshtailor.physics.elasticity.forms import rule_degree
from meshtailor.physics.elasticity.material import deformation_gradient
from meshtailor.physics.elasticity.solution import ElasticSolution
from meshtailor.physics.elasticity.space import Points
from meshtailor.physics.elasticity.systems import CellCondensed, System
from meshtailor.physics.lagrange import CORNERS, quadrature_rule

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
_SYMMETRIC_TWINS = {"biorthogonal": "mini", "g-biorthogonal": "stabilized"}


class _StepTooLong(SolveError):
    """The first iterate of a step went too far. `excess` is by what factor."""

    def __init__(self, excess: float) -> None:
        super().__init__("the body gives way under any further load")
        self.excess = excess


class _Unstable(SolveError):
    """A step ended in an equilibrium that the body would not stay in."""


def follow_load(body: Body, system: CellCondensed, final: float = 1.0) -> ElasticSolution:
    """Raise the load factor from 0 to `final`, through stable equilibria for as long as there are any.

    If no step succeeds, the last converged state is returned with its `limit` set.
    """
    zero = np.zeros(body.space.size)
    unloaded = ElasticSolution(body, zero, zero, load_factor=0.0)
    solution, failure = _advance(unloaded, system, final, stable=True)
    if isinstance(failure, _Unstable):
        critical = solution.load_factor
        solution, failure = _advance(solution, system, final, stable=False)
        if solution.load_factor > critical and not _is_stable(solution, system):
            warn(
                "the equilibrium found is unstable, so the real body would buckle or crease before this "
                "load; to follow the buckled shape, add a small sideways load"
            )
            solution = replace(solution, details={"buckling_load_factor": critical})
    details = {"load_factor": solution.load_factor, "load_steps": len(solution.history), **solution.details}
    if failure is None:
        return replace(solution, details=details)
    limit = (
        f"Newton's method stopped at {100 * solution.load_factor:.4g} % of the load, because {failure}; "
        "the results are those of that load step"
    )
    return replace(solution, limit=limit, details=details)


def _advance(
    solution: ElasticSolution, system: CellCondensed, final: float, stable: bool
) -> tuple[ElasticSolution, SolveError | None]:
    """Take steps, halving one that fails and doubling an easy one. Also returns what stopped them."""
    step, first_guess, instability = final, final, None
    for _ in range(_MOST_ATTEMPTS):
        reached = solution.load_factor
        target = final if reached + 1.1 * step >= final else reached + step
        try:
            trial = _load_step(solution, system, target)
            if stable and not _is_stable(trial, system):
                raise (instability := _Unstable())
        except SolveError as failure:
            step = (target - reached) / (1.25 * failure.excess if isinstance(failure, _StepTooLong) else 2)
            if isinstance(failure, _StepTooLong) and not reached:
                first_guess = step
            if step < _SMALLEST_STEP * (reached or _SMALLEST_STEP * first_guess):
                return solution, instability or failure
            continue
        solution = trial
        if target == final:
            return solution, None
        step *= 2 if solution.history[-1]["iterations"] <= _EASY_ITERATIONS else 1
    return solution, SolveError(f"{_MOST_ATTEMPTS} steps were not enough")


def _is_stable(solution: ElasticSolution, system: CellCondensed) -> bool:
    """Newton's method finds unstable equilibria as readily as stable ones: a straight column, say."""
    element = solution.space.element
    body = solution.body.with_element(_SYMMETRIC_TWINS.get(element.name, element.name))
    tangents = body.linearise(solution.state, solution.load_factor)[0]
    if body.problem.plane == "stress":  # judged at a fixed volume, which can only be stiffer
        u, p = element.displacements.ravel(), element.pressures
        tangents[:, u, p], tangents[:, p, u] = 0, 0
    return not system.unstable_modes(body, (tangents + tangents.swapaxes(1, 2)) / 2)


def _load_step(start: ElasticSolution, system: System, target: float) -> ElasticSolution:
    """The equilibrium at the load factor `target`, or SolveError with the reason."""
    body, state = start.body, start.state
    extent = np.zeros(len(state))
    extent[: body.space.pressures.start] = np.ptp(body.space.mesh.points, axis=0).max()
    for iteration in range(1, _MOST_ITERATIONS + 1):
        matrices, residual = body.linearise(state, target)
        system.factorise(body, matrices)
        change = np.where(body.held, target * body.given - state, 0)
        change += system.solve(residual + body.multiply(matrices, change))
        if iteration == 1 and (excess := _mean_gradient(body, change) / _LARGEST_CHANGE) > 1:
            raise _StepTooLong(excess)
        state = state + change
        _check_orientation(body, state)
        noise = _STRAIN_NOISE * system.size_of(extent)
        if system.size_of(change) <= TOLERANCE * system.size_of(state) + noise:
            entry = {"cells": len(body.space.mesh.cells), "dofs": body.unknowns}
            history = [*start.history, entry | {"load_factor": target, "iterations": iteration}]
            return ElasticSolution(body, state, body.linearise(state, target)[1], target, history=history)
    raise SolveError("it no longer converges, as happens at a limit load or where the body buckles")


def _mean_gradient(body: Body, state: Floats) -> float:
    space = body.space

    def squares(points: Points) -> Floats:
        squared = (space.displacement(state, points)[1] ** 2).sum(axis=(0, 1))
        return np.stack([squared, np.ones_like(squared)])

    total, area = space.cell_integrals(squares).sum(axis=1)
    return float(np.sqrt(total / area))


def _check_orientation(body: Body, state: Floats) -> None:
    """Raise SolveError if det F is not positive at every corner and quadrature point."""
    space, worst = body.space, (np.inf, 0.0, 0.0)
    probes = np.concatenate([CORNERS, quadrature_rule(rule_degree(space.element.degree))[0]])
    for points in space.chunks(probes, space.cells) if len(space.cells) else ():
        areas = determinant(deformation_gradient(space.displacement(state, points)[1])).ravel()
        x, y = points.x.reshape(2, -1)[:, areas.argmin()]
        worst = min(worst, (areas.min(), x, y))
    smallest, x, y = min(space.comm.allgather(worst))
    if not smallest > 0:
        raise SolveError(f"the cell at ({x:.4g}, {y:.4g}) would invert")
