"""Statistics of the outputs, from one level of samples or from several."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import stdtrit

from meshtailor.errors import SolveError
from meshtailor.fields import Floats, Ints
from meshtailor.stochastic.streams import Stream

CONFIDENCE = 0.95
PROBABILITIES = (0.01, 0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975, 0.99)
MOST_BINS = 60


@dataclass(frozen=True)
class Estimate:
    """Arrays with an entry for each output. What one sample cannot tell is NaN."""

    mean: Floats
    variance: Floats
    standard_error: Floats
    #: Degrees of freedom of the standard error.
    degrees_of_freedom: Floats
    #: Each level's share of the squared standard error: (levels, outputs).
    shares: Floats

    @property
    def deviation(self) -> Floats:
        return np.sqrt(self.variance)

    @property
    def half_width(self) -> Floats:
        """Half the length of the mean's confidence interval, by Student's t."""
        return stdtrit(self.degrees_of_freedom, (1 + CONFIDENCE) / 2) * self.standard_error


@dataclass(frozen=True)
class Distribution:
    """The distribution of each output: quantiles (PROBABILITIES, outputs), and (density, edges) pairs."""

    quantiles: Floats
    histograms: list[tuple[Floats, Floats]]

    @classmethod
    def of(cls, values: Floats) -> Self:
        """From equally likely values (n, outputs)."""
        histograms = []
        for column in values.T:
            low, high = column.min(), column.max()
            if high - low <= 1e-12 * abs(high):  # bins narrower than rounding cannot be made
                low, high = high + np.array([-1e-6, 1e-6]) * (abs(high) or 1)
            bins = min(int(np.sqrt(len(column))) | 1, MOST_BINS)
            histograms.append(np.histogram(column, bins, (low, high), density=True))
        return cls(np.quantile(values, PROBABILITIES, axis=0), histograms)


@dataclass(frozen=True)
class LevelTerm:
    """The first `count` samples of a stream, and of the `coarse` one that is subtracted from it."""

    fine: Stream
    count: int
    coarse: Stream | None = None

    def requests(self) -> list[tuple[Stream, int]]:
        return [(stream, self.count) for stream in (self.fine, self.coarse) if stream]


@dataclass(frozen=True)
class SamplerResult:
    """What a sampler ends with. The finest model's means are the sum of the terms'."""

    terms: list[LevelTerm]
    estimate: Estimate
    distribution: Distribution
    #: What stopped it short of its target, if anything did.
    limit: str | None = None


@dataclass(frozen=True)
class LevelOutputs:
    """Outputs (samples, outputs) of a model, and of the next coarser one at the same points.

    Sample i belongs to scrambling i % `replicates`; None means that all are independent.
    """

    fine: Floats
    coarse: Floats | None = None
    replicates: int | None = None

    def __post_init__(self) -> None:
        if not len(self.solved()):
            raise SolveError("no sample could be solved")

    def solved(self) -> Ints:
        """The positions of the samples that did not fail."""
        return np.flatnonzero(
            np.isfinite(self.fine if self.coarse is None else self.fine - self.coarse)[:, 0]
        )

    def change(self, statistic: Callable[[Floats], Floats]) -> Floats:
        """What this level adds to a statistic of the coarser model."""
        rows = self.solved()
        return statistic(self.fine[rows]) - (0 if self.coarse is None else statistic(self.coarse[rows]))

    def independent_means(self) -> Floats:
        """Independent estimates of the level's mean change: (estimates, outputs)."""
        rows, changes = self.solved(), self.change(lambda values: values)
        if self.replicates is None:
            return changes
        counts = np.bincount(rows % self.replicates)
        sums = np.column_stack([np.bincount(rows % self.replicates, column) for column in changes.T])
        return sums[counts > 0] / counts[counts > 0, None]


def sample_variance(values: Floats) -> Floats:
    """The unbiased variance of each column."""
    return np.var(values, axis=0, ddof=1) if len(values) > 1 else np.full(values.shape[1], np.nan)


def estimate(levels: Sequence[LevelOutputs]) -> Estimate:
    """The finest model's mean and variance, each as a telescoping sum over independent levels."""
    means = [level.independent_means() for level in levels]
    shares = np.array([sample_variance(values) / len(values) for values in means])
    each = np.array([[max(len(values) - 1, 1)] for values in means])
    total = shares.sum(axis=0)
    fractions = np.divide(shares, total, out=np.full_like(shares, 1 / len(levels)), where=total > 0)
    return Estimate(
        mean=np.sum([level.change(lambda values: values.mean(axis=0)) for level in levels], axis=0),
        variance=np.sum([level.change(sample_variance) for level in levels], axis=0).clip(min=0),
        standard_error=np.sqrt(total),
        degrees_of_freedom=1 / (fractions**2 / each).sum(axis=0),  # Welch and Satterthwaite
        shares=shares,
    )


def finest_values(levels: Sequence[LevelOutputs]) -> Floats:
    """Equally likely values (n, outputs) of the finest model's outputs, each column sorted.

    They are the coarsest level's, with each quantile moved as the finer levels move it.
    """
    values = levels[0].change(lambda values: np.sort(values, axis=0))
    at = (np.arange(len(values)) + 0.5) / len(values)

    def quantiles(level: Floats) -> Floats:
        own = (np.arange(len(level)) + 0.5) / len(level)
        return np.column_stack([np.interp(at, own, np.sort(column)) for column in level.T])

    for level in levels[1:]:
        values = np.sort(values + level.change(quantiles), axis=0)
    return values
