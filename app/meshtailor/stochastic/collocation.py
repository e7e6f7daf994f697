"""Stochastic collocation on a sparse grid in the leading modes."""

from dataclasses import replace

import numpy as np

from meshtailor.errors import InputError, SolveError
from meshtailor.fields import Floats, Ints
from meshtailor.stochastic.goal import Goal, excess, too_many
from meshtailor.stochastic.ledger import Source
from meshtailor.stochastic.points import Points, SobolPoints
from meshtailor.stochastic.sparse_grid import INTERPOLATED, SparseGrid, can_leave
from meshtailor.stochastic.statistics import Estimate, Findings, Spread, Term
from meshtailor.stochastic.streams import Model, Stream
from meshtailor.stochastic.tail import tail_effect

MAX_POINTS = 200_000
FIRST_POINTS, GROWTH = 60, 3
#: Points at which the modes left out are measured, with three solves each.
PROBES = 12
#: Values of the interpolant behind the quantiles.
SURROGATE_SAMPLES = 4096
#: The error is hoped to fall as the number of points to this power, in judging what is out of reach.
BEST_RATE = 3.0
#: A mean's relative error for each unit of expected size that a grid leaves out, as found in diffusion.
SENSITIVITY, MOST_LEFT = 0.1, 0.003


def suffices(strengths: Floats, tolerance: float, points: float) -> bool:
    """Whether so many points are expected to meet a tolerance, and to give sound variances too."""
    return can_leave(strengths, min(tolerance / SENSITIVITY, MOST_LEFT), min(points, MAX_POINTS))


class Collocation:
    """A sampler. `strengths` is the variance that each of the model's modes gives to the log-material."""

    def __init__(self, model: Model, strengths: Floats, probes: Points, source: Source) -> None:
        self.model, self.strengths, self.probes, self.source = model, strengths, probes, source

    def grid(self, most: int | None, level: int | None = None) -> SparseGrid:
        """The grid of that level, or the largest with at most so many points."""
        if most and most > MAX_POINTS:
            raise InputError(
                f"sampling.samples: is {most:,}, and the limit for collocation is {MAX_POINTS:,}"
            )
        grid = SparseGrid(self.strengths, most or MAX_POINTS, level)
        if grid.is_full and most is None:
            raise InputError(
                f"sampling.level: {level} needs more than the limit of {MAX_POINTS:,} points for this field; "
                "lower it, or use method = 'qmc'"
            )
        return grid

    def _term(self, grid: SparseGrid) -> Term:
        return Term(Stream(self.model, grid, True, grid.weights), len(grid))

    def sample(self, grid: SparseGrid) -> Findings:
        return self._findings(grid, self._estimate(grid))

    def sample_to(self, goal: Goal, bias: Floats, judged: Ints) -> Findings:
        """Enlarge the grid until the `judged` outputs meet the goal, or it is seen to be out of reach.

        Each grid is solved afresh, since the weights of the fields change and no solution is kept.
        """
        most = min(goal.most_samples, MAX_POINTS)
        points = min(FIRST_POINTS, most)
        while True:
            grid = self.grid(points)
            now = self._estimate(grid)
            over = excess(now.standard_error, goal.room(now, bias))[judged].max(initial=0)
            hopeful = points * over ** (1 / BEST_RATE) <= most and not goal.is_barred_by(now, bias, judged)
            cap = most if hopeful else min(most, goal.token_effort(self.model.cost * GROWTH))
            if over <= 1 or points >= cap or not grid.is_full:
                return replace(self._findings(grid, now), limit=too_many(most) if over > 1 else None)
            points = min(GROWTH * points, cap)

    def _estimate(self, grid: SparseGrid) -> Estimate:
        term = self._term(grid)
        (values,) = self.source.draw(term.requests())
        if len(failed := np.flatnonzero(np.isnan(values[:, 0]))):
            raise SolveError(
                f"collocation needs every point, but {len(failed)} failed, from sample {failed[0]} on"
            )
        mean = grid.weights @ values
        variance, error = (grid.weights @ (values - mean) ** 2).clip(min=0), grid.error(values)
        if grid.modes < self.model.modes:
            gap, more = tail_effect(self.source, self.model, self.probes, PROBES, grid.modes)
            variance, error = variance + more, error + gap.size()
        return Estimate(mean, variance, error, np.full(len(mean), np.inf), error[None] ** 2)

    def _findings(self, grid: SparseGrid, estimate: Estimate) -> Findings:
        def spread(outputs: list[Floats]) -> Spread:
            used = max(min(grid.modes, INTERPOLATED), 1)
            xi = SobolPoints(0, replicates=1).normals(np.arange(SURROGATE_SAMPLES), used)
            return Spread.of(grid.interpolate(outputs[0], xi))

        term = self._term(grid)
        return Findings([term], estimate, self.source.digest(term.requests(), spread))
