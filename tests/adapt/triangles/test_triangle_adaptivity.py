import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import meshtailor
import support_triangles
from meshtailor.adapt.settings import Refinement
from meshtailor.adapt.triangles.loop import adapt_triangles
from meshtailor.errors import InputError
from meshtailor.fields import ZERO, Constant, dot, gradient_of
from meshtailor.meshing.structured import rectangle_mesh
from meshtailor.problem import Diffusion, Dirichlet, Elasticity, Exact
from support_mesh import assert_valid, fan_disc
from support_triangles import (
    BOTTOM,
    COOK_TIP,
    CORNER,
    L_SHAPE,
    LEFT,
    RIGHT,
    SELF,
    TOP,
    adapt,
    all_round,
    assert_honest,
    cook,
    field,
    poisson,
    polygon,
    shared_results,
    square,
)

EXAMPLES = Path(__file__).parents[3] / "examples"
SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
SLIT = [[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [1, -1], [1, 0]]
FRONT = "atan(20 * (sqrt((x + 0.05)**2 + (y + 0.05)**2) - 0.7))"
PEAK = "exp(-1000 * ((x - 0.5)**2 + (y - 0.5)**2))"


def corner(size=0.5, **others):
    mesh = polygon(L_SHAPE, size)
    return mesh, *poisson(mesh, CORNER, source=ZERO, **others)


@pytest.mark.parametrize(
    ("corners", "u", "tolerance", "most"),
    [(L_SHAPE, CORNER, 1e-6, 7600), (SQUARE, PEAK, 1e-4, 1800), (SQUARE, FRONT, 1e-4, 3500)],
    ids=["corner", "peak", "front"],
)
def test_hp_needs_few_unknowns_and_few_solves(corners, u, tolerance, most):
    mesh = polygon(corners)
    problem, exact = poisson(mesh, u, **({"source": ZERO} if u == CORNER else {}))
    outcome = adapt(mesh, problem, tolerance=tolerance)
    assert_honest(outcome, exact, tolerance)
    assert_valid(outcome.solution.mesh)
    assert outcome.solution.dofs <= most
    assert outcome.solves <= 12
    assert outcome.singular_points.tolist() == ([[0, 0]] if u == CORNER else [])
    assert np.linalg.norm(outcome.cell_errors) == pytest.approx(outcome.estimated_error)


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "h"},
        {"method": "hp-design"},
        {"method": "hp-feedback"},
        {"method": "hp-feedback", "indicator": "paper", "lower_degrees": True},
        {"method": "hp-feedback", "uniform_degree": True},
    ],
    ids=lambda settings: "-".join(map(str, settings.values())),
)
def test_every_method_meets_the_tolerance_at_a_corner(settings):
    mesh, problem, exact = corner(degree=2)
    outcome = adapt(mesh, problem, tolerance=5e-3, **settings)
    assert_honest(outcome, exact, 5e-3)
    assert_valid(outcome.solution.mesh)
    if settings["method"] == "h":
        assert (outcome.solution.degrees == 2).all()
    if "uniform_degree" in settings:
        assert np.ptp(outcome.solution.degrees) == 0


def test_p_keeps_the_mesh_and_names_the_degree_at_a_corner():
    mesh = square(2)
    problem, exact = poisson(mesh, "sin(4 * x) * exp(y)")
    outcome = adapt(mesh, problem, method="p", tolerance=1e-7)
    assert_honest(outcome, exact, 1e-7)
    assert outcome.solution.mesh is mesh
    mesh, problem, exact = corner()
    outcome = adapt(mesh, problem, method="p", tolerance=1e-4, max_degree=8)
    assert "max_degree = 8" in outcome.limit
    assert 0.8 < outcome.estimated_error / outcome.solution.errors(exact)["true_error"] < 2


def test_the_true_error_can_steer():
    mesh, problem, exact = corner()
    errors = []
    outcome = support_triangles.adapt_triangles(
        mesh,
        problem,
        support_triangles.Refinement(tolerance=1e-2, steer_by=exact),
        SELF,
        lambda solution, _: errors.append(solution.errors(exact)["true_error"]),
    )
    assert outcome.limit is None
    assert errors[-1] <= 1e-2 < min(errors[:-1])


@pytest.mark.parametrize("weakly", [False, True])
def test_a_peak_that_the_first_mesh_steps_over_is_found(weakly):
    mesh = square(2)
    problem, exact = poisson(mesh, "x + exp(-1e5 * ((x - 0.51)**2 + (y - 0.117)**2))")
    if weakly:
        problem = replace(problem, source=ZERO, source_flux=gradient_of(exact.solution, 2))
    assert_honest(adapt(mesh, problem, tolerance=3e-2), exact, 3e-2)


