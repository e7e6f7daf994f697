from dataclasses import replace

import numpy as np
import pytest

from meshtailor.errors import InputError
from meshtailor.meshing.describe import describe
from meshtailor.meshing.structured import quadrilateral_mesh, rectangle_mesh
from meshtailor.meshing.topology import components, corner_vertices, topology
from support_mesh import assert_valid, fan_disc, measures

COOK = np.array([[0, 0], [48, 44], [48, 60], [0, 44]])


@pytest.mark.parametrize(("diagonal", "cells"), [("right", 12), ("left", 12), ("crossed", 24)])
@pytest.mark.parametrize("mirror", [1, -1])
def test_a_quadrilateral_either_way_round(diagonal, cells, mirror):
    mesh = quadrilateral_mesh(COOK * [mirror, 1], [3, 2], diagonal, ["free", "loaded", "free", "clamped"])
    assert_valid(mesh)
    facts = describe(mesh)
    assert (facts["cells"], facts["holes"], facts["area"]) == pytest.approx((cells, 0, 1440))
    assert (measures(mesh)["loaded"], measures(mesh)["clamped"]) == pytest.approx((16, 44))
    assert len(corner_vertices(mesh)) == 4


@pytest.mark.parametrize(("diagonal", "ends"), [("right", [[0, 0], [2, 1]]), ("left", [[2, 0], [0, 1]])])
def test_the_right_diagonal_runs_from_corner_1_to_corner_3(diagonal, ends):
    mesh = rectangle_mesh([0, 0, 2, 1], [1, 1], diagonal)
    links = topology(mesh)
    assert mesh.points[links.edges[~links.on_boundary][0]].tolist() == ends


@pytest.mark.parametrize(
    ("corners", "cells", "message"),
    [(COOK, [10**6, 10**6], "limit"), (COOK, [0, 1], "at least 1"), (COOK[[0, 2, 1, 3]], [2, 2], "convex")],
)
def test_bad_requests_are_refused(corners, cells, message):
    with pytest.raises(InputError, match=message):
        quadrilateral_mesh(corners, cells)


def test_a_moved_mesh_shares_its_topology():
    mesh = rectangle_mesh([0, 0, 1, 1], [2, 2])
    assert topology(replace(mesh, points=2 * mesh.points)) is topology(mesh)


def test_cells_that_meet_at_a_vertex_are_two_parts_by_edges():
    disc = fan_disc()
    bow_tie = replace(disc, cells=disc.cells[[0, 3]], edges=disc.edges[:0])
    assert components(bow_tie).tolist() == [0, 1]
    assert len(set(components(bow_tie, "vertices"))) == 1


def test_the_seam_of_a_closed_curve_is_a_corner():
    assert corner_vertices(fan_disc()).tolist() == [1]
