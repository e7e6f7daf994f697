"""From the [sampling] table to a sampler, its models and what it finds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from meshtailor.case.sampling import MAX_SAMPLES
from meshtailor.errors import InputError
from meshtailor.fields import Floats, Ints
from meshtailor.stochastic import collocation
from meshtailor.stochastic.collocation import MAX_POINTS, Collocation
from meshtailor.stochastic.goal import Goal
from meshtailor.stochastic.ledger import Source
from meshtailor.stochastic.multilevel import Levels
from meshtailor.stochastic.pilot import Pilot, Plan
from meshtailor.stochastic.points import Points, RandomPoints, Scattered, Selected, SobolPoints
from meshtailor.stochastic.statistics import Findings
from meshtailor.stochastic.streams import Model
from meshtailor.study.sampling.ladder import CaseLadder
from meshtailor.study.sampling.models import Discretisation, Models
from meshtailor.study.setup import Setup

#: Scramblings with a given number of samples, and with a tolerance, which must rely on the error bars.
REPLICATES, REPLICATES_TO_TOLERANCE = 8, 16
#: `auto` takes random points for fewer samples than this.
FEWEST_SOBOL = 32
#: `auto` takes a sparse grid that is expected to cost this many times less, since grids are solved in turn.
GRID_ADVANTAGE = 3
#: The `rate` of Sobol points where much of the variance lies beyond the leading modes.
ROUGH_RATE = 1.15
LEVELS, MOST_LEVELS = 3, 5
#: The family of the pilot's points, apart from every level's.
PILOT_FAMILY = 1000
#: A mean may turn out so much smaller than the pilot thought that it has to plan again.
ATTEMPTS = 4
#: Modelled seconds of sampling above which the user is told beforehand.
LONG_WORK = 300


@dataclass(frozen=True)
class Attempt:
    method: str
    findings: Findings
    plan: Plan | None = None


class Method:
    """The sampling that a case asks for. Making it builds the first models, and so compiles. Collective."""

    def __init__(self, setup: Setup, source: Source, say: Callable[[str], None]) -> None:
        self.say = say
        assert setup.case.sampling
        table = self.table = setup.case.sampling
        self.setup, self.source, self.models = setup, source, Models(setup, source.team)
        self.probes = SobolPoints(table.seed, PILOT_FAMILY, replicates=1)
        self.name: str = table.method
        self.goal = (
            Goal(table.tolerance, table.absolute_tolerance, table.max_samples) if table.tolerance else None
        )
        if self.goal:
            self.pilot = self._pilot(self.goal)
            return
        if self.name == "auto":
            self.name = "mc" if (table.samples or 0) < FEWEST_SOBOL else "qmc"
        count = (
            min(table.levels or LEVELS, (table.samples or 0) // 2) if self.name in ("mlmc", "mlqmc") else 1
        )
        own = Discretisation.of(setup)
        self.chosen: list[Model] = (
            CaseLadder(setup, self.models).levels(count) if count > 1 else [self.models.get(own)]
        )
        self.models.adopt(self.chosen[-1])

    @property
    def is_plain(self) -> bool:
        """Whether there is one stream, known from the start."""
        return self.name in ("mc", "qmc") and not self.goal and self.table.only is None

    def run(self) -> Attempt:
        if self.table.only is not None:
            attempt = self._run_only(np.unique(self.table.only))
        else:
            attempt = self._run_to(self.goal) if self.goal else self._run_fixed()
        self.source.settle([request for term in attempt.findings.terms for request in term.requests()])
        if self.goal:
            self.models.adopt(attempt.findings.terms[-1].fine.model)
        return attempt

    def _pilot(self, goal: Goal) -> Pilot:
        ladder = CaseLadder(self.setup, self.models)
        first = ladder.model(0, ladder.first_modes)
        sobol_reach = np.sqrt(self.models.log_variance) * goal.most_samples ** (-SobolPoints.rate / 2)
        if goal.tolerance < sobol_reach and self._grid_would_do(first, goal, goal.most_samples):
            self.name = "collocation"
        rates = {"mc": RandomPoints.rate, "mlmc": RandomPoints.rate, "collocation": 2 * collocation.BEST_RATE}
        fewest = 2 if self.name in ("mlmc", "mlqmc") else 1
        most = MOST_LEVELS if self.name in ("auto", "mlmc", "mlqmc") else 1
        rate = rates.get(self.name, ROUGH_RATE if ladder.is_rough else SobolPoints.rate)
        return Pilot(ladder, goal, self.probes, self.source, rate, range(fewest, most + 1))

    def _grid_would_do(self, model: Model, goal: Goal, points: float) -> bool:
        """Whether `auto` may take a sparse grid. A mesh that follows the sample makes the outputs rough."""
        is_free = self.name == "auto" and self.setup.adaptivity is None
        return is_free and collocation.suffices(self._strengths(model), goal.tolerance, points)

    def _choose(self, plan: Plan, goal: Goal) -> tuple[str, list[Model]]:
        finest = plan.models[-1]
        points = min(plan.work / (GRID_ADVANTAGE * finest.cost), goal.most_samples / GRID_ADVANTAGE)
        if not plan.limit and self._grid_would_do(finest, goal, points):
            return "collocation", [finest]
        return self.name if self.name != "auto" else "qmc" if len(plan.models) == 1 else "mlqmc", plan.models

    def _run_fixed(self) -> Attempt:
        sampler = self._sampler(self.name, self.chosen)
        if isinstance(sampler, Collocation):
            return Attempt(self.name, sampler.sample(sampler.grid(self.table.samples, self.table.level)))
        assert self.table.samples
        return Attempt(self.name, sampler.sample(self.table.samples))

    def _run_to(self, goal: Goal) -> Attempt:
        known = None
        for _ in range(ATTEMPTS):
            plan = self.pilot.plan(known)
            name, models = self._choose(plan, goal)
            if plan.work > LONG_WORK and name != "collocation" and not plan.limit:
                self.say(f"the pilot expects {name} to take roughly {plan.work / 3600:,.1f} core hours")
            findings = self._sampler(name, models).sample_to(goal, plan.bias, np.flatnonzero(~plan.vanishing))
            known = findings.estimate
            is_done = np.hypot(known.standard_error, plan.bias) <= goal.allowed(known, plan.bias)
            if plan.limit or (is_done | plan.vanishing).all():
                break
            if findings.limit and not goal.is_barred_by(known, plan.bias, np.flatnonzero(~plan.vanishing)):
                break
        return Attempt(name, findings, plan)

    def _run_only(self, indices: Ints) -> Attempt:
        """These samples of every level, with no more before them than the pilot."""
        name, models = self._choose(self.pilot.plan(), self.goal) if self.goal else (self.name, self.chosen)
        families: list[Points] = [self._points(name, level) for level in range(len(models))]
        count = self.table.samples or MAX_SAMPLES
        if isinstance(sampler := self._sampler(name, models), Collocation):
            most = min(4 * int(indices[-1]) + 100, MAX_POINTS) if self.goal else self.table.samples
            families[0] = grid = sampler.grid(most, None if self.goal else self.table.level)
            count = len(grid)
        if indices[-1] >= count:
            raise InputError(
                f"sampling.only: there is no sample {indices[-1]}, since the last is {count - 1}"
            )
        selected = Levels(models, lambda level: Selected(families[level], indices), self.source)
        return Attempt(name, selected.findings([len(indices)] * len(models)))

    def _sampler(self, name: str, models: list[Model]) -> Levels | Collocation:
        if name == "collocation":
            return Collocation(models[0], self._strengths(models[0]), self.probes, self.source)
        return Levels(models, lambda level: self._points(name, level), self.source)

    def _strengths(self, model: Model) -> Floats:
        return self.models.log_variance * self.models.truncated(model.modes).weights

    def _points(self, name: str, level: int) -> Scattered:
        if name in ("mc", "mlmc"):
            return RandomPoints(self.table.seed, level)
        replicates = self.table.replicates or (REPLICATES_TO_TOLERANCE if self.goal else REPLICATES)
        return SobolPoints(self.table.seed, level, replicates)
