"""Stochastic collocation on a sparse grid in the leading modes."""

from dataclasses import replace
from functools import partial

import numpy as np

from meshtailor.errors import InputError, SolveError
from meshtailor.fields import Floats, Ints
from meshtailor.stochastic.points import PointSequence, SobolPoints
from meshtailor.stochastic.sparse_grid import INTERPOLATED, SparseGrid, can_leave
from meshtailor.stochastic.statistics import Distribution, Estimate, LevelTerm, SamplerResult
from meshtailor.stochastic.store import Request, SampleStore
from meshtailor.stochastic.streams import Model, Stream
from meshtailor.stochastic.tail import tail_effect, tail_requests
from meshtailor.stochastic.target import ErrorTarget, error_ratio, too_many

MAX_POINTS = 200_000
#: A choice: with this growth, the grids before the last cost half as much as it does.
FIRST_POINTS, GROWTH = 60, 3
#: Points at which the modes left out are measured, with three solves each.
PROBES = 12
#: Values of the interpolant behind the quantiles.
SURROGATE_SAMPLES = 4096
#: The error is taken to fall at best as the number of points to this power, in judging what is out of reach.
BEST_RATE = 3.0
#: A mean's relative error for each unit of expected size that a grid leaves out, as found in diffusion, and
#: the most that it may leave out. They only choose the sampler: the error of a grid is then measured.
SENSITIVITY, MOST_LEFT = 0.1, 0.003


def suffices(variances: Floats, tolerance: float, points: float) -> bool:
    """Whether so many points are expected to meet a tolerance, and to give sound variances too."""
    return can_leave(variances, min(tolerance / SENSITIVITY, MOST_LEFT), min(points, MAX_POINTS))


class Collocation:
    """A sampler. `variances` is the variance that each of the model's modes gives to the log-material."""

    def __init__(self, model: Model, variances: Floats, probes: PointSequence, store: SampleStore) -> None:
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
        return self._result(grid, self.store.reduced(self._requests(grid), partial(_estimate, grid)))

    def sample_to(self, target: ErrorTarget, bias: Floats, judged: Ints) -> SamplerResult:
        """Enlarge the grid until the `judged` outputs meet the target, or it is seen to be out of reach.

        Each grid is solved afresh, since the weights of the fields change and no solution is kept.
        """
        most = min(target.most_samples, MAX_POINTS)
        points = min(FIRST_POINTS, most)
        while True:
            grid = self.grid(points)
            has_idle = len(grid) < self.store.team.groups
            later = self._requests(self.grid(min(GROWTH * points, most))) if has_idle else []
            now = self.store.reduced(self._requests(grid), partial(_estimate, grid), later)
            over = error_ratio(now.standard_error, target.budget(now, bias))[judged].max(initial=0)
            too_biased = target.bias_is_too_large(now, bias, judged)
            reachable = points * over ** (1 / BEST_RATE) <= most and not too_biased
            cap = most if reachable else min(most, target.fallback_samples(self.model.cost * GROWTH))
            if over <= 1 or points >= cap or not grid.is_full:
                return replace(self._result(grid, now), limit=too_many(most) if over > 1 else None)
            points = min(GROWTH * points, cap)

    def _result(self, grid: SparseGrid, estimate: Estimate) -> SamplerResult:
        def distribution(outputs: list[Floats]) -> Distribution:
            used = max(min(grid.modes, INTERPOLATED), 1)
            xi = SobolPoints(0, replicates=1).normals(np.arange(SURROGATE_SAMPLES), used)
            return Distribution.of(grid.interpolate(outputs[0], xi))

        term = self._term(grid)
        return SamplerResult([term], estimate, self.store.reduced(term.requests(), distribution))


def _estimate(grid: SparseGrid, outputs: list[Floats]) -> Estimate:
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
    return Estimate(mean, variance, error, np.full(len(mean), np.inf), error[None] ** 2)
