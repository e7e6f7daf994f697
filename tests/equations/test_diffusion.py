import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy.integrate import quad

from meshtailor.equations.problems import equation_of, solve_problem
from meshtailor.errors import InputError, MeshtailorWarning
from meshtailor.fields import ONE, ZERO, ByRegion, Checked, Constant, dot, gradient_of
from meshtailor.meshing.mapping import cell_map
from meshtailor.meshing.refine import refine_uniformly
from meshtailor.meshing.structured import rectangle_mesh
from meshtailor.problem import Diffusion, Dirichlet, Exact, Neumann, Output, Robin, SolverOptions
from support_core import samples_of
from support_diffusion import (
    BOTTOM,
    LEFT,
    MIDDLE,
    OUTPUTS,
    RIGHT,
    SIDES,
    TOP,
    UPPER_RIGHT,
    Slide,
    Waves,
    field,
    manufactured,
    square,
)
from support_mesh import fan_disc

RIM = frozenset({1})


def solve(mesh, problem):
    return solve_problem(mesh, problem, MPI.COMM_SELF)


def check_problem(mesh, problem):
    equation_of(mesh, problem, MPI.COMM_SELF)


def output(solution, kind, **keys):
    return solution.outputs([Output("it", kind, **keys)])["it"]


def true_outputs(problem, u):
    gradient = gradient_of(u, 2)
    flux = dot(problem.conductivity, gradient)
    density = dot(flux, gradient) + dot(problem.velocity, gradient) * u + problem.reaction * u * u
    s, w = np.polynomial.legendre.leggauss(12)

    def mean(function, x=(0, 1), y=(0, 1)):
        return w @ function(np.array(np.meshgrid(*(a + (b - a) * (s + 1) / 2 for a, b in (x, y))))) @ w / 4

    return {
        "energy": mean(density) + mean(problem.robin[0].coefficient * u * u, y=(1, 1)),
        "point": mean(u, (0.3, 0.3), (0.6, 0.6)),
        "integral": mean(u, x=(0.5, 1)) / 2,
        "bottom": -mean(flux[1], y=(0, 0)),
        "upper right": mean(flux[0], (1, 1), (0.5, 1)) / 2,
        "top": mean(flux[1], y=(1, 1)),
        "left": -mean(flux[0], x=(0, 0)),
    }


@pytest.mark.parametrize("degree", [1, 3])
def test_polynomials_and_all_their_outputs_are_exact(degree):
    u, mesh = field(f"(1 + x - 2*y)**{degree} + y"), square(4, shake=0.2)
    problem = manufactured(u, degree, weakly=degree == 1)
    solution = solve(mesh, problem)
    assert solution.outputs(OUTPUTS) == pytest.approx(true_outputs(problem, u), rel=1e-9)
    assert solution.errors(Exact(u))["true_error"] < 1e-10
    assert solution.dofs == (4 * degree) ** 2
    reference = np.array([[0.1, 0.7], [1.0, 0.0]])
    x = cell_map(mesh, reference)[0]
    assert solution.tabulate(reference)["u"] == pytest.approx(u(x), abs=1e-10)
    function = solution.function()
    assert function.x.array == pytest.approx(
        u(function.function_space.tabulate_dof_coordinates().T[:2]), abs=1e-10
    )


@pytest.mark.parametrize("degree", [1, 3])
def test_rates_of_the_error_and_of_the_fluxes(degree):
    u = field("sin(2*x + 1) * exp(y)")
    problem = manufactured(u, degree, weakly=degree == 1)
    true, misses = true_outputs(problem, u), []
    for cells in (6, 12):
        solution = solve(square(cells), problem)
        found = solution.outputs(OUTPUTS)
        fluxes = sum(abs(found[name] - true[name]) for name in ("bottom", "upper right", "top"))
        misses.append([solution.errors(Exact(u))["true_error"], fluxes])
    rates = np.log2(np.divide(*misses))
    assert rates[0] == pytest.approx(degree, abs=0.1)
    assert rates[1] > degree + 0.8


