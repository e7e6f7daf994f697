import numpy as np
import pytest
from numpy.testing import assert_allclose

from meshtailor.errors import InputError, MeshtailorWarning
from meshtailor.interval.meshes import geometric_mesh, radical_mesh, uniform_mesh
from meshtailor.interval.solve import solve_interval
from meshtailor.meshing.mesh import IntervalMesh
from meshtailor.problem import Output
from support_interval import ENERGY, FRONT, LEFT, RIGHT, problem_of

UNIT = (0.0, 1.0)
OUTPUTS = [
    ENERGY,
    Output("integral", "integral"),
    Output("point", "point", at=(0.3,)),
    Output("left", "flux", labels=LEFT),
    Output("right", "flux", labels=RIGHT),
]


def error_of(case, mesh, degrees):
    return solve_interval(mesh, degrees, case[0]).errors(case[1])["true_error"]


@pytest.mark.parametrize("source", [None, "-2 - 4*x + 6*x + 2*(1 + x^2)"])
@pytest.mark.parametrize("left", ["exact", ("flux", 0), ("robin", 3, 1)])
@pytest.mark.parametrize("right", ["exact", ("flux", 4), ("robin", 2, 4)])
def test_every_output_of_a_polynomial_is_exact(source, left, right):
    problem, exact = problem_of("1 + x^2", a="1 + x", b=3, c=2, f=source, left=left, right=right)
    solution = solve_interval(IntervalMesh(np.array([0, 0.2, 0.7, 1])), np.array([2, 5, 3]), problem)
    robin = 3 * (left[0] == "robin") + 8 * (right[0] == "robin")
    energy = 7 / 3 + 4.5 + 56 / 15 + robin
    assert_allclose(list(solution.outputs(OUTPUTS).values()), [energy, 4 / 3, 1.09, 0, 4], atol=1e-12)
    assert solution.errors(exact)["true_error"] < 1e-13
    assert solution.dofs == 11 - (left == "exact") - (right == "exact")


@pytest.mark.parametrize("degree", [1, 3])
def test_errors_fall_at_the_rate_of_the_degree(degree):
    case = problem_of("sin(3*x)", a="2 + cos(x)", b="x", c=1)
    coarse, fine = (error_of(case, uniform_mesh(UNIT, cells), degree) for cells in (16, 32))
    assert np.log2(coarse / fine) == pytest.approx(degree, abs=0.02)


def test_a_radical_mesh_restores_the_rate_at_a_singular_point():
    case = problem_of("x^0.7")
    coarse, fine = (error_of(case, radical_mesh(UNIT, cells, 2, 0.2), 2) for cells in (100, 200))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    ("exact", "source", "energy"),
    [
        (FRONT.format(200), None, 96.97041936250143),
        ("x^0.6", None, 1.8),
        ("1 + x^0.6", "0.24*x^-1.4", 1.8),
        ("(1 - x)^0.6", "0.24*(1 - x)^-1.4", 1.8),
    ],
)
def test_the_true_error_is_the_energy_that_is_missing(exact, source, energy):
    problem, known = problem_of(exact, f=source)
    solution = solve_interval(geometric_mesh(UNIT, 60, 0.15), 4, problem)
    missing = 1 - solution.outputs([ENERGY])["energy"] / energy
    assert solution.errors(known)["true_error"] ** 2 == pytest.approx(missing, rel=1e-8, abs=1e-13)


def test_a_jump_in_the_conductivity_gets_a_node():
    problem = problem_of(a="where(x < 0.37, 1e-6, 1e6)", left=0, right=1)[0]
    solution = solve_interval(uniform_mesh(UNIT, 4), 1, problem)
    assert 0.37 in solution.mesh.nodes
    assert solution.outputs(OUTPUTS)["right"] == pytest.approx(1 / (0.37e6 + 0.63e-6), rel=1e-10)


def test_a_node_next_to_a_jump_moves_onto_it():
    problem = problem_of(a="where(x < 0.3, 1, 2)", left=0, right=1)[0]
    assert len(solve_interval(uniform_mesh(UNIT, 10), 1, problem).degrees) == 10


@pytest.mark.parametrize("velocity", [None, 3])
def test_flux_conditions_alone_give_the_solution_of_zero_mean(velocity):
    problem = problem_of("x^2", b=velocity, left=("flux", 0), right=("flux", 2))[0]
    assert solve_interval(uniform_mesh(UNIT, 3), 2, problem)(np.array([0.5])) == pytest.approx(0.25 - 1 / 3)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"f": 1, "left": None, "right": None}, "must balance"),
        ({"f": "abs(x - 0.3)^-1.2"}, "diffusion.source grows"),
        ({"f": "x^-1.2", "left": None}, "diffusion.source grows"),
        ({"exact": "sqrt(x)"}, "infinite energy"),
        ({"a": "x - 0.2"}, "diffusion.conductivity must be positive"),
        ({"a": "x"}, "no flux can pass"),
    ],
)
def test_problems_without_a_solution_are_refused(data, message):
    with pytest.raises(InputError, match=message):
        solve_interval(uniform_mesh(UNIT, 3), 1, problem_of(**data)[0])


def test_an_infinite_flux_is_refused():
    solution = solve_interval(uniform_mesh(UNIT, 3), 1, problem_of("x^0.6")[0])
    assert solution.outputs(OUTPUTS[4:])["right"] == pytest.approx(0.6)
    with pytest.raises(InputError, match=r"outputs\.left: the flux is infinite"):
        solution.outputs(OUTPUTS)


def test_an_exact_solution_beyond_floating_point_gives_no_true_error():
    problem, exact = problem_of("x - exp((x - 1)/1e-15)", a=1e-15, b=1, f=1)
    solution = solve_interval(IntervalMesh(np.array([0, 1 - 1e-14, 1])), 8, problem)
    with pytest.warns(MeshtailorWarning, match="true error is not known"):
        assert solution.errors(exact) == {}


def test_the_dolfinx_function_has_the_same_values():
    solution = solve_interval(uniform_mesh(UNIT, 3), np.array([1, 4, 3]), problem_of("sin(5*x)")[0])
    u = solution.function()
    assert_allclose(u.x.array, solution(u.function_space.tabulate_dof_coordinates()[:, 0]), atol=1e-13)
