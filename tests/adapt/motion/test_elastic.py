import numpy as np
import pytest
from mpi4py import MPI

from meshtailor.adapt.motion.materials import Material
from meshtailor.adapt.motion.single import adapt_nodes
from meshtailor.adapt.settings import Motion
from meshtailor.equations.problems import richer_distances
from support_elasticity import (
    BOTTOM,
    LEFT,
    RIGHT,
    TOP,
    field,
    held,
    material,
    perturbed_square,
    pulled,
    solve,
)
from support_motion import mean_problem, nodal_values

STRETCHED = held(LEFT, x=0) + held(BOTTOM, y=0) + held(RIGHT, x=0.01)
WAVY = "1 + 0.4*cos(2*pi*x)*cos(2*pi*y)"


@pytest.mark.parametrize("nu", [0.3, 0.5])
def test_the_indicator_is_the_curvature_of_sheared_layers(nu):
    """A shear stress τ across layers gives u′ = τ/μ, and so |u″| = τμ′ to first order."""
    problem = material(
        1, nu, dirichlet=held(BOTTOM, 0, 0) + held(LEFT | RIGHT, y=0), neumann=pulled(TOP, 3, 0)
    )
    mesh = perturbed_square(4)
    with mean_problem(mesh, problem) as (laplacian, _):
        xi = laplacian(Material(field("1 + 0.01*y^2")))[0]
    assert xi == pytest.approx(3 * 0.02 * mesh.points[mesh.cells, 1].mean(axis=1))


def test_a_load_that_the_pressure_carries_moves_nothing():
    supports = held(LEFT | RIGHT, x=0) + held(BOTTOM, 0, 0)
    problem = material(1, 0.5, body_force=field(0, -1), dirichlet=supports)
    with mean_problem(perturbed_square(4), problem) as (laplacian, _):
        assert laplacian(Material(field(WAVY))).max() < 1e-11


@pytest.mark.parametrize("element", ["biorthogonal", "taylor-hood"])
def test_the_prediction_holds_most_of_the_change(element):
    mesh, problem = perturbed_square(8), material(1, 0.5, element=element, dirichlet=STRETCHED)
    with mean_problem(mesh, problem) as (_, predict):
        predicted = predict(Material(field(WAVY)))[0].T
    before, after = (nodal_values(solve(mesh, each)).T for each in (problem, problem.scaled(field(WAVY))))
    assert np.linalg.norm(predicted - after) < 0.2 * np.linalg.norm(before - after)


def test_moving_the_nodes_lowers_the_error():
    mesh, problem = perturbed_square(12), material(WAVY, 0.5, dirichlet=STRETCHED)
    moved = adapt_nodes(mesh, problem, Motion(), MPI.COMM_WORLD).solution
    assert (richer_distances(moved, problem)[0] ** 2).sum() < 0.8 * (
        richer_distances(solve(mesh, problem), problem)[0] ** 2
    ).sum()
