"""The quantiles and histograms of the outputs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from meshtailor.fields import Floats
from meshtailor.stochastic.level_outputs import LevelOutputs, finest_values, sample_variance
from meshtailor.stochastic.limits import QuantileCurve

PROBABILITIES = (0.01, 0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975, 0.99)
MOST_BINS = 60


@dataclass(frozen=True)
class Distribution:
    """Quantiles and their standard errors (PROBABILITIES, outputs), and (density, edges) for each output."""

    quantiles: Floats
    errors: Floats
    histograms: list[tuple[Floats, Floats]]

    @classmethod
    def of(cls, levels: Sequence[LevelOutputs]) -> Self:
        values = finest_values(levels)
        quantiles = np.quantile(values, PROBABILITIES, axis=0)
        squares = _own_errors(levels[0], values) ** 2
        # A level moves a quantile by the regression of its change on the output, at that normal score.
        leverage = 1 + ndtri(PROBABILITIES)[:, None] ** 2
        for level in levels[1:]:
            changes = level.change(lambda each: each)
            squares += leverage * sample_variance(changes) / len(changes)
        return cls(quantiles, np.sqrt(squares), [_histogram(column) for column in values.T])


def _histogram(values: Floats) -> tuple[Floats, Floats]:
    low, high = values.min(), values.max()
    if high - low <= 1e-12 * abs(high):  # bins narrower than rounding cannot be made
        low, high = high + np.array([-1e-6, 1e-6]) * (abs(high) or 1)
    return np.histogram(values, min(int(np.sqrt(len(values))) | 1, MOST_BINS), (low, high), density=True)


def _own_errors(level: LevelOutputs, finest: Floats) -> Floats:
    """The error of the share of samples below each quantile, carried back through the distribution.

    That is Woodruff's method ("Confidence intervals for medians and other position measures"), which holds
    for scrambled points too. A quantile beyond the samples also has its distance from the curve's.
    """
    errors, shares = np.empty((len(PROBABILITIES), finest.shape[1])), np.array(PROBABILITIES)
    for at, column in enumerate(level.fine.T):
        counts = (np.where(np.isnan(column), np.nan, column <= q) for q in np.nanquantile(column, shares))
        spread = np.hstack([LevelOutputs(c[:, None], None, level.replicates).squared_error() for c in counts])
        spread, curve = np.maximum(np.sqrt(spread), 1 / len(finest)), QuantileCurve.of(finest[:, at])
        # The step is taken in normal scores, so that it never leaves the probabilities.
        step = np.minimum(spread * np.sqrt(2 * np.pi) * np.exp(ndtri(shares) ** 2 / 2), 1)
        low, high = (np.interp(ndtri(shares) + sign * step, curve.scores, curve.values) for sign in (-1, 1))
        beyond = curve.quantile(shares) - curve.quantile(shares).clip(*finest[[0, -1], at])
        errors[:, at] = np.hypot((high - low) / 2, beyond)
    return errors
