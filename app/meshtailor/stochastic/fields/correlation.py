"""The covariances as functions of distance, in correlation lengths along each direction."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from meshtailor.fields import Floats

COVARIANCES = ("gaussian", "exponential", "matern", "triangular", "spherical", "separable-exponential")
#: These change when the directions are turned, even if the lengths are equal.
SEPARABLE = ("triangular", "separable-exponential")
#: The logarithms of the distances at which the Matérn covariance is tabulated, to about 1e-11.
_LOG_DISTANCES = np.linspace(-40, 6, 9201)
_MIXTURE_NODES, _MIXTURE_TAIL, _NARROWEST = 800, 1e-15, 1e-40


def correlation(covariance: str, smoothness: float | None, offsets: Floats) -> Floats:
    """At offsets of shape (dim, *n)."""
    if covariance == "triangular":
        return np.prod(np.sinc(offsets / 2) ** 2, axis=0)
    if covariance == "separable-exponential":
        return np.exp(-np.abs(offsets).sum(axis=0))
    square = np.einsum("i...,i...->...", offsets, offsets)
    if covariance == "gaussian":
        return np.exp(-square)
    r = np.sqrt(square)
    if covariance == "spherical":
        return np.maximum(1 - r, 0) ** 2 * (1 + r / 2)
    if smoothness in (None, 0.5):
        return np.exp(-r)
    low, high = np.exp(_LOG_DISTANCES[[0, -1]])
    return np.where(r > 0, _matern(smoothness)(np.log(np.clip(r, low, high))), 1.0)


@cache
def _matern(nu: float) -> Callable[[Floats], Floats]:
    """As a function of log r, from its mixture of Gaussians: Kᵥ is slow, and overflows for a large ν."""
    ends = max(special.gammaincinv(nu, _MIXTURE_TAIL), _NARROWEST), special.gammainccinv(nu, _MIXTURE_TAIL)
    s, step = np.linspace(np.log(ends[0]), np.log(ends[1]), _MIXTURE_NODES, retstep=True)
    masses = step * np.exp(nu * s - np.exp(s) - special.gammaln(nu))
    return CubicSpline(_LOG_DISTANCES, np.exp(-nu / 2 * np.exp(2 * _LOG_DISTANCES[:, None] - s)) @ masses)
