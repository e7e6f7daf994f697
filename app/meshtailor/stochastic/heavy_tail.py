"""The variance that a heavy tail gives to a mean, though the samples so far may not show it.

Most sets of samples lack the rare large values of such a tail. Their mean and their standard error are then
both too small, so a run that trusts the error stops early and low. Here the tail is continued as a shifted
lognormal, Q = c + A exp(s z) for the normal score z, through three quantiles.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from meshtailor.fields import Floats

#: Normal scores between the three quantiles. With 64 samples they give s to about 0.25.
STEP = 1.25
#: A tail is heavy from this s on, three such errors from a normal one. No s is taken above the second.
HEAVY, HEAVIEST = 0.7, 3.5
#: The largest sample must lie so many scores beyond the highest quantile, or else the output has a bound.
LEAST_REACH = 0.1
FEWEST_SAMPLES = 16


@dataclass(frozen=True)
class HeavyTail:
    #: A and s.
    amplitude: float
    shape: float

    def variance_beyond(self, points: float) -> float:
        """E[(Q − q)₊²], where q is the quantile that one in so many points passes, or else the mean.

        Even points stratify all below q, so this is the least variance that a sample adds to their sum.
        """
        s = self.shape
        c = max(-ndtri(min(1 / points, 0.5)), s / 2)
        terms = np.exp([2 * s * s, s * c + s * s / 2, 2 * s * c]) * ndtr(np.array([2 * s, s, 0]) - c)
        return self.amplitude**2 * float(terms @ [1, -2, 1])


def heavy_tails(samples: Floats) -> list[HeavyTail]:
    """Those of the two tails of an output that are heavy."""
    if (count := len(samples)) < FEWEST_SAMPLES:
        return []
    top, found = -ndtri(count ** (-2 / 3)), []
    for values in (samples, -samples):
        low, middle, high = np.quantile(values, ndtr(top - STEP * np.array([2, 1, 0])))
        if not (middle > low and high - middle > np.exp(HEAVY * STEP) * (middle - low)):
            continue
        shape = min(np.log((high - middle) / (middle - low)) / STEP, HEAVIEST)
        at_top = (high - middle) / -np.expm1(-shape * STEP)
        if values.max() - high > at_top * np.expm1(shape * LEAST_REACH):
            found.append(HeavyTail(at_top * np.exp(-shape * top), shape))
    return found
