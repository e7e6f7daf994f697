"""Heavy tails, quantiles and the probabilities of limits, on outputs whose distributions are known."""

from functools import partial

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

from meshtailor.stochastic.collocation import Collocation
from meshtailor.stochastic.distribution import PROBABILITIES
from meshtailor.stochastic.heavy_tail import heavy_tails
from meshtailor.stochastic.limits import Limit, Passage, with_shifts
from meshtailor.stochastic.multilevel import Levels
from meshtailor.stochastic.pilot import Pilot
from meshtailor.stochastic.points import RandomPoints, SobolPoints
from meshtailor.stochastic.target import ErrorTarget
from support_sampling import Lognormal, ToyHierarchy, falling, store

SMOOTH, SCORES = falling(12, 3), ndtri((np.arange(4000) + 0.5) / 4000)


def test_a_tail_is_heavy_only_if_it_is_long_and_has_no_bound():
    (tail,) = heavy_tails(7 - 3 * np.exp(2 * SCORES))
    assert (tail.amplitude, tail.shape) == pytest.approx((3, 2), rel=0.03)
    z = np.linspace(ndtri(0.99), 12, 10**5)
    beyond = np.trapezoid((np.exp(tail.shape * z) - np.exp(tail.shape * z[0])) ** 2 * np.exp(-(z**2) / 2), z)
    assert tail.variance_beyond(100) == pytest.approx(tail.amplitude**2 * beyond / np.sqrt(2 * np.pi))
    assert not heavy_tails(SCORES) and not heavy_tails(np.ones(100))
    assert not heavy_tails(1e-3 * SCORES + (SCORES > 2))


def test_a_heavy_tail_does_not_end_a_run_early_and_low():
    model, target, errors, covered = Lognormal(SMOOTH[:3] / SMOOTH[:3].sum(), 4), ErrorTarget(0.3), [], 0
    for seed in range(20):
        found = Levels([model], partial(RandomPoints, seed), store()).sample_to(
            target, np.zeros(2), np.arange(2)
        )
        assert target.is_met(found.estimate, np.zeros(2)).all()
        errors.append(found.estimate.mean[0] / model.mean[0] - 1)
        covered += abs(errors[-1]) * model.mean[0] <= found.estimate.half_width[0]
    assert np.sqrt(np.mean(np.square(errors))) < 0.2 and abs(np.mean(errors)) < 0.1 and covered >= 18


def test_a_positive_output_is_never_near_zero():
    estimate = Levels([Lognormal(SMOOTH, 25)], partial(RandomPoints, 0), store()).sample(64).estimate
    assert (estimate.mean < 3 * estimate.standard_error).all()
    assert not ErrorTarget(0.2).is_near_zero(estimate, np.zeros(2)).any()


@pytest.mark.parametrize("kind", [RandomPoints, SobolPoints])
def test_the_errors_of_quantiles_are_their_scatter(kind):
    runs = [Levels([Lognormal(SMOOTH)], partial(kind, seed), store()).sample(512) for seed in range(24)]
    errors = [run.distribution.quantiles[:, 0] - np.exp(0.1**0.5 * ndtri(PROBABILITIES)) for run in runs]
    stated = [run.distribution.errors[:, 0] for run in runs]
    ratios = np.sqrt(np.mean(np.square(errors), axis=0) / np.mean(np.square(stated), axis=0))
    assert ((ratios > 0.55) & (ratios < 1.4)).all()


@pytest.mark.parametrize("method", ["levels", "collocation"])
def test_quantiles_of_a_wide_lognormal_stay_positive(method):
    model = Lognormal(SMOOTH[:3] / SMOOTH[:3].sum(), 4)
    if method == "levels":
        coarse = Lognormal(SMOOTH[:2], 4, cost=1e-6)
        result = Levels([coarse, model], partial(SobolPoints, 0), store()).sample(4096)
    else:
        sampler = Collocation(model, model.slopes**2, SobolPoints(0, replicates=1), store())
        result = sampler.sample(sampler.grid(200))
    found, right = result.distribution, np.exp(2 * ndtri(PROBABILITIES))
    assert found.quantiles[:, 0] == pytest.approx(right, rel=0.4)
    assert (np.abs(found.quantiles[:, 0] - right) < 3 * found.errors[:, 0]).all()


def test_a_shift_gives_the_change_of_a_probability():
    """The coarse model has the right mean, and too narrow a distribution."""
    limit, fine, coarse = Limit(0, "below", 3.0), 5 + SCORES[:, None], 5 + 0.98 * SCORES[:, None]
    shift = np.subtract(*with_shifts([fine, coarse], [limit], fine)).mean(axis=0)
    passage, change = Passage.of(limit, fine), ndtr(-2) - ndtr(-2 / 0.98)
    assert shift == pytest.approx([0, -0.04], abs=1e-3)
    assert passage.effect(abs(shift[1])) == pytest.approx(change, rel=0.1)
    assert passage.shift_for(passage.effect(0.04)) == pytest.approx(0.04)


@pytest.mark.parametrize("levels", [range(1, 2), range(2, 6)])
def test_a_probability_meets_its_tolerance_with_the_bias_included(levels):
    """The means would be content with the first stage, whose probability is more than twice too high."""
    limits, target, right, errors = (
        [Limit(0, "above", np.exp(0.1**0.5 * 2), 0.2)],
        ErrorTarget(0.5),
        ndtr(-2),
        [],
    )
    for seed in range(4):
        samples = store()
        plan = Pilot(
            ToyHierarchy(SMOOTH), target, SobolPoints(seed, 99, 1), samples, 1, levels, limits
        ).plan()
        found = Levels(plan.models, partial(RandomPoints, seed), samples, limits).sample_to(
            target, plan.bias, np.arange(3)
        )
        assert target.is_met(found.estimate, plan.bias).all()
        errors.append(found.estimate.mean[2] / right - 1)
    assert np.sqrt(np.mean(np.square(errors))) < 0.2
