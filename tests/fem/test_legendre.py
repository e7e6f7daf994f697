import numpy as np
from numpy.testing import assert_allclose

from meshtailor.fem.legendre import gauss, hierarchical, hierarchical_between


def test_bubbles_vanish_at_the_ends_and_have_orthonormal_slopes():
    points, weights = gauss(20)
    slopes = hierarchical(points, 16)[1][:, 2:]
    assert_allclose(slopes.T * weights @ slopes, np.eye(15), atol=1e-13)
    assert not hierarchical(np.array([-1.0, 1.0]), 16)[0][:, 2:].any()


def test_slopes_are_the_derivatives_of_the_values():
    t, step = np.linspace(-0.9, 0.9, 7), 1e-6
    differences = (hierarchical(t + step, 9)[0] - hierarchical(t - step, 9)[0]) / (2 * step)
    assert_allclose(differences, hierarchical(t, 9)[1], atol=1e-8)


def test_values_keep_their_digits_next_to_an_end():
    values, slopes = hierarchical_between(np.array([1.0]), np.array([1e-80]), 8)
    assert_allclose(values[0, 1:], 2e-80 * slopes[0, 1:], rtol=1e-13)
