import numpy as np
import pytest
from scipy.special import ndtr

from meshtailor.stochastic.moments import Moments, merged
from meshtailor.stochastic.points import SOBOL_MODES, RandomPoints, SobolPoints


@pytest.mark.parametrize("kind", [RandomPoints, SobolPoints])
def test_a_sample_depends_on_seed_and_index_alone_and_is_nested_in_the_modes(kind):
    together = kind(5).normals(np.arange(200), 300)
    for indices, modes in [([199, 3], 1), ([64], 40), ([130, 7, 131], SOBOL_MODES + 50)]:
        shared = min(modes, 300)
        assert np.array_equal(kind(5).normals(indices, modes)[:, :shared], together[indices, :shared])
    late = kind(5).normals([7, 100_000], 5)
    assert np.array_equal(late[0], together[7, :5])
    for other in (kind(6), kind(5, family=1)):
        assert abs(np.mean(other.normals(np.arange(200), 300) * together)) < 0.03


@pytest.mark.parametrize("points", [RandomPoints(0), SobolPoints(0, replicates=256)])
def test_points_are_standard_normal_and_uncorrelated(points):
    xi = points.normals(np.arange(2048), SOBOL_MODES + 2)[:, [0, 1, 2, 254, 255, -2, -1]]
    assert np.abs(xi.mean(axis=0)).max() < 0.08
    assert np.abs(np.cov(xi.T) - np.eye(7)).max() < 0.12


def test_each_scrambling_has_one_point_in_each_square():
    uniform = ndtr(SobolPoints(3, replicates=4).normals(np.arange(4 * 256), 2))
    for replicate in range(4):
        assert (np.histogram2d(*uniform[replicate::4].T, bins=16, range=[[0, 1]] * 2)[0] == 1).all()


def test_a_sobol_point_is_uniform_over_the_scramblings():
    uniform = ndtr(SobolPoints(1, replicates=1000).normals(5000 + np.arange(1000), 3))
    assert np.abs(np.sort(uniform, axis=0) - np.linspace(0, 1, 1000)[:, None]).max() < 0.06


def test_moments_keep_a_deviation_far_below_the_mean():
    noise = np.random.default_rng(0).standard_normal((90, 4, 2))
    fields, total = 1e9 + noise, None
    for part in np.split(fields, [1, 40]):
        total = merged(total, Moments.of(part, np.ones(len(part))))
    assert np.allclose(total.mean - 1e9, noise.mean(axis=0), atol=1e-6)
    assert np.allclose(total.variance, noise.var(axis=0), rtol=1e-6)


def test_moments_merge_a_part_whose_weights_cancel():
    fields, weights = np.array([[1.0], [2.0], [4.0]]), np.array([1.0, 0.5, -0.5])
    total = merged(Moments.of(fields[:1], weights[:1]), Moments.of(fields[1:], weights[1:]))
    assert total.mean == pytest.approx(weights @ fields)
    assert total.variance == pytest.approx(weights @ (fields - weights @ fields) ** 2)
