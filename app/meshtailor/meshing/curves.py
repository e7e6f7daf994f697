"""Curves as piecewise polynomials, which outlive the program that defined them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from meshtailor.fields import Floats

#: The error of a fit, relative to the curve's extent.
_ACCURACY = 2e-14
_DEGREE = 16
#: A piece this short, relative to the curve, holds a knot or a kink and is not split again.
_SHORTEST_PIECE = 1e-9
_MOST_PIECES = 20_000


@dataclass(frozen=True, eq=False)
class PolynomialCurve:
    """A Chebyshev series on each piece between `breaks`. The end pieces extend beyond them."""

    breaks: Floats  # (pieces + 1,), increasing
    coefficients: Floats  # (degree + 1, pieces, 2)

    def __call__(self, t: Floats, derivative: int = 0) -> Floats:
        """Points, or their derivatives in t, of shape (*t.shape, 2)."""
        t = np.asarray(t, dtype=float)
        piece = np.searchsorted(self.breaks[1:-1], t, side="right")
        start, width = self.breaks[piece], self.breaks[piece + 1] - self.breaks[piece]
        twice = 4 * (t - start) / width - 2
        series = self._series(derivative)
        # Clenshaw's recurrence, on points as complex numbers.
        last = before = np.zeros(t.shape, dtype=complex)
        for row in series[:0:-1]:
            last, before = row[piece] + twice * last - before, last
        value = series[0][piece] + twice / 2 * last - before
        return np.stack([value.real, value.imag], axis=-1)

    @cached_property
    def _known_series(self) -> dict[int, np.ndarray]:
        return {0: self.coefficients[..., 0] + 1j * self.coefficients[..., 1]}

    def _series(self, derivative: int) -> np.ndarray:
        known = self._known_series
        if derivative not in known:
            known[derivative] = chebyshev.chebder(self._series(derivative - 1)) * (2 / np.diff(self.breaks))
        return known[derivative]


def interpolating_curve(breaks: Floats, nodes: Floats, values: Floats) -> PolynomialCurve:
    """The curve through `values` (pieces, k, 2) at the `nodes` (k,) in [0, 1] of each piece."""
    inverse = np.linalg.inv(chebyshev.chebvander(2 * nodes - 1, len(nodes) - 1))
    # Relative to a point of the piece, so that a distant origin does not blur the shape.
    coefficients = np.einsum("dk,pki->dpi", inverse, values - values[:, :1])
    coefficients[0] += values[:, 0]
    return PolynomialCurve(breaks, coefficients)


def fit_curve(function: Callable[[Floats], Floats], breaks: Floats | None = None) -> PolynomialCurve:
    """Approximate a function from t (n,) in [0, 1] to points (n, 2), to rounding.

    Pieces are halved, starting from `breaks`, until their series have converged.
    """
    nodes = (1 + chebyshev.chebpts2(_DEGREE + 1)) / 2
    breaks = np.array([0.0, 1.0]) if breaks is None else breaks
    pending = np.column_stack([breaks[:-1], breaks[1:]])
    starts: list[Floats] = []
    series, tolerance = [], 0.0
    while len(pending):
        t = pending[:, :1] + nodes * np.diff(pending)
        values = function(t.ravel()).reshape(*t.shape, 2)
        if not starts:
            extent = np.ptp(values, axis=(0, 1)).max()
            tolerance = _ACCURACY * extent + 8 * np.finfo(float).eps * np.abs(values).max()
        fitted = interpolating_curve(breaks, nodes, values).coefficients
        done = np.abs(fitted[-4:]).max(axis=(0, 2)) <= tolerance
        done |= (np.diff(pending)[:, 0] < _SHORTEST_PIECE) | (len(pending) > _MOST_PIECES)
        starts.append(pending[done, 0])
        series.append(fitted[:, done])
        low, high = pending[~done].T
        pending = np.column_stack([low, (low + high) / 2, (low + high) / 2, high]).reshape(-1, 2)
    order = np.argsort(np.concatenate(starts))
    coefficients = np.concatenate(series, axis=1)[:, order]
    significant = np.flatnonzero(np.abs(coefficients).max(axis=(1, 2)) > tolerance / 20)
    return PolynomialCurve(
        np.append(np.concatenate(starts)[order], 1.0), coefficients[: significant.max(initial=1) + 1]
    )
