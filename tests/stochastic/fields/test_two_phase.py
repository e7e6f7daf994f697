import numpy as np
import pytest

from meshtailor.solution import Sites
from meshtailor.stochastic.fields.two_phase import TwoPhaseField

BOX = [[0, 0], [2, 1]]


def sites(count, dim=2):
    x = np.random.default_rng(1).uniform(0, 1, (dim, count))
    return Sites(x, np.ones(count, int))


@pytest.mark.filterwarnings("ignore:.*modes lose")
@pytest.mark.parametrize(
    ("box", "covariance"), [(BOX, "gaussian"), (BOX, "exponential"), ([0, 1], "gaussian")]
)
def test_each_point_has_the_share_however_few_modes_there_are(box, covariance):
    field = TwoPhaseField(box, 10, 0.15, covariance, 0.2, modes=3)
    values = field.factors(np.random.default_rng(0).normal(size=(40_000, 3))).at(sites(6, np.size(box) // 2))
    assert field.lost_variance > 0.1
    assert set(np.unique(values)) == {1, 10}
    assert (values == 10).mean(axis=0) == pytest.approx(0.15, abs=0.007)


@pytest.mark.parametrize("modes", [100, 300])
def test_the_level_set_gives_the_phases_and_its_gradient(modes):
    field, fixed = TwoPhaseField(BOX, 0.01, 0.3, "gaussian", 0.3, modes=modes), sites(50)
    factors = field.factors(np.random.default_rng(0).normal(size=(3, field.modes)))
    level, x = factors.level_set, np.tile(fixed.x, (3, 1, 1))
    values, gradients = level.values(x), level.gradients(x)
    assert level.at(fixed) == pytest.approx(values, abs=1e-12)
    for found in (
        factors.at(fixed),
        factors.at_moved(x, fixed.regions),
        [factors[i](fixed.x) for i in range(3)],
    ):
        assert np.array_equal(found, np.where(values > 0, 0.01, 1))
    step = 1e-6 * np.array([[0.6], [0.8]])
    change = (level.values(x + step) - level.values(x - step)) / 2
    assert (gradients * step).sum(axis=1) == pytest.approx(change, abs=1e-12)
