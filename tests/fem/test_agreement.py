"""Every output and error through every solver on triangles, in any order of the cells."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

import meshtailor
from meshtailor.equations.problems import solve_problem
from meshtailor.errors import MeshtailorWarning
from meshtailor.fields import ByRegion, Constant
from meshtailor.problem import (
    Diffusion,
    Dirichlet,
    Exact,
    Neumann,
    Output,
    PressureLoad,
    Robin,
    SolverOptions,
)
from support_core import samples_of, solve_hp
from support_diffusion import BOTTOM, LEFT, MIDDLE, RIGHT, TOP, UPPER_RIGHT, Waves, field, square
from support_elasticity import held, material, pulled

SELF = MPI.COMM_SELF
#: Inside a cell, on a side, at a vertex, on the interface, where that meets the boundary, and at a corner.
PLACES = [(0.3, 0.65), (0.1, 0.5), (0.0, 0.5), (0.5, 0.3), (0.5, 0.5), (0.5, 1.0), (1.0, 0.0)]
EDGES = [BOTTOM, RIGHT, TOP, LEFT, UPPER_RIGHT, MIDDLE, LEFT | TOP | RIGHT]


def outputs_of(kind, components):
    found = [("energy", None, None, None)]
    for component in components:
        found += [("point", at, None, component) for at in PLACES]
        found += [("integral", None, regions, component) for regions in (None, frozenset({2}))]
        found += [(kind, None, labels, component) for labels in EDGES if component in (None, "x", "y")]
    return [Output(repr(each), *each) for each in found]


def diffusion(degree):
    """The data are polynomials that every rule and both fits of given values take exactly."""
    problem = Diffusion(
        conductivity=ByRegion({1: field([["2 + x", 0.3], [0.3, "1 + y"]]), 2: Constant(5 * np.eye(2))}),
        velocity=field(["y", 1]),
        reaction=field("x - 2"),
        source=field("1 + x * y"),
        source_flux=field(["x * y", "y"]),
        dirichlet=(Dirichlet("held", LEFT | BOTTOM | UPPER_RIGHT, field("1 + y - x")),),
        neumann=(Neumann("top", TOP, field("x")), Neumann("line", MIDDLE, field("y"))),
        robin=(Robin("right", RIGHT, field("1 + y"), field(2)),),
        degree=degree,
    )
    return problem, outputs_of("flux", [None]), Exact(field("sin(x) + y"))


def floating(degree):
    return Diffusion(source=field("1 - 2*x"), degree=degree), outputs_of("flux", [None]), Exact(field("x"))


def elastic(element, nu, degree, enclosed=False):
    supports = held(LEFT, 0, "y/9") + held(BOTTOM, y=0)
    problem = material(
        ByRegion({1: Constant(1.0), 2: Constant(7.0)}),
        nu,
        element=element,
        degree=degree,
        body_force=field(["y", 0.1]),
        dirichlet=held(LEFT | RIGHT | UPPER_RIGHT | TOP | BOTTOM, "x + y", "-y") if enclosed else supports,
        neumann=pulled(RIGHT | MIDDLE, "y", 1) + pulled(BOTTOM, "x", 2),
        pressure_loads=(PressureLoad("top", TOP, field("x")),),
    )
    exact = Exact(field(["x * y", "sin(x)"]), field("3 + y"))
    return problem, outputs_of("reaction", ["x", "y", "pressure", "von_mises"]), exact


CASES = {
    "linear diffusion": diffusion(1),
    "cubic diffusion": diffusion(3),
    "floating": floating(3),
    "Taylor–Hood": elastic("taylor-hood", 0.4999, 2),
    "auxetic": elastic("taylor-hood", -0.3, 2),
    "enclosed and incompressible": elastic("taylor-hood", 0.5, 2, enclosed=True),
    "enclosed": elastic("taylor-hood", 0.45, 2, enclosed=True),
    "displacement": elastic("displacement", 0.3, 2),
}


def shuffled(mesh, seed=0):
    """The same mesh with its cells, their corners and its labelled edges in another order."""
    random = np.random.default_rng(seed)
    order, rows = random.permutation(len(mesh.cells)), random.permutation(len(mesh.edges))
    corners = (np.arange(3) + random.integers(3, size=(len(order), 1))) % 3
    cells = np.take_along_axis(mesh.cells[order], corners, axis=1)
    return replace(
        mesh,
        cells=cells,
        regions=mesh.regions[order],
        edges=mesh.edges[rows],
        edge_labels=mesh.edge_labels[rows],
    )


def assert_same(found, expected):
    for name, value in expected.items():
        # A stress norm is no polynomial, so its integral depends on which corner the rule starts from.
        is_rough = "integral" in name and "von_mises" in name
        assert found[name] == pytest.approx(value, rel=5e-3 if is_rough else 1e-6, abs=1e-7), name


@pytest.mark.parametrize("name", CASES)
def test_every_solver_gives_every_output_and_error_alike(name):
    (problem, outputs, exact), mesh = CASES[name], square(4, shake=0.2)

    def measured(solution):
        return solution.outputs(outputs) | solution.errors(exact) | {"dofs": solution.dofs}

    expected, iterative = (
        measured(solve_problem(mesh, problem, SELF)),
        replace(problem, solver=SolverOptions("iterative")),
    )
    for each in (mesh, shuffled(mesh)):
        for variant in (problem, iterative):
            assert_same(measured(solve_problem(each, variant, SELF)), expected)
            assert_same(measured(solve_hp(each, problem.degree, variant)), expected)
        with closing(samples_of(each, problem, outputs)) as samples:
            batch = samples.solve(Waves([0.7, 0]), fields=False)
        assert_same(
            dict(zip(expected, batch.outputs[1], strict=False)),
            {out.name: expected[out.name] for out in outputs},
        )


@pytest.mark.parametrize("element", ["biorthogonal", "stabilized", "g-biorthogonal", "mini"])
def test_linear_triangles_do_not_see_the_order_of_the_cells(element):
    (problem, outputs, exact), mesh = elastic(element, 0.49, 1), square(4, shake=0.2)
    first, second = (solve_problem(each, problem, SELF) for each in (mesh, shuffled(mesh)))
    assert_same(second.outputs(outputs) | second.errors(exact), first.outputs(outputs) | first.errors(exact))


def test_mixed_degrees_do_not_see_the_order_of_the_cells():
    (problem, outputs, _), found = CASES["Taylor–Hood"], []
    for mesh in (square(4), shuffled(square(4))):
        degrees = 2 + (mesh.points[mesh.cells].sum(axis=1) @ [8, 20]).round().astype(int) % 3
        found.append(solve_hp(mesh, degrees, problem).outputs(outputs))
    assert_same(*found)


SQUARE = {"mesh": {"rectangle": [0, 0, 1, 1], "cells": [2, 2]}}


def test_rounding_in_a_symmetric_tensor_costs_no_solves():
    def solves(lower):
        diffusion = {"conductivity": [[1, "0.1*x*y"], [lower, 1]], "source": 1}
        tables = {
            "diffusion": diffusion,
            "boundary": {"all": {"value": 0}},
            "adapt": {"method": "hp", "tolerance": 1e-2},
        }
        summary = meshtailor.run(SQUARE | tables).summary
        return summary["solves"], len(summary["history"])

    assert len({*solves("x*y*0.1"), *solves("0.1*x*y")}) == 1


def test_locking_is_warned_of_when_only_the_mesh_adapts():
    tables = {
        "elasticity": {"young": 1, "poisson": 0.4999, "element": "displacement", "body_force": [0, 1]},
        "boundary": {"left": {"displacement": [0, 0]}},
        "adapt": {"method": "h", "steps": 1},
    }
    with pytest.warns(MeshtailorWarning, match="will lock"):
        assert "will lock" in meshtailor.run(SQUARE | tables).summary["warnings"][0]


def test_a_sampled_hp_run_gives_the_cells_and_unknowns_of_one_mesh():
    tables = {
        "diffusion": {"source": 1, "degree": 2},
        "boundary": {"all": {"value": 0}},
        "adapt": {"method": "hp", "tolerance": 2e-2},
        "random": {"variance": 0.1, "length": 1, "covariance": "gaussian"},
        "sampling": {"samples": 2},
    }
    summary = meshtailor.run(SQUARE | tables).summary
    assert (summary["cells"], summary["dofs"]) == (8, 9)
