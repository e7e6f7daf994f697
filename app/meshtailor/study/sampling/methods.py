"""From the [sampling] table to a sampler, its models and what it finds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from meshtailor.case.sampling import MAX_SAMPLES
from meshtailor.errors import InputError, warn
from meshtailor.fields import Floats, Ints
from meshtailor.stochastic import collocation
from meshtailor.stochastic.collocation import MAX_POINTS, Collocation
from meshtailor.stochastic.limits import Limit
from meshtailor.stochastic.multilevel import Levels
from meshtailor.stochastic.pilot import Pilot
from meshtailor.stochastic.plan import SamplingPlan
from meshtailor.stochastic.points import EqualWeightPoints, PointSequence, RandomPoints, Selected, SobolPoints
from meshtailor.stochastic.statistics import SamplerResult
from meshtailor.stochastic.store import SampleStore
from meshtailor.stochastic.streams import WITH_FIELDS, Model, Stream
from meshtailor.stochastic.target import DEFAULT_MAX_SAMPLES, ErrorTarget
from meshtailor.study.accuracy import WARNED_ERROR
from meshtailor.study.parameters.roles import ParameterRoles
from meshtailor.study.sampling.discretisation import Discretisation
from meshtailor.study.sampling.hierarchy import NEGLIGIBLE, CaseHierarchy
from meshtailor.study.sampling.inherited import Inherited, inherited
from meshtailor.study.sampling.models import FieldModel, Models
from meshtailor.study.sampling.rarity import rarity_of
from meshtailor.study.setup import Setup

#: Scramblings with a given number of samples, and with a tolerance, which must rely on the error bars.
#: A choice: more of them steady the error bar (27 % and 18 % of noise), but make each one less even.
REPLICATES, REPLICATES_TO_TOLERANCE = 8, 16
#: `auto` takes random points for fewer samples than this, which give each scrambling only 4 points.
FEWEST_SOBOL = 32
#: `auto` takes a sparse grid that is expected to cost this many times less, since grids are solved in turn.
GRID_ADVANTAGE = 3
#: The `rate` of Sobol points where much of the variance lies beyond the leading modes. Like theirs,
#: it is a choice that only shares out the work: errors are measured.
ROUGH_RATE = 1.15
#: Now and then one mesh closes a neck or misses an island that the next one has, which changes an output by
#: about so many standard deviations. Tuned on the two-phase cases of scripts/benchmarks/error_coverage.py.
JUMP = 0.5
LEVELS, MOST_LEVELS = 3, 5
#: The family of the pilot's points, apart from every level's.
PILOT_FAMILY = 1000
#: A mean may turn out so much smaller than the pilot thought that it has to plan again.
ATTEMPTS = 4
#: Modelled seconds of sampling above which the user is told beforehand.
LONG_WORK = 300


@dataclass(frozen=True)
class MethodResult:
    method: str
    result: SamplerResult
    plan: SamplingPlan | None = None


def model_of(stream: Stream) -> FieldModel:
    return cast(FieldModel, stream.model)


def limits_of(setup: Setup) -> list[Limit]:
    return [
        Limit(at, side, threshold, table.probability_tolerance)
        for at, table in enumerate(setup.case.outputs.values())
        for side in ("above", "below")
        if (threshold := getattr(table, side)) is not None
    ]


class SamplingMethod:
    """The sampling that a case asks for. Making it builds the first models, and so compiles. Collective.

    `unbounded` holds the positions of outputs with no finite value. `earlier` is the case as an earlier
    release set it up, with the names of the streams that it left in the checkpoint.
    """

    def __init__(
        self,
        setup: Setup,
        store: SampleStore,
        say: Callable[[str], None],
        unbounded: Sequence[int] = (),
        earlier: tuple[Setup, Sequence[str]] | None = None,
    ) -> None:
        self.say, self.unbounded, self.limits = say, unbounded, limits_of(setup)
        assert setup.case.sampling
        table = self.table = setup.case.sampling
        self.setup, self.store, self.models = setup, store, Models(setup, store.team)
        self.probes = SobolPoints(table.seed, PILOT_FAMILY, replicates=1)
        self.name: str = table.method
        self.target: ErrorTarget | None = None
        if self.name == "collocation" and self.models.inputs.is_two_phase:
            raise InputError(
                "sampling.method: collocation needs outputs that are smooth in the normal numbers, which "
                "those of two phases are not; use 'qmc' or 'auto'"
            )
        roles = ParameterRoles(setup)
        self._switched, self._grid_failed = roles.switched, False
        if self.name == "collocation" and self._switched:
            warn(
                f"{self._switched[0]} has a jump or a kink in a random parameter, so collocation may be "
                "further off than it says; use sampling.method = 'qmc' or 'auto'"
            )
        harmless = NEGLIGIBLE * (table.tolerance or 0) if table.has_tolerance else WARNED_ERROR
        self.rarity = rarity_of(setup, self.models.inputs, roles, harmless)
        if table.has_tolerance:
            self.inherited = inherited(earlier[1], earlier[0], self.models) if earlier else Inherited()
            jump = JUMP if self.models.inputs.is_two_phase or self._switched else 0.0
            rarity = self.rarity.factor(table.max_samples or DEFAULT_MAX_SAMPLES)
            self.target = ErrorTarget(
                table.tolerance or 0.0, table.absolute_tolerance, table.max_samples, jump, rarity
            )
            self.pilot = self._pilot(self.target)
            return
        if self.name == "auto":
            self.name = "mc" if (table.samples or 0) < FEWEST_SOBOL else "qmc"
        count = (
            min(table.levels or LEVELS, (table.samples or 0) // 2) if self.name in ("mlmc", "mlqmc") else 1
        )
        own = Discretisation.of(setup)
        self.chosen: list[Model] = (
            CaseHierarchy(setup, self.models).levels(count) if count > 1 else [self.models.get(own)]
        )
        self.models.adopt(self.chosen[-1])

    @property
    def is_plain(self) -> bool:
        """Whether there is one stream, known from the start."""
        return self.name in ("mc", "qmc") and not self.target and self.table.only is None

    def run(self) -> MethodResult:
        if self.table.only is not None:
            outcome = self._run_only(np.unique(self.table.only))
        else:
            outcome = self._run_to(self.target) if self.target else self._run_fixed()
        if self.target:
            self.models.adopt(outcome.result.terms[-1].fine.model)
        return outcome

    def _pilot(self, target: ErrorTarget) -> Pilot:
        hierarchy = self.hierarchy = CaseHierarchy(self.setup, self.models, self.unbounded)
        first = hierarchy.model(0, hierarchy.first_modes)
        sobol_reach = np.sqrt(self.models.inputs.variances.sum()) * target.most_samples ** (
            -SobolPoints.rate / 2
        )
        if 0 < target.tolerance < sobol_reach and self._grid_would_do(
            first, target.tolerance, target.most_samples
        ):
            self.name = "collocation"
        rates = {"mc": RandomPoints.rate, "mlmc": RandomPoints.rate, "collocation": 2 * collocation.BEST_RATE}
        fewest = 2 if self.name in ("mlmc", "mlqmc") else 1
        most = MOST_LEVELS if self.name in ("auto", "mlmc", "mlqmc") else 1
        rate = rates.get(self.name, ROUGH_RATE if hierarchy.is_rough or self._jumps else SobolPoints.rate)
        levels, kept = range(fewest, most + 1), self.inherited.models
        return Pilot(
            hierarchy, target, self.probes, self.store, rate, levels, self.limits, self.unbounded, kept
        )

    @property
    def _jumps(self) -> bool:
        """Whether what is asked for jumps or kinks with the normal numbers."""
        return bool(self.target and self.target.jump) or any(limit.tolerance for limit in self.limits)

    def _grid_would_do(self, model: Model, tolerance: float, points: float) -> bool:
        """Whether `auto` may take a sparse grid. A mesh that follows the sample makes the outputs rough."""
        has_kinks = any(output.kind in ("maximum", "minimum") for output in self.setup.outputs)
        is_smooth = not (self._jumps or has_kinks or self.setup.adaptivity or self._grid_failed)
        return (
            self.name == "auto"
            and is_smooth
            and collocation.suffices(self._mode_variances(model), tolerance, points)
        )

    def _choose(self, plan: SamplingPlan, target: ErrorTarget) -> tuple[str, list[Model]]:
        if self._inherits(plan) and self.name == "auto":
            many = "mlqmc" if len(plan.models) > 1 else "qmc"
            return ("collocation", plan.models[-1:]) if self.inherited.grid_points else (many, plan.models)
        finest = plan.models[-1]
        points = min(plan.work / (GRID_ADVANTAGE * finest.cost), target.most_samples / GRID_ADVANTAGE)
        if not plan.limit and self._grid_would_do(finest, plan.tolerance, points):
            return "collocation", [finest]
        return self.name if self.name != "auto" else "qmc" if len(plan.models) == 1 else "mlqmc", plan.models

    def _inherits(self, plan: SamplingPlan) -> bool:
        return any(model is plan.models[0] for model in self.inherited.models)

    def _run_fixed(self) -> MethodResult:
        sampler = self._sampler(self.name, self.chosen)
        saved = [count for name, count in self.store.extents().items() if name.endswith(WITH_FIELDS)]
        least = max([int(sampler.saved().sum()) if isinstance(sampler, Levels) else 0, *saved])
        if self.table.samples and self.table.samples < least:
            raise InputError(
                f"sampling.samples: is {self.table.samples}, which would drop samples that the result folder "
                f"holds; ask for at least {least}, or choose another --out"
            )
        if isinstance(sampler, Collocation):
            return MethodResult(self.name, sampler.sample(sampler.grid(self.table.samples, self.table.level)))
        assert self.table.samples
        return MethodResult(self.name, sampler.sample(self.table.samples))

    def _run_to(self, target: ErrorTarget) -> MethodResult:
        known = None
        for _ in range(ATTEMPTS):
            plan = self.pilot.plan(known)
            name, models = self._choose(plan, target)
            if plan.work > LONG_WORK and name != "collocation" and not plan.limit:
                self.say(f"the pilot expects {name} to take roughly {plan.work / 3600:,.1f} core hours")
            sampler = self._sampler(name, models)
            judged = np.flatnonzero(~plan.vanishing & ~plan.unbounded)
            if isinstance(sampler, Collocation) and self._inherits(plan):
                result = sampler.sample_to(target, plan.bias, judged, self.inherited.grid_points)
            else:
                result = sampler.sample_to(target, plan.bias, judged)
            known = result.estimate
            plan = plan.scaled_to(known)
            is_done = known.error(plan.bias) <= target.allowed(known, plan.bias)
            if plan.limit or is_done[judged].all():
                break
            if result.limit and name == "collocation" and self.name == "auto" and not self._inherits(plan):
                self._grid_failed, known = True, None
            elif result.limit and not target.bias_is_too_large(known, plan.bias, judged):
                break
        # Only now, so that a resumed run has taken the same steps as an unbroken one.
        if (
            isinstance(sampler, Levels)
            and ((saved := sampler.saved()) > [t.count for t in result.terms]).any()
        ):
            result = sampler.sample_to(target, plan.bias, judged, saved)
        if self.inherited.models and self.inherited.models[0].name != models[0].name:
            warn(
                "the samples of the earlier run are on a mesh that is too coarse for the tolerance; "
                "the checkpoint keeps them, but the results come from new ones"
            )
        return MethodResult(name, result, plan)

    def _run_only(self, indices: Ints) -> MethodResult:
        """These samples of every level, with no more before them than the pilot."""
        target = self.target
        name, models = self._choose(self.pilot.plan(), target) if target else (self.name, self.chosen)
        families: list[PointSequence] = [self._points(name, level) for level in range(len(models))]
        count = self.table.samples or MAX_SAMPLES
        if isinstance(sampler := self._sampler(name, models), Collocation):
            most = min(4 * int(indices[-1]) + 100, MAX_POINTS) if self.target else self.table.samples
            families[0] = grid = sampler.grid(most, None if self.target else self.table.level)
            count = len(grid)
        if indices[-1] >= count:
            raise InputError(
                f"sampling.only: there is no sample {indices[-1]}, since the last is {count - 1}"
            )
        selected = Levels(models, lambda level: Selected(families[level], indices), self.store, self.limits)
        return MethodResult(name, selected.result([len(indices)] * len(models)))

    def _sampler(self, name: str, models: list[Model]) -> Levels | Collocation:
        if name == "collocation":
            return Collocation(
                models[0], self._mode_variances(models[0]), self.probes, self.store, self.limits
            )
        return Levels(models, lambda level: self._points(name, level), self.store, self.limits)

    def _mode_variances(self, model: Model) -> Floats:
        """Raised where a later one is larger, since a grid takes them in their order."""
        return np.maximum.accumulate(cast(FieldModel, model).inputs.variances[::-1])[::-1]

    def _points(self, name: str, level: int) -> EqualWeightPoints:
        if name in ("mc", "mlmc"):
            return RandomPoints(self.table.seed, level)
        replicates = self.table.replicates or (REPLICATES_TO_TOLERANCE if self.target else REPLICATES)
        return SobolPoints(self.table.seed, level, replicates)
