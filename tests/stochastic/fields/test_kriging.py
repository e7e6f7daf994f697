import numpy as np
import pytest

from meshtailor.errors import InputError, MeshtailorWarning
from meshtailor.fields import Constant, FromCallable
from meshtailor.solution import Sites
from meshtailor.stochastic.fields.correlation import COVARIANCES
from meshtailor.stochastic.fields.kriging import Measurements
from meshtailor.stochastic.fields.lognormal import LognormalField

BOX = np.array([[0.0, 0.0], [2.0, 1.0]])
POINTS = np.array([[0.0, 0.9, 1.0, 1.7], [0.0, 0.5, 0.55, 0.2]])
VALUES = np.array([1.0, 5.0, 4.0, 0.7])
ELSEWHERE = np.random.default_rng(0).random((2, 9))


def sites(x):
    return Sites(x, np.ones(x.shape[1], int))


def conditioned(name="gaussian", x=POINTS, values=VALUES, error=0.0, variance=None, shift=0.0, **keys):
    measured, nu = Measurements(sites(x + shift), np.array(values), error), 1.2 if name == "matern" else None
    return LognormalField(
        BOX + shift, Constant(2.0), variance or Constant(0.8), name, (0.9, 0.5), nu, angle=90,
        logarithmic=True, measured=measured, **keys,
    )  # fmt: skip


@pytest.mark.parametrize("center", ["mean", "geometric"])
@pytest.mark.parametrize("error", [0.0, 0.3])
def test_mean_and_covariance_are_those_of_simple_kriging(center, error):
    def covariance(a, b):
        return 0.8 * np.exp(-(((a[:, :, None] - b[:, None]) / [[[0.5]], [[0.9]]]) ** 2).sum(axis=0))

    field, x = conditioned(error=error, center=center, truncation=1e-9), np.c_[ELSEWHERE, POINTS]
    logs = np.log(2 * field.factors(np.eye(field.modes + 1, field.modes, -1)).at(sites(x)))
    prior, modes = np.log(2) - 0.4 * (center == "mean"), logs[1:] - logs[0]
    weights = np.linalg.solve(covariance(POINTS, POINTS) + error**2 * np.eye(4), covariance(POINTS, x))
    assert logs[0] == pytest.approx(prior + (np.log(VALUES) - prior) @ weights, abs=1e-10)
    assert modes.T @ modes == pytest.approx(covariance(x, x) - covariance(x, POINTS) @ weights, abs=1e-5)


@pytest.mark.filterwarnings("ignore:.*modes lose")
@pytest.mark.parametrize("name", COVARIANCES)
def test_every_sample_honours_the_measurements_with_few_modes_and_map_coordinates(name):
    field = conditioned(name, shift=5e6, modes=3)
    factors = field.factors(np.random.default_rng(1).standard_normal((2, 3)))
    for found in (*factors.at(sites(POINTS + 5e6)), factors[1](POINTS + 5e6)):
        assert 2 * found == pytest.approx(VALUES, rel=1e-9)


def test_every_way_to_evaluate_agrees():
    field = conditioned(error=0.1, variance=FromCallable(lambda x: 1 + x[0] * x[1], (), 1.0))
    xi, fixed = np.random.default_rng(1).standard_normal((9, field.modes)), sites(ELSEWHERE)
    factors, moved = field.factors(xi), ELSEWHERE + 1e-3 * np.arange(9)[:, None, None]
    sample = factors[8]
    assert np.array_equal(field.factors(xi[8:]).at(fixed)[0], factors.at(fixed)[8])
    assert factors.at(fixed)[8] == pytest.approx(sample(ELSEWHERE), rel=1e-12)
    assert factors.at_moved(moved, fixed.regions)[8] == pytest.approx(sample(moved[8]), rel=1e-12)
    for gradient in (factors.gradient_at(fixed)[8], sample.gradient(ELSEWHERE)):
        assert gradient == pytest.approx(FromCallable(sample, (), 1.0).gradient(ELSEWHERE), abs=1e-5)


def test_a_point_measured_twice():
    twice = np.array([[1.0, 1.0], [0.5, 0.5]])
    field = conditioned(x=twice, values=[3, 3])
    assert field.factors(np.ones((1, field.modes))).at(sites(twice)) == pytest.approx(1.5)
    with pytest.raises(InputError, match=r"near \(1, 0.5\).*measurement_error"):
        conditioned(x=twice, values=[3, 4])
    conditioned(x=twice, values=[3, 4], error=0.2)


def test_a_value_in_other_units_is_named():
    with pytest.warns(MeshtailorWarning, match=r"value at \(1.7, 0.2\) is 1\d.*standard deviations"):
        conditioned("exponential", values=VALUES * [1, 1, 1, 86400])
