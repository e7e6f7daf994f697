"""Stochastic collocation on a sparse grid in the leading modes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from meshtailor.errors import InputError, SolveError
from meshtailor.fields import Floats, Ints
from meshtailor.stochastic.distribution import Distribution
from meshtailor.stochastic.level_outputs import LevelOutputs, keeps_its_sign
from meshtailor.stochastic.limits import Limit, with_shifts
from meshtailor.stochastic.points import PointSequence
from meshtailor.stochastic.sparse_grid import INTERPOLATED, SparseGrid, can_leave
from meshtailor.stochastic.statistics import Estimate, LevelTerm, SamplerResult
from meshtailor.stochastic.store import Request, SampleStore
from meshtailor.stochastic.streams import Model, Stream
from meshtailor.stochastic.surrogate import Surrogate
from meshtailor.stochastic.tail import tail_effect, tail_requests
from meshtailor.stochastic.target import ErrorTarget, error_ratio, too_many

MAX_POINTS = 200_000
#: A choice: with this growth, the grids before the last cost half as much as it does.
FIRST_POINTS, GROWTH = 60, 3
#: Points at which the modes left out are measured, with three solves each.
PROBES = 12
#: The error is taken to fall at best as the number of points to this power, in judging what is out of reach.
BEST_RATE = 3.0
#: A mean's relative error for each unit of expected size that a grid leaves out, as found in diffusion, and
#: the most that it may leave out. They only choose the sampler: the error of a grid is then measured.
SENSITIVITY, MOST_LEFT = 0.1, 0.003
TOO_ROUGH = "the polynomial of a sparse grid cannot show it so well; use sampling.method = 'qmc'"


def suffices(variances: Floats, tolerance: float, points: float) -> bool:
    """Whether so many points are expected to meet a tolerance, and to give sound variances too."""
    return can_leave(variances, min(tolerance / SENSITIVITY, MOST_LEFT), min(points, MAX_POINTS))


class Collocation:
    """A sampler. `variances` is the variance that each of the model's modes gives to the log-material."""

    def __init__(
        self,
        model: Model,
        variances: Floats,
        probes: PointSequence,
        store: SampleStore,
        limits: Sequence[Limit] = (),
    ) -> None:
        self.limits = limits
        self.model, self.variances, self.probes, self.store = model, variances, probes, store

    def grid(self, most: int | None, level: int | None = None) -> SparseGrid:
        """The grid of that level, or the largest with at most so many points."""
        if most and most > MAX_POINTS:
            raise InputError(
                f"sampling.samples: is {most:,}, and the limit for collocation is {MAX_POINTS:,}"
            )
        grid = SparseGrid(self.variances, most or MAX_POINTS, level)
        if grid.is_full and most is None:
            raise InputError(
                f"sampling.level: {level} needs more than the limit of {MAX_POINTS:,} points for this field; "
                "lower it, or use method = 'qmc'"
            )
        return grid

    def _term(self, grid: SparseGrid) -> LevelTerm:
        return LevelTerm(Stream(self.model, grid, True, grid.weights), len(grid))

    def _requests(self, grid: SparseGrid) -> list[Request]:
        """The grid's points, and the probes of any modes that it leaves at zero."""
        probes = tail_requests(self.model, self.probes, PROBES, grid.modes)
        return self._term(grid).requests() + (probes if grid.modes < self.model.modes else [])

    def sample(self, grid: SparseGrid) -> SamplerResult:
        return self._result(
            grid, self.store.reduced(self._requests(grid), partial(_estimate, grid, self.limits))
        )

    def sample_to(self, target: ErrorTarget, bias: Floats, judged: Ints, least: int = 0) -> SamplerResult:
        """Enlarge the grid until the `judged` outputs meet the target, or it is seen to be out of reach.

        Each grid is solved afresh, since the weights of the fields change and no solution is kept.
        """
        most = min(target.most_samples, MAX_POINTS)
        points = max(min(FIRST_POINTS, most), least)
        while True:
            grid = self.grid(points)
            has_idle = len(grid) < self.store.team.groups
            later = self._requests(self.grid(min(GROWTH * points, most))) if has_idle else []
            now = self.store.reduced(self._requests(grid), partial(_estimate, grid, self.limits), later)
            each = error_ratio(now.standard_error, target.budget(now, bias))[judged]
            # Probabilities come from a polynomial, which more points do not change beyond its last term.
            is_final = (judged >= now.outputs) & (
                (len(grid.indices) >= INTERPOLATED) | (now.mean[judged] == 0)
            )
            if (is_final | (each <= 1)).all():
                return replace(self._result(grid, now), limit=TOO_ROUGH if (each > 1).any() else None)
            over = each.max(initial=0)
            too_biased = target.bias_is_too_large(now, bias, judged)
            reachable = points * over ** (1 / BEST_RATE) <= most and not too_biased
            cap = most if reachable else min(most, target.fallback_samples(self.model.cost * GROWTH))
            if over <= 1 or points >= cap or not grid.is_full:
                limit = too_many(most) if grid.is_full else TOO_ROUGH
                return replace(self._result(grid, now), limit=limit if over > 1 else None)
            points = min(GROWTH * points, cap)

    def _result(self, grid: SparseGrid, estimate: Estimate) -> SamplerResult:
        def distribution(outputs: list[Floats]) -> Distribution:
            values, *probed = outputs
            return Surrogate(grid, values).distribution(tail_effect(probed)[1] if probed else 0 * values[0])

        return SamplerResult(
            [self._term(grid)], estimate, self.store.reduced(self._requests(grid), distribution)
        )


def _estimate(grid: SparseGrid, limits: Sequence[Limit], outputs: list[Floats]) -> Estimate:
    values, *probed = outputs
    if len(failed := np.flatnonzero(np.isnan(values[:, 0]))):
        raise SolveError(
            f"collocation needs every point, but {len(failed)} failed, from sample {failed[0]} on"
        )
    mean = grid.weights @ values
    variance, error = (grid.weights @ (values - mean) ** 2).clip(min=0), grid.error(values)
    if probed:
        difference, more = tail_effect(probed)
        variance, error = variance + more, error + difference.size()
    one_signed = keeps_its_sign([LevelOutputs(values)])
    means = Estimate(mean, variance, error, np.full(len(mean), np.inf), error[None] ** 2, one_signed)
    if not limits:
        return means
    counted, own = Surrogate(grid, values).probabilities(limits)
    if probed:
        own += counted.effect(tail_effect(with_shifts(probed, limits, probed[0]))[0].size())[len(mean) :]
    error = np.r_[error, np.hypot(counted.standard_error[len(mean) :], own)]
    return Estimate(
        np.r_[mean, counted.mean[len(mean) :]],
        np.r_[variance, counted.variance[len(mean) :]],
        error,
        np.full(len(error), np.inf),
        error[None] ** 2,
        np.r_[one_signed, counted.one_signed[len(mean) :]],
        counted.passages,
    )
