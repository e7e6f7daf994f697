"""Bodies of revolution."""

import numpy as np
import pytest
from mpi4py import MPI

from meshtailor.case.load import load
from meshtailor.equations.problems import equation_of
from meshtailor.fem.lagrange.assembly import assemble_operator
from meshtailor.fem.lagrange.space import LagrangeSpace
from meshtailor.study.setup import prepare
from support_cases import changed
from support_engineering import (
    assert_covered,
    at_degree,
    geometry,
    output,
    point,
    reaction,
    summary,
    to_tolerance,
    values,
)

SECTION = {"rectangle": [0, 0, 1, 1], "cells": [3, 3], "axisymmetric": True}
#: div u = p / λ, with p = y cos x.
MANUFACTURED = {
    "parameters": {"lam": 1e4},
    "mesh": SECTION,
    "elasticity": {
        "lame_mu": 1,
        "lame_lambda": "lam",
        "exact": ["-2*x*cos(x)*cos(2*y)", "(2*cos(x) - x*sin(x))*sin(2*y) + cos(x)*y^2/(2*lam)"],
        "exact_pressure": "y*cos(x)",
    },
    "boundary": {"all": {"displacement": "exact"}},
    "adapt": {"estimate": False},
}
CYLINDER = {
    "mesh": SECTION,
    "elasticity": {"young": 10, "poisson": 0.3},
    "boundary": {"bottom": {"displacement_y": 0}, "right": {"pressure": 1}, "top": {"pressure": 3}},
    "outputs": {
        "hoop": point([0, 0.4], "stress_zz"),
        "radial": point([0, 1], "stress_xx"),
        "near": point([1e-4, 0.4], "stress_zz"),
        "least": output("minimum", "principal_max"),
        "base": reaction("bottom", "y"),
        "rim": point([1, 0.5], "x"),
    },
}


@pytest.mark.parametrize("element", ["biorthogonal", "stabilized"])
def test_lamichhanes_elements_converge_at_first_order_whatever_the_compressibility(element):
    def errors(cells, lam):
        found = summary(
            MANUFACTURED, elasticity__element=element, mesh__cells=[cells] * 2, parameters__lam=lam
        )
        return np.array([found["true_error"], found["pressure_error"]])

    coarse, fine, stiff = errors(8, 1e4), errors(16, 1e4), errors(16, 1e8)
    assert (np.log2(coarse / fine) > 0.97).all()
    assert stiff == pytest.approx(fine, rel=0.01)


def test_the_dual_basis_keeps_a_diagonal_block_and_a_symmetric_matrix_under_the_weight():
    setup = prepare(load(changed(MANUFACTURED, parameters__lam=3)), MPI.COMM_SELF)
    equation = equation_of(setup.mesh, setup.problem, MPI.COMM_SELF)
    space = LagrangeSpace(setup.mesh, equation, MPI.COMM_SELF)
    matrix = assemble_operator(space, equation).assemble(np.ones(space.size, dtype=bool)).toarray()
    matrix[space.components > 2] *= 4
    assert matrix == pytest.approx(matrix.T, abs=1e-12)
    pressures = matrix[space.components == 2][:, space.components == 2]
    assert pressures == pytest.approx(np.diag(np.diag(pressures)), abs=1e-14)
    assert np.trace(pressures) == pytest.approx(-np.pi / 3)  # the volume over λ


@pytest.mark.parametrize("changes", [{}, {"elasticity__element": "displacement"}, at_degree(3)])
@pytest.mark.parametrize("poisson", [0.3, -0.5])
def test_a_uniform_stress_is_exact_on_the_axis_too(changes, poisson):
    right = {
        "hoop": -1,
        "radial": -1,
        "near": -1,
        "least": -1,
        "base": 3 * np.pi,
        "rim": (4 * poisson - 1) / 10,
    }
    assert values(CYLINDER, elasticity__poisson=poisson, **changes) == pytest.approx(right, rel=1e-8)


@pytest.mark.parametrize("length", [1.0, 1e-3])
def test_a_heated_rod_has_the_heat_of_its_whole_volume_and_the_axis_is_no_boundary(length):
    case = {
        "mesh": SECTION | {"rectangle": [0, 0, length, length]},
        "diffusion": {"source": 4 / length**2, "degree": 2},
        "boundary": {"all": {"value": 0}, "top": {"flux": 0}, "bottom": {"flux": 0}},
        "outputs": {
            "core": output("maximum"),
            "mean": output("average"),
            "lid": output("average", boundary="top"),
            "heat": output("flux", boundary="all"),
        },
    }
    assert values(case) == pytest.approx({"core": 1, "mean": 0.5, "lid": 0.5, "heat": -4 * np.pi * length})


def test_a_hollow_sphere_meets_lames_solution():
    case = {
        "mesh": {"file": geometry("ring"), "axisymmetric": True},
        "elasticity": {"young": 1, "poisson": 0.5},
        "boundary": {"bottom": {"displacement_y": 0}, "bore": {"pressure": 7}},
        "outputs": {
            "pole": point([0, 1], "y"),
            "hoop": point([0, 1], "stress_zz"),
            "peak": output("maximum", "von_mises"),
        },
    }
    assert_covered(to_tolerance(case, 1e-3), {"pole": 6, "hoop": 5, "peak": 12}, 1e-3)


def test_a_warm_rubber_cylinder_follows_the_law_of_uniaxial_stress():
    stretch, swelling = 0.7, 1.02
    force = np.pi * swelling**2 * 2 * (stretch - stretch**-2) * (0.4 + 0.1 / stretch)
    case = {
        "mesh": SECTION | {"cells": [2, 2]},
        "elasticity": {
            "material": "mooney-rivlin",
            "c10": 0.4,
            "c01": 0.1,
            "thermal_expansion": 1e-4,
            "temperature_change": 200,
        },
        "boundary": {"bottom": {"displacement_y": 0}, "top": {"traction": [0, force / np.pi]}},
        "outputs": {
            "drop": point([0, 1], "y"),
            "bulge": point([1, 1], "x"),
            "stress": point([0, 0.5], "stress_yy"),
        },
    }
    right = {
        "drop": stretch * swelling - 1,
        "bulge": swelling / stretch**0.5 - 1,
        "stress": force * stretch / swelling**2 / np.pi,
    }
    assert values(case, **at_degree(2)) == pytest.approx(right, rel=1e-6)


def test_a_balloon_follows_its_pressure():
    # For neo-Hooke, p = 2 c10 [2/λ + 1/(2λ⁴)] between the stretches of the two faces.
    inner = 1.2
    outer = (8 + inner**3 - 1) ** (1 / 3) / 2
    case = {
        "mesh": {"file": geometry("ring"), "size": 0.6, "axisymmetric": True},
        "elasticity": {"material": "mooney-rivlin", "c10": 0.5},
        "boundary": {
            "bottom": {"displacement_y": 0},
            "bore": {"pressure": 2 / outer + 0.5 / outer**4 - 2 / inner - 0.5 / inner**4},
        },
        "outputs": {"u": point([1, 0], "x")},
    }
    assert_covered(summary(case, **at_degree(3)), {"u": inner - 1}, 0.01)


def test_a_floating_body_balances_its_whole_load():
    case = {
        "mesh": SECTION,
        "diffusion": {"source": 4, "degree": 2},
        "boundary": {"right": {"flux": -2}},
        "outputs": {"core": point([0, 0]), "mean": output("average")},
    }
    assert values(case) == pytest.approx({"core": 0.5, "mean": 0}, abs=1e-10)