def test_a_narrow_bump_in_the_boundary_values_is_found():
    mesh = square(2)
    problem, exact = poisson(mesh, "x + 0.002 * (y + 0.002) / ((x - 0.37)**2 + (y + 0.002)**2)", source=ZERO)
    assert_honest(adapt(mesh, problem, tolerance=1e-2), exact, 1e-2)


def test_a_change_of_condition_on_a_straight_side_is_found_far_from_the_origin():
    mesh = polygon([[99, 0], [100, 0], [101, 0], [101, 1], [99, 1]], 0.7)
    u = field("((x - 100)**2 + y**2)**0.25 * cos(atan2(y, x - 100) / 2)")
    middles = mesh.points[mesh.edges].mean(axis=1)
    held = frozenset(mesh.edge_labels[(middles[:, 1] > 0) | (middles[:, 0] < 100)].tolist())
    problem = Diffusion(dirichlet=(Dirichlet("held", held, u),))
    outcome = adapt(mesh, problem, tolerance=1e-3)
    assert_honest(outcome, Exact(u), 1e-3)
    assert outcome.singular_points.tolist() == [[100, 0]]
    assert "floating point" in adapt(mesh, problem, tolerance=1e-6, method="hp", max_degree=9).limit


def test_a_checkerboard_written_as_an_expression():
    mesh = rectangle_mesh((-1, -1, 1, 1), (2, 2))
    u = field(
        "(x**2 + y**2)**0.05 * where(y >= 0, where(x >= 0, cos(21*pi/40) * cos((atan2(y, x) - pi/4)/10),"
        "cos(pi/40) * cos((atan2(-x, y) - 21*pi/4)/10)), "
        "where(x < 0, cos(19*pi/40) * cos((atan2(-y, -x) - pi/4)/10),"
        "cos(pi/40) * cos((atan2(x, -y) + 19*pi/4)/10)))"
    )
    problem = Diffusion(
        conductivity=field("where(x * y > 0, 161.4476387975881, 1)"), dirichlet=(all_round(mesh, u),)
    )
    assert_honest(adapt(mesh, problem, tolerance=5e-2), Exact(u), 5e-2)


def test_a_layer_behind_a_flow_and_an_anisotropic_material():
    mesh, u = square(2), field("(1 - exp(20 * (x - 1))) * sin(3 * y)")
    a, b = Constant([[0.05, 0.02], [0.02, 3.0]]), Constant([1.0, 0.5])
    slope = gradient_of(u, 2)
    problem = Diffusion(
        conductivity=a,
        velocity=b,
        source=dot(b, slope),
        source_flux=dot(a, slope),
        dirichlet=(all_round(mesh, u),),
    )
    outcome = adapt(mesh, problem, tolerance=1e-3)
    assert_honest(outcome, Exact(u), 1e-3)
    assert outcome.solves == 2 * len(outcome.history)


def test_an_imbalance_that_a_flow_hides_is_refused():
    with pytest.raises(InputError, match="balance"):
        adapt(square(2), Diffusion(velocity=Constant([3.0, 0.0]), source=field("x - 0.5")), tolerance=1e-3)


def test_the_mesh_does_not_depend_on_the_units():
    def run(length):
        mesh = rectangle_mesh((0, 0, length, length), (2, 2))
        problem, _ = poisson(mesh, f"{length} * ((x / {length})**2 + (y / {length})**2)**0.3")
        return [entry["dofs"] for entry in adapt(mesh, problem, tolerance=1e-2).history]

    assert run(1) == run(2**-12)


def test_a_named_singular_point_becomes_a_vertex():
    mesh = square(2)
    problem, exact = poisson(mesh, "((x - 0.3)**2 + (y - 0.41)**2)**0.35 + ((x - 0.7)**2 + y**2)**0.35")
    outcome = adapt(mesh, problem, tolerance=1e-2, singular_points=((0.3, 0.41), (0.7, 0.0)))
    assert_honest(outcome, exact, 1e-2)
    assert outcome.singular_points[np.argsort(outcome.singular_points[:, 0])].tolist() == [
        [0.3, 0.41],
        [0.7, 0],
    ]
    with pytest.raises(InputError, match="outside"):
        adapt(mesh, problem, tolerance=1e-2, singular_points=((2.0, 0.0),))


