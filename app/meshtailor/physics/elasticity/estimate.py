"""An estimate of the error in the displacement, for adaptivity."""

from dataclasses import replace

import numpy as np

from meshtailor.errors import SolveError
from meshtailor.fields import Floats
from meshtailor.physics.elasticity.solution import ElasticSolution
from meshtailor.physics.elasticity.solve import solve_elasticity
from meshtailor.physics.elasticity.space import Points

#: The richer solution keeps up to 70 % of the error at a strong singularity; this covers that.
SAFETY = 1.5


def cell_errors(solution: ElasticSolution) -> Floats:
    """Each cell's share of the relative error of u in the H¹ seminorm, on every rank. Collective.

    The solution is compared with Taylor–Hood of a higher degree on the same mesh, at the cost of one
    more solve. Unlike a residual estimate this has no constant that depends on λ or on the domain's
    shape, and it sees locking, and the error in curved sides and in boundary data.
    """
    if solution.limit:  # no tolerance is met short of the load, so a guide from small strain will do
        small_strain = replace(solution.body.problem, rubber=None)
        solution = solve_elasticity(solution.mesh, small_strain, solution.space.comm)
    space, degree = solution.space, solution.space.element.degree
    richer = degree + (1 if degree < 3 else 2)
    problem = replace(solution.body.problem, element="taylor-hood", degree=richer)
    better = solve_elasticity(solution.mesh, problem, space.comm)
    if better.limit:
        raise SolveError(f"the error could not be estimated, since at degree {richer} {better.limit}")

    def squares(points: Points) -> Floats:
        fine = better.space.displacement(better.state, points)[1]
        coarse = space.displacement(solution.state, space.at(points.reference, points.cells))[1]
        return np.stack([(fine - coarse) ** 2, fine**2]).sum(axis=(1, 2))

    errors, norms = better.space.cell_integrals(squares, 2 * richer)
    return SAFETY * np.sqrt(errors / (norms.sum() or 1))
