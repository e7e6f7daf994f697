"""Legendre polynomials, their integrals and Gauss rules, on the reference interval [−1, 1]."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre as numpy_legendre

from meshtailor.fields import Floats


@cache
def gauss(count: int) -> tuple[Floats, Floats]:
    """Points and weights that integrate degree 2 count − 1 exactly. Both are read-only."""
    points, weights = numpy_legendre.leggauss(count)
    points.flags.writeable = weights.flags.writeable = False
    return points, weights


def legendre(t: Floats, degree: int) -> Floats:
    """L₀ … L_degree, orthonormal on [−1, 1]: shape (*t.shape, degree + 1)."""
    return numpy_legendre.legvander(t, degree) * np.sqrt(np.arange(degree + 1) + 0.5)


def hierarchical(t: Floats, degree: int) -> tuple[Floats, Floats]:
    """The basis and its derivatives in t, each of shape (*t.shape, degree + 1).

    Functions 0 and 1 are (1 − t)/2 and (1 + t)/2. Function k ≥ 2 is the integral of Lₖ₋₁ from −1:
    it has degree k and the parity of k, vanishes at both ends, and its derivative has unit norm.
    """
    plain = numpy_legendre.legvander(t, degree)
    values, slopes = np.empty_like(plain), np.empty_like(plain)
    values[..., 0], values[..., 1] = (1 - t) / 2, (1 + t) / 2
    slopes[..., 0], slopes[..., 1] = -0.5, 0.5
    k = np.arange(2, degree + 1)
    values[..., 2:] = (plain[..., 2:] - plain[..., :-2]) / np.sqrt(4 * k - 2)
    slopes[..., 2:] = plain[..., 1:-1] * np.sqrt(k - 0.5)
    return values, slopes