def test_curved_cells_keep_the_order():
    u, mesh, errors = field("exp(x) * cos(y)"), refine_uniformly(fan_disc())[0], []
    problem = Diffusion(
        robin=(Robin("rim", RIM, ONE, u + dot(gradient_of(u, 2), field(["x", "y"]))),), degree=3
    )
    for _ in range(2):
        mesh = refine_uniformly(mesh)[0]
        solution = solve(mesh, problem)
        errors.append(solution.errors(Exact(u))["true_error"])
    assert np.log2(errors[0] / errors[1]) > 2.9
    assert output(solution, "integral") == pytest.approx(np.pi, rel=1e-6)
    assert output(solution, "point", at=(0.6, 0.8)) == pytest.approx(np.exp(0.6) * np.cos(0.8), rel=1e-5)


@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize(("length", "unit"), [(1e-9, 1e-15), (1e6, 1e12)])
def test_materials_in_series_in_any_units(length, unit, method):
    mesh = square(8, shake=0.2)
    problem = Diffusion(
        conductivity=ByRegion({1: Constant(unit), 2: Constant(1e4 * unit)}),
        dirichlet=(Dirichlet("hot", LEFT, ONE), Dirichlet("cold", RIGHT | UPPER_RIGHT, ZERO)),
        solver=SolverOptions(method),
    )
    solution = solve(replace(mesh, points=length * mesh.points), problem)
    assert output(solution, "flux", labels=LEFT) / unit == pytest.approx(2 / 1.0001)
    assert output(solution, "reaction", labels=UPPER_RIGHT) / unit == pytest.approx(-1 / 1.0001)
    assert output(solution, "flux", labels=TOP) == 0


@pytest.mark.parametrize(
    "condition",
    [
        {"dirichlet": (Dirichlet("wire", MIDDLE, ONE),)},
        {"neumann": (Neumann("wire", MIDDLE, Constant(4.0)),)},
        {"robin": (Robin("wire", MIDDLE, Constant(2.0), Constant(3.0)),)},
    ],
)
def test_interior_curve_gives_the_flux_of_both_its_sides(condition):
    problem = Diffusion(**condition)
    ends = Dirichlet("ends", LEFT | RIGHT | UPPER_RIGHT, ZERO)
    solution = solve(square(4), replace(problem, dirichlet=(*problem.dirichlet, ends)))
    assert output(solution, "point", at=(0.5, 0.3)) == pytest.approx(1)
    assert output(solution, "flux", labels=MIDDLE) == pytest.approx(4)


def test_a_point_outside_is_refused():
    problem = Diffusion(dirichlet=(Dirichlet("all", SIDES, ZERO),))
    solution = solve(square(2), problem)
    with pytest.raises(InputError, match=r"outputs\.it.*outside"):
        output(solution, "point", at=(1.1, 0.5))


def test_fluxes_through_the_parts_balance_the_source():
    problem = Diffusion(source=field("6*x*y**2"), dirichlet=(Dirichlet("all", SIDES | MIDDLE, field("x*y")),))
    solution = solve(square(4, shake=0.2), problem)
    parts = (BOTTOM, RIGHT, TOP, LEFT, UPPER_RIGHT, MIDDLE)
    assert sum(output(solution, "flux", labels=part) for part in parts) == pytest.approx(-1, abs=1e-12)


def test_energy_on_the_cosine_square_measures_the_discretisation_error():
    mesh = rectangle_mesh((0, 0, 1, 1), (25, 25), "crossed")
    problem = Diffusion(
        conductivity=field("2 + cos(6*pi*x)*cos(6*pi*y)"),
        source=field("x**2 - 1/3"),
        dirichlet=(Dirichlet("ends", LEFT | RIGHT, ZERO),),
    )
    linear, cubic = (solve(mesh, replace(problem, degree=degree)) for degree in (1, 3))
    assert np.sqrt(1 - output(linear, "energy") / 7.859842008e-4) == pytest.approx(0.083, abs=5e-4)
    assert 0 < 1 - output(cubic, "energy") / 7.859842008e-4 < 1e-6


def test_true_error_is_right_beside_a_singular_vertex():
    """The discrete solution is x, so the error against √r + x reduces to integrals along lines."""
    solution = solve(square(2), Diffusion(dirichlet=(Dirichlet("all", SIDES, field("x")),)))
    singular = 2 * quad(lambda t: 1 / (4 * np.cos(t)), 0, np.pi / 4)[0]
    cross = 2 * quad(lambda y: (1 + y * y) ** 0.25 - np.sqrt(y), 0, 1)[0]
    error = solution.errors(Exact(field("(x**2 + y**2)**0.25 + x")))["true_error"]
    assert error == pytest.approx(np.sqrt(singular / (singular + cross + 1)), rel=1e-4)


