"""The outputs of one level of samples, and what several levels say of the finest model's values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from meshtailor.errors import SolveError
from meshtailor.fields import Bools, Floats, Ints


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

    def squared_error(self) -> Floats:
        """The square of the standard error of the level's mean change."""
        means = self.independent_means()
        return sample_variance(means) / len(means)

    def mapped(self, function: Callable[[Floats], Floats]) -> "LevelOutputs":
        coarse = None if self.coarse is None else function(self.coarse)
        return LevelOutputs(function(self.fine), coarse, self.replicates)


def sample_variance(values: Floats) -> Floats:
    """The unbiased variance of each column."""
    return np.var(values, axis=0, ddof=1) if len(values) > 1 else np.full(values.shape[1], np.nan)


def solved_range(levels: Sequence[LevelOutputs]) -> tuple[Floats, Floats]:
    """The least and the largest value that any level has found for each output."""
    parts = [part for level in levels for part in (level.fine, level.coarse) if part is not None]
    low, high = np.array([[np.nanmin(part, axis=0), np.nanmax(part, axis=0)] for part in parts]).swapaxes(
        0, 1
    )
    return low.min(axis=0), high.max(axis=0)


def keeps_its_sign(levels: Sequence[LevelOutputs]) -> Bools:
    low, high = solved_range(levels)
    return (low > 0) | (high < 0)


def finest_values(levels: Sequence[LevelOutputs]) -> Floats:
    """Equally likely values (n, outputs) of the finest model's outputs, each column sorted.

    They are the coarsest level's, with each quantile moved as the finer levels move it: by a factor if the
    output keeps its sign, and never beyond the values that were solved.
    """
    values = levels[0].change(lambda values: np.sort(values, axis=0))
    at, by_factor = (np.arange(len(values)) + 0.5) / len(values), keeps_its_sign(levels)

    def quantiles(level: Floats) -> Floats:
        own = (np.arange(len(level)) + 0.5) / len(level)
        found = np.column_stack([np.interp(at, own, np.sort(column)) for column in level.T])
        return np.log(np.abs(found), out=found, where=by_factor)

    for level in levels[1:]:
        change = level.change(quantiles)
        values = np.sort(np.where(by_factor, values * np.exp(change * by_factor), values + change), axis=0)
    return values.clip(*solved_range(levels))
