"""The error of a solution at one degree, from its distance to a richer one on the same mesh."""

import numpy as np

from meshtailor.fem.basis import quadrature_rule
from meshtailor.fem.evaluation import Evaluator
from meshtailor.fem.points import Points
from meshtailor.fem.solution import TriangleSolution
from meshtailor.fields import Floats
from meshtailor.parallel import collectively

#: The richer solution keeps up to 70 % of the error at a strong singularity, and 1/√(1 − 0.7²) is 1.4.
SAFETY = 1.5


def distances(solution: TriangleSolution, richer: TriangleSolution) -> Floats:
    """Each cell's share of the relative error, on every rank. Collective.

    Unlike a residual estimate this has no constant that depends on the material or on the domain's shape,
    and it sees locking, and the error in curved sides and in boundary data.
    """
    space, equation = richer.space, richer.equation
    degree, squares = 2 * equation.degree, np.zeros((2, len(space.degrees)))
    assert np.array_equal(space.global_cells, solution.space.global_cells)
    with collectively(space.comm):
        for cells in space.chunks(space.cells, len(quadrature_rule(degree)[1])):
            squares[:, cells] = _squares(solution, richer, Points.of_rule(space, cells, degree))
    errors, norms = richer.gathered(squares[:, space.cells], everywhere=True)
    return SAFETY * np.sqrt(errors / (norms.sum() or 1))


def _squares(solution: TriangleSolution, richer: TriangleSolution, points: Points) -> list[Floats]:
    """The squared norms of the difference and of the richer solution. The first may have bubbles."""
    fine = points.jets(richer.state)
    coarse = Points(solution.space, points.cells, points.reference).jets(solution.state)
    count, norm = richer.space.unknowns[0].size, solution.equation.lower(solution.equation.inner_product)

    def u(component: int, derivative: int) -> Floats | float:
        return fine(component, derivative) if component < count else 0.0

    def difference(component: int, derivative: int) -> Floats:
        return coarse(component, derivative) - u(component, derivative)

    return [
        (Evaluator(solution.equation, points, jets, jets).scalar(norm) * points.weights).sum(axis=1)
        for jets in (difference, u)
    ]