def two_squares():
    one = square(4)
    count = len(one.points)
    return replace(
        one,
        points=np.vstack([one.points, one.points + 2]),
        cells=np.vstack([one.cells, one.cells + count]),
        regions=np.tile(one.regions, 2),
        edges=np.vstack([one.edges, one.edges + count]),
        edge_labels=np.append(one.edge_labels, one.edge_labels + 10),
        edge_parameters=np.vstack(2 * [one.edge_parameters]),
    )


def test_each_floating_part_gets_zero_mean_or_is_refused():
    problem = Diffusion(source=field("where(x < 1.5, 6 - 12*x, 30 - 12*x)"), degree=3)
    solution = solve(two_squares(), problem)
    assert output(solution, "point", at=(0, 0.5)) == pytest.approx(0.5)
    assert output(solution, "point", at=(3, 2.5)) == pytest.approx(-0.5)
    with pytest.raises(InputError, match=r"round \(2\..*add up to -1"):
        check_problem(
            two_squares(),
            Diffusion(source=field("where(x < 1.5, 1, -1)"), robin=(Robin("r", TOP, ONE, ZERO),)),
        )


@pytest.mark.parametrize("curved", [True, False])
def test_balance_allows_for_the_geometry_and_for_quadrature(curved):
    mesh = refine_uniformly(refine_uniformly(fan_disc())[0])[0]
    mesh = mesh if curved else replace(mesh, curves={})
    problem = Diffusion(source=Constant(-4.0), neumann=(Neumann("rim", RIM, Constant(2.0)),))
    assert output(solve(mesh, problem), "point", at=(0, 0)) == pytest.approx(-0.5, abs=0.03)
    with pytest.raises(InputError, match="balance"):
        check_problem(mesh, replace(problem, source=Constant(-4.001 if curved else -4.3)))
    check_problem(square(2), Diffusion(source=field("where(x + y/3 < 0.5, 2, -1)")))


def test_balance_with_a_velocity_is_weighted_by_the_adjoint():
    u = field("cos(pi*x)")
    problem = Diffusion(velocity=field([2, 0]), source=field("pi**2*cos(pi*x) - 2*pi*sin(pi*x)"))
    solution = solve(square(16), problem)
    assert solution.errors(Exact(u))["true_error"] < 0.06
    assert output(solution, "integral") == pytest.approx(0, abs=1e-12)
    with pytest.raises(InputError, match="balance"):
        solve(square(16), replace(problem, source=u))


def test_warns_of_cells_too_large_for_the_velocity():
    problem = Diffusion(velocity=field([40, 0]), dirichlet=(Dirichlet("all", SIDES, ZERO),))
    with pytest.warns(MeshtailorWarning, match="Péclet number reaches 5 "):
        check_problem(square(4), problem)


def answers(comm):
    u = field("sin(2*x + 1) * exp(y)")
    tiny = rectangle_mesh((0, 0, 1, 1), (1, 1))
    full = solve_problem(square(4, shake=0.2), manufactured(u, 3), comm)
    floating = solve_problem(tiny, Diffusion(source=field("1 - 2*x"), degree=3), comm)
    negative = Checked(field("0.9 - x*y"), "conductivity", "positive", lambda a: a > 0)
    with pytest.raises(InputError, match="positive"):
        solve_problem(square(4), Diffusion(conductivity=negative), comm)
    mesh = square(2)
    sampler = samples_of(mesh, manufactured(u, 3), OUTPUTS, comm, Slide(mesh))
    batch = sampler.solve(Waves([0.5, np.nan, -0.7]), True)
    sampler.close()
    assert list(batch.failures) == [1]
    errors = [solution.errors(Exact(u))["true_error"] for solution in (full, floating)]
    sampled = np.hstack([batch.outputs, batch.fields])[::2].ravel().tolist()
    return [*full.outputs(OUTPUTS).values(), output(floating, "energy"), *errors, *sampled]


def test_three_ranks_agree_with_one(mpirun):
    expected = answers(MPI.COMM_SELF)
    result = mpirun(3, __file__, env={"PYTHONPATH": str(Path(__file__).parents[1])}, timeout=200)
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout) == pytest.approx(expected, rel=1e-9)


if __name__ == "__main__":
    found = answers(MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 2:
        print(json.dumps(found))
