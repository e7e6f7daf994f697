from contextlib import closing

import numpy as np
import pytest
from mpi4py import MPI

from meshtailor.adapt.motion.samples import SampleMover
from meshtailor.adapt.settings import Motion
from meshtailor.meshing.nodes import lagrange_nodes
from meshtailor.problem import Output
from meshtailor.stochastic.fields.lognormal import LognormalField
from support_core import samples_of
from support_elasticity import (
    BOTTOM,
    LEFT,
    RIGHT,
    field,
    held,
    inflated,
    material,
    perturbed_square,
    pulled,
    quarter_annulus,
    rubber,
    solve,
)

OUTPUTS = [
    Output("energy", "energy"),
    Output("stress", "point", at=(0.9, 0.8), component="von_mises"),
    Output("pressure", "integral", component="pressure"),
    Output("force", "reaction", labels=LEFT, component="x"),
]
LOADS = {
    "dirichlet": held(LEFT, 0, 0) + held(BOTTOM, y=0),
    "neumann": pulled(RIGHT, 0.1, 0),
    "body_force": field(0, "x/9"),
}


def random_factors(count):
    random = LognormalField(np.array([[0.0, 0.0], [2.0, 2.0]]), field(1), field(0.3), "gaussian", 0.7)
    return random.factors(np.random.default_rng(0).standard_normal((count, random.modes)))


@pytest.mark.parametrize(
    "problem",
    [
        material(1, 0.5, **LOADS),
        material("1 + x/9", -0.3, degree=3, **LOADS),
        material(1, 0.49, element="g-biorthogonal", **LOADS),
        rubber(bulk=50, **LOADS),
    ],
)
def test_a_sample_equals_a_single_solve(problem):
    mesh, factors = perturbed_square(3), random_factors(2)
    with closing(samples_of(mesh, problem, OUTPUTS, MPI.COMM_WORLD)) as samples:
        batch = samples.solve(factors, fields=True)
    single = solve(mesh, problem.scaled(factors[1]))
    assert batch.outputs[1] == pytest.approx(list(single.outputs(OUTPUTS).values()), rel=1e-8)
    nodes, numbers = lagrange_nodes(mesh, samples.degree)
    assert batch.fields[1][numbers[0]] == pytest.approx(
        single.tabulate(locate_in_first_cell(mesh, nodes[numbers[0]]))["u"][0], abs=1e-9
    )


def locate_in_first_cell(mesh, points):
    origin, *others = mesh.points[mesh.cells[0]]
    return np.linalg.solve((others - origin).T, (points - origin).T).T


@pytest.mark.parametrize("element", ["stabilized", "taylor-hood"])
def test_a_moved_sample_equals_a_solve_on_its_mesh(element):
    mesh, factors = quarter_annulus(3), random_factors(2)
    problem = inflated(material(1, 0.5, element=element), 1)
    with (
        closing(SampleMover(mesh, problem, Motion(indicator="paper"), MPI.COMM_WORLD)) as mover,
        closing(samples_of(mesh, problem, OUTPUTS, MPI.COMM_WORLD, mover)) as samples,
    ):
        batch, moved = samples.solve(factors, fields=True), mover.moved_mesh(factors, 1)
    single = solve(moved, problem.scaled(factors[1]))
    assert np.abs(moved.points - mesh.points).max() > 0.01
    assert batch.outputs[1] == pytest.approx(list(single.outputs(OUTPUTS).values()), rel=1e-8)
    at_node = [Output(axis, "point", at=tuple(mesh.points[5]), component=axis) for axis in "xy"]
    assert batch.fields[1, 5] == pytest.approx(list(single.outputs(at_node).values()), rel=1e-6)


def test_a_failed_sample_leaves_the_others_alone():
    mesh, problem = quarter_annulus(1), inflated(rubber(), 0.3)
    with closing(samples_of(mesh, problem, OUTPUTS[:1], MPI.COMM_WORLD)) as samples:
        batch = samples.solve([field(1), field(0.01), field(np.inf), field(1)], fields=False)
    assert sorted(batch.failures) == [1, 2]
    assert np.isnan(batch.outputs[1:3]).all()
    assert batch.outputs[3] == pytest.approx(batch.outputs[0], rel=1e-12)
