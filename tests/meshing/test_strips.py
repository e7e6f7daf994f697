import numpy as np
import pytest

from meshtailor.meshing.mapping import area, edge_lengths, locate, side_lengths, smallest_jacobians
from meshtailor.meshing.refine import refine_uniformly
from meshtailor.meshing.strips import insert_strips
from meshtailor.meshing.structured import rectangle_mesh
from meshtailor.meshing.topology import corner_vertices, labelled_sides, topology
from support_mesh import fan_disc
from support_triangles import L_SHAPE, polygon

DEPTHS = np.array([1e-4, 1e-3, 1e-2])


def stripped(mesh, labels=None, depths=DEPTHS, corners=True):
    on = mesh.edge_labels[labelled_sides(mesh).rows]
    wanted = np.isin(on, on if labels is None else labels)[:, None] & (depths > 0)
    patches = dict.fromkeys(corner_vertices(mesh).tolist() if corners else [], depths < 0)
    return insert_strips(mesh, depths, wanted, patches)


def assert_same_domain(old, new):
    links = topology(new)
    assert smallest_jacobians(new).min() > 0
    assert area(new) == pytest.approx(area(old), rel=1e-10)
    assert (links.labelled >= 0).all() and (links.rows[links.on_boundary] >= 0).all()
    before, after = (np.bincount(mesh.edge_labels, edge_lengths(mesh)) for mesh in (old, new))
    assert after[: len(before)] == pytest.approx(before, rel=1e-10)


def largest_angle(mesh):
    a, b, c = np.sort(side_lengths(mesh), axis=1).T
    return np.degrees(np.arccos(((a**2 + b**2 - c**2) / (2 * a * b)).min()))


def test_strips_round_a_square_are_a_tensor_mesh():
    mesh = rectangle_mesh([0, 0, 1, 1], (2, 2))
    new = stripped(mesh).mesh
    assert_same_domain(mesh, new)
    assert np.unique(new.points[:, 0].round(12)) == pytest.approx([0, *DEPTHS, 0.5, *(1 - DEPTHS[::-1]), 1])
    assert len(new.points) == 9 * 9 and largest_angle(new) < 90.01


@pytest.mark.parametrize("labels", [None, [1], [1, 6], [2, 3]])
def test_strips_on_some_sides_of_a_reentrant_polygon_keep_it_whole(labels):
    mesh = polygon(L_SHAPE, 0.4)
    result = stripped(mesh, labels)
    assert_same_domain(mesh, result.mesh)
    assert largest_angle(result.mesh) < 140
    assert set(result.levels[result.sides >= 0]) == {0, 1, 2}


def test_depths_without_room_are_left_out():
    mesh = polygon([[0, 0], [2, 0], [0, 0.3]], 0.4)
    result = stripped(mesh, depths=np.array([1e-4, 1e-2, 0.5]))
    assert_same_domain(mesh, result.mesh)
    assert result.levels.max() == 1


def test_strips_bend_with_a_curve_and_hold_its_points():
    mesh = refine_uniformly(refine_uniformly(fan_disc())[0])[0]
    result = stripped(mesh, corners=False)
    assert_same_domain(mesh, result.mesh)
    angles = np.linspace(0.1, 6, 40)
    for level, depth in enumerate(DEPTHS):
        cells = locate(result.mesh, (1 - depth / 2) * np.column_stack([np.cos(angles), np.sin(angles)]))[0]
        assert (cells >= 0).all() and (result.levels[cells] == level).all()
