from contextlib import closing

import numpy as np
import pytest
from mpi4py import MPI

from meshtailor.adapt.motion.samples import SampleMover
from meshtailor.adapt.settings import Motion
from meshtailor.fem.batch.samples import TriangleSamples
from meshtailor.meshing.nodes import lagrange_nodes
from meshtailor.meshing.structured import rectangle_mesh
from meshtailor.problem import Output, RigidPlate, Roller
from meshtailor.solution import Sites
from meshtailor.stochastic.fields.lognormal import LognormalField
from support_core import samples_of
from support_elasticity import (
    ALL,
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


class Shake:
    """Moves the inner nodes of a mesh, each sample in its own way."""

    def __init__(self, mesh):
        self.mesh, self.inner = mesh, ~np.isin(np.arange(len(mesh.points)), mesh.edges)[:, None]

    def move(self, factors):
        shifts = np.sin(9 * factors.at(Sites(self.mesh.points.T, np.ones(1))))[..., None] * [0.03, -0.02]
        parameters = np.tile(self.mesh.edge_parameters, (len(factors), 1, 1))
        return self.mesh.points + shifts * self.inner, parameters


CLAMPED = {"dirichlet": held(ALL, 0, 0), "body_force": field("y", "x/9")}
SHEARED = {"dirichlet": held(ALL, "sin(y)", "x**2")}
ROLLER = {"rollers": (Roller("outer", RIGHT, field("x*y/9")),)}
ENCLOSED = {"rollers": (Roller("all", ALL, field(0)),), "body_force": field("y", "x/9")}
PLATE = {"dirichlet": held(LEFT, "y*y/9", 0), "plates": (RigidPlate("right", RIGHT, (0.1, 0.2)),)}
BATCHED = {
    "biorthogonal": (perturbed_square(3), material(1e9, 0.4999, **LOADS)),
    "biorthogonal, clamped": (perturbed_square(3), material(1, 0.5, **CLAMPED)),
    "mini, sheared": (perturbed_square(3), material(1, 0.5, element="mini", **SHEARED)),
    "stabilized": (perturbed_square(3), material("1 + x", -0.3, element="stabilized", **LOADS)),
    "g-biorthogonal": (perturbed_square(3), material(1, 0.49, element="g-biorthogonal", **LOADS)),
    "displacement": (perturbed_square(3), material(1, 0.3, element="displacement", **LOADS)),
    "revolved and heated": (
        perturbed_square(3),
        material(1, 0.4, axisymmetric=True, thermal_strain=field("x*y/9"), **LOADS),
    ),
    "taylor-hood, curved": (quarter_annulus(2), inflated(material(1e-6, 0.5, degree=2), 1)),
    "curved roller": (quarter_annulus(2), inflated(material(1, 0.4, degree=2, **ROLLER), 1)),
    "curved roller, biorthogonal": (quarter_annulus(2), inflated(material(1, 0.4, **ROLLER), 1)),
    "enclosed by rollers": (perturbed_square(3), material(1, 0.5, **ENCLOSED)),
    "plate": (perturbed_square(3), material(1, 0.5, **PLATE)),
    "plate, g-biorthogonal": (perturbed_square(3), material(1, 0.49, element="g-biorthogonal", **PLATE)),
}


@pytest.mark.parametrize(
    ("name", "moved"),
    [(name, moved) for name in BATCHED for moved in (False, True)[: 1 + ("shear" not in name)]],
)
def test_batches_equal_the_dolfinx_path(name, moved, monkeypatch):
    (mesh, problem), factors = BATCHED[name], random_factors(3)
    outputs = [*OUTPUTS, Output("lift", "point", at=(0.9, 0.8), component="y")]
    arguments = mesh, problem, outputs, MPI.COMM_SELF, Shake(mesh) if moved else None
    with closing(samples_of(*arguments, batched=False)) as samples:
        plain = samples.solve(factors, True)
    monkeypatch.setattr(TriangleSamples, "_solve_alone", None)
    batched = samples_of(*arguments).solve(factors, True)
    for found, expected in zip(batched.outputs.T, plain.outputs.T, strict=True):
        assert found == pytest.approx(expected, rel=1e-8, abs=0 if np.abs(expected).max() > 1e-14 else 1e-14)
    assert batched.fields == pytest.approx(plain.fields, abs=1e-9 * np.abs(plain.fields).max())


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


def test_a_sample_that_buckles_does_not_stay_near_the_straight_mean():
    mesh, tip = rectangle_mesh((0, 0, 10, 1), (10, 1)), [Output("tip", "point", at=(10, 0.5), component="y")]
    column = rubber(degree=2, dirichlet=held(LEFT, 0, 0), neumann=pulled(RIGHT, -0.004, 1e-5))
    with closing(samples_of(mesh, column, tip, MPI.COMM_WORLD)) as samples:
        stiff, soft = samples.solve([field(1), field(0.4)], fields=False).outputs[:, 0]
    assert 0 < stiff < 0.1
    assert soft > 3
    assert soft == pytest.approx(solve(mesh, column.scaled(field(0.4))).outputs(tip)["tip"], rel=1e-8)


def test_a_failed_sample_leaves_the_others_alone():
    mesh, problem = quarter_annulus(1), inflated(rubber(), 0.3)
    with closing(samples_of(mesh, problem, OUTPUTS[:1], MPI.COMM_WORLD)) as samples:
        batch = samples.solve([field(1), field(0.01), field(np.inf), field(1)], fields=False)
    assert sorted(batch.failures) == [1, 2]
    assert np.isnan(batch.outputs[1:3]).all()
    assert batch.outputs[3] == pytest.approx(batch.outputs[0], rel=1e-12)
