"""From the [sampling] table to a sampler, its models and what it finds."""

from dataclasses import dataclass

import numpy as np

from meshtailor.case.sampling import MAX_SAMPLES
from meshtailor.errors import InputError
from meshtailor.fields import Ints
from meshtailor.stochastic.collocation import BEST_RATE, MAX_POINTS, Collocation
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
#: `auto` takes random points for fewer samples than this, and a sparse grid for no more modes than that.
FEWEST_SOBOL, MOST_GRID_MODES = 32, 4
LEVELS = 3
#: The family of the pilot's points, apart from every level's.
PILOT_FAMILY = 1000
#: A mean may turn out so much smaller than the pilot thought that it has to plan again.
ATTEMPTS = 4


@dataclass(frozen=True)
class Attempt:
    method: str
    findings: Findings
    plan: Plan | None = None


class Method:
    """The sampling that a case asks for. Making it builds the first models, and so compiles. Collective."""

    def __init__(self, setup: Setup, source: Source) -> None:
        assert setup.case.sampling
        self.table, self.source = setup.case.sampling, source
        self.models = Models(setup, source.team)
        self.probes = SobolPoints(self.table.seed, PILOT_FAMILY, replicates=1)
        table, self.name = self.table, self.table.method
        self.goal = (
            Goal(table.tolerance, table.absolute_tolerance, table.max_samples) if table.tolerance else None
        )
        self.chosen: list[Model] = []
        if self.goal:
            ladder = CaseLadder(setup, self.models)
            ladder.model(0, ladder.first_modes)
            if self.name == "auto" and ladder.first_modes <= MOST_GRID_MODES and not setup.adaptivity:
                self.name = "collocation"
            rate = {"mc": 1.0, "mlmc": 1.0, "collocation": 2 * BEST_RATE}.get(self.name, SobolPoints.rate)
            levels = {"auto": range(1, 6), "mlmc": range(2, 6), "mlqmc": range(2, 6)}.get(
                self.name, range(1, 2)
            )
            self.pilot = Pilot(ladder, self.goal, self.probes, source, rate, levels)
        elif self.name in ("mlmc", "mlqmc"):
            self.chosen = CaseLadder(setup, self.models).levels(
                min(table.levels or LEVELS, self._samples // 2) or 1
            )
        else:
            self.chosen = [self.models.get(Discretisation.of(setup))]
            if self.name == "auto":
                self.name = "mc" if self._samples < FEWEST_SOBOL else "qmc"
        if self.chosen:
            self.models.adopt(self.chosen[-1])

    @property
    def _samples(self) -> int:
        return self.table.samples or 0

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

    def _run_fixed(self) -> Attempt:
        sampler = self._sampler(self.chosen)
        if isinstance(sampler, Collocation):
            return Attempt(self.name, sampler.sample(sampler.grid(self.table.samples, self.table.level)))
        return Attempt(self.name, sampler.sample(self._samples))

    def _run_only(self, indices: Ints) -> Attempt:
        """These samples of every level, with no more before them than the pilot."""
        models = self.pilot.plan().models if self.goal else self.chosen
        families: list[Points] = [self._points(level) for level in range(len(models))]
        count = self.table.samples or MAX_SAMPLES
        if isinstance(sampler := self._sampler(models), Collocation):
            most = min(4 * int(indices[-1]) + 100, MAX_POINTS) if self.goal else self.table.samples
            families[0] = grid = sampler.grid(most, None if self.goal else self.table.level)
            count = len(grid)
        if indices[-1] >= count:
            raise InputError(
                f"sampling.only: there is no sample {indices[-1]}, since the last is {count - 1}"
            )
        selected = Levels(models, lambda level: Selected(families[level], indices), self.source)
        return Attempt(self._name_for(models), selected.findings([len(indices)] * len(models)))

    def _name_for(self, models: list[Model]) -> str:
        return self.name if self.name != "auto" else "qmc" if len(models) == 1 else "mlqmc"

    def _run_to(self, goal: Goal) -> Attempt:
        known = None
        for _ in range(ATTEMPTS):
            plan = self.pilot.plan(known)
            findings = self._sampler(plan.models).sample_to(goal, plan.bias, np.flatnonzero(~plan.vanishing))
            known = findings.estimate
            within = np.hypot(known.standard_error, plan.bias) <= goal.allowed(known, plan.bias)
            if plan.limit or findings.limit or (within | plan.vanishing).all():
                break
        return Attempt(self._name_for(plan.models), findings, plan)

    def _sampler(self, models: list[Model]) -> Levels | Collocation:
        if self.name != "collocation":
            return Levels(models, self._points, self.source)
        strengths = self.models.log_variance * self.models.truncated(models[0].modes).weights
        return Collocation(models[0], strengths, self.probes, self.source)

    def _points(self, level: int) -> Scattered:
        if self.name in ("mc", "mlmc"):
            return RandomPoints(self.table.seed, level)
        replicates = self.table.replicates or (REPLICATES_TO_TOLERANCE if self.goal else REPLICATES)
        return SobolPoints(self.table.seed, level, replicates)
