"""A short run that measures bias, variance and cost, and chooses the models to sample.

A few common points are solved on a hierarchy of ever finer discretisations. The differences between
stages give each stage's bias, and the later modes' effect gives the bias of truncating the field.

The constants are choices, not fits. They move work between bias and variance, while the result is still
judged by its estimated error; scripts/benchmarks/error_coverage.py checks that against the true error.
"""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from meshtailor.errors import SolveError
from meshtailor.fields import Floats
from meshtailor.stochastic.bias import FASTEST, Stage, biases
from meshtailor.stochastic.level_outputs import LevelOutputs
from meshtailor.stochastic.limits import Limit, with_shifts
from meshtailor.stochastic.multilevel import Budget, Trial, cheapest_levels
from meshtailor.stochastic.plan import Hierarchy, SamplingPlan, mean_ratios, signed_means
from meshtailor.stochastic.points import PointSequence
from meshtailor.stochastic.statistics import Estimate, estimate
from meshtailor.stochastic.store import Request, SampleStore
from meshtailor.stochastic.streams import Model, Stream
from meshtailor.stochastic.tail import MeanDifference, tail_effect, tail_requests
from meshtailor.stochastic.target import FALLBACK_SAMPLES, ROUNDING, ErrorTarget, error_ratio, too_many

#: A batch of SIMD lanes, and the count that brings the noise in a bias down to a quarter of that.
FEWEST_POINTS, MOST_POINTS = 8, 128
#: Where a few samples carry most of the bias, the pilot takes so many times more.
JUMPING_POINTS = 4
#: Its counts grow with the target's `rarity` up to this.
RAREST = 256
#: Shares of the allowed error that truncation may take, and discretisation. With the first they leave 76 %
#: of it to sampling, or 47 % where the alternative is to refine the user's mesh.
TRUNCATION_SHARE, BIAS_SHARE, GIVEN_MESH_SHARE = 0.2, 0.45, 0.68
#: The share that the bias may take if that keeps the samples of an earlier release in use.
INHERITED_SHARE = 0.85
#: A limit's probability is first judged from so many samples, or those of these modelled seconds.
EXPLORED, EXPLORING_SECONDS = 512, 3.0
#: Modelled seconds a sample from which the pilot gives up on a target that it projects to miss.
COSTLY = 0.005
#: A third stage, which shows whether the first two converge at all, is always solved up to these unknowns.
SMALL_DOFS = 6000
#: A mesh is taken to resolve a mode for every so many unknowns, and at least that many.
DOFS_PER_MODE, FEWEST_MODES = 4, 32


