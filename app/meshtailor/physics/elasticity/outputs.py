"""Numbers taken from a deformation. Each is collective, and the same on every rank."""

from functools import partial

import numpy as np

from meshtailor.errors import InputError
from meshtailor.fields import Floats
from meshtailor.physics.elasticity import material
from meshtailor.physics.elasticity.checks import check_output
from meshtailor.physics.elasticity.deformation import Deformation
from meshtailor.physics.elasticity.reactions import reaction
from meshtailor.physics.elasticity.space import Points
from meshtailor.problem import Output

#: No slope is fitted across a patch that is this thin.
_THIN_PATCH = 1e-3
#: A material that may jump at a point is taken this share of the way into the patch.
_INSIDE = 1e-9


def measure(solution: Deformation, output: Output) -> float:
    check_output(output)
    component = str(output.component)
    if output.kind == "energy":
        return _energy(solution)
    if output.kind == "point":
        return _at_point(solution, output)
    if output.kind == "integral":
        by_cell = solution.space.cell_integrals(partial(_component, solution, component))
        regions = solution.mesh.regions
        return by_cell[np.isin(regions, regions if output.labels is None else list(output.labels))].sum()
    return reaction(solution, output.labels or frozenset())["xy".index(component)]


def _component(solution: Deformation, name: str, points: Points) -> Floats:
    if name in ("x", "y"):
        return solution.space.displacement(solution.state, points)[0]["xy".index(name)]
    return solution.fields(points)[name]


def _energy(solution: Deformation) -> float:
    """a(u, u), and at finite strain twice the stored energy, which tends to it."""
    space, problem = solution.space, solution.body.problem
    if problem.rubber is None:
        work = solution.state * (solution.residual + solution.body.load)
        return np.delete(work, space.pressures).sum()

    def density(points: Points) -> Floats:
        return material.rubber_energy(problem, points.x, points.regions, *solution.evaluate(points)[1:])

    return 2 * space.cell_integrals(density).sum()


def _at_point(solution: Deformation, output: Output) -> float:
    """The mean over the cells that hold the point."""
    points = solution.space.locate(tuple(output.at or ()))
    if points is None:
        raise InputError(f"outputs.{output.name}: the point {output.at} lies outside the domain")
    if output.component == "von_mises" and solution.space.element.degree == 1:
        return np.mean([_fitted_von_mises(solution, cell, points.x[:, 0]) for cell in points.cells])
    return _component(solution, str(output.component), points).mean()


def _fitted_von_mises(solution: Deformation, cell: int, x: Floats) -> float:
    """The stress at x (2, 1), from a plane fitted to the cells of one material around `cell`.

    A linear cell's stress is right only at its centre, and so misses a peak on the boundary.
    """
    space = solution.space
    nodes = space.dofs[:, space.element.pressures]
    patch = space.at(np.full((1, 2), 1 / 3), np.flatnonzero(np.isin(nodes, nodes[cell]).any(axis=1)))
    _, gradient, p = solution.evaluate(patch)
    values = np.vstack([gradient.reshape(4, -1), p.T]).T
    centre, mean = patch.x.mean(axis=1), values.mean(axis=0)
    slopes = np.linalg.lstsq((patch.x[..., 0] - centre).T, values - mean, rcond=_THIN_PATCH)[0]
    fitted = (mean + (x - centre).T @ slopes).T
    where = x + _INSIDE * (centre - x), space.mesh.regions[[cell]]
    return material.von_mises(solution.body.problem, *where, fitted[:4].reshape(2, 2, 1), fitted[4])[0]
