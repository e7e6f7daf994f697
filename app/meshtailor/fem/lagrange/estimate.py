"""The error of a solution at one degree, from its distance to a richer one on the same mesh."""

import numpy as np

from meshtailor.fem.basis import quadrature_rule
from meshtailor.fem.evaluation import Evaluator
from meshtailor.fem.points import Points
from meshtailor.fem.solution import TriangleSolution
from meshtailor.fields import Floats
from meshtailor.meshing.topology import corner_vertices
from meshtailor.parallel import collectively

#: The richer solution keeps up to 70 % of the error at a strong singularity, and 1/√(1 − 0.7²) is 1.4.
#: Less is needed once the cells at the geometry's corners have under this share of the squared error.
SAFETY, SMOOTH_SAFETY, CORNER_SHARE = 1.5, 1.15, 0.1


def distances(solution: TriangleSolution, richer: TriangleSolution) -> tuple[Floats, Floats]:
    """Each cell's share of the relative error, and the same total shared by the error in strain. Collective.

    Unlike a residual estimate this has no constant that depends on the material or on the domain's shape,
    and it sees locking, and the error in curved sides and in boundary data.
    """
    space, equation = richer.space, richer.equation
    degree, squares = 2 * equation.degree, np.zeros((3, len(space.degrees)))
    assert np.array_equal(space.global_cells, solution.space.global_cells)
    with collectively(space.comm):
        for cells in space.chunks(space.cells, len(quadrature_rule(degree)[1])):
            squares[:, cells] = _squares(solution, richer, Points.of_rule(space, cells, degree))
    errors, norms, strains = richer.gathered(squares[:, space.cells], everywhere=True)
    mesh = space.comm.bcast(solution.mesh)
    share = strains[np.isin(mesh.cells, corner_vertices(mesh)).any(axis=1)].sum() / (strains.sum() or 1)
    errors = np.interp(share, [0, CORNER_SHARE], [SMOOTH_SAFETY, SAFETY]) * np.sqrt(
        errors / (norms.sum() or 1)
    )
    return errors, np.sqrt(strains / (strains.sum() or 1)) * np.linalg.norm(errors)


def _squares(solution: TriangleSolution, richer: TriangleSolution, points: Points) -> list[Floats]:
    """The squared norms of the difference and of the richer solution, and the difference's energy norm."""
    equation, fine = solution.equation, points.jets(richer.state)
    coarse = Points(solution.space, points.cells, points.reference).jets(solution.state)

    def u(component: int, derivative: int) -> Floats | float:
        return (
            fine(component, derivative) if component < len(richer.space.is_multiplier) else 0.0
        )  # or a bubble

    def difference(component: int, derivative: int) -> Floats:
        return coarse(component, derivative) - u(component, derivative)

    errors = Evaluator(equation, points, difference, difference)
    densities = (
        errors.scalar(equation.lower(equation.inner_product)),
        Evaluator(equation, points, u, u).scalar(equation.lower(equation.inner_product)),
        errors.scalar(equation.lower(equation.energy_norm))
        / errors.scalar(equation.typical_stiffness)
        * points.read(equation.measure),
    )
    return [(density * points.weights).sum(axis=1) for density in densities]