def test_limits_are_named_and_the_best_result_is_kept():
    mesh, problem, _ = corner()
    outcome = adapt(mesh, problem, tolerance=1e-6, max_dofs=500)
    assert "max_dofs = 500" in outcome.limit
    assert 250 < outcome.solution.dofs <= 500
    assert outcome.estimated_error == min(entry["estimated_error"] for entry in outcome.history)
    assert "steps = 1" in adapt(mesh, problem, tolerance=1e-6, steps=1).limit
    outcome = adapt(mesh, problem, steps=2)
    assert (outcome.limit, len(outcome.history)) == (None, 3)
    mesh = square(1)
    assert "floating point" in adapt(mesh, poisson(mesh, "exp(x + y)")[0], tolerance=1e-16).limit


def test_boundary_values_that_jump_never_converge():
    lid = (Dirichlet("walls", BOTTOM | LEFT | RIGHT, ZERO), Dirichlet("lid", TOP, Constant(1.0)))
    assert adapt(square(2), Diffusion(dirichlet=lid), tolerance=1e-2).limit is not None


@pytest.mark.parametrize("u", ["0", "5", "1 + 2 * x"])
def test_a_solution_in_the_first_space_takes_one_solve(u):
    mesh = square(2)
    outcome = adapt(mesh, poisson(mesh, u)[0], tolerance=1e-8)
    assert (outcome.limit, outcome.solves) == (None, 1)


def test_layers_follow_a_curved_side():
    mesh = fan_disc(6)
    problem, exact = poisson(mesh, "((x - 1)**2 + y**2)**0.3 * cos(0.6 * atan2(y, 1 - x))", source=ZERO)
    outcome = adapt(mesh, problem, tolerance=1e-3, singular_points=((1.0, 0.0),))
    assert_honest(outcome, exact, 1e-3)
    assert_valid(outcome.solution.mesh)


@pytest.mark.parametrize(("name", "sizes"), [("disc_hp", {}), ("plate_with_hole", {"mesh.size": 2.0})])
def test_curved_geometries_converge_exponentially(name, sizes):
    overrides = {"adapt.method": "hp", "adapt.tolerance": 1e-6} | sizes
    summary = meshtailor.run(EXAMPLES / f"{name}.toml", overrides=overrides, plots=False).summary
    dofs, errors = np.log([[entry["dofs"], entry["true_error"]] for entry in summary["history"]]).T
    rates = -np.diff(errors[[0, 2, -1]]) / np.diff(dofs[[0, 2, -1]])
    assert summary["true_error"] <= 1e-6
    assert rates[1] > max(1.3 * rates[0], 3)


def test_cooks_membrane():
    outcome = adapt(*cook(), tolerance=1e-3)
    assert outcome.limit is None
    assert outcome.solution.dofs <= 10_000
    assert outcome.solution.outputs([COOK_TIP])["tip"] == pytest.approx(7.7713, abs=1e-3)


def test_each_face_of_a_crack_takes_its_own_displacement():
    mesh, angle = polygon(SLIT, 1.0), "(pi + atan2(-y, -x))"
    u = field(
        *(f"(x**2 + y**2)**0.25 * {part}({angle} / 2) * (1.8 - cos({angle}))" for part in ("cos", "sin"))
    )
    held = tuple(all_round(mesh, u[axis], axis) for axis in range(2))
    problem = Elasticity(shear_modulus=Constant(1.0), poisson_ratio=Constant(0.3), dirichlet=held)
    assert_honest(adapt(mesh, problem, tolerance=1e-2), Exact(u), 1e-2)


def test_h_refines_a_linear_element_and_hp_refuses_it():
    outcome = adapt(*cook(element="biorthogonal"), method="h", tolerance=0.1)
    assert outcome.limit is None
    assert outcome.solution.outputs([COOK_TIP])["tip"] == pytest.approx(7.7713, rel=0.05)
    with pytest.raises(InputError, match="varies the degree"):
        adapt(*cook(element="mini"), tolerance=0.1)


def test_three_ranks_take_the_same_steps_as_one(mpirun):
    done = mpirun(3, support_triangles.__file__)
    assert done.returncode == 0, done.stderr
    for shared, alone in zip(json.loads(done.stdout), shared_results(SELF), strict=True):
        assert shared["dofs"] == alone["dofs"]
        assert shared["values"] == pytest.approx(alone["values"], rel=1e-7)


def test_a_source_that_is_infinite_on_a_line_gives_no_false_success():
    mesh = polygon([[-1, -1], [1, -1], [1, 1], [-1, 1]], 0.25)
    problem, exact = poisson(mesh, "cos(pi*y/2) + where(x > 0, abs(x)**1.1, 0)")
    ratios = []

    def judge(solution, entry):
        ratios.append(entry["estimated_error"] / solution.errors(exact)["true_error"])

    adapt_triangles(mesh, problem, Refinement(tolerance=1e-2, steps=1), SELF, judge)
    assert min(ratios) > 1
