import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from meshtailor.errors import InputError
from meshtailor.meshing.describe import smallest_angle
from meshtailor.meshing.mapping import area, edge_lengths
from meshtailor.meshing.mesh import IntervalMesh
from meshtailor.meshing.select import split_where
from meshtailor.meshing.structured import quadrilateral_mesh, rectangle_mesh
from support_elasticity import field
from support_mesh import assert_valid, fan_disc, measures

ALL = {1, 2, 3, 4}


def split_labels(mesh, labels, predicate):
    mesh, (chosen,) = split_where(mesh, [(labels, predicate)])
    return mesh, chosen


def square(cells):
    return rectangle_mesh([0, 0, 1, 1], [cells, cells])


def length(mesh, labels):
    return edge_lengths(mesh)[np.isin(mesh.edge_labels, list(labels))].sum()


def test_a_switch_at_a_vertex_moves_nothing():
    mesh, labels = split_labels(square(10), {1}, lambda x: x[0] <= 0.3)
    assert np.array_equal(mesh.points, square(10).points)
    assert length(mesh, labels) == pytest.approx(0.3)


def test_a_switch_between_vertices_keeps_the_cells():
    mesh, labels = split_labels(square(10), {1}, lambda x: (x[0] > 0.25) & (x[0] < 0.62))
    assert np.array_equal(mesh.cells, square(10).cells)
    assert length(mesh, labels) == pytest.approx(0.37, abs=1e-14)


@given(st.integers(1, 4), st.floats(0.001, 0.9), st.floats(0.001, 0.09))
def test_any_segment_is_cut_out_exactly_even_within_one_edge(cells, start, width):
    mesh, labels = split_labels(square(cells), ALL, lambda x: (x[0] > start) & (x[0] < start + width))
    assert_valid(mesh)
    assert length(mesh, labels) == pytest.approx(2 * width, abs=1e-10)
    assert measures(mesh) == pytest.approx(measures(square(cells)))
    assert smallest_angle(mesh) > 5


@pytest.mark.parametrize("test", [lambda x: x[0] == 0, lambda x: x[0] < 1e-9, lambda x: x[0] < 1e-4])
def test_a_margin_round_a_side_selects_just_that_side(test):
    mesh, labels = split_labels(square(4), ALL, test)
    assert labels == {4}
    assert np.array_equal(mesh.points, square(4).points)


@pytest.mark.parametrize(
    ("labels", "where", "right"),
    [
        ({1}, "x < 2e-5", 2e-5),
        ({1}, "x > 2e-5", 1 - 2e-5),
        (ALL, "x < 2e-5 and y < 1e-9", 2e-5),
        (ALL, "abs(x - 0.3) < 2e-6 or x > 0.9", 1.2 + 8e-6),
        (ALL, "abs(x - 0.375) > 2e-6", 4 - 8e-6),
        ({1}, "1e-6 < x < 1 - 1e-6", 1),
    ],
)
def test_a_short_piece_that_is_no_margin_is_kept(labels, where, right):
    mesh, chosen = split_labels(square(4), labels, field(where))
    assert_valid(mesh)
    assert length(mesh, chosen) == pytest.approx(right, abs=1e-12)


def test_a_single_point_selects_nothing():
    assert not split_labels(square(4), ALL, lambda x: np.abs(x[0] - 0.5) < 1e-9)[1]


def test_selections_that_overlap_on_a_curve():
    mesh, (upper, right, whole) = split_where(
        fan_disc(), [({1}, lambda x: x[1] > 0.5), ({1}, lambda x: x[0] > 0), ({1}, None)]
    )
    assert_valid(mesh)
    lengths = [length(mesh, labels) / np.pi for labels in (upper, right, upper & right, whole)]
    assert lengths == pytest.approx([2 / 3, 1, 1 / 3, 2], abs=1e-12)
    assert (area(mesh), measures(mesh)["rim"]) == pytest.approx((np.pi, 2 * np.pi))


def test_a_test_that_rounding_decides_is_refused():
    mesh = quadrilateral_mesh([[0, 0], [48, 44], [48, 60], [0, 44]], [4, 4])
    with pytest.raises(InputError, match="rounding"):
        split_labels(mesh, {1}, lambda x: x[1] <= x[0] * 44 / 48)


def test_the_ends_of_an_interval():
    assert split_labels(IntervalMesh(np.linspace(0, 1, 3)), {1, 2}, lambda x: x[0] > 0.5)[1] == {2}
