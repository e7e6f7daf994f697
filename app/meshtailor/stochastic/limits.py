"""The probability that an output passes a limit.

It is the mean of an indicator, which samplers treat as one more output, after the model's own. A few solves
cannot show how a mesh changes an indicator. They can show how far it shifts the output's distribution at the
limit, so a bias is held as that shift, and turned into a probability by the distribution's slope.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from scipy.special import ndtr, ndtri

from meshtailor.fields import Floats

#: Normal scores between the knots of a quantile curve, and the score at which it ends.
KNOT_STEP, FARTHEST = 0.5, 9.0
#: A shift is extrapolated to no more than so many standard deviations from the mean.
SHIFT_REACH = 5.0


@dataclass(frozen=True)
class Limit:
    #: The output's position.
    output: int
    side: Literal["above", "below"]
    threshold: float
    #: The relative error that is asked of the probability.
    tolerance: float | None = None

    @property
    def sign(self) -> int:
        return 1 if self.side == "above" else -1


@dataclass(frozen=True)
class QuantileCurve:
    """A variable as a piecewise linear function of its normal score, continued beyond its samples."""

    scores: Floats
    values: Floats

    @classmethod
    def of(cls, samples: Floats) -> Self:
        reach = -ndtri(min(2 / len(samples), 0.25))
        scores = np.linspace(-reach, reach, 2 * int(np.ceil(reach / KNOT_STEP)) + 1)
        values = np.quantile(samples, ndtr(scores))
        beyond = (FARTHEST - reach) / (scores[2] - scores[0])
        low, high = (
            values[end] + beyond * (values[end] - values[inner]) for end, inner in [(0, 2), (-1, -3)]
        )
        return cls(np.r_[-FARTHEST, scores, FARTHEST], np.r_[low, values, high])

    def quantile(self, probability: Floats | float) -> Floats:
        return np.interp(ndtri(np.clip(probability, 0, 1)), self.scores, self.values)

    def below(self, value: Floats | float) -> Floats:
        return ndtr(np.interp(value, self.values, self.scores))


@dataclass(frozen=True)
class Passage:
    """A limit, with the distribution of the margin by which samples stay short of it."""

    limit: Limit
    margin: QuantileCurve

    @classmethod
    def of(cls, limit: Limit, values: Floats) -> Self:
        return cls(limit, QuantileCurve.of(limit.sign * (limit.threshold - values[:, limit.output])))

    @property
    def probability(self) -> float:
        """By the curve, which has a guess even if no sample passes."""
        return float(self.margin.below(0.0))

    def effect(self, shift: float) -> float:
        """The most that such a shift of the output changes the probability."""
        return float(np.abs(self.margin.below(np.array([-shift, shift])) - self.probability).max())

    def crossing(self, changes: Floats) -> float:
        """The chance that a random one of these changes carries the output across the limit."""
        sizes = np.abs(changes)
        return float(np.mean(self.margin.below(sizes) - self.margin.below(-sizes)) / 2)

    def shift_for(self, change: float) -> float:
        """The least shift that changes the probability by so much."""
        reached = [p for p in (self.probability - change, self.probability + change) if 0 < p < 1]
        return float(np.abs(self.margin.quantile(np.array(reached))).min(initial=np.inf))


def with_indicators(values: Floats, limits: Sequence[Limit]) -> Floats:
    """Outputs (n, outputs), and then a column for each limit: 1 where it is passed, and otherwise 0."""
    passed = [limit.sign * (values[:, limit.output] - limit.threshold) > 0 for limit in limits]
    return np.column_stack([values, *passed]) if limits else values


def with_shifts(outputs: Sequence[Floats], limits: Sequence[Limit], reference: Floats) -> list[Floats]:
    """Each model's outputs Q, and then a column for each limit t whose mean moves as the distribution at t:

        T = Q + z (Q − μ)² / 2σ,   z = (t − μ)/σ,   so that δE[T] = δμ + z δσ to first order.

    μ and σ are the mean and the standard deviation of the `reference` outputs, at the same points.
    """
    if not limits:
        return list(outputs)
    at = [limit.output for limit in limits]
    mean, deviation = np.nanmean(reference[:, at], axis=0), np.nanstd(reference[:, at], axis=0)
    varies = deviation > 1e-9 * np.abs(mean)
    scale = np.where(varies, deviation, 1)
    scores = np.clip(([limit.threshold for limit in limits] - mean) / scale, -SHIFT_REACH, SHIFT_REACH)
    bend = varies * scores / (2 * scale)
    return [np.hstack([q, q[:, at] + bend * (q[:, at] - mean) ** 2]) for q in outputs]
