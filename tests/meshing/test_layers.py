import numpy as np
import pytest

from meshtailor.meshing.layers import cut_layers
from meshtailor.meshing.mapping import cell_areas
from meshtailor.meshing.pinning import with_vertices_at
from meshtailor.meshing.structured import rectangle_mesh
from support_mesh import assert_valid, fan_disc


@pytest.mark.parametrize("mesh", [rectangle_mesh((0, 0, 1, 1), (2, 2)), fan_disc(8)], ids=["square", "disc"])
def test_layers_at_neighbouring_vertices_fill_their_cells(mesh):
    layered = cut_layers(mesh, {0: 0.4 ** np.arange(1, 5), 1: np.array([0.3, 0.1]), 2: np.array([0.5])})
    assert_valid(layered.mesh)
    assert np.bincount(layered.parents, cell_areas(layered.mesh)) == pytest.approx(cell_areas(mesh))
    assert (layered.mesh.points[: len(mesh.points)] == mesh.points).all()


def test_layers_reach_tiny_sizes_at_the_origin():
    mesh = rectangle_mesh((0, 0, 1, 1), (1, 1))
    layered = cut_layers(mesh, {0: 0.1 ** np.arange(1, 31)})
    assert_valid(layered.mesh)
    assert layered.mesh.areas[layered.depths == 30] == pytest.approx([0.5e-60] * 2, rel=1e-12, abs=0)


def test_vertices_are_put_at_points_inside_and_on_a_curve():
    points = np.array([[0.31, 0.2], [np.cos(0.4), np.sin(0.4)], [0.0, 0.0]])
    mesh, vertices = with_vertices_at(fan_disc(6), points)
    assert_valid(mesh)
    assert mesh.points[vertices] == pytest.approx(points, abs=1e-9)
    assert cell_areas(mesh).sum() == pytest.approx(np.pi)