class Pilot:
    """`rate` is that of the sampler's points, and `levels` holds the numbers of levels that it can use.

    Outputs at the positions `unbounded` have no finite value, and so no say. `inherited` are the levels
    on which an earlier release has sampled, which are kept if they can be.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        target: ErrorTarget,
        points: PointSequence,
        store: SampleStore,
        rate: float,
        levels: range,
        limits: Sequence[Limit] = (),
        unbounded: Sequence[int] = (),
        inherited: Sequence[Model] = (),
    ) -> None:
        self.limits, self.inherited = limits, list(inherited)
        self._outputs = hierarchy.model(0, hierarchy.first_modes).outputs
        #: The output behind each column.
        self._sources = np.array([*range(self._outputs), *(limit.output for limit in limits)])
        self._is_unbounded = np.isin(self._sources, unbounded)
        self.hierarchy, self.target, self.points, self.store = hierarchy, target, points, store
        self.rate, self.levels = rate, levels
        self._rarity = min(target.rarity, RAREST)
        self.count = FEWEST_POINTS * (JUMPING_POINTS if target.jump else 1) * self._rarity
        self.modes = inherited[-1].modes if inherited else hierarchy.first_modes
        #: The finest stage's outputs, and the statistics that the last choice was made for.
        self._finest = np.empty((0, self._outputs))
        self._known: Estimate
        is_small = hierarchy.stage(1).dofs <= SMALL_DOFS / 2 and hierarchy.stage(2).dofs <= SMALL_DOFS
        self.depth = 3 if is_small else 2
        #: Why the target cannot be met, once that is known.
        self._unreachable: str | None = None
        # With levels a finer stage costs few samples, so it is less worth proving that a coarse one will do.
        self._most_points = MOST_POINTS * self._rarity if levels[-1] == 1 else 2 * self.count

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
        if self.inherited:
            models, chosen = self._with_inherited(models, chosen, outputs[-1], bias[-1], truncation, allowed)
        sizes, count = np.nanmean(np.abs(outputs[-1]), axis=0), self._outputs
        is_mean = np.arange(len(allowed)) < count
        vanishing = np.isinf(allowed) & is_mean & ~self._is_unbounded
        tolerance = float(error_ratio(allowed, sizes)[:count].min())
        means = signed_means(self._solve(models[-1:])[0])
        return SamplingPlan(
            models,
            chosen,
            truncation,
            vanishing,
            self._is_unbounded,
            limit or self._unreachable,
            work,
            means,
            tolerance,
        )

    def _with_inherited(
        self,
        models: list[Model],
        left: Floats,
        finest: Floats,
        rest: Floats,
        truncation: Floats,
        allowed: Floats,
    ) -> tuple[list[Model], Floats]:
        """The inherited levels and their bias if that will do; else those under the finest of `models`."""
        top = self.inherited[-1]
        own = MeanDifference.of(finest - self._solve([top])[0]).size() + rest
        if top.name == models[-1].name or error_ratio(own + truncation, allowed).max() <= INHERITED_SHARE:
            return self.inherited, left if top.name == models[-1].name else own
        return ([*self.inherited, models[-1]] if self.levels[-1] > 1 else models), left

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
        return self._with_shifts(self._draw(models, later))

    def _draw(self, models: Sequence[Model], later: Sequence[Request] = ()) -> list[Floats]:
        return self.store.draw([(Stream(model, self.points), self.count) for model in models], later)

    def _with_shifts(self, outputs: Sequence[Floats]) -> list[Floats]:
        return with_shifts(outputs, self.limits, self._finest)

    def _ahead(self, models: Sequence[Model]) -> list[Request]:
        """What may be asked for next, to fill idle ranks: each stage's truncation, and then more points."""
        if self.store.team.groups <= self.count:
            return []
        bands = [self._band(at) for at in range(len(models)) if self.hierarchy.lost(self.modes)]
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
            self._finest = self._draw(models, self._ahead(models))[-1]
            outputs = self._solve(models)
            hidden = self._hidden()
            bias = biases(outputs, stages, hidden)
            self._known = known or self._explore(models)
            allowed = self._allowed(outputs, bias[-1])
            if self._usable(bias, allowed):
                return outputs, bias, allowed, None
            if self.count < self._most_points and self._usable(
                biases(outputs, stages, hidden, -0.5), allowed
            ):
                self.count *= 2
            elif limit := self._obstacle(stages, bias, allowed):
                return outputs, bias, allowed, limit
            else:
                self.depth += 1

    def _hidden(self) -> Floats:
        """(stages, columns). Cells that miss the material miss the spread too, which goes as the root."""
        shares = np.array([[self.hierarchy.unresolved(at)] for at in range(self.depth)])
        spreads = np.maximum(shares, np.sqrt(shares)).repeat(len(self.limits), axis=1)
        sizes = np.nanmean(np.abs(self._finest), axis=0)[self._sources]
        return sizes * np.hstack([shares.repeat(self._outputs, axis=1), spreads])

    def _explore(self, models: Sequence[Model]) -> Estimate:
        """First statistics. The finest stage's few points say too little of a probability."""
        values = self._finest
        if any(limit.tolerance for limit in self.limits):
            resolved = (model for at, model in enumerate(models) if not self.hierarchy.unresolved(at))
            model = next(resolved, models[-1])
            count = int(np.clip(EXPLORING_SECONDS / model.cost, self.count, EXPLORED))
            (values,) = self.store.draw([(Stream(model, self.points), count)])
        return estimate([LevelOutputs(values)], self.limits)

    def _allowed(self, outputs: Sequence[Floats], bias: Floats) -> Floats:
        """The bias to work for: infinite for a vanishing output, and no less than sampling can reach."""
        now, factors = self._known, mean_ratios(signed_means(outputs[-1]), self._known)
        allowed = self.target.allowed(now, factors * bias)
        # A probability that is smaller than the samples so far can tell is left to a later plan.
        least = [passage.limit.tolerance or 0 for passage in now.passages] * now.standard_error[now.outputs :]
        allowed[now.outputs :] = np.maximum(allowed[now.outputs :], least)
        allowed[self._is_unbounded] = np.inf
        reach = now.deviation * self.target.most_samples ** (-self.rate / 2)
        fallback = now.deviation * (self.target.max_samples or FALLBACK_SAMPLES) ** (-self.rate / 2)
        self._unreachable = too_many(self.target.most_samples) if (allowed < reach).any() else None
        allowed = now.bias_for(np.where(allowed < reach, fallback, allowed)) / factors
        sizes = [np.nanmean(np.abs(values), axis=0) for values in outputs]
        changes = [np.nanmean(np.abs(outputs[at] - outputs[at - 1]), axis=0) for at in range(1, len(outputs))]
        unsettled = len(changes) >= 3 and np.all([changes[at] > sizes[at] / 2 for at in (-1, -2, -3)], axis=0)
        # What keeps its sign and shrinks may vanish too, or lie in a layer: follow it while that is cheap.
        unsettled &= ~now.one_signed | (np.diff(sizes[-4:], axis=0) < 0).all(axis=0) & self._is_costly()
        unsettled &= not self.hierarchy.unresolved(max(len(outputs) - 4, 0))
        vanishing = (unsettled & (bias > allowed))[self._sources]
        return np.where(vanishing, np.inf, np.maximum(allowed, ROUNDING * sizes[-1]))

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
        if self.hierarchy.obstacle:
            return self.hierarchy.obstacle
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
        if self.hierarchy.unresolved(len(stages) - 3):
            return None
        steps_left = np.log(max_dofs / last.dofs) // np.log(max(following.dofs / last.dofs, 1.1))
        gain = np.minimum(error_ratio(bias[-2] - bias[-1], bias[-3] - bias[-2]), FASTEST) / 2
        return too_large if (error_ratio(bias[-1] * gain**steps_left, allowed) > 1).any() else None

    def _truncation(self, stage: int, allowed: Floats) -> Floats:
        """The bias of keeping M modes, taken to be proportional to the share L(M) of the variance they lose:

            bias = (|mean D| + its standard error) · L(M) / (L(s) − L(e)),   D = (Q₊ + Q₋)/2 − Q₀.

        Q₊, Q₋ and Q₀ are the outputs with the band of modes s ≤ k < e as it is, negated and zero.
        """
        if not self.hierarchy.lost(self.modes):
            return np.zeros(len(allowed))
        model, start, scale = self._band(stage)
        count, most = FEWEST_POINTS * self._rarity, MOST_POINTS // 4 * self._rarity
        while True:
            now, *later = (tail_requests(model, self.points, n, start) for n in range(count, most + 1, count))
            band = tail_effect(self._with_shifts(self.store.draw(now, [*chain(*later)])))[0]
            share = TRUNCATION_SHARE * allowed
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
        end = min(
            reach, max(hierarchy.stage(stage).dofs // DOFS_PER_MODE, FEWEST_MODES + hierarchy.parameters)
        )
        beyond = hierarchy.lost(end)
        start = min(hierarchy.modes_for(min(2 * beyond, (1 + beyond) / 2)), 3 * end // 4, self.modes)
        start = max(start, hierarchy.parameters)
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
        tops += self._variant(usable[0], outputs[-1], bias, allowed)
        coarse = self.hierarchy.coarse_levels(self.modes) if self.levels[-1] > 1 else []
        below = [*zip(coarse, self._solve(coarse), strict=True), *tried] if self.levels[-1] > 1 else []
        solved = np.all(
            [np.isfinite(values[:, 0]) for _, values in [*below, *(top for top, _ in tops)]], axis=0
        )
        if solved.sum() < 2:
            raise SolveError("too few of the pilot's samples could be solved")
        options, known = [], self._known
        errors = np.where(np.isinf(allowed), np.inf, known.effect(allowed))
        for (model, values), left in tops:
            effect = known.effect(left + truncation)
            spare = np.sqrt(np.maximum(errors**2 - effect**2, effect**2 / 4))
            fewest = error_ratio(self.target.jump * known.deviation, spare).max()
            budget = Budget(spare, known.passages, fewest)
            lower = [(other, its[solved]) for other, its in below]
            work, models = cheapest_levels((model, values[solved]), lower, budget, self.rate, self.levels)
            options.append((work, models, left))
        return min(options, key=lambda option: option[0])

    def _variant(
        self, first: int, finest: Floats, bias: Floats, allowed: Floats
    ) -> list[tuple[Trial, Floats]]:
        """The `first` usable stage at rest, or the one before it moved, with its bias, if that will do."""
        gain = self.hierarchy.variant_gain
        stage = first - (gain < 1)
        if stage < 0 or error_ratio(gain * bias[stage], allowed).max() > BIAS_SHARE:
            return []
        if not (model := self.hierarchy.variant(stage, self.modes)):
            return []
        (values,) = self._solve([model])
        left = np.maximum(MeanDifference.of(finest - values).size() + bias[-1], self._hidden()[stage])
        return [((model, values), left)] if error_ratio(left, allowed).max() <= BIAS_SHARE else []
