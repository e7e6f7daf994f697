from functools import partial

import numpy as np
import pytest
from scipy.special import ndtri

from meshtailor.errors import InputError, SolveError
from meshtailor.stochastic.collocation import Collocation
from meshtailor.stochastic.distribution import PROBABILITIES
from meshtailor.stochastic.multilevel import Levels
from meshtailor.stochastic.pilot import Pilot
from meshtailor.stochastic.points import RandomPoints, SobolPoints
from meshtailor.stochastic.sparse_grid import SparseGrid
from meshtailor.stochastic.target import ErrorTarget
from support_sampling import Lognormal, ToyHierarchy, falling, store

SMOOTH, ROUGH = falling(30, 3), falling(600, 1.5)
BOTH, NO_BIAS = np.arange(2), np.zeros(2)


def three_levels():
    return [Lognormal(SMOOTH, bias=0.2 / 4**level, cost=1e-4 * 4**level) for level in range(3)]


def collocation(model):
    return Collocation(model, model.slopes**2, SobolPoints(0, replicates=1), store())


def to_tolerance(hierarchy, target, seed=0, kind=SobolPoints, levels=range(1, 6)):
    samples = store()
    plan = Pilot(hierarchy, target, SobolPoints(seed, 99, 1), samples, kind.rate, levels).plan()
    points = partial(kind, seed, replicates=16) if kind is SobolPoints else partial(kind, seed)
    return plan, Levels(plan.models, points, samples).sample_to(target, plan.bias, BOTH)


@pytest.mark.parametrize("kind", [RandomPoints, SobolPoints])
@pytest.mark.parametrize("count", [1, 3])
def test_intervals_cover_the_mean_95_times_in_100(kind, count):
    models = three_levels()[-count:]
    runs = [Levels(models, partial(kind, seed), store()).sample(300) for seed in range(60)]
    assert all(sum(term.count for term in run.terms) == 300 for run in runs)
    errors = np.array([run.estimate.mean - models[-1].mean for run in runs])
    assert np.mean(np.abs(errors) <= [run.estimate.half_width for run in runs]) >= 0.88
    claimed = np.sqrt(np.mean([run.estimate.standard_error**2 for run in runs]))
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(claimed, rel=0.25)


def test_sobol_points_beat_random_ones():
    random, sobol = (
        Levels([Lognormal(SMOOTH)], partial(kind, 0), store()) for kind in (RandomPoints, SobolPoints)
    )
    assert sobol.sample(4096).estimate.standard_error[0] < random.sample(4096).estimate.standard_error[0] / 8


@pytest.mark.parametrize("method", ["levels", "collocation"])
def test_variance_and_quantiles_are_those_of_the_finest_model(method):
    model = Lognormal(SMOOTH)
    if method == "levels":
        result = Levels([*three_levels(), model], partial(SobolPoints, 0), store()).sample(8192)
    else:
        result = collocation(model).sample(SparseGrid(model.slopes**2, 500))
    assert result.estimate.variance[0] == pytest.approx(np.exp(0.1) * np.expm1(0.1), rel=0.02)
    assert result.distribution.quantiles[:, 0] == pytest.approx(
        np.exp(0.1**0.5 * ndtri(PROBABILITIES)), rel=0.05
    )


def test_one_sample_has_a_mean_and_no_error_bar():
    estimate = Levels([Lognormal(SMOOTH)], partial(RandomPoints, 0), store()).sample(1).estimate
    assert np.isfinite(estimate.mean).all() and np.isnan(estimate.standard_error).all()


def test_a_failed_sample_is_found_in_its_batch_and_left_out():
    samples, points = store(), RandomPoints(0)
    result = Levels([Lognormal(SMOOTH, fails_above=2)], lambda _: points, samples).sample(200)
    record = samples.records[result.terms[0].fine.name]
    failed = np.flatnonzero(points.normals(np.arange(200), 1) > 2)
    assert len(failed) and sorted(record.failures) == failed.tolist()
    assert np.flatnonzero(np.isnan(record.outputs[:, 0])).tolist() == failed.tolist()
    assert record.moments.mean == pytest.approx(result.estimate.mean[0])
    with pytest.raises(SolveError, match="needs every point"):
        collocation(Lognormal(SMOOTH, fails_above=2)).sample(SparseGrid(0.1 * SMOOTH, 100))


def test_levels_keep_the_samples_that_an_earlier_run_shared_otherwise():
    levels = Levels(three_levels(), partial(RandomPoints, 0), store())
    levels.result([10, 10, 150])
    counts = [term.count for term in levels.sample(400).terms]
    assert sum(counts) == 400 and counts[2] == 150 and counts == levels.saved().tolist()


