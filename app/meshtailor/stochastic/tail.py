"""What the later modes of a field add to an output."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from meshtailor.errors import SolveError
from meshtailor.fields import Floats
from meshtailor.stochastic.ledger import Source
from meshtailor.stochastic.points import Points, ScaledTail
from meshtailor.stochastic.streams import Model, Stream


@dataclass(frozen=True)
class Gap:
    """The mean of a difference between two models, by output, from a few samples."""

    mean: Floats
    standard_error: Floats

    @classmethod
    def of(cls, differences: Floats) -> Self:
        rows = differences[np.isfinite(differences[:, 0])]
        if len(rows) < 2:
            raise SolveError("too few samples could be solved to estimate the bias")
        return cls(rows.mean(axis=0), rows.std(axis=0, ddof=1) / np.sqrt(len(rows)))

    def size(self, caution: float = 1) -> Floats:
        """Its magnitude, with so many standard errors added."""
        return np.maximum(np.abs(self.mean) + caution * self.standard_error, 0)


def tail_effect(source: Source, model: Model, points: Points, count: int, start: int) -> tuple[Gap, Floats]:
    """What the modes from `start` on add to the means, and to the variances.

    Each point is solved with those modes as they are, negated and zero. The first two cancel the
    linear part, which has no mean and would drown the rest in noise.
    """
    variants = [points, ScaledTail(points, start, -1), ScaledTail(points, start, 0)]
    plus, minus, zero = source.draw([(Stream(model, variant), count) for variant in variants])
    return Gap.of((plus + minus) / 2 - zero), np.nanmean((plus - minus) ** 2, axis=0) / 4
