"""What a tolerance asks of each output's mean."""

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
MAX_SAMPLES = 10_000_000


@dataclass(frozen=True)
class ErrorTarget:
    """√(standard error² + bias²) ≤ max(tolerance·|mean|, absolute), for each output."""

    tolerance: float
    absolute: float = 0.0
    #: A limit that the user gave is used up, while the default one only tells what is out of reach.
    max_samples: int | None = None

    @property
    def most_samples(self) -> int:
        return self.max_samples or MAX_SAMPLES

    def is_met(self, estimate: Estimate, bias: Floats) -> Bools:
        error = np.hypot(estimate.standard_error, bias)
        return error <= np.maximum(self.tolerance * np.abs(estimate.mean), self.absolute)

    def is_near_zero(self, estimate: Estimate, bias: Floats) -> Bools:
        """Whether a mean is too small for an error relative to it to be pursued."""
        return self._scale(estimate, bias) > np.abs(estimate.mean)

    def allowed(self, estimate: Estimate, bias: Floats) -> Floats:
        """The error to work for. For a mean near zero it is relative to the standard deviation."""
        return np.maximum(max(self.tolerance, ROUNDING) * self._scale(estimate, bias), self.absolute)

    def bias_is_too_large(self, estimate: Estimate, bias: Floats, judged: Ints) -> bool:
        """Whether the bias alone is too large, even if the means are larger than they seem."""
        slack = self.tolerance * SIGNIFICANT * estimate.standard_error
        return bool((bias > self.allowed(estimate, bias) + slack)[judged].any())

    def budget(self, estimate: Estimate, bias: Floats) -> Floats:
        """The standard error to work for. Where the bias leaves none, one well below the bias is useless."""
        squared = np.maximum(self.allowed(estimate, bias) ** 2 - bias**2, bias**2 / 4)
        return np.sqrt(squared) / MARGIN

    def fallback_samples(self, cost: float) -> int:
        """The samples to spend, at this modelled cost each, once the target is known to be out of reach."""
        return self.max_samples or int(min(FALLBACK_SAMPLES, FALLBACK_SECONDS / cost))

    def _scale(self, estimate: Estimate, bias: Floats) -> Floats:
        size = np.abs(estimate.mean)
        if self.absolute:
            return size
        known = size > SIGNIFICANT * np.hypot(estimate.standard_error, bias)
        return np.fmax(size, np.where(known, SMALLEST_MEAN, 1) * estimate.deviation)


def too_many(samples: int) -> str:
    return f"it needs more than {samples:,} samples (sampling.max_samples)"


def error_ratio(error: Floats, allowed: Floats) -> Floats:
    """error / allowed, where no error is within even an allowance of zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(error == 0, 0.0, error / allowed)