def test_a_sparse_grid_integrates_and_interpolates_polynomials():
    def polynomial(xi):
        return np.column_stack([xi[:, 0] ** 4 + (xi[:, 0] * xi[:, 1]) ** 2, 1 + xi[:, 2] * xi[:, 0]])

    grid = SparseGrid(np.array([0.1, 0.05, 0.02]), 10_000, level=2)
    values, xi = polynomial(grid.normals(np.arange(len(grid)), 3)), RandomPoints(0).normals(np.arange(9), 3)
    assert grid.weights @ values == pytest.approx([4, 1])
    assert grid.interpolants(values, xi)[0] == pytest.approx(polynomial(xi))
    assert len(np.unique(grid.normals(np.arange(len(grid)), 3), axis=0)) == len(grid)


def test_a_sparse_grid_numbers_its_points_as_stored_checkpoints_do():
    a, (b, c) = 3**0.5, np.sqrt(5 + np.array([-1, 1]) * 10**0.5)  # the roots of He₃ and He₅
    expected = [(0, 0), (a, 0), (-a, 0), (0, a), (0, -a), (b, 0), (c, 0), (-c, 0), (-b, 0)]
    expected += [(a, a), (a, -a), (-a, a), (-a, -a)]
    assert SparseGrid(np.array([0.1, 0.05]), 13).normals(np.arange(13), 2) == pytest.approx(
        np.array(expected)
    )


@pytest.mark.parametrize("weights", [SMOOTH, ROUGH, falling(1, 1), falling(40, 0)])
@pytest.mark.parametrize("points", [1, 10, 100, 400])
def test_the_error_of_collocation_is_within_its_estimate(weights, points):
    model = Lognormal(weights)
    sampler = collocation(model)
    result = sampler.sample(sampler.grid(points))
    assert result.terms[0].count <= points
    error = np.abs(result.estimate.mean - model.mean)
    assert (error <= result.estimate.half_width + 1e-14).all()


def test_collocation_reaches_a_tolerance_and_refuses_a_huge_level(monkeypatch):
    monkeypatch.setattr("meshtailor.stochastic.collocation.MAX_POINTS", 10_000)
    model = Lognormal(SMOOTH)
    result = collocation(model).sample_to(ErrorTarget(1e-5), NO_BIAS, BOTH)
    assert result.limit is None and result.estimate.mean == pytest.approx(model.mean, rel=1e-5)
    with pytest.raises(InputError, match=r"sampling\.level"):
        collocation(Lognormal(ROUGH)).grid(None, level=9)


@pytest.mark.parametrize(
    ("weights", "ratio", "kind", "levels", "tolerance"),
    [
        (SMOOTH, 0.25, SobolPoints, range(1, 6), 2e-3),
        (ROUGH, 0.55, SobolPoints, range(1, 6), 1e-2),
        (SMOOTH, 0.25, RandomPoints, range(1, 2), 1e-2),
        (SMOOTH, 0.4, RandomPoints, range(2, 6), 2e-2),
    ],
)
def test_the_true_error_is_within_the_tolerance(weights, ratio, kind, levels, tolerance):
    hierarchy, target, errors, covered = ToyHierarchy(weights, ratio), ErrorTarget(tolerance), [], []
    for seed in range(10):
        plan, result = to_tolerance(hierarchy, target, seed, kind, levels)
        assert target.is_met(result.estimate, plan.bias).all() and len(plan.models) in levels
        errors.append(result.estimate.mean[0] - hierarchy.truth[0])
        covered.append(abs(errors[-1]) <= result.estimate.half_width[0] + plan.bias[0])
    assert tolerance / 10 < np.sqrt(np.mean(np.square(errors))) / hierarchy.truth[0] < tolerance
    assert np.mean(covered) >= 0.9


def test_a_mean_of_zero_ends_and_is_not_called_met():
    hierarchy, target = ToyHierarchy(SMOOTH, offset=np.exp(0.05)), ErrorTarget(1e-2)
    plan, result = to_tolerance(hierarchy, target)
    assert sum(term.count for term in result.terms) < 50_000
    assert not target.is_met(result.estimate, plan.bias).any()
    target = ErrorTarget(1e-2, absolute=1e-3)
    plan, result = to_tolerance(hierarchy, target)
    assert target.is_met(result.estimate, plan.bias).all() and abs(result.estimate.mean[1]) < 2e-3


@pytest.mark.parametrize(
    ("hierarchy", "target", "limit"),
    [
        (ToyHierarchy(SMOOTH), ErrorTarget(1e-12), "max_samples"),
        (ToyHierarchy(SMOOTH), ErrorTarget(1e-4, max_samples=500), "500 samples"),
        (ToyHierarchy(SMOOTH, last=0), ErrorTarget(1e-3), "excluded"),
        (ToyHierarchy(SMOOTH, ratio=0.8), ErrorTarget(1e-3), "max_dofs"),
    ],
)
def test_a_tolerance_out_of_reach_ends_early_with_its_limit(hierarchy, target, limit):
    plan, result = to_tolerance(hierarchy, target)
    assert not target.is_met(result.estimate, plan.bias).any()
    assert limit in plan.limit
    assert sum(term.count for term in result.terms) <= (target.max_samples or 20_000)
    error = np.abs(result.estimate.mean - hierarchy.truth)
    assert (error < 1.2 * (result.estimate.half_width + plan.bias)).all()
