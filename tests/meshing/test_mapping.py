import numpy as np
import pytest

from meshtailor.meshing.curves import fit_curve
from meshtailor.meshing.mapping import area, bounds, cell_map, edge_lengths, locate
from meshtailor.meshing.mesh import IntervalMesh
from meshtailor.meshing.nodes import lagrange_nodes, reference_nodes
from meshtailor.meshing.refine import bisect
from meshtailor.meshing.structured import rectangle_mesh
from support_mesh import fan_disc


def test_a_fitted_curve_and_its_derivatives_are_exact_to_rounding():
    curve = fit_curve(lambda t: np.column_stack([3 * np.cos(5 * t), np.sin(5 * t)]))
    t = np.linspace(0, 1, 101)
    assert curve(t)[:, 0] == pytest.approx(3 * np.cos(5 * t), abs=1e-13)
    assert curve(t, 1)[:, 1] == pytest.approx(5 * np.cos(5 * t), abs=1e-10)
    assert curve(t, 2)[:, 1] == pytest.approx(-25 * np.sin(5 * t), abs=1e-7)


@pytest.mark.parametrize("radius", [1e-9, 1, 1e6])
def test_a_disc_of_six_cells_has_its_area_rim_and_bounds(radius):
    mesh = fan_disc(radius=radius)
    assert area(mesh) / radius**2 == pytest.approx(np.pi, rel=1e-13)
    assert edge_lengths(mesh).sum() / radius == pytest.approx(2 * np.pi, rel=1e-13)
    assert bounds(mesh) / radius == pytest.approx(np.array([[-1, -1], [1, 1]]), rel=1e-3)


def test_the_jacobian_is_the_derivative_of_the_map_even_at_vertices():
    mesh = bisect(fan_disc(), 2)[0]
    reference = np.array([[0, 0], [1, 0], [0, 1], [1 - 1e-7, 1e-7], [0.3, 0.2], [0.5, 0.5]])
    for axis, step in enumerate(1e-4 * np.eye(2)):
        difference = (cell_map(mesh, reference + step)[0] - cell_map(mesh, reference - step)[0]) / 2e-4
        assert cell_map(mesh, reference)[1][:, axis] == pytest.approx(difference, abs=1e-8)


def test_locate_inverts_the_map_and_follows_the_curve():
    mesh, points = bisect(fan_disc(), 1)[0], np.random.default_rng(0).uniform(-1, 1, (500, 2))
    cells, reference = locate(mesh, points)
    inside = np.hypot(*points.T) < 1
    assert np.array_equal(cells >= 0, inside)
    x = cell_map(mesh, reference[inside, None], cells[inside])[0]
    assert pytest.approx(points[inside], abs=1e-13) == x[..., 0].T


def test_locate_at_corners_and_outside():
    cells, _ = locate(
        rectangle_mesh([0, 0, 1, 1], [3, 3]), [[0, 0], [1, 1], [1, 0.5], [1.001, 0.5], [np.nan, 0]]
    )
    assert (cells >= 0).tolist() == [True, True, True, False, False]
    cells, reference = locate(IntervalMesh(np.array([0, 1e-20, 1.0])), [5e-21, 1, 2])
    assert (cells.tolist(), reference[:2, 0].tolist()) == ([0, 1, -1], [0.5, 1])


@pytest.mark.parametrize("degree", [1, 2, 5])
@pytest.mark.parametrize("mesh", [bisect(fan_disc(), 2)[0], IntervalMesh(np.array([0, 0.3, 1]))])
def test_neighbours_agree_on_their_lagrange_nodes(mesh, degree):
    points, numbers = lagrange_nodes(mesh, degree)
    x = cell_map(mesh, reference_nodes(mesh.dim, degree))[0]
    assert points[numbers] == pytest.approx(np.moveaxis(x, 0, -1), abs=1e-14)
    assert len(np.unique(points.round(9) + 0.0, axis=0)) == len(points)
