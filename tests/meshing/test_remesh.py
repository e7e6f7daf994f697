from dataclasses import replace

import numpy as np
import pytest

from meshtailor.meshing.describe import smallest_angle
from meshtailor.meshing.generate import geo_mesh, polygon_mesh
from meshtailor.meshing.mapping import area, side_lengths
from meshtailor.meshing.refine import bisect
from meshtailor.meshing.remesh import parents_in, remesh
from meshtailor.meshing.structured import rectangle_mesh
from meshtailor.meshing.topology import boundary_labels
from support_mesh import PLATE, PLATE_MEASURES, SLIT, assert_valid, fan_disc, measures, written


def graded(points):
    return 1e-4 + 0.3 * np.hypot(*points.T)


def test_sizes_follow_the_field():
    start = rectangle_mesh([0, 0, 1, 1], [8, 8])
    mesh = remesh(start, graded(start.points))
    assert_valid(mesh)
    ratios = side_lengths(mesh).mean(axis=1) / graded(mesh.points[mesh.cells].mean(axis=1))
    assert 0.5 < ratios.min() < ratios.max() < 1.5
    assert smallest_angle(mesh) > 20


@pytest.mark.parametrize("size", [0.15, 100])
def test_names_curves_and_interior_lines_survive_refining_and_coarsening(tmp_path, size):
    start = geo_mesh(written(tmp_path, PLATE), 0.25)
    mesh = remesh(start, np.full(len(start.cells), size))
    assert_valid(mesh)
    assert (len(mesh.cells) > len(start.cells)) == (size < 0.25)
    assert measures(mesh) == pytest.approx(PLATE_MEASURES, rel=1e-12)
    assert np.array_equal(start.regions[parents_in(start, mesh)], mesh.regions)


def test_a_slit_stays_open_with_other_sizes_on_each_face():
    start = polygon_mesh(SLIT, 0.4)
    start = bisect(start, 2 * (start.points[start.cells, 1].mean(axis=1) > 0))[0]
    centres = start.points[start.cells].mean(axis=1)
    mesh = remesh(start, graded(centres) * np.where(centres[:, 1] > 0, 0.6, 1))
    assert_valid(mesh)
    assert boundary_labels(mesh) == set(range(1, 8))
    assert measures(mesh) == pytest.approx(measures(start))


def test_a_slit_is_meshed_down_to_the_finest_size():
    start = polygon_mesh(SLIT, 0.5)
    mesh = remesh(start, 1e-12 + 0.4 * np.hypot(*start.points.T))
    assert_valid(mesh)
    assert side_lengths(mesh).min() < 1e-5
    assert smallest_angle(mesh) > 15


def test_the_coarsest_disc_is_still_a_disc():
    mesh = remesh(fan_disc(24), 10.0)
    assert_valid(mesh)
    assert len(mesh.cells) < 24
    assert area(mesh) == pytest.approx(np.pi, rel=1e-13)


def test_the_unit_of_length_does_not_change_the_mesh():
    start = rectangle_mesh([0, 0, 1, 1], [4, 4])
    sizes = 0.02 + graded(start.points)
    mesh, small = remesh(start, sizes), remesh(replace(start, points=start.points * 1e-6), sizes * 1e-6)
    assert np.array_equal(mesh.cells, small.cells)
