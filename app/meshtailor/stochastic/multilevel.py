"""Monte Carlo and quasi-Monte Carlo on one level or several.

E[Q_L] = E[Q_0] + Σ E[Q_l − Q_(l−1)], as in Giles, "Multilevel Monte Carlo path simulation". Both solves
of a difference share their field, and the levels are independent of each other.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np

from meshtailor.fields import Floats, Ints
from meshtailor.stochastic.distribution import Distribution
from meshtailor.stochastic.level_outputs import LevelOutputs
from meshtailor.stochastic.limits import Limit, Passage
from meshtailor.stochastic.points import EqualWeightPoints
from meshtailor.stochastic.statistics import Estimate, LevelTerm, SamplerResult, estimate
from meshtailor.stochastic.store import Request, SampleStore
from meshtailor.stochastic.streams import Model, Stream
from meshtailor.stochastic.target import ErrorTarget, error_ratio, too_many

#: Samples from which the coarsest level's variance is first judged, and each other level's. For normal
#: outputs they give a standard deviation to 9 % and 18 %.
FIRST_COUNT, FIRST_DIFFERENCES = 64, 16
#: A count grows by no more than this before the estimates are checked.
GROWTH = 4

#: A model, and its outputs at the pilot's points.
type Trial = tuple[Model, Floats]
type Counts = Sequence[int] | Ints


class Levels:
    """A sampler over models from coarse to fine. `points(l)` gives level l a family of its own."""

    def __init__(
        self,
        models: Sequence[Model],
        points: Callable[[int], EqualWeightPoints],
        store: SampleStore,
        limits: Sequence[Limit] = (),
    ) -> None:
        self.store, self.models, self.limits = store, models, limits
        self.points = [points(level) for level in range(len(models))]
        self.costs = _level_costs(models)

    def _terms(self, counts: Counts) -> list[LevelTerm]:
        return [
            LevelTerm(
                Stream(self.models[level], points, fields=True),
                int(count),
                Stream(self.models[level - 1], points, fields=True) if level else None,
            )
            for level, (points, count) in enumerate(zip(self.points, counts, strict=True))
        ]

    def saved(self) -> Ints:
        """The counts that take in every sample solved so far.

        A result must have no fewer, since a sample cannot be taken out of the moments of the fields.
        """
        extents = self.store.extents()
        terms = self._terms([0] * len(self.models))
        return np.array([max(extents.get(stream.name, 0) for stream, _ in t.requests()) for t in terms])

    def sample(self, total: int) -> SamplerResult:
        """`total` samples, at least two a level if there are several, shared for the least work."""
        if (levels := len(self.models)) == 1:
            return self.result([total])
        counts = np.full(levels, max(2, min(2 * FIRST_DIFFERENCES, total // (4 * levels))))
        first = self._estimate(counts)
        shares, saved = error_ratio(first.shares, first.shares.sum(axis=0)), self.saved()
        wanted = self._grown(counts, shares, total, 0)[0]
        if (saved > wanted).any():  # an earlier run shared its samples otherwise
            wanted = self._grown(saved, shares * (counts / saved)[:, None] ** self.points[0].rate, total, 0)[
                0
            ]
        return self.result(wanted)

    def sample_to(
        self, target: ErrorTarget, bias: Floats, judged: Ints, least: Counts = (0,)
    ) -> SamplerResult:
        """Add samples until the `judged` outputs meet the target, or it is seen to be out of reach."""
        counts = np.full(len(self.models), max(FIRST_DIFFERENCES, self.points[0].replicates or 0))
        counts[0] = max(FIRST_COUNT, counts[0])
        counts = np.maximum(
            np.minimum(target.rarity * counts, max(target.most_samples // len(counts), 2)), least
        )
        while True:
            now = self._estimate(counts, jump=target.jump)
            shares = error_ratio(now.shares, target.budget(now, bias) ** 2)
            shares = np.nan_to_num(shares[:, judged], nan=GROWTH, posinf=1e100)
            wanted, reached = self._grown(counts, shares, target.most_samples)
            if not reached or target.bias_is_too_large(now, bias, judged):
                effort = target.fallback_samples(float(wanted @ self.costs / wanted.sum()))
                wanted = self._grown(counts, shares, effort)[0]
            if (wanted == counts).all():
                return self.result(
                    counts, None if reached else too_many(target.most_samples), jump=target.jump
                )
            counts = np.minimum(wanted, GROWTH * counts)

    def _grown(self, counts: Ints, shares: Floats, most: int, aim: float = 1) -> tuple[Ints, bool]:
        """Counts at which each output's `shares` (levels, outputs) sum to `aim`, if `most` allows.

        Each step goes to the level where it removes the most variance for its work.
        """
        rate = self.points[0].rate
        step = 1.05 if self.points[0].replicates is None else 2  # Sobol points are most even in powers of 2
        grown = counts.copy()
        while True:
            left = shares * (counts / grown)[:, None] ** rate
            if aim and left.sum(axis=0).max(initial=0) <= aim:
                return grown, True
            if grown.sum() >= most:
                return grown, False
            level = np.argmax(left[:, left.sum(axis=0).argmax()] / (self.costs * grown))
            grown[level] += min(np.ceil((step - 1) * grown[level]), most - grown.sum())

    def _requests(self, counts: Counts) -> list[Request]:
        return [request for term in self._terms(counts) for request in term.requests()]

    def _by_level(self, outputs: list[Floats]) -> list[LevelOutputs]:
        pairs = [(outputs[0], None), *zip(outputs[1::2], outputs[2::2], strict=True)]
        return [LevelOutputs(fine, coarse, self.points[0].replicates) for fine, coarse in pairs]

    def _estimate(self, counts: Ints, jump: float | None = None) -> Estimate:
        return self.store.reduced(
            self._requests(counts), lambda outputs: estimate(self._by_level(outputs), self.limits, jump)
        )

    def result(self, counts: Counts, limit: str | None = None, jump: float | None = None) -> SamplerResult:
        """The result of so many samples on each level."""

        def reduce(outputs: list[Floats]) -> tuple[Estimate, Distribution]:
            levels = self._by_level(outputs)
            return estimate(levels, self.limits, jump), Distribution.of(levels)

        return SamplerResult(self._terms(counts), *self.store.reduced(self._requests(counts), reduce), limit)


def _level_costs(models: Sequence[Model]) -> Floats:
    return np.array([models[0].cost, *(coarse.cost + fine.cost for coarse, fine in pairwise(models))])


@dataclass(frozen=True)
class Budget:
    """The standard errors to work for: of the outputs' means, and then of these limits' probabilities."""

    errors: Floats
    passages: Sequence[Passage] = ()
    #: The fewest samples of a difference.
    fewest: float = 0.0

    def needs(self, values: Floats, is_difference: bool) -> float:
        """The independent samples that a level with these values (n, columns) would take if it were alone."""
        means, chances = np.split(self.errors, [len(self.errors) - len(self.passages)])
        found = error_ratio(values[:, : len(means)].var(axis=0, ddof=1), means**2).tolist()
        for passage, error in zip(self.passages, chances, strict=True):
            chance, changes = passage.probability, values[:, passage.limit.output]
            variance = passage.crossing(changes) if is_difference else max(chance * (1 - chance), error)
            found.append(variance / error**2 if 0 < error < np.inf else 0 if error else np.inf)
        return max(*found, self.fewest * is_difference)


def expected_work(models: Sequence[Model], outputs: Sequence[Floats], budget: Budget, rate: float) -> float:
    """Modelled seconds to bring the standard errors within `budget`, from outputs at common points.

    A level's variance is taken as V/n up to n = FIRST_DIFFERENCES, and to fall as n^−rate after that.
    """
    changes = [outputs[0], *(fine - coarse for coarse, fine in pairwise(outputs))]
    needs = np.array([budget.needs(change, level > 0) for level, change in enumerate(changes)])
    needs, costs = np.minimum(needs / FIRST_DIFFERENCES, 1e100) + 1e-100, _level_costs(models)
    shape = (needs / costs) ** (1 / (1 + rate))  # the optimum, by a Lagrange multiplier
    counts = shape * (needs / shape**rate).sum() ** (1 / rate)
    return float(FIRST_DIFFERENCES * np.maximum(counts, 1) @ costs)


def cheapest_levels(
    top: Trial, below: Sequence[Trial], budget: Budget, rate: float, levels: range
) -> tuple[float, list[Model]]:
    """The least expected work, and its models: the `top`, after any `below` that make up `levels`."""
    cheaper = sorted((pair for pair in below if pair[0].cost < top[0].cost), key=lambda pair: pair[0].cost)
    options = []
    for count in {min(count - 1, len(cheaper)) for count in levels}:
        for chosen in combinations(cheaper, count):
            models, outputs = zip(*chosen, top, strict=True)
            # A level more must pay clearly, since the variances are rough.
            options.append((1.1**count * expected_work(models, outputs, budget, rate), list(models)))
    return min(options, key=lambda option: option[0])
