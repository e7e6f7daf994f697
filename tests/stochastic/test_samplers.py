from functools import partial

import numpy as np
import pytest
from scipy.special import ndtri

from meshtailor.errors import InputError, SolveError
from meshtailor.stochastic.collocation import Collocation
from meshtailor.stochastic.goal import Goal
from meshtailor.stochastic.multilevel import Levels
from meshtailor.stochastic.pilot import Pilot
from meshtailor.stochastic.points import RandomPoints, SobolPoints
from meshtailor.stochastic.sparse_grid import SparseGrid
from meshtailor.stochastic.statistics import PROBABILITIES
from support_sampling import Lognormal, ToyLadder, falling, source

SMOOTH, ROUGH = falling(30, 3), falling(600, 1.5)
BOTH, NO_BIAS = np.arange(2), np.zeros(2)


def three_levels():
    return [Lognormal(SMOOTH, bias=0.2 / 4**level, cost=1e-4 * 4**level) for level in range(3)]


def collocation(model):
    return Collocation(model, model.slopes**2, SobolPoints(0, replicates=1), source())


def to_tolerance(ladder, goal, seed=0, kind=SobolPoints, levels=range(1, 6)):
    draws = source()
    plan = Pilot(ladder, goal, SobolPoints(seed, 99, 1), draws, kind.rate, levels).plan()
    points = partial(kind, seed, replicates=16) if kind is SobolPoints else partial(kind, seed)
    return plan, Levels(plan.models, points, draws).sample_to(goal, plan.bias, BOTH)


@pytest.mark.parametrize("kind", [RandomPoints, SobolPoints])
@pytest.mark.parametrize("count", [1, 3])
def test_intervals_cover_the_mean_95_times_in_100(kind, count):
    models = three_levels()[-count:]
    runs = [Levels(models, partial(kind, seed), source()).sample(300) for seed in range(60)]
    assert all(sum(term.count for term in run.terms) == 300 for run in runs)
    errors = np.array([run.estimate.mean - models[-1].mean for run in runs])
    assert np.mean(np.abs(errors) <= [run.estimate.half_width for run in runs]) >= 0.88
    claimed = np.sqrt(np.mean([run.estimate.standard_error**2 for run in runs]))
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(claimed, rel=0.25)


def test_sobol_points_beat_random_ones():
    random, sobol = (
        Levels([Lognormal(SMOOTH)], partial(kind, 0), source()) for kind in (RandomPoints, SobolPoints)
    )
    assert sobol.sample(4096).estimate.standard_error[0] < random.sample(4096).estimate.standard_error[0] / 8


@pytest.mark.parametrize("method", ["levels", "collocation"])
def test_variance_and_quantiles_are_those_of_the_finest_model(method):
    model = Lognormal(SMOOTH)
    if method == "levels":
        findings = Levels([*three_levels(), model], partial(SobolPoints, 0), source()).sample(8192)
    else:
        findings = collocation(model).sample(SparseGrid(model.slopes**2, 500))
    assert findings.estimate.variance[0] == pytest.approx(np.exp(0.1) * np.expm1(0.1), rel=0.02)
    assert findings.spread.quantiles[:, 0] == pytest.approx(np.exp(0.1**0.5 * ndtri(PROBABILITIES)), rel=0.05)


def test_one_sample_has_a_mean_and_no_error_bar():
    estimate = Levels([Lognormal(SMOOTH)], partial(RandomPoints, 0), source()).sample(1).estimate
    assert np.isfinite(estimate.mean).all() and np.isnan(estimate.standard_error).all()


def test_a_failed_sample_is_found_in_its_batch_and_left_out():
    draws, points = source(), RandomPoints(0)
    findings = Levels([Lognormal(SMOOTH, fails_above=2)], lambda _: points, draws).sample(200)
    account = draws.ledger[findings.terms[0].fine.name]
    failed = np.flatnonzero(points.normals(np.arange(200), 1) > 2)
    assert len(failed) and sorted(account.failures) == failed.tolist()
    assert np.flatnonzero(np.isnan(account.outputs[:, 0])).tolist() == failed.tolist()
    assert account.moments.mean == pytest.approx(findings.estimate.mean[0])
    with pytest.raises(SolveError, match="needs every point"):
        collocation(Lognormal(SMOOTH, fails_above=2)).sample(SparseGrid(0.1 * SMOOTH, 100))


