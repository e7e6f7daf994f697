import numpy as np
import pytest

from meshtailor.equations.problems import richer_distances
from meshtailor.meshing.refine import bisect
from support_elasticity import ELEMENTS, TIP, cook, perturbed_square, solve, vortex

pytestmark = pytest.mark.filterwarnings("ignore:.*will lock")


@pytest.mark.parametrize("element", ELEMENTS)
@pytest.mark.parametrize("ratio", [1, 1e6])
def test_the_estimate_is_a_close_upper_bound(element, ratio):
    problem, exact = vortex(ratio, element, free_side=True)
    solution = solve(perturbed_square(6), problem)
    assert (
        1.2
        < np.linalg.norm(richer_distances(solution, problem)[0]) / solution.errors(exact)["true_error"]
        < 1.7
    )


def test_refining_by_the_estimate_beats_uniform_meshes():
    mesh, problem = cook(4, "taylor-hood")
    for _ in range(6):
        errors = richer_distances(solve(mesh, problem), problem)[0]
        mesh = bisect(mesh, 2 * (errors > 0.4 * errors.max()))[0]
    adapted, uniform = solve(mesh, problem), solve(*cook(12, "taylor-hood"))
    assert adapted.dofs < uniform.dofs
    assert 7.7713 - adapted.outputs([TIP])["tip"] < (7.7713 - uniform.outputs([TIP])["tip"]) / 3
