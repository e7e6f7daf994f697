"""Monte Carlo and quasi-Monte Carlo on one level or several.

E[Q_L] = E[Q_0] + Σ E[Q_l − Q_(l−1)], as in Giles, "Multilevel Monte Carlo path simulation". Both solves
of a difference share their field, and the levels are independent of each other.
"""

from collections.abc import Callable, Sequence
from itertools import combinations, pairwise

import numpy as np

from meshtailor.fields import Floats, Ints
from meshtailor.stochastic.goal import Goal, excess, too_many
from meshtailor.stochastic.ledger import Request, Source
from meshtailor.stochastic.points import Scattered
from meshtailor.stochastic.statistics import Draws, Estimate, Findings, Spread, Term, distribution, estimate
from meshtailor.stochastic.streams import Model, Stream

#: Samples from which the coarsest level's variance is first judged, and each other level's.
FIRST_COUNT, FIRST_DIFFERENCES = 64, 16
#: A count grows by no more than this before the estimates are checked.
GROWTH = 4

#: A model, and its outputs at the pilot's points.
type Trial = tuple[Model, Floats]
type Counts = Sequence[int] | Ints


class Levels:
    """A sampler over models from coarse to fine. `points(l)` gives level l a family of its own."""

    def __init__(self, models: Sequence[Model], points: Callable[[int], Scattered], source: Source) -> None:
        self.source, self.models = source, models
        self.points = [points(level) for level in range(len(models))]
        self.costs = _level_costs(models)

    def _terms(self, counts: Counts) -> list[Term]:
        return [
            Term(
                Stream(self.models[level], points, fields=True),
                int(count),
                Stream(self.models[level - 1], points, fields=True) if level else None,
            )
            for level, (points, count) in enumerate(zip(self.points, counts, strict=True))
        ]

    def sample(self, total: int) -> Findings:
        """Exactly `total` samples, at least two a level if there are several, shared for the least work."""
        if len(self.models) == 1:
            return self.findings([total])
        counts = np.full(
            len(self.models), max(2, min(2 * FIRST_DIFFERENCES, total // (4 * len(self.models))))
        )
        first = self._estimate(counts)
        return self.findings(self._grown(counts, excess(first.shares, first.shares.sum(axis=0)), total, 0)[0])

    def sample_to(self, goal: Goal, bias: Floats, judged: Ints) -> Findings:
        """Add samples until the `judged` outputs meet the goal, or it is seen to be out of reach."""
        counts = np.full(len(self.models), max(FIRST_DIFFERENCES, self.points[0].replicates or 0))
        counts[0] = max(FIRST_COUNT, counts[0])
        counts = np.minimum(counts, max(goal.most_samples // len(counts), 2))
        while True:
            now = self._estimate(counts)
            shares = np.nan_to_num(excess(now.shares, goal.room(now, bias) ** 2)[:, judged], nan=GROWTH)
            wanted, reached = self._grown(counts, shares, goal.most_samples)
            if not reached or goal.is_barred_by(now, bias, judged):
                effort = goal.token_effort(float(wanted @ self.costs / wanted.sum()))
                wanted = self._grown(counts, shares, effort)[0]
            if (wanted == counts).all():
                return self.findings(counts, None if reached else too_many(goal.most_samples))
            counts = np.minimum(wanted, GROWTH * counts)

    def _grown(self, counts: Ints, shares: Floats, most: int, target: float = 1) -> tuple[Ints, bool]:
        """Counts at which each output's `shares` (levels, outputs) sum to the target, if `most` allows.

        Each step goes to the level where it removes the most variance for its work.
        """
        rate = self.points[0].rate
        step = 1.05 if self.points[0].replicates is None else 2  # Sobol points are most even in powers of 2
        grown = counts.copy()
        while True:
            left = shares * (counts / grown)[:, None] ** rate
            if target and left.sum(axis=0).max(initial=0) <= target:
                return grown, True
            if grown.sum() >= most:
                return grown, False
            level = np.argmax(left[:, left.sum(axis=0).argmax()] / (self.costs * grown))
            grown[level] += min(np.ceil((step - 1) * grown[level]), most - grown.sum())

    def _requests(self, counts: Counts) -> list[Request]:
        return [request for term in self._terms(counts) for request in term.requests()]

    def _draws(self, outputs: list[Floats]) -> list[Draws]:
        pairs = [(outputs[0], None), *zip(outputs[1::2], outputs[2::2], strict=True)]
        return [Draws(fine, coarse, self.points[0].replicates) for fine, coarse in pairs]

    def _estimate(self, counts: Ints) -> Estimate:
        return self.source.digest(self._requests(counts), lambda outputs: estimate(self._draws(outputs)))

    def findings(self, counts: Counts, limit: str | None = None) -> Findings:
        """The result of so many samples on each level."""

        def reduce(outputs: list[Floats]) -> tuple[Estimate, Spread]:
            draws = self._draws(outputs)
            return estimate(draws), Spread.of(distribution(draws))

        return Findings(self._terms(counts), *self.source.digest(self._requests(counts), reduce), limit)


def _level_costs(models: Sequence[Model]) -> Floats:
    return np.array([models[0].cost, *(coarse.cost + fine.cost for coarse, fine in pairwise(models))])


def expected_work(models: Sequence[Model], outputs: Sequence[Floats], room: Floats, rate: float) -> float:
    """Modelled seconds to bring the standard errors within `room`, from outputs at common points.

    A level's variance is taken as V/n up to n = FIRST_DIFFERENCES, and to fall as n^−rate after that.
    """
    changes = [outputs[0], *(fine - coarse for coarse, fine in pairwise(outputs))]
    needs = np.array([excess(change.var(axis=0, ddof=1), room**2).max(initial=0) for change in changes])
    needs, costs = np.minimum(needs / FIRST_DIFFERENCES, 1e100) + 1e-100, _level_costs(models)
    shape = (needs / costs) ** (1 / (1 + rate))  # the optimum, by a Lagrange multiplier
    counts = shape * (needs / shape**rate).sum() ** (1 / rate)
    return float(FIRST_DIFFERENCES * np.maximum(counts, 1) @ costs)


def cheapest_levels(
    top: Trial, below: Sequence[Trial], room: Floats, rate: float, levels: range
) -> tuple[float, list[Model]]:
    """The least expected work, and its models: the `top`, after any `below` that make up `levels`."""
    cheaper = sorted((pair for pair in below if pair[0].cost < top[0].cost), key=lambda pair: pair[0].cost)
    options = []
    for count in {min(count - 1, len(cheaper)) for count in levels}:
        for chosen in combinations(cheaper, count):
            models, outputs = zip(*chosen, top, strict=True)
            # A level more must pay clearly, since the variances are rough.
            options.append((1.1**count * expected_work(models, outputs, room, rate), list(models)))
    return min(options, key=lambda option: option[0])