def test_a_shorter_run_on_the_same_ledger_has_only_its_own_fields():
    draws = source()
    levels = Levels([Lognormal(SMOOTH)], partial(RandomPoints, 0), draws)
    levels.sample(100)
    shorter = levels.sample(40)
    draws.settle(shorter.terms[0].requests())
    assert draws.ledger[shorter.terms[0].fine.name].moments.mean == pytest.approx(shorter.estimate.mean[0])


def test_a_sparse_grid_integrates_and_interpolates_polynomials():
    def polynomial(xi):
        return np.column_stack([xi[:, 0] ** 4 + (xi[:, 0] * xi[:, 1]) ** 2, 1 + xi[:, 2] * xi[:, 0]])

    grid = SparseGrid(np.array([0.1, 0.05, 0.02]), 10_000, level=2)
    values, xi = polynomial(grid.normals(np.arange(len(grid)), 3)), RandomPoints(0).normals(np.arange(9), 3)
    assert grid.weights @ values == pytest.approx([4, 1])
    assert grid.interpolate(values, xi) == pytest.approx(polynomial(xi))
    assert len(np.unique(grid.normals(np.arange(len(grid)), 3), axis=0)) == len(grid)


@pytest.mark.parametrize("weights", [SMOOTH, ROUGH, falling(1, 1), falling(40, 0)])
@pytest.mark.parametrize("points", [1, 10, 100, 400])
def test_the_error_of_collocation_is_within_its_estimate(weights, points):
    model = Lognormal(weights)
    sampler = collocation(model)
    findings = sampler.sample(sampler.grid(points))
    assert findings.terms[0].count <= points
    error = np.abs(findings.estimate.mean - model.mean)
    assert (error <= findings.estimate.half_width + 1e-14).all()


def test_collocation_reaches_a_tolerance_and_refuses_a_huge_level(monkeypatch):
    monkeypatch.setattr("meshtailor.stochastic.collocation.MAX_POINTS", 10_000)
    model = Lognormal(SMOOTH)
    findings = collocation(model).sample_to(Goal(1e-5), NO_BIAS, BOTH)
    assert findings.limit is None and findings.estimate.mean == pytest.approx(model.mean, rel=1e-5)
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
    ladder, goal, errors, covered = ToyLadder(weights, ratio), Goal(tolerance), [], []
    for seed in range(10):
        plan, findings = to_tolerance(ladder, goal, seed, kind, levels)
        assert goal.is_met(findings.estimate, plan.bias).all() and len(plan.models) in levels
        errors.append(findings.estimate.mean[0] - ladder.truth[0])
        covered.append(abs(errors[-1]) <= findings.estimate.half_width[0] + plan.bias[0])
    assert tolerance / 10 < np.sqrt(np.mean(np.square(errors))) / ladder.truth[0] < tolerance
    assert np.mean(covered) >= 0.9


def test_a_mean_of_zero_ends_and_is_not_called_met():
    ladder, goal = ToyLadder(SMOOTH, offset=np.exp(0.05)), Goal(1e-2)
    plan, findings = to_tolerance(ladder, goal)
    assert sum(term.count for term in findings.terms) < 50_000
    assert not goal.is_met(findings.estimate, plan.bias).any()
    goal = Goal(1e-2, absolute=1e-3)
    plan, findings = to_tolerance(ladder, goal)
    assert goal.is_met(findings.estimate, plan.bias).all() and abs(findings.estimate.mean[1]) < 2e-3


@pytest.mark.parametrize(
    ("ladder", "goal", "limit"),
    [
        (ToyLadder(SMOOTH), Goal(1e-12), "max_samples"),
        (ToyLadder(SMOOTH), Goal(1e-4, max_samples=500), "500 samples"),
        (ToyLadder(SMOOTH, last=0), Goal(1e-3), "barred"),
        (ToyLadder(SMOOTH, ratio=0.8), Goal(1e-3), "max_dofs"),
    ],
)
def test_a_tolerance_out_of_reach_ends_early_with_its_limit(ladder, goal, limit):
    plan, findings = to_tolerance(ladder, goal)
    assert not goal.is_met(findings.estimate, plan.bias).any()
    assert limit in plan.limit
    assert sum(term.count for term in findings.terms) <= (goal.max_samples or 20_000)
    error = np.abs(findings.estimate.mean - ladder.truth)
    assert (error < 1.2 * (findings.estimate.half_width + plan.bias)).all()
