import numpy as np
import pytest

from meshtailor.equations.supports import check_supports
from meshtailor.errors import InputError
from meshtailor.meshing.mesh import SIDES, TriangleMesh
from meshtailor.meshing.structured import rectangle_mesh
from support_elasticity import BOTTOM, LEFT, TOP, held, material


@pytest.mark.parametrize(
    ("supports", "motion"),
    [
        ((), "translate in x, translate in y and rotate;"),
        (held(LEFT, x=0), "translate in y;"),
        (held(BOTTOM, y=0) + held(TOP, y=0), "translate in x;"),
        (held(BOTTOM, x=0), "translate in y and rotate;"),
        (held(BOTTOM, x=0) + held(LEFT, y=0), r"rotate about \(0.001, 0.002\);"),
    ],
)
def test_the_free_motion_is_named(supports, motion):
    mesh = rectangle_mesh((1e-3, 2e-3, 4e-3, 3e-3), (3, 2))
    with pytest.raises(InputError, match=f"the body is free to {motion}"):
        check_supports(mesh, material(dirichlet=supports))


def triangles(points, cells):
    """Separate or hinged triangles. Side j of cell i has the label 3i + j."""
    edges = np.array(cells)[:, SIDES].reshape(-1, 2)
    regions, labels = np.ones(len(cells), dtype=int), np.arange(len(edges))
    return TriangleMesh(np.array(points, dtype=float), np.array(cells), regions, edges, labels, 0.0 * edges)


def test_each_piece_needs_its_own_support():
    mesh = triangles([(0, 0), (1, 0), (0, 1), (3, 0), (6, 0), (3, 3)], [(0, 1, 2), (3, 4, 5)])
    with pytest.raises(InputError, match=r"piece of the body around \(4, 1\) is free to translate in x"):
        check_supports(mesh, material(dirichlet=held({2}, 0, 0) + held({5}, y=0)))
    check_supports(mesh, material(dirichlet=held({2, 5}, 0, 0)))


def test_a_hinged_piece_swings_unless_a_roller_holds_it():
    mesh = triangles([(0, 0), (1, 0), (1, 1), (2, 1), (2, 2)], [(0, 1, 2), (2, 3, 4)])
    with pytest.raises(InputError, match=r"rotate about \(1, 1\)"):
        check_supports(mesh, material(dirichlet=held({2}, 0, 0)))
    check_supports(mesh, material(dirichlet=held({2}, 0, 0) + held({3}, x=0)))
