"""A short run that measures bias, variance and cost, and chooses the models to sample.

A few common points are solved on a hierarchy of ever finer discretisations. The differences between
stages give each stage's bias, and the later modes' effect gives the bias of truncating the field.

The constants are choices, not fits. They move work between bias and variance, while the result is still
judged by its estimated error; scripts/benchmarks/error_coverage.py checks that against the true error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Protocol

import numpy as np

from meshtailor.errors import SolveError
from meshtailor.fields import Bools, Floats
from meshtailor.stochastic.multilevel import Trial, cheapest_levels
from meshtailor.stochastic.points import PointSequence
from meshtailor.stochastic.statistics import Estimate, LevelOutputs, estimate
from meshtailor.stochastic.store import Request, SampleStore
from meshtailor.stochastic.streams import Model, Stream
from meshtailor.stochastic.tail import MeanDifference, tail_effect, tail_requests
from meshtailor.stochastic.target import FALLBACK_SAMPLES, ROUNDING, ErrorTarget, error_ratio, too_many

#: A batch of SIMD lanes, and the count that brings the noise in a bias down to a quarter of that.
FEWEST_POINTS, MOST_POINTS = 8, 128
#: Shares of the allowed error that truncation may take, and discretisation. With the first they leave 76 %
#: of it to sampling, or 47 % where the alternative is to refine the user's mesh.
TRUNCATION_SHARE, BIAS_SHARE, GIVEN_MESH_SHARE = 0.2, 0.45, 0.68
#: Bounds on the ratio of successive differences. The lower, which is h² for a halved mesh, holds once two
#: ratios have been measured. The upper keeps the geometric series finite.
FASTEST, SLOWEST = 0.25, 0.95
#: Moving the nodes leaves at least this share of the bias; docs/benchmarks/r-adaptivity.md finds about 0.6.
MOTION_GAIN = 0.5
#: Modelled seconds a sample from which the pilot gives up on a target that it projects to miss.
COSTLY = 0.005
#: A third stage, which shows whether the first two converge at all, is always solved up to these unknowns.
SMALL_DOFS = 6000
#: A mesh is taken to resolve a mode for every so many unknowns, and at least that many.
DOFS_PER_MODE, FEWEST_MODES = 4, 32


@dataclass(frozen=True)
class Stage:
    """How a discretisation follows from the one before."""

    #: Differences are only compared between steps of one kind.
    step: str
    #: The share of the error that such steps are taken to leave, until that is measured.
    contraction: float
    dofs: int
    #: Whether it lies on the mesh that the user gave.
    given: bool = False
    #: Why it may be used only to measure the others.
    excluded: str | None = None


class Hierarchy(Protocol):
    """The discretisations and truncations among which the pilot chooses."""

    max_dofs: int
    max_modes: int
    first_modes: int
    modes_are_fixed: bool

    def stage(self, index: int) -> Stage: ...

    def model(self, index: int, modes: int) -> Model: ...

    def moved(self, index: int, modes: int) -> Model | None:
        """That stage with a moved mesh for each sample, where that is the pilot's to choose."""

    def coarse_levels(self, modes: int) -> list[Model]:
        """Models too coarse to be the answer, which can serve as lower levels."""

    def lost(self, modes: int) -> float:
        """The share of the field's variance that so many modes lose."""

    def modes_for(self, lost: float) -> int: ...


@dataclass(frozen=True)
class SamplingPlan:
    """Models from coarse to fine, and the estimated bias of the last, by output."""

    models: list[Model]
    discretisation: Floats
    truncation: Floats
    #: Outputs that vanish as the mesh is refined, so that no relative error can be met.
    vanishing: Bools
    #: What keeps the bias from being smaller, if anything does.
    limit: str | None
    #: The modelled seconds that sampling is expected to take.
    work: float

    @property
    def bias(self) -> Floats:
        return self.discretisation + self.truncation


