"""The running mean and variance of a field, in memory that does not grow with the samples."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from meshtailor.fields import Floats


@dataclass(frozen=True)
class Moments:
    """Σw, Σw(u − shift) and Σw(u − shift)².

    The shift is one of the samples, so a deviation far below the mean is not lost to cancellation.
    Merging never divides by Σw, which may vanish for a part of a sparse grid.
    """

    weight: float
    shift: Floats
    first: Floats
    second: Floats

    @classmethod
    def of(cls, fields: Floats, weights: Floats) -> Self:
        """From a batch of fields (batch, ...), at least one, and a weight for each."""
        offsets = (fields - fields[0]).reshape(len(fields), -1)
        first = weights @ offsets
        second = weights @ np.square(offsets, out=offsets)
        shape = fields.shape[1:]
        return cls(float(weights.sum()), fields[0].copy(), first.reshape(shape), second.reshape(shape))

    @property
    def mean(self) -> Floats:
        return self.shift + self.first / self.weight

    @property
    def variance(self) -> Floats:
        """Σw(u − mean)² / Σw, with no correction for the number of samples."""
        return self.second / self.weight - (self.first / self.weight) ** 2


def merged(kept: Moments | None, more: Moments | None) -> Moments | None:
    """The moments of two sets of samples together. None stands for no samples."""
    if kept is None or more is None:
        return kept or more
    gap = more.shift - kept.shift
    first = more.first + more.weight * gap
    second = more.second + gap * (more.first + first)
    return Moments(kept.weight + more.weight, kept.shift, kept.first + first, kept.second + second)
