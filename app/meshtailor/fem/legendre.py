"""Integrated Legendre polynomials and Gauss rules, on the reference interval [−1, 1]."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from meshtailor.fields import Floats


@cache
def gauss(count: int) -> tuple[Floats, Floats]:
    """Points and weights that integrate degree 2 count − 1 exactly. Both are read-only."""
    points, weights = legendre.leggauss(count)
    points.flags.writeable = weights.flags.writeable = False
    return points, weights


def hierarchical(t: Floats, degree: int) -> tuple[Floats, Floats]:
    """The basis and its derivatives in t, each of shape (*t.shape, degree + 1).

    Functions 0 and 1 are (1 − t)/2 and (1 + t)/2. Function k ≥ 2 is the integral from −1 of the
    orthonormal Legendre polynomial of degree k − 1. It has the parity of k, and vanishes at both ends.
    """
    return hierarchical_between((1 - t) / 2, (1 + t) / 2, degree)


def hierarchical_between(first: Floats, second: Floats, degree: int) -> tuple[Floats, Floats]:
    """`hierarchical` from functions 0 and 1. The values keep their relative accuracy at both ends."""
    t, bubble = second - first, -4 * first * second
    values, slopes = np.empty((2, degree + 1, *t.shape))
    values[0], values[1], slopes[0], slopes[1] = first, second, -0.5, 0.5
    before, plain, derivative = np.ones_like(t), t, np.ones_like(t)
    for k in range(2, degree + 1):  # plain is Pₖ₋₁
        scale = np.sqrt(k - 0.5)
        values[k], slopes[k] = scale / (k * (k - 1)) * bubble * derivative, scale * plain
        derivative = k * plain + t * derivative
        before, plain = plain, (2 - 1 / k) * t * plain - (1 - 1 / k) * before
    return np.moveaxis(values, 0, -1), np.moveaxis(slopes, 0, -1)
