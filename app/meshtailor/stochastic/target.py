"""What a tolerance asks of each output's mean, and of the probability of each limit."""

from dataclasses import dataclass

import numpy as np

from meshtailor.fields import Bools, Floats, Ints
from meshtailor.stochastic.statistics import Estimate

#: A mean within so many errors of zero is not known to differ from it: the usual three sigma.
SIGNIFICANT = 3.0
#: No mean is pursued as if it were smaller than this share of the standard deviation. It is a choice, which
#: holds Monte Carlo to 10⁴ times the samples of a mean as large as the deviation.
SMALLEST_MEAN = 0.01
#: Rounding in the solves hides relative errors below this.
ROUNDING = 1e-11
#: Sampling aims this far below its share, since stopping at a lucky estimate would favour low ones.
#: It is a choice: 1.6 times the noise in a standard error from 16 scramblings.
MARGIN = 1.3
#: What is spent on a tolerance that is out of reach: samples, and modelled seconds.
FALLBACK_SAMPLES, FALLBACK_SECONDS = 16_384, 10.0
DEFAULT_MAX_SAMPLES = 10_000_000


@dataclass(frozen=True)
class ErrorTarget:
    """√(standard error² + bias²) ≤ max(tolerance·|mean|, absolute), for each output.

    A probability has the tolerance of its limit, if any. Its bias is given as a shift; see `Estimate.effect`.
    """

    tolerance: float
    absolute: float = 0.0
    #: A limit that the user gave is used up, while the default one only tells what is out of reach.
    max_samples: int | None = None
    #: The standard deviations by which two levels may differ in a rare sample, however alike the others are.
    jump: float = 0.0
    #: One sample in so many shows what the outputs hang on, so every first count is that much larger.
    rarity: int = 1

    @property
    def most_samples(self) -> int:
        return self.max_samples or DEFAULT_MAX_SAMPLES

    def is_met(self, estimate: Estimate, bias: Floats) -> Bools:
        return estimate.error(bias) <= self._allowance(estimate, np.abs(estimate.mean), self.tolerance)

    def is_near_zero(self, estimate: Estimate, bias: Floats) -> Bools:
        """Whether a mean is too small for an error relative to it to be pursued."""
        return self._scale(estimate, bias) > np.abs(estimate.mean)

    def allowed(self, estimate: Estimate, bias: Floats) -> Floats:
        """The error to work for. For a mean near zero it is relative to the standard deviation."""
        return self._allowance(estimate, self._scale(estimate, bias), max(self.tolerance, ROUNDING))

    def bias_is_too_large(self, estimate: Estimate, bias: Floats, judged: Ints) -> bool:
        """Whether the bias alone is too large, even if the means are larger than they seem."""
        largest = self._scale(estimate, bias) + SIGNIFICANT * estimate.standard_error
        allowed = self._allowance(estimate, largest, max(self.tolerance, ROUNDING))
        return bool((estimate.effect(bias) > allowed)[judged].any())

    def budget(self, estimate: Estimate, bias: Floats) -> Floats:
        """The standard error to work for. Where the bias leaves none, one well below the bias is useless."""
        effect = estimate.effect(bias)
        return np.sqrt(np.maximum(self.allowed(estimate, bias) ** 2 - effect**2, effect**2 / 4)) / MARGIN

    def fallback_samples(self, cost: float) -> int:
        """The samples to spend, at this modelled cost each, once the target is known to be out of reach."""
        return self.max_samples or int(min(FALLBACK_SAMPLES, FALLBACK_SECONDS / cost))

    def _allowance(self, estimate: Estimate, sizes: Floats, tolerance: float) -> Floats:
        means, chances = np.split(sizes, [estimate.outputs])
        asked = [passage.limit.tolerance for passage in estimate.passages]
        return np.r_[
            np.maximum(tolerance * means, self.absolute),
            [own * chance if own else np.inf for own, chance in zip(asked, chances, strict=True)],
        ]

    def _scale(self, estimate: Estimate, bias: Floats) -> Floats:
        """What each tolerance is relative to. A probability too small for the count is guessed."""
        size = np.abs(estimate.mean)
        known = size > SIGNIFICANT * estimate.error(bias)
        least = np.where(known, SMALLEST_MEAN, 1) * estimate.deviation
        least[estimate.one_signed | bool(self.absolute)] = 0
        for at, passage in enumerate(estimate.passages, estimate.outputs):
            error = estimate.standard_error[at]
            least[at] = 0 if size[at] >= MARGIN * error else min(passage.probability, MARGIN * error)
        return np.fmax(size, least)


def too_many(samples: int) -> str:
    return f"it needs more than {samples:,} samples (sampling.max_samples)"


def error_ratio(error: Floats, allowed: Floats) -> Floats:
    """error / allowed, where no error is within even an allowance of zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((error == 0) | np.isinf(allowed), 0.0, error / allowed)
