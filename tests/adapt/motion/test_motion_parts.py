"""The size law, the mover, the recovered derivatives and the gradients, each against a closed form."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from meshtailor.adapt.motion.descent import descend
from meshtailor.adapt.motion.elasticity import MeshElasticity
from meshtailor.adapt.motion.energy import Energy
from meshtailor.adapt.motion.guard import LARGEST_DISTORTION, SMALLEST_AREA, Guard
from meshtailor.adapt.motion.materials import Material
from meshtailor.adapt.motion.model import ErrorModel
from meshtailor.adapt.motion.recovery import Recovery
from meshtailor.adapt.motion.sizes import stretches
from meshtailor.adapt.motion.sliding import Sliding
from meshtailor.equations.problems import solve_problem
from meshtailor.fields import ZERO, Constant
from meshtailor.meshing.mapping import area
from meshtailor.meshing.nodes import lagrange_nodes
from meshtailor.meshing.structured import rectangle_mesh
from meshtailor.problem import Diffusion, Dirichlet
from support_diffusion import SIDES, field, manufactured, square
from support_mesh import assert_valid
from support_motion import MEAN, SELF, crossed, mean_problem, nodal_values, split_disc

DISC = split_disc(2)


@given(st.integers(0, 10**6), st.floats(1.01, 5), st.sampled_from([1, 2]), st.floats(0, 0.95))
def test_size_law_keeps_the_volume_and_its_limit(seed, limit, dim, share_of_zeros):
    random = np.random.default_rng(seed)
    measures, indicator = np.exp(3 * random.standard_normal(50)), random.standard_normal((2, 50))
    indicator[random.random((2, 50)) < share_of_zeros] = 0
    stretch = stretches(indicator, measures, limit, dim)
    assert stretch**dim @ measures == pytest.approx(measures.sum())
    assert 0 < stretch.min() <= stretch.max() <= limit
    assert stretches(1e9 * indicator, 1e-6 * measures, limit, dim) == pytest.approx(stretch)


def test_size_law_is_the_papers():
    """1/h = 1/h_max + α|ξ| with α = 1, for cells whose areas make that the right α."""
    wanted = 1 / (1 / 2 + np.array([0.25, 1.0]))
    measures = np.array([1 - wanted[1] ** 2, wanted[0] ** 2 - 1])
    assert stretches([-0.25, 1.0] / np.sqrt(measures), measures, 2) == pytest.approx(wanted, rel=1e-3)


@pytest.mark.parametrize("batched", [False, True])
def test_mover_gives_a_pre_strain_that_fits(batched):
    mesh = rectangle_mesh((0, 0, 1, 1), (4, 3))
    stretch = np.where(mesh.points[mesh.cells, 0].mean(axis=1) < 0.5, 0.8, 1.2)
    sliding, (x, y) = Sliding(mesh), mesh.points.T
    with closing(MeshElasticity(sliding, SELF, batched)) as mover:
        moved = sliding.moved(mover.follow(stretch[None])[0])
    assert moved.points == pytest.approx(np.column_stack([np.interp(x, [0, 0.5, 1], [0, 0.4, 1]), y]))


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.floats(-3, 1))
def test_any_motion_is_scaled_back_to_a_valid_mesh_on_the_geometry(seed, magnitude):
    sliding = Sliding(DISC)
    q, scales = Guard(sliding).scale_back(
        10**magnitude * np.random.default_rng(seed).standard_normal((1, sliding.size))
    )
    moved = sliding.moved(q[0])
    assert_valid(moved)
    assert area(moved) == pytest.approx(np.pi, rel=1e-12)
    assert moved.points[[1, 2, 5]] == pytest.approx(
        DISC.points[[1, 2, 5]], abs=0
    )  # the seam and two junctions
    assert (moved.areas > SMALLEST_AREA * DISC.areas).all()
    old, new = (mesh.points[mesh.cells[:, 1:]] - mesh.points[mesh.cells[:, :1]] for mesh in (DISC, moved))
    assert np.linalg.cond(np.linalg.solve(old, new)).max() < 2 * LARGEST_DISTORTION
    assert scales[0] == 1 or magnitude > -2


def test_guard_sees_a_curve_cut_a_cell_whose_corners_are_in_order():
    disc = split_disc(0)
    hole = replace(  # one cell outside the circle, whose curved side bulges into it
        disc,
        points=np.vstack([disc.points[1:3], [1.6, 0.9]]),
        cells=np.array([[0, 2, 1]]),
        regions=np.array([1]),
        edges=np.array([[0, 1]]),
        edge_labels=np.array([1]),
        edge_parameters=disc.edge_parameters[:1],
    )
    guard = Guard(Sliding(hole))
    assert guard.allows(np.array([[0.0, 0.0], [-0.1, -0.05], [-0.6, -0.33]])).tolist() == [True, True, False]


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
def test_recovery_is_exact_for_polynomials_with_a_kink_at_the_interface(degree):
    mesh = square(6, "crossed", shake=0.1)
    x, y = lagrange_nodes(mesh, degree)[0].T
    terms = np.arange(1.0, degree + 3)
    u = sum(term * x ** (degree + 1 - j) * y**j for j, term in enumerate(terms)) + 5 * np.abs(x - 0.5) + y
    recovered = Recovery(mesh, degree)(np.array([[u], [1 + x - y]]))[:, :, 0]
    assert np.median(np.abs(recovered[..., 0] - terms)) < 1e-5
    assert np.abs(recovered[..., 0] - terms).max() < 1e-2
    assert not recovered[..., 1].any()


@pytest.mark.parametrize("kind", ["scalar", "tensor"])
def test_indicator_is_the_laplacian_to_first_order(kind):
    """u = x − 2y solves the mean problem exactly, with a varying mean, a velocity and a reaction."""
    mesh, u, ripple = crossed(3), field("x - 2*y"), field("1 + 0.001*sin(3*x + y)")
    mean = field("2 + x") * Constant(1.0 if kind == "scalar" else [[3.0, 1.0], [1.0, 2.0]])
    drift = 1.0  # div a₀·∇u, for both
    problem = Diffusion(
        conductivity=mean,
        velocity=Constant([1.0, 3.0]),
        reaction=Constant(2.0),
        source=field(f"-{drift} - 5 + 2*(x - 2*y)"),
        dirichlet=(Dirichlet("all", SIDES, u),),
    )
    x, y = mesh.points[mesh.cells].mean(axis=1).T
    along = 3 - 2 if kind == "scalar" else np.array([3, 1]) @ [[3, 1], [1, 2]] @ [1, -2] / 2.5
    with mean_problem(mesh, problem) as (laplacian, _):
        assert laplacian(Material(mean))[0] == pytest.approx(0, abs=1e-12)
        found = laplacian(Material(ripple * mean))[0]
    extra = 0.001 * np.sin(3 * x + y) * drift / (2 + x) / (1 if kind == "scalar" else 2.5)
    assert found == pytest.approx(np.abs(0.001 * np.cos(3 * x + y) * along + extra), abs=1e-9)


def test_indicator_is_equation_3():
    mesh, a = crossed(4), field("2 + x*y")
    with mean_problem(mesh, MEAN) as (laplacian, _):
        found = laplacian(Material(a))[0]
    x, y = mesh.points[mesh.cells].mean(axis=1).T
    u, corners = nodal_values(solve_problem(mesh, MEAN, SELF))[0, mesh.cells], mesh.points[mesh.cells]
    slope = np.linalg.solve(corners[:, 1:] - corners[:, :1], (u[:, 1:] - u[:, :1])[..., None])[..., 0].T
    assert found == pytest.approx(np.abs((x**2 - 1 / 3) * (1 - x * y / 2) + y * slope[0] + x * slope[1]) / 2)


@pytest.mark.parametrize(
    "problem",
    [
        MEAN,
        replace(MEAN, dirichlet=()),
        manufactured(field("sin(2*x + y)"), 1),
        manufactured(field("x*y"), 3),
    ],
    ids=["paper", "floating", "every term", "cubic"],
)
@pytest.mark.parametrize("batched", [False, True])
def test_prediction_is_close_to_the_solution_at_high_contrast(problem, batched):
    mesh, other = square(6), problem.scaled(field("exp(2*sin(4*x)*y)"))
    with mean_problem(mesh, problem, batched) as (_, predict):
        start, predicted = (predict(Material(each.conductivity))[0, 0] for each in (problem, other))
    vertices = slice(len(mesh.points))
    u = nodal_values(solve_problem(mesh, other, SELF))[0, vertices]
    assert np.ptp(predicted[vertices] - u) < min(0.25 * np.ptp(start[vertices] - u), 0.06 * np.ptp(u))


def assert_gradient(objective, size, scale, free=True):
    random = np.random.default_rng(0)
    q, direction = random.uniform(-scale, scale, (2, 1, size)) * free
    difference = (objective(q + 1e-5 * direction)[0] - objective(q - 1e-5 * direction)[0]) / 2e-5
    assert np.vdot(objective(q)[1], direction) == pytest.approx(difference[0], rel=1e-4)


@pytest.mark.parametrize("degree", [1, 3])
def test_gradient_of_the_error_model(degree):
    sliding, (x, y) = Sliding(DISC), lagrange_nodes(DISC, degree)[0].T
    tensor = np.multiply.outer([[2, 0.5], [0.5, 1]], np.ones(len(DISC.cells)))
    model = ErrorModel(sliding, Recovery(DISC, degree), tensor)
    objective = model.objective(np.array([[np.sin(3 * x + y), np.exp(x * y)]]), DISC.regions[None] * 1.0)
    assert_gradient(objective, sliding.size, 0.04)


@pytest.mark.parametrize("degree", [1, 2])
def test_gradient_of_the_energy(degree):
    problem = replace(manufactured(field("sin(2*x + y)"), degree, weakly=True), velocity=None)
    problem = replace(problem, conductivity=field([["2 + x", 0.5], [0.5, "1 + y"]]))
    sliding = Sliding(square(4))
    with closing(Energy(Guard(sliding), problem, SELF)) as energy:
        assert_gradient(energy.objective(problem), sliding.size, 0.03, ~sliding.moves_any(energy.frozen()))
    held = Diffusion(source=field("1 + x"), dirichlet=(Dirichlet("all", SIDES, ZERO),), degree=degree)
    with closing(Energy(Guard(sliding), held, SELF)) as energy:
        assert not len(energy.frozen())
        assert_gradient(energy.objective(held.scaled(field("1 + x*y"))), sliding.size, 0.03)


def test_descent_finds_each_minimum_and_respects_a_wall():
    curvatures, targets = (
        np.array([1.0, 4.0, 30.0]),
        np.array([[0.1, -0.2, 0.1], [0.5, 0.0, 0.0], [0.0, 0.0, 0.0]]),
    )

    def objective(q):
        return np.where(q[:, 0] < 0.3, (q - targets) ** 2 @ curvatures / 2, np.inf), curvatures * (
            q - targets
        )

    q = descend(objective, np.copy, np.zeros((3, 3)), 25, 0.1)[0]
    assert q[[0, 2]] == pytest.approx(targets[[0, 2]], abs=1e-8)
    assert 0.29 < q[1, 0] < 0.3
