"""What the later modes of a field add to an output."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from meshtailor.errors import SolveError
from meshtailor.fields import Floats
from meshtailor.stochastic.points import PointSequence, ScaledTail
from meshtailor.stochastic.store import Request
from meshtailor.stochastic.streams import Model, Stream


@dataclass(frozen=True)
class MeanDifference:
    """The mean of a difference between two models, by output, from a few samples."""

    mean: Floats
    standard_error: Floats

    @classmethod
    def of(cls, differences: Floats) -> Self:
        rows = differences[np.isfinite(differences[:, 0])]
        if len(rows) < 2:
            raise SolveError("too few samples could be solved to estimate the bias")
        return cls(rows.mean(axis=0), rows.std(axis=0, ddof=1) / np.sqrt(len(rows)))

    def size(self, sigmas: float = 1) -> Floats:
        """Its magnitude, with so many standard errors added."""
        return np.maximum(np.abs(self.mean) + sigmas * self.standard_error, 0)


def tail_requests(model: Model, points: PointSequence, count: int, start: int) -> list[Request]:
    """So many points, with the modes from `start` on as they are, negated and zero."""
    variants = [points, ScaledTail(points, start, -1), ScaledTail(points, start, 0)]
    return [(Stream(model, variant), count) for variant in variants]


def tail_effect(outputs: Sequence[Floats]) -> tuple[MeanDifference, Floats]:
    """What those modes add to the means, and to the variances, from the outputs of `tail_requests`.

    The first two cancel the linear part, which has no mean and would drown the rest in noise.
    """
    plus, minus, zero = outputs
    return MeanDifference.of((plus + minus) / 2 - zero), np.nanmean((plus - minus) ** 2, axis=0) / 4
