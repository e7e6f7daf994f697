import numpy as np
import pytest
from numpy.testing import assert_allclose

from meshtailor.adapt.interval.motion import move_interval
from meshtailor.adapt.interval.samples import IntervalSamples
from meshtailor.adapt.settings import Motion, Refinement
from meshtailor.interval.meshes import uniform_mesh
from meshtailor.interval.solve import solve_interval
from meshtailor.meshing.nodes import lagrange_nodes
from meshtailor.problem import Output
from support_interval import ENERGY, RIGHT, field, problem_of

MESH = uniform_mesh((0.0, 1.0), 30)
OUTPUTS = [ENERGY, Output("flux", "flux", labels=RIGHT), Output("point", "point", at=(0.41,))]


class Waves(list):
    """Factors 1 / (1 + sin(2πkx) / 2), whose harmonic mean is 1."""

    def __init__(self, *numbers):
        super().__init__(field(f"1/(1 + sin(2*pi*{k}*x)/2)") for k in numbers)

    def at(self, sites):
        return np.array([factor(sites.x) for factor in self])


@pytest.mark.parametrize(
    "data",
    [
        {"a": "where(x < 0.35, 1, 4)", "b": 2, "c": 1, "f": "x", "left": 1, "right": ("robin", 2, 1)},
        {"f": "x - 0.5", "left": None, "right": None},
    ],
)
def test_a_batch_equals_single_solves(data):
    problem, factors = problem_of(**data, degree=3)[0], Waves(1, 2, 5)
    solver = IntervalSamples(MESH, problem, OUTPUTS)
    batch = solver.solve(factors, fields=True)
    for index, factor in enumerate(factors):
        single = solve_interval(MESH, 3, problem.scaled(factor))
        assert_allclose(batch.outputs[index], list(single.outputs(OUTPUTS).values()), atol=1e-11)
        assert_allclose(batch.fields[index], single(lagrange_nodes(solver.mesh, 3)[0][:, 0]), atol=1e-11)


def test_each_sample_meets_the_tolerance_on_its_own_mesh():
    solver = IntervalSamples(MESH, problem_of(left=0, right=1)[0], [ENERGY], Refinement(tolerance=1e-4))
    excess = solver.solve(Waves(1, 9), fields=False).outputs - 1
    assert np.all((excess > 0) & (excess <= 1e-4**2))


def test_each_sample_meets_a_tolerance_on_its_outputs():
    settings = Refinement(tolerance=1e-6, goals=tuple(OUTPUTS))
    batch = IntervalSamples(MESH, problem_of(left=0, right=1)[0], OUTPUTS, settings).solve(Waves(1, 9), False)
    # u = x + (1 − cos 2πkx) / (4πk)
    known = [[1, 1, 0.41 + (1 - np.cos(0.82 * np.pi * k)) / (4 * np.pi * k)] for k in (1, 9)]
    assert_allclose(batch.outputs, known, rtol=1e-6)


def test_a_sample_that_misses_its_tolerance_fails_with_the_reason():
    settings = Refinement(tolerance=1e-4, max_dofs=30)
    batch = IntervalSamples(MESH, problem_of(left=0, right=1)[0], [ENERGY], settings).solve(Waves(9, 1), True)
    assert list(batch.failures) == [0]
    assert "30 unknowns" in batch.failures[0]
    assert np.isnan(batch.outputs[0, 0])
    assert batch.outputs[1, 0] == pytest.approx(1)


def test_moved_samples_have_less_bias():
    problem = problem_of(left=0, right=1)[0]
    fixed, moved = (
        IntervalSamples(MESH, problem, [ENERGY], motion).solve(Waves(1, 2), False).outputs - 1
        for motion in (None, Motion())
    )
    assert np.all((moved > 0) & (moved < 0.8 * fixed))


@pytest.mark.parametrize(
    ("indicator", "degree", "gain"),
    [("paper", 1, 0.85), ("mean", 1, 0.95), ("reference", 1, 0.85), ("auto", 1, 0.6), ("optimize", 2, 0.35)],
)
def test_moving_nodes_reduces_the_squared_error(indicator, degree, gain):
    problem = problem_of(a="2 + cos(4*pi*x)", f="x^2 - 1/3", degree=degree)[0]
    outcome = move_interval(MESH, problem, Motion(indicator=indicator))
    solutions = solve_interval(MESH, 10, problem), solve_interval(MESH, degree, problem), outcome.solution
    exact, fixed, moved = (solution.outputs([ENERGY])["energy"] for solution in solutions)
    assert 0 < exact - moved < gain * (exact - fixed)


@pytest.mark.parametrize("indicator", ["paper", "auto"])
def test_motion_keeps_interfaces_and_the_largest_stretch(indicator):
    problem = problem_of(a="where(x < 0.35, 1, 4)", f="exp(8*x)")[0]
    outcome = move_interval(MESH, problem, Motion(indicator=indicator, max_stretch=1.2))
    ratios = np.diff(outcome.solution.mesh.nodes) / np.diff(outcome.unmoved.nodes)
    assert 0.35 in outcome.solution.mesh.nodes
    assert 0 < ratios.min() < 0.9
    assert ratios.max() <= 1.2 + 1e-9
