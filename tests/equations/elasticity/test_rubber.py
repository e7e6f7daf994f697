import numpy as np
import pytest

from meshtailor.errors import InputError, MeshtailorWarning
from meshtailor.meshing.mesh import CORNERS
from meshtailor.meshing.structured import rectangle_mesh
from support_elasticity import (
    ALL,
    BOTTOM,
    ELEMENTS,
    LEFT,
    RIGHT,
    TOP,
    held,
    inflated,
    material,
    perturbed_square,
    pulled,
    quarter_annulus,
    rubber,
    solve,
    value,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*will lock")
C10, C01, MU = 0.4, 0.1, 1.0


def stretched(stretch):
    return held(LEFT, x=0) + held(BOTTOM, y=0) + held(RIGHT, x=stretch - 1)


@pytest.mark.parametrize("element", ELEMENTS)
def test_plane_strain_extension(element):
    solution = solve(perturbed_square(2), rubber(bulk=1e7, element=element, dirichlet=stretched(2)))
    cauchy = MU * (2**2 - 2**-2)
    across = 2 * C10 * (1 - 2**-2) + 2 * C01 * (2**2 - 1)
    assert solution.limit is None
    assert value(solution, "point", "y", (1, 1)) == pytest.approx(-0.5, rel=1e-5)
    assert value(solution, "reaction", "x", labels=RIGHT) == pytest.approx(cauchy / 2, rel=1e-5)
    assert value(solution, "integral", "pressure") == pytest.approx((cauchy + across) / 3, rel=1e-5)
    mises = np.sqrt(cauchy**2 - cauchy * across + across**2)
    assert value(solution, "point", "von_mises", (0.3, 0.4)) == pytest.approx(mises, rel=1e-5)
    assert value(solution, "energy") == pytest.approx(MU * (2**2 + 2**-2 - 2), rel=1e-5)


@pytest.mark.parametrize("element", ["biorthogonal", "displacement"])
def test_plane_stress_extension(element):
    solution = solve(perturbed_square(2), rubber(plane="stress", element=element, dirichlet=stretched(3)))
    force = 2 * (3 - 3**-2) * (C10 + C01 / 3)
    assert value(solution, "reaction", "x", labels=RIGHT) == pytest.approx(force)
    assert value(solution, "point", "y", (1, 1)) == pytest.approx(3**-0.5 - 1)
    assert value(solution, "point", "von_mises", (0.3, 0.4)) == pytest.approx(3 * force)


@pytest.mark.parametrize("plane", ["strain", "stress"])
def test_a_small_load_gives_the_linear_answer(plane):
    loads = {
        "plane": plane,
        "dirichlet": held(LEFT, x=0) + held(BOTTOM, y=0),
        "neumann": pulled(RIGHT, 1e-7, 0),
    }
    problem = rubber(bulk=3, **loads)
    finite, small = (
        solve(perturbed_square(2), each) for each in (problem, material(MU, problem.poisson_ratio, **loads))
    )
    assert finite.tabulate(CORNERS)["u"] == pytest.approx(small.tabulate(CORNERS)["u"], rel=1e-6, abs=1e-14)


def tube_pressure(inner):
    """The pressure that widens the bore of the incompressible tube from radius 1 to `inner`."""
    outer = np.sqrt(3 + inner**2) / 2
    return MU * (np.log(inner / outer) + (outer**-2 - inner**-2) / 2)


@pytest.mark.parametrize(
    ("element", "cells", "accuracy"),
    [("biorthogonal", 8, 0.01), ("stabilized", 8, 0.01), ("taylor-hood", 4, 1e-3)],
)
def test_inflated_tube(element, cells, accuracy):
    solution = solve(quarter_annulus(cells), inflated(rubber(element=element), tube_pressure(1.6)))
    bore = 1 + value(solution, "point", "x", (1, 0))
    assert bore == pytest.approx(1.6, rel=accuracy)
    assert value(solution, "reaction", "y", labels=BOTTOM) == pytest.approx(-tube_pressure(1.6) * bore)
    assert solution.history[-1]["load_factor"] == 1
    assert max(step["iterations"] for step in solution.history) <= 7


def test_beyond_the_limit_load_the_last_step_is_kept():
    """No pressure above μ ln 2 is in equilibrium."""
    solution = solve(quarter_annulus(2), inflated(rubber(element="taylor-hood"), 1))
    assert "Newton's method stopped at" in solution.limit
    assert solution.load_factor == solution.history[-1]["load_factor"] == pytest.approx(np.log(2), rel=0.1)
    assert np.abs(solution.reactions[~solution.constraints.held]).max() < 1e-8


def test_no_cell_is_left_inverted():
    solution = solve(perturbed_square(2), rubber(bulk=2, dirichlet=held(ALL, "-1.5*x", 0)))
    assert "would invert" in solution.limit
    assert 0.5 < solution.load_factor < 1 / 1.5


def test_an_enclosed_incompressible_body():
    solution = solve(perturbed_square(3), rubber(dirichlet=held(ALL, "x", "-y/2")))
    assert value(solution, "point", "x", (0.4, 0.3)) == pytest.approx(0.4)
    forces = [value(solution, "reaction", "x", labels=RIGHT), value(solution, "reaction", "y", labels=TOP)]
    assert 2 * forces[0] - forces[1] / 2 == pytest.approx(MU * (2**2 - 2**-2))
    with pytest.raises(InputError, match="change the volume"):
        solve(perturbed_square(3), rubber(dirichlet=held(ALL, "x/2", "-y/2")))


def test_a_cantilever_follows_the_elastica():
    """At PL²/EI = 2 the tip of an elastica moves by −0.1606 L and 0.4935 L."""
    load = 2 * (4 * MU / 12) / 40**2
    problem = rubber(element="taylor-hood", dirichlet=held(LEFT, 0, 0), neumann=pulled(RIGHT, 0, load))
    solution = solve(rectangle_mesh((0, 0, 40, 1), (40, 2)), problem)
    assert [value(solution, "point", axis, (40, 0.5)) / 40 for axis in "xy"] == pytest.approx(
        [-0.1606, 0.4935], rel=0.02
    )


def column(sideways):
    """A clamped column under twice Euler's load, with a sideways load in units of that load."""
    euler = np.pi**2 / 4 * (4 * MU / 12) / 10**2
    loads = {"dirichlet": held(LEFT, 0, 0), "neumann": pulled(RIGHT, -2 * euler, sideways * euler)}
    return solve(rectangle_mesh((0, 0, 10, 1), (10, 1), "crossed"), rubber(element="taylor-hood", **loads))


def test_a_straight_column_beyond_eulers_load_is_reported():
    with pytest.warns(MeshtailorWarning, match="unstable"):
        solution = column(0)
    assert solution.details["buckling_load_factor"] == pytest.approx(0.5, rel=0.05)


@pytest.mark.filterwarnings("error")
def test_a_nudged_column_buckles_the_way_it_is_pushed():
    """The tip of the elastica is then 0.797 L to the side."""
    assert value(column(0.02), "point", "y", (10, 0.5)) == pytest.approx(7.97, rel=0.02)
