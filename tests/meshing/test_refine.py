import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from meshtailor.errors import InputError, SolveError
from meshtailor.meshing.describe import smallest_angle
from meshtailor.meshing.generate import geo_mesh
from meshtailor.meshing.mapping import area, cell_areas, edge_lengths
from meshtailor.meshing.mesh import IntervalMesh
from meshtailor.meshing.refine import bisect, refine_uniformly
from meshtailor.meshing.structured import quadrilateral_mesh, rectangle_mesh
from support_mesh import PLATE, assert_valid, fan_disc, measures, written


def towards(mesh, point, rounds):
    vertex = np.abs(mesh.points - point).sum(axis=1).argmin()
    for _ in range(rounds):
        mesh = bisect(mesh, (mesh.cells == vertex).any(axis=1))[0]
    return mesh, vertex


@given(st.integers(0, 2**32))
def test_random_bisection_is_conforming_nested_and_keeps_half_the_smallest_angle(seed):
    rng = np.random.default_rng(seed)
    start = mesh = quadrilateral_mesh([[0, 0], [48, 44], [48, 60], [0, 44]], [2, 3])
    for _ in range(4):
        rounds = rng.integers(0, 4, len(mesh.cells)) * (rng.random(len(mesh.cells)) < 0.2)
        finer, parents = bisect(mesh, rounds)
        assert np.allclose(np.bincount(parents, finer.areas), mesh.areas)
        assert (finer.areas <= 1.001 * (mesh.areas / 2.0**rounds)[parents]).all()
        assert np.array_equal(finer.points[: len(mesh.points)], mesh.points)
        mesh = finer
    assert_valid(mesh)
    assert smallest_angle(mesh) >= smallest_angle(start) / 2
    assert measures(mesh) == pytest.approx(measures(start))


def test_cells_reach_1e_25_at_the_origin():
    mesh, _ = towards(rectangle_mesh([0, 0, 1, 1], [1, 1]), [0, 0], 170)
    assert_valid(mesh)
    assert np.sqrt(mesh.areas.min()) < 1e-25
    assert smallest_angle(mesh) == pytest.approx(45)


def test_tiny_cells_on_a_curve_through_the_origin_stay_valid():
    disc = fan_disc(centre=(-1.0, 0.0))
    disc.points[1] = 0
    mesh, _ = towards(disc, [0, 0], 130)
    assert_valid(mesh)
    assert np.sqrt(mesh.areas.min()) < 1e-18
    assert area(mesh) == pytest.approx(np.pi, rel=1e-13)


def test_the_end_of_floating_point_is_reported():
    with pytest.raises(SolveError, match=r"\(1, 1\): floating point"):
        towards(rectangle_mesh([0, 0, 1, 1], [1, 1]), [1, 1], 130)


def test_curves_regions_and_names_survive(tmp_path):
    start = mesh = geo_mesh(written(tmp_path, PLATE), 5.0)
    rng = np.random.default_rng(0)
    for _ in range(5):
        mesh = bisect(mesh, rng.random(len(mesh.cells)) < 0.3)[0]
        assert_valid(mesh)
    mesh, parents = refine_uniformly(mesh)
    assert_valid(mesh)
    assert np.array_equal(np.bincount(parents), np.full(len(mesh.cells) // 4, 4))
    assert measures(mesh) == pytest.approx(measures(start), rel=1e-12)


def test_uniform_refinement_of_a_disc_puts_vertices_on_the_circle():
    mesh = refine_uniformly(refine_uniformly(fan_disc())[0])[0]
    assert np.hypot(*mesh.points[mesh.edges.ravel()].T) == pytest.approx(1, abs=1e-14)
    assert edge_lengths(mesh) == pytest.approx(2 * np.pi / 24)


def test_an_interval_is_halved():
    mesh, parents = refine_uniformly(IntervalMesh(np.array([0.0, 1.0, 3.0])))
    assert cell_areas(mesh).tolist() == [0.5, 0.5, 1, 1]
    assert parents.tolist() == [0, 0, 1, 1]


def test_too_many_rounds_are_refused_at_once():
    with pytest.raises(InputError, match="limit"):
        bisect(fan_disc(), 60)
