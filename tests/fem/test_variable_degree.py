from dataclasses import replace

import dolfinx
import numpy as np
import pytest

from meshtailor.errors import InputError
from meshtailor.fields import ByRegion, Constant, divergence_of, dot, gradient_of
from meshtailor.meshing.mapping import cell_map
from meshtailor.meshing.mesh import CORNERS, SIDES
from meshtailor.meshing.topology import topology
from meshtailor.problem import Diffusion, Dirichlet, Elasticity, Exact, Neumann, Output
from support_core import solve_hp
from support_mesh import fan_disc
from support_triangles import BOTTOM, LEFT, RIGHT, SELF, TOP, all_round, field, poisson, square

POINTS = np.array([[0.2, 0.3], [0.0, 0.0], [0.6, 0.4]])


def mixed_degrees(mesh, low, high):
    return np.random.default_rng(1).integers(low, high + 1, len(mesh.cells))


def two_regions(cells=2):
    """The unit square, with region 2 right of x = 1/2 and label 5 between the regions."""
    mesh = square(cells)
    edges = topology(mesh).edges
    middle = edges[(mesh.points[edges, 0] == 0.5).all(axis=1)]
    return replace(
        mesh,
        regions=1 + (mesh.points[mesh.cells, 0].mean(axis=1) > 0.5),
        edges=np.vstack([mesh.edges, middle]),
        edge_labels=np.append(mesh.edge_labels, [5] * len(middle)),
        edge_parameters=np.zeros((len(mesh.edges) + len(middle), 2)),
    )


def test_the_solution_is_continuous_between_cells_of_any_degrees():
    mesh = square(3)
    problem, _ = poisson(mesh, "sin(9 * x) * exp(y)")
    degrees = mixed_degrees(mesh, 1, 14)
    solution = solve_hp(mesh, degrees, problem, SELF)
    on_sides = np.einsum("qe,sed->sqd", [[0.2, 0.8], [0.8, 0.2]], CORNERS[SIDES]).reshape(-1, 2)
    values = np.sort(solution.tabulate(on_sides)["u"].reshape(-1, 3, 2), axis=2)
    links = topology(mesh)
    here, there = values[links.edge_cells[~links.on_boundary].T, links.edge_sides[~links.on_boundary].T]
    assert here == pytest.approx(there, abs=1e-12)
    edges = degrees[links.edge_cells[~links.on_boundary]].min(axis=1)
    expected = 4 + (edges - 1).sum() + ((degrees - 1) * (degrees - 2) // 2).sum()
    assert solution.dofs == expected


def test_mixed_degrees_hold_a_polynomial_and_its_fluxes_and_give_a_dolfinx_function():
    mesh = square(3)
    problem, exact = poisson(mesh, "x**4 + x * y**3 + y")
    solution = solve_hp(mesh, mixed_degrees(mesh, 4, 7), problem, SELF)
    assert solution.errors(exact)["true_error"] < 1e-12
    assert solution.outputs([Output("top", "flux", labels=TOP)])["top"] == pytest.approx(2.5)
    u = solution.function()
    x = u.function_space.tabulate_dof_coordinates().T[:2]
    assert isinstance(u, dolfinx.fem.Function)
    assert u.ufl_element().degree == 7
    assert u.x.array == pytest.approx(exact.solution(x))


def test_a_load_is_integrated_on_a_mesh_that_steps_over_it():
    mesh = square(1)
    source = field("1e5 / pi * exp(-1e5 * ((x - 0.51)**2 + (y - 0.117)**2))")
    problem = Diffusion(source=source, dirichlet=(all_round(mesh, field(0)),))
    outflow = Output("flux", "flux", labels=BOTTOM | RIGHT | TOP | LEFT)
    assert solve_hp(mesh, 2, problem, SELF).outputs([outflow])["flux"] == pytest.approx(-1, abs=1e-7)


@pytest.mark.parametrize("power", [0.1, 0.5])
def test_the_true_error_is_right_at_a_singular_vertex(power):
    # With no data the solution is x, and the cross term of its distance to x + r^power is absent.
    mesh = fan_disc(4)
    solution = solve_hp(mesh, 8, Diffusion(dirichlet=(all_round(mesh, field("x")),)), SELF)
    error = solution.errors(Exact(field(f"x + (x**2 + y**2)**({power} / 2)")))["true_error"]
    assert error == pytest.approx(np.sqrt(power / (1 + power)), rel=2e-3)


def test_curved_cells_converge_exponentially_with_a_derived_load():
    mesh, u = fan_disc(6), field("exp(x) * sin(2 * y)")
    a = field("2 + x * y")
    problem = Diffusion(conductivity=a, reaction=field(1), source=u, source_flux=dot(a, gradient_of(u, 2)))
    outflow = Neumann("rim", frozenset({1}), dot(dot(a, gradient_of(u, 2)), field("x", "y")))
    errors = [
        solve_hp(mesh, degree, replace(problem, neumann=(outflow,)), SELF).errors(Exact(u))["true_error"]
        for degree in (4, 8, 12)
    ]
    assert errors[1] < errors[0] / 100
    assert errors[2] < errors[1] / 100


def test_a_pure_neumann_problem_has_zero_mean_or_is_refused():
    mesh, u = square(2), field("cos(pi * x) * cos(pi * y) + x**2 * (3 - 2 * x) - 0.5")
    problem = Diffusion(source=-divergence_of(gradient_of(u, 2)))
    values = solve_hp(mesh, mixed_degrees(mesh, 9, 11), problem, SELF).tabulate(POINTS)["u"]
    assert values == pytest.approx(u(cell_map(mesh, POINTS)[0]), abs=1e-7)
    with pytest.raises(InputError, match="balance"):
        solve_hp(mesh, 2, Diffusion(source=field(1)), SELF)


def test_the_pressure_jumps_between_incompressible_materials_and_has_zero_mean():
    # A pure strain along the interface needs a jump in the pressure of twice that in μ.
    mesh = two_regions()
    problem = Elasticity(
        shear_modulus=ByRegion({1: Constant(1.0), 2: Constant(4.0)}),
        poisson_ratio=Constant(0.5),
        dirichlet=tuple(
            Dirichlet("all", BOTTOM | RIGHT | TOP | LEFT, field(text), axis)
            for axis, text in enumerate(("x", "-y"))
        ),
    )
    solution = solve_hp(mesh, mixed_degrees(mesh, 2, 6), problem, SELF)
    expected = np.where(mesh.regions == 1, 3.0, -3.0)[:, None] * np.ones(len(POINTS))
    assert solution.tabulate(POINTS)["pressure"] == pytest.approx(expected)
    assert solution.errors(Exact(field("x", "-y")))["true_error"] < 1e-11
