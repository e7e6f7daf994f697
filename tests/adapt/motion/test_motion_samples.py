"""A moved mesh for each random sample."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from scipy import special
from scipy.stats import qmc

from meshtailor.adapt.motion.samples import SampleMover
from meshtailor.adapt.motion.single import adapt_nodes
from meshtailor.adapt.settings import Motion
from meshtailor.fields import ONE, ZERO, Constant
from meshtailor.problem import Diffusion, Dirichlet, Output
from meshtailor.stochastic.fields.lognormal import LognormalField
from support_core import samples_of
from support_diffusion import LEFT, RIGHT, SIDES, UPPER_RIGHT, field, square
from support_mesh import assert_valid
from support_motion import ENERGY, INDICATORS, MEAN, SELF, crossed, random_factors, split_disc


def outputs(mesh, problem, factors, indicator=None, wanted=(ENERGY,)):
    mover = indicator and SampleMover(mesh, problem, Motion(indicator=indicator), SELF)
    with closing(samples_of(mesh, problem, wanted, SELF, mover)) as solver:
        return solver.solve(factors, False).outputs


def sobol_factors(covariance, length, count):
    random = LognormalField([[0, 0], [1, 1]], Constant(2.0), ONE, covariance, length)
    return random.factors(special.ndtri(qmc.Sobol(random.modes, rng=1).random(count)))


def test_bias_of_the_mean_energy_on_the_papers_square():
    factors = random_factors(24)[0]
    exact = outputs(crossed(10), replace(MEAN, degree=3), factors).mean()
    unmoved, paper, auto = (
        exact - outputs(crossed(25), MEAN, factors, kind).mean() for kind in (None, "paper", "auto")
    )
    assert 0.5 < auto / unmoved < 0.66
    assert auto < paper < 0.76 * unmoved


def test_auto_is_a_linear_response_only_where_that_keeps_its_gain():
    """With no source, a field and its negative want nearly the same mesh."""
    factors, mesh = random_factors(1)[0], crossed(12)
    line = factors.field.factors(factors.normals * [[-0.5], [0], [0.5]])
    flow = replace(
        MEAN, source=ZERO, dirichlet=(Dirichlet("left", LEFT, ZERO), Dirichlet("right", RIGHT, ONE))
    )
    for problem, is_linear in (MEAN, True), (flow, False):
        with closing(SampleMover(mesh, problem, Motion(), SELF)) as mover:
            before, middle, after = mover.move(line)[0]
        assert np.abs(after - middle).max() > 0.005
        assert (np.abs(before + after - 2 * middle).max() < 1e-12) == is_linear


def test_statistics_of_the_papers_square():
    problem = replace(MEAN, dirichlet=(Dirichlet("ends", LEFT | RIGHT | UPPER_RIGHT, ZERO),), degree=3)
    mesh = square(10)
    top = (mesh.edge_labels == 5) & (mesh.points[mesh.edges, 1].mean(axis=1) > 0.8)
    mesh = replace(mesh, edge_labels=np.where(top, 5, np.where(mesh.edge_labels == 5, 2, mesh.edge_labels)))
    wanted = ENERGY, Output("flux", "flux", labels=UPPER_RIGHT)
    values = outputs(mesh, problem, sobol_factors("triangular", 1 / 3, 512), "auto", wanted)
    assert values.mean(axis=0) == pytest.approx([8.9112e-4, -1.66194e-2], rel=2e-3)
    assert values.std(axis=0) == pytest.approx([1.975e-4, 1.689e-3], rel=0.03)


def test_keller_dykhne_duality():
    """Between two opposite sides of a square, the mean of log(energy) is the mean of log a."""
    held = Dirichlet("left", LEFT, ZERO), Dirichlet("right", RIGHT, ONE)
    problem = Diffusion(conductivity=Constant(2.0), dirichlet=held, degree=2)
    energies = outputs(crossed(6), problem, sobol_factors("gaussian", 0.4, 512), "auto")
    assert np.log(energies).mean() == pytest.approx(np.log(2) - np.log(1.25) / 2, abs=1e-3)


@pytest.mark.parametrize("indicator", INDICATORS)
def test_a_motion_is_valid_and_independent_of_its_batch(indicator):
    mesh = split_disc(2)
    problem = Diffusion(
        conductivity=field("2 + x"), source=ONE, dirichlet=(Dirichlet("rim", frozenset({1}), ZERO),)
    )
    factors, some = random_factors(9, Constant(30.0), ((-1, -1), (1, 1)))
    with closing(SampleMover(mesh, problem, Motion(indicator=indicator, steps=1), SELF)) as mover:
        points, parameters = mover.move(factors)
        assert mover.move(some([8, 2]))[0] == pytest.approx(points[[8, 2]], abs=1e-12)
        assert mover.moved_mesh(factors, 4).points == pytest.approx(points[4], abs=1e-12)
    for sample in zip(points, parameters, strict=True):
        assert_valid(replace(mesh, points=sample[0], edge_parameters=sample[1]))
    assert (np.ptp(points, axis=0).max() > 0.01) == (indicator != "mean")


@pytest.mark.parametrize(("indicator", "degree"), [("paper", 1), ("reference", 2)])
def test_a_sample_moves_as_the_same_material_does_alone(indicator, degree):
    mesh, motion, factors = square(6), Motion(indicator=indicator), random_factors(2)[0]
    mean = field([["2 + x", 0.5], [0.5, "1 + y"]])
    problem = Diffusion(
        conductivity=mean, source=ONE, dirichlet=(Dirichlet("all", SIDES, ZERO),), degree=degree
    )
    with closing(SampleMover(mesh, problem, motion, SELF)) as mover:
        batched = mover.move(factors)[0][1]
    alone = adapt_nodes(mesh, problem.scaled(factors[1]), motion, SELF, mean).solution.mesh.points
    assert batched == pytest.approx(alone, abs=1e-9)
