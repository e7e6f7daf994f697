"""Statistics of the outputs, from one level of samples or from several."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from meshtailor.fields import Bools, Floats
from meshtailor.stochastic.distribution import Distribution
from meshtailor.stochastic.heavy_tail import heavy_tails
from meshtailor.stochastic.level_outputs import LevelOutputs, finest_values, keeps_its_sign, sample_variance
from meshtailor.stochastic.limits import Limit, Passage, with_indicators
from meshtailor.stochastic.streams import Stream

CONFIDENCE = 0.95
#: A continued tail is believed up to this many times the variance of the samples. A choice: it must only
#: keep the run going, until the samples themselves show more.
MOST_UNSEEN = 16
#: A mean is near normal from so many samples for each squared skewness, by Cochran's rule.
#: The variance is raised by the ratio of that count to the actual one, up to a factor that is a choice.
SAMPLES_PER_SKEW, MOST_FOR_SKEW = 25, 3


@dataclass(frozen=True)
class Estimate:
    """Arrays with an entry for each output, and then for the probability of each limit.

    What one sample cannot tell is NaN.
    """

    mean: Floats
    variance: Floats
    standard_error: Floats
    #: Degrees of freedom of the standard error.
    degrees_of_freedom: Floats
    #: Each level's share of the squared standard error: (levels, outputs).
    shares: Floats
    #: Whether all samples of an output have one sign, so that its mean is not zero.
    one_signed: Bools
    passages: tuple[Passage, ...] = ()

    @property
    def outputs(self) -> int:
        return len(self.mean) - len(self.passages)

    def effect(self, bias: Floats) -> Floats:
        """A bias, with the shift at each limit turned into a probability."""
        pairs = zip(self.passages, bias[self.outputs :], strict=True)
        return np.r_[bias[: self.outputs], [passage.effect(shift) for passage, shift in pairs]]

    def bias_for(self, effect: Floats) -> Floats:
        """The inverse of `effect`."""
        pairs = zip(self.passages, effect[self.outputs :], strict=True)
        return np.r_[effect[: self.outputs], [passage.shift_for(change) for passage, change in pairs]]

    def error(self, bias: Floats) -> Floats:
        return np.hypot(self.standard_error, self.effect(bias))

    @property
    def deviation(self) -> Floats:
        return np.sqrt(self.variance)

    @property
    def half_width(self) -> Floats:
        """Half the length of the mean's confidence interval, by Student's t.

        A count of none or all leaves −log(1 − CONFIDENCE), or 3, samples open.
        """
        factors = stdtrit(self.degrees_of_freedom, (1 + CONFIDENCE) / 2)
        is_extreme = (np.arange(len(factors)) >= self.outputs) & ((self.mean <= 0) | (self.mean >= 1))
        return np.maximum(factors, -np.log(1 - CONFIDENCE) * is_extreme) * self.standard_error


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


def estimate(
    levels: Sequence[LevelOutputs], limits: Sequence[Limit] = (), jump: float | None = None
) -> Estimate:
    """The finest model's mean and variance, each as a telescoping sum over independent levels.

    A run that stops by its error gives the `jump` of its target. Each level's error then allows for samples
    that have not come yet: those of a skewed or heavy tail, and one in which the level below
    is off by that jump.
    """
    outputs, finest = levels[0].fine.shape[1], finest_values(levels) if limits else np.empty(0)
    counted = [level.mapped(lambda values: with_indicators(values, limits)) for level in levels]
    shares = np.array([level.squared_error() for level in counted])
    counts = np.array([[len(level.solved())] for level in levels])
    if jump is not None:
        shares[:, :outputs] *= [_skew_allowance(level.change(lambda values: values)) for level in levels]
        shares[:, :outputs] += _tail_shares(levels)
        shares[1:, :outputs] += levels[0].change(sample_variance) * (jump / counts[1:]) ** 2
    if jump:  # even points may put as many samples of each scrambling on each side of a step
        step = levels[0].change(lambda values: np.ptp(values, axis=0)) / counts[0]
        shares[0, :outputs] = np.maximum(shares[0, :outputs], step**2)
    passages = tuple(Passage.of(limit, finest) for limit in limits)
    for at, passage in enumerate(passages, outputs):
        shares[:, at] = np.maximum(shares[:, at], _least_shares(levels, passage, jump or 0.0))
    each = np.maximum(np.minimum(counts, levels[0].replicates or counts) - 1, 1)
    total = shares.sum(axis=0)
    fractions = np.divide(shares, total, out=np.full_like(shares, 1 / len(levels)), where=total > 0)
    return Estimate(
        mean=np.sum([level.change(lambda values: values.mean(axis=0)) for level in counted], axis=0),
        variance=np.sum([level.change(sample_variance) for level in counted], axis=0).clip(min=0),
        standard_error=np.sqrt(total),
        degrees_of_freedom=1 / (fractions**2 / each).sum(axis=0),  # Welch and Satterthwaite
        shares=shares,
        one_signed=np.r_[keeps_its_sign(levels), np.zeros(len(limits), dtype=bool)],
        passages=passages,
    )


def _least_shares(levels: Sequence[LevelOutputs], passage: Passage, jump: float) -> list[float]:
    """Of a probability, by level. A count is uncertain by one sample, even where none passes.

    Two levels' counts differ rarely, so that few samples may show no difference. The sizes of the changes in
    the output itself tell how often they will. Where it keeps its sign, they grow with it up to the limit.
    """
    at, first = passage.limit.output, levels[0].change(lambda values: values)
    shares = [1 / len(first) ** 2]
    for level in levels[1:]:
        changes, count = level.change(lambda values: values)[:, at], len(level.solved())
        if keeps_its_sign(levels)[at]:
            changes = changes * np.maximum(passage.limit.threshold / level.fine[level.solved(), at], 1)
        rare = passage.crossing(jump * first[:, at].std(keepdims=True)) / count
        shares.append((passage.crossing(changes) + rare) / count)
    return shares


def _skew_allowance(values: Floats) -> Floats:
    """Among few skewed samples, a low mean comes with a low error, which would end the run."""
    offsets = values - values.mean(axis=0)
    scores = np.divide(
        offsets, offsets.std(axis=0), out=np.zeros_like(offsets), where=offsets.std(axis=0) > 0
    )
    return np.minimum(
        1 + SAMPLES_PER_SKEW * (scores * scores**2).mean(axis=0) ** 2 / len(values), MOST_FOR_SKEW
    )


def _tail_shares(levels: Sequence[LevelOutputs]) -> Floats:
    """What heavy tails add (levels, outputs). A difference has those of the output, scaled to its size."""
    first = levels[0].change(lambda values: values)
    shares = np.zeros((len(levels), first.shape[1]))
    for at, column in enumerate(first.T):
        if not (tails := heavy_tails(column)):
            continue
        for row, level in enumerate(levels):
            values = level.fine[level.solved(), at]
            points = len(values) / (level.replicates or len(values))
            variance = min(sum(tail.variance_beyond(points) for tail in tails), MOST_UNSEEN * column.var())
            if row:
                changes, spread = level.change(lambda each: each)[:, at], np.abs(values - np.median(column))
                variance *= (np.abs(changes).sum() / max(spread.sum(), 1e-300)) ** 2
            shares[row, at] = variance / len(values)
    return shares