def biases(outputs: Sequence[Floats], stages: Sequence[Stage], sigmas: float = 1) -> Floats:
    """Each stage's bias (stages, outputs): its gap to the last, and a geometric series for the last's own."""
    steps = [MeanDifference.of(outputs[at] - outputs[at - 1]).size(sigmas) for at in range(1, len(outputs))]
    kinds = [stage.step for stage in stages]
    alike = [at for at in (-1, -2) if len(steps) > -at and kinds[at] == kinds[at - 1] == kinds[-1]]
    ratios = [error_ratio(steps[at], steps[at - 1]) for at in alike]
    least = FASTEST if len(ratios) == 2 and stages[-1].step != "degree" else stages[-1].contraction
    ratio = np.clip(np.max([np.zeros_like(steps[-1]), *ratios], axis=0), least, SLOWEST)
    rest = steps[-1] * ratio / (1 - ratio)
    return np.array([MeanDifference.of(outputs[-1] - values).size(sigmas) + rest for values in outputs])


class Pilot:
    """`rate` is that of the sampler's points, and `levels` holds the numbers of levels that it can use."""

    def __init__(
        self,
        hierarchy: Hierarchy,
        target: ErrorTarget,
        points: PointSequence,
        store: SampleStore,
        rate: float,
        levels: range,
    ) -> None:
        self.hierarchy, self.target, self.points, self.store = hierarchy, target, points, store
        self.rate, self.levels = rate, levels
        self.count, self.modes = FEWEST_POINTS, hierarchy.first_modes
        is_small = hierarchy.stage(1).dofs <= SMALL_DOFS / 2 and hierarchy.stage(2).dofs <= SMALL_DOFS
        self.depth = 3 if is_small else 2
        #: Why the target cannot be met, once that is known.
        self._unreachable: str | None = None
        # With levels a finer stage costs few samples, so it is less worth proving that a coarse one will do.
        self._most_points = MOST_POINTS if levels[-1] == 1 else 2 * FEWEST_POINTS

    def plan(self, known: Estimate | None = None) -> SamplingPlan:
        """Choose. `known` statistics replace the pilot's own, and a later call goes on from an earlier."""
        while True:
            outputs, bias, allowed, limit = self._refine(known)
            usable = self._usable(bias, allowed) or [self._best(bias, allowed)]
            truncation = self._truncation(usable[0], allowed)
            over = error_ratio(truncation, np.maximum(TRUNCATION_SHARE * allowed, bias[usable[-1]] / 2)).max()
            if over <= 1:
                break
            if obstacle := self._more_modes(over):
                limit = limit or obstacle
                break
        work, models, chosen = self._cheapest(outputs, bias, usable, truncation, allowed)
        return SamplingPlan(models, chosen, truncation, np.isinf(allowed), limit or self._unreachable, work)

    def _more_modes(self, over: float) -> str | None:
        """Keep more modes, for a truncation error `over` times its share, or else say why not."""
        hierarchy, lost = self.hierarchy, self.hierarchy.lost(self.modes)
        if hierarchy.modes_are_fixed:
            return f"the case fixes {self.modes:,} modes of the random field (random.modes)"
        too_rough = f"it needs more than {hierarchy.max_modes:,} modes of the random field"
        # At best the error falls as the square of the lost variance.
        needed = lost / np.sqrt(max(over * TRUNCATION_SHARE, 1))
        if self._is_costly() and hierarchy.modes_for(needed) >= hierarchy.max_modes:
            return too_rough
        if self._has_tried_enough():
            return self._unreachable
        if (more := hierarchy.modes_for(lost / np.clip(1.5 * over, 1.5, 2))) <= self.modes:
            return too_rough
        self.modes = more
        return None

    def _is_costly(self) -> bool:
        return self.hierarchy.model(self.depth - 1, self.modes).cost >= COSTLY

    def _has_tried_enough(self) -> bool:
        return self._unreachable is not None and self._is_costly()

    def _solve(self, models: Sequence[Model], later: Sequence[Request] = ()) -> list[Floats]:
        return self.store.draw([(Stream(model, self.points), self.count) for model in models], later)

    def _ahead(self, models: Sequence[Model]) -> list[Request]:
        """What may be asked for next, to fill idle ranks: each stage's truncation, and then more points."""
        if self.store.team.groups <= self.count:
            return []
        bands = [self._band(at) for at in range(len(models))]
        probes = [
            r for model, start, _ in bands for r in tail_requests(model, self.points, FEWEST_POINTS, start)
        ]
        counts = range(2 * self.count, self._most_points + 1, self.count)
        return probes + [(Stream(model, self.points), count) for count in counts for model in models]

    def _refine(self, known: Estimate | None) -> tuple[list[Floats], Floats, Floats, str | None]:
        """Add stages, or points where noise hides the bias, until a stage will do or none can."""
        while True:
            stages = [self.hierarchy.stage(at) for at in range(self.depth)]
            models = [self.hierarchy.model(at, self.modes) for at in range(self.depth)]
            outputs = self._solve(models, self._ahead(models))
            bias = biases(outputs, stages)
            allowed = self._allowed(outputs, bias[-1], known)
            if self._usable(bias, allowed):
                return outputs, bias, allowed, None
            if self.count < self._most_points and self._usable(biases(outputs, stages, sigmas=-0.5), allowed):
                self.count *= 2
            elif limit := self._obstacle(stages, bias, allowed):
                return outputs, bias, allowed, limit
            else:
                self.depth += 1

    def _allowed(self, outputs: Sequence[Floats], bias: Floats, known: Estimate | None) -> Floats:
        """The error to work for: infinite for a vanishing output, and no less than sampling can reach."""
        now = known or estimate([LevelOutputs(outputs[-1])])
        allowed = self.target.allowed(now, bias)
        reach = now.deviation * self.target.most_samples ** (-self.rate / 2)
        fallback = now.deviation * (self.target.max_samples or FALLBACK_SAMPLES) ** (-self.rate / 2)
        self._unreachable = too_many(self.target.most_samples) if (allowed < reach).any() else None
        allowed = np.where(allowed < reach, fallback, allowed)
        sizes = [np.nanmean(np.abs(values), axis=0) for values in outputs]
        changes = [np.nanmean(np.abs(outputs[at] - outputs[at - 1]), axis=0) for at in range(1, len(outputs))]
        unsettled = len(changes) >= 3 and np.all([changes[at] > sizes[at] / 2 for at in (-1, -2, -3)], axis=0)
        return np.where(unsettled & (bias > allowed), np.inf, np.maximum(allowed, ROUNDING * sizes[-1]))

    def _usable(self, bias: Floats, allowed: Floats) -> list[int]:
        """The stages that may be the answer and are fine enough, on the user's mesh if any of those is."""
        stages = {at: stage for at in range(len(bias)) if not (stage := self.hierarchy.stage(at)).excluded}
        over = error_ratio(bias, allowed).max(axis=1)
        last_given = max((at for at, stage in stages.items() if stage.given), default=-1)
        needs_new_mesh = last_given >= 0 and not self.hierarchy.stage(last_given + 1).given
        share = GIVEN_MESH_SHARE if needs_new_mesh else BIAS_SHARE
        given = [at for at in range(last_given + 1) if over[at] <= share]
        return given or [at for at in stages if over[at] <= BIAS_SHARE]

    def _best(self, bias: Floats, allowed: Floats) -> int:
        """The stage to use when none will do: the cheapest that is about as good as any."""
        eligible = [row for at, row in enumerate(bias) if not self.hierarchy.stage(at).excluded]
        over = error_ratio(np.array(eligible), allowed).max(axis=1)
        return next(at for at, value in enumerate(over) if value <= 1.2 * min(over))

    def _obstacle(self, stages: Sequence[Stage], bias: Floats, allowed: Floats) -> str | None:
        """Why there is no use in another stage."""
        last, following = stages[-1], self.hierarchy.stage(len(stages))
        max_dofs = self.hierarchy.max_dofs
        too_large = f"it needs more than {max_dofs:,} unknowns (sampling.max_dofs)"
        if last.excluded:  # go on only to learn the bias of the others better
            clear = (error_ratio(bias[self._best(bias, allowed)] - bias[-1], allowed) > 1).any()
            is_second = len(stages) > 2 and stages[-2].excluded
            return last.excluded if clear or is_second or following.dofs > max_dofs else None
        if following.dofs > max_dofs:
            return too_large
        if self._has_tried_enough():
            return self._unreachable
        if len(stages) < 3 or "degree" in (stages[-2].step, last.step) or not self._is_costly():
            return None
        steps_left = np.log(max_dofs / last.dofs) // np.log(max(following.dofs / last.dofs, 1.1))
        gain = np.minimum(error_ratio(bias[-2] - bias[-1], bias[-3] - bias[-2]), FASTEST) / 2
        return too_large if (error_ratio(bias[-1] * gain**steps_left, allowed) > 1).any() else None

    def _truncation(self, stage: int, allowed: Floats) -> Floats:
        """The bias of keeping M modes, taken to be proportional to the share L(M) of the variance they lose:

            bias = (|mean D| + its standard error) · L(M) / (L(s) − L(e)),   D = (Q₊ + Q₋)/2 − Q₀.

        Q₊, Q₋ and Q₀ are the outputs with the band of modes s ≤ k < e as it is, negated and zero.
        """
        (model, start, scale), count, most = self._band(stage), FEWEST_POINTS, MOST_POINTS // 4
        while True:
            now, *later = (tail_requests(model, self.points, n, start) for n in range(count, most + 1, count))
            band, share = tail_effect(self.store.draw(now, [*chain(*later)]))[0], TRUNCATION_SHARE * allowed
            over, at_best = (error_ratio(scale * band.size(sigmas), share).max() for sigmas in (1, -0.5))
            if over <= 1 or at_best > 1 or count >= most:
                return scale * band.size()
            count *= 2

    def _band(self, stage: int) -> tuple[Model, int, float]:
        """The model with e modes, s, and the factor L(M) / (L(s) − L(e)), which is held below 100.

        The band ends at M, or at the last mode that this stage resolves, since a mesh turns shorter waves
        into another bias, which may cancel this one. Where the user chose M, it may end at L(e) = L(M)/4.
        It starts at L(s) = min(2 L(e), (1 + L(e))/2), but no later than 3e/4 or M.
        """
        hierarchy, lost = self.hierarchy, self.hierarchy.lost(self.modes)
        reach = max(self.modes, hierarchy.modes_for(lost / 4)) if hierarchy.modes_are_fixed else self.modes
        end = min(reach, max(hierarchy.stage(stage).dofs // DOFS_PER_MODE, FEWEST_MODES))
        beyond = hierarchy.lost(end)
        start = min(hierarchy.modes_for(min(2 * beyond, (1 + beyond) / 2)), 3 * end // 4, self.modes)
        return (
            hierarchy.model(stage, end),
            start,
            lost / max(hierarchy.lost(start) - beyond, lost / 100, 1e-300),
        )

    def _cheapest(
        self, outputs: list[Floats], bias: Floats, usable: list[int], truncation: Floats, allowed: Floats
    ) -> tuple[float, list[Model], Floats]:
        """The least expected work, the levels that give it, and the discretisation bias of their finest."""
        tried = [(self.hierarchy.model(at, self.modes), values) for at, values in enumerate(outputs)]
        tops = [(tried[at], bias[at]) for at in usable]
        tops += self._moved(usable[0] - 1, outputs[-1], bias, allowed)
        coarse = self.hierarchy.coarse_levels(self.modes) if self.levels[-1] > 1 else []
        below = [*zip(coarse, self._solve(coarse), strict=True), *tried] if self.levels[-1] > 1 else []
        solved = np.all(
            [np.isfinite(values[:, 0]) for _, values in [*below, *(top for top, _ in tops)]], axis=0
        )
        if solved.sum() < 2:
            raise SolveError("too few of the pilot's samples could be solved")
        options = []
        for (model, values), left in tops:
            budget = np.sqrt(np.maximum(allowed**2 - (left + truncation) ** 2, (left + truncation) ** 2 / 4))
            lower = [(other, its[solved]) for other, its in below]
            work, models = cheapest_levels((model, values[solved]), lower, budget, self.rate, self.levels)
            options.append((work, models, left))
        return min(options, key=lambda option: option[0])

    def _moved(self, stage: int, finest: Floats, bias: Floats, allowed: Floats) -> list[tuple[Trial, Floats]]:
        """A stage that is nearly fine enough, with its bias, if moving its nodes makes it so."""
        if stage < 0 or error_ratio(MOTION_GAIN * bias[stage], allowed).max() > BIAS_SHARE:
            return []
        if not (moved := self.hierarchy.moved(stage, self.modes)):
            return []
        (values,) = self._solve([moved])
        left = MeanDifference.of(finest - values).size() + bias[-1]
        return [((moved, values), left)] if error_ratio(left, allowed).max() <= BIAS_SHARE else []
