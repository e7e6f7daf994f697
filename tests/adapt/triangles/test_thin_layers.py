import json
from functools import cache

import numpy as np
import pytest
from scipy.special import ive

import meshtailor
import support_layers
from meshtailor.fem.basis import mode_table
from meshtailor.fields import Constant
from meshtailor.meshing.mapping import smallest_jacobians
from meshtailor.meshing.mesh import CORNERS
from meshtailor.problem import Dirichlet, Neumann, Output
from support_layers import WIDTH, reaction, steps
from support_mesh import fan_disc
from support_triangles import LEFT, SELF, adapt, all_round, assert_honest, field, poisson, polygon, square

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]


def assert_energy(outcome, energy, tolerance, most):
    """By Galerkin orthogonality, the energy falls short by the squared error."""
    found = outcome.solution.outputs([Output("energy", "energy")])["energy"]
    assert outcome.limit is None and outcome.solution.dofs <= most
    assert np.sqrt(abs(1 - found / energy)) <= outcome.estimated_error <= tolerance
    assert smallest_jacobians(outcome.solution.mesh).min() > 0


@pytest.mark.parametrize(("turn", "size", "tolerance", "most"), [(0, 1, 1e-6, 3000), (0.7, 1e-3, 1e-4, 800)])
def test_layers_round_a_square_in_any_frame(turn, size, tolerance, most):
    corners = size * (np.array(SQUARE) @ [1, 1j] * np.exp(1j * turn) + 3 - 2j)
    mesh = polygon(np.column_stack([corners.real, corners.imag]), size / 4)
    problem = reaction(size * WIDTH, dirichlet=(all_round(mesh, Constant(0.0)),))
    # Two terms of the expansion of a polygon's heat content; the rest is exponentially small.
    energy = size**2 * (1 - 4 * WIDTH + 16 * WIDTH**2 / np.pi)
    assert_energy(adapt(mesh, problem, tolerance=tolerance), energy, tolerance, most)


def test_a_layer_along_a_curve():
    mesh = fan_disc(12)
    outcome = adapt(mesh, reaction(dirichlet=(all_round(mesh, Constant(0.0)),)), tolerance=1e-3)
    assert_energy(outcome, np.pi * (1 - 2 * WIDTH * ive(1, 1 / WIDTH) / ive(0, 1 / WIDTH)), 1e-3, 1500)


def test_only_the_side_with_a_layer_is_refined():
    outcome = adapt(square(4), reaction(dirichlet=(Dirichlet("left", LEFT, Constant(0.0)),)), tolerance=1e-4)
    assert_energy(outcome, 1 - WIDTH, 1e-4, 300)


def test_a_layer_under_a_flux_is_found_although_no_estimate_shows_it():
    flux = WIDTH / 10
    outcome = adapt(square(4), reaction(neumann=(Neumann("left", LEFT, Constant(flux)),)), tolerance=3e-4)
    assert_energy(outcome, 1 + 2 * flux + flux**2 / WIDTH, 3e-4, 400)


def test_an_outflow_layer():
    mesh, u = square(4), "(1 - exp(1000*(x - 1))) * (2 + cos(y))"
    source = field("0.001 * (1 - exp(1000*(x - 1))) * cos(y)")
    problem, exact = poisson(
        mesh, u, conductivity=Constant(1e-3), velocity=Constant([1.0, 0.0]), source=source
    )
    outcome = adapt(mesh, problem, tolerance=1e-2)
    assert_honest(outcome, exact, 1e-2)
    assert outcome.solution.dofs < 1000


def test_a_solution_that_is_only_steep_keeps_its_cells_in_shape():
    mesh = polygon(SQUARE, 0.25)
    mesh = adapt(mesh, poisson(mesh, "(16*x*(1 - x)*y*(1 - y))**10")[0], tolerance=1e-2).solution.mesh
    assert (mesh.diameters**2 / mesh.areas).max() < 20


def power_error(solution, power):
    """The relative error of u = x^power, by a rule that is graded in x and apart from the package's own."""
    t, weights = (np.polynomial.legendre.leggauss(24) + np.array([[1], [0]])) / 2
    s, t, weights = np.repeat(t**5, 24), np.tile(t, 24), np.outer(5 * t**4 * weights, weights).ravel()
    on_side = np.column_stack([(1 - s) * t, (1 - s) * (1 - t), s]), 2 * (1 - s) * weights
    at_vertex = np.column_stack([1 - s, s * t, s * (1 - t)]), 2 * s * weights
    mesh, total = solution.mesh, 0.0

    @cache
    def slopes_at(degree, order, is_on_side):
        return mode_table(degree, (on_side if is_on_side else at_vertex)[0] @ CORNERS[list(order)])[1:]

    for cell, (corners, degree) in enumerate(
        zip(mesh.points[mesh.cells], solution.degrees.tolist(), strict=True)
    ):
        order = np.argsort(corners[:, 0])
        shares, weights = at_vertex if corners[order[1], 0] else on_side
        modes = solution.space.modes(solution.state, np.array([cell]), degree)[0, 0]
        slopes = np.linalg.solve(
            corners[1:] - corners[0], slopes_at(degree, tuple(order), shares is on_side[0]) @ modes
        )
        misfit = slopes[0] - power * (shares @ corners[order, 0]) ** (power - 1)
        total += mesh.areas[cell] * (misfit**2 + slopes[1] ** 2) @ weights
    return np.sqrt(total * (2 * power - 1)) / power


def test_a_singular_side_whose_source_is_not_integrable():
    mesh = square(2)
    outcome = adapt(mesh, poisson(mesh, "x**0.7")[0], tolerance=0.1, max_dofs=10_000)
    error = power_error(outcome.solution, 0.7)
    assert outcome.limit is None and error <= outcome.estimated_error <= 3 * error


def run(diffusion, boundary, tolerance):
    case = {"mesh": {"polygon": SQUARE}, "diffusion": diffusion, "boundary": {"all": {"value": boundary}}}
    return meshtailor.run(case | {"adapt": {"method": "hp", "tolerance": tolerance}}, plots=False).summary


def test_a_source_that_is_infinite_on_a_slanted_line_is_integrated():
    s = "abs(0.8*x + 0.6*y - 0.65)"
    summary = run({"source": f"-0.11 * {s}**-0.9"}, f"{s}**1.1", 1e-2)
    assert summary["converged"] and summary["dofs"] < 3000
    # The integral of 1.1² s^0.2 over the square.
    energy = 1.1**2 * np.abs([0.75, 0.15, 0.05, 0.65]) ** 2.2 @ [1, -1, -1, 1] / (1.2 * 2.2 * 0.48)
    assert summary["outputs"]["energy"] == pytest.approx(energy, rel=2e-3)


def test_strips_replace_the_contours_of_a_thin_source():
    summary = run({"source": "1e8 * exp(-x / 1e-4)"}, "1 - exp(-x / 1e-4)", 1e-2)
    assert summary["converged"] and summary["dofs"] < 1500
    assert summary["outputs"]["energy"] == pytest.approx(0.5e4, rel=1e-2)


def test_three_ranks_take_the_same_steps_as_one(mpirun):
    done = mpirun(3, support_layers.__file__)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == steps(SELF)
