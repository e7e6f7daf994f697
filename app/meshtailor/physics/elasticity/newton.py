"""Finite strain: Newton's method, with the loads and given displacements applied in steps."""

from dataclasses import replace

import numpy as np

from meshtailor.errors import SolveError
from meshtailor.fields import Floats
from meshtailor.meshing.mapping import determinant
from meshtailor.physics.elasticity.body import Body
from meshtailor.physics.elasticity.forms import rule_degree
from meshtailor.physics.elasticity.material import deformation
from meshtailor.physics.elasticity.solution import ElasticSolution
from meshtailor.physics.elasticity.space import Points
from meshtailor.physics.elasticity.systems import System
from meshtailor.physics.lagrange import CORNERS, quadrature_rule

#: Newton's method has converged once it changes the state by this share; the next change is its square.
TOLERANCE = 1e-7
#: Forces are computed from I + ∇u, so strains below this are rounding.
_STRAIN_NOISE = 1e-13
_MOST_ITERATIONS, _EASY_ITERATIONS = 15, 5
#: A step changes ∇u by at most about this, in the mean square, so that it stays on its branch.
_LARGEST_CHANGE = 0.4
#: The smallest step, as a share of the load already carried, or at first of the first guess.
_SMALLEST_STEP = 1e-3
_MOST_ATTEMPTS = 400


class _StepTooLong(SolveError):
    """The first iterate of a step went too far. `excess` is by what factor."""

    def __init__(self, excess: float) -> None:
        super().__init__("the body gives way under any further load")
        self.excess = excess


def follow_load(body: Body, system: System, final: float = 1.0) -> ElasticSolution:
    """Raise the load factor from 0 to `final`. A step that fails is halved, and an easy one doubled.

    If no step succeeds, the last converged state is returned with its `limit` set.
    """
    zero = np.zeros(body.space.size)
    solution, step, first_guess = ElasticSolution(body, zero, zero, load_factor=0.0), 1.0, 1.0
    cause = f"{_MOST_ATTEMPTS} steps were not enough"
    for _ in range(_MOST_ATTEMPTS):
        reached = solution.load_factor
        target = final if reached + 1.1 * step >= final else reached + step
        try:
            solution = _load_step(solution, system, target)
        except SolveError as failure:
            step = (target - reached) / (1.25 * failure.excess if isinstance(failure, _StepTooLong) else 2)
            if isinstance(failure, _StepTooLong) and not reached:
                first_guess = step
            if step < _SMALLEST_STEP * (reached or first_guess):
                cause = str(failure)
                break
            continue
        if target == final:
            return replace(solution, details={"load_factor": final, "load_steps": len(solution.history)})
        step *= 2 if solution.history[-1]["iterations"] <= _EASY_ITERATIONS else 1
    limit = (
        f"Newton's method stopped at {100 * solution.load_factor:.4g} % of the load, because {cause}; "
        "the results are those of that load step"
    )
    return replace(
        solution,
        limit=limit,
        details={"load_factor": solution.load_factor, "load_steps": len(solution.history)},
    )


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
        if system.size_of(change) <= TOLERANCE * system.size_of(state) + _STRAIN_NOISE * system.size_of(
            extent
        ):
            entry = {"cells": len(body.space.mesh.cells), "dofs": body.unknowns}
            history = [*start.history, entry | {"load_factor": target, "iterations": iteration}]
            return ElasticSolution(body, state, body.linearise(state, target)[1], target, history=history)
    raise SolveError("it no longer converges, as happens at a limit load or where the body buckles")


def _mean_gradient(body: Body, state: Floats) -> float:
    space = body.space

    def squares(points: Points) -> Floats:
        squared = (space.displacement(state, points)[1] ** 2).sum(axis=(0, 1))
        return np.stack([squared, np.ones_like(squared)])

    total, area = space.cell_integrals(squares, rule_degree(space.element.degree)).sum(axis=1)
    return float(np.sqrt(total / area))


def _check_orientation(body: Body, state: Floats) -> None:
    """Raise SolveError if det F is not positive at every corner and quadrature point."""
    space, worst = body.space, (np.inf, 0.0, 0.0)
    probes = np.concatenate([CORNERS, quadrature_rule(rule_degree(space.element.degree))[0]])
    for points in space.chunks(probes, space.cells) if len(space.cells) else ():
        areas = determinant(deformation(space.displacement(state, points)[1])).ravel()
        worst = min(worst, (areas.min(), *points.x.reshape(2, -1)[:, areas.argmin()]))
    smallest, x, y = min(space.comm.allgather(worst))
    if not smallest > 0:
        raise SolveError(f"the cell at ({x:.4g}, {y:.4g}) would invert")
