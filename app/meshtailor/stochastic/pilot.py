"""A short run that measures bias, variance and cost, and chooses the models to sample.

A few common points are solved on a ladder of ever finer discretisations. The differences between
rungs give each rung's bias, and the later modes' effect gives the bias of truncating the field.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from meshtailor.errors import SolveError
from meshtailor.fields import Bools, Floats
from meshtailor.stochastic.goal import ROUNDING, TOKEN_SAMPLES, Goal, excess, too_many
from meshtailor.stochastic.ledger import Source
from meshtailor.stochastic.multilevel import Trial, cheapest_levels
from meshtailor.stochastic.points import Points
from meshtailor.stochastic.statistics import Draws, Estimate, estimate
from meshtailor.stochastic.streams import Model, Stream
from meshtailor.stochastic.tail import Gap, tail_effect

FEWEST_POINTS, MOST_POINTS = 8, 128
#: Shares of the allowed error that truncation may take, and discretisation. The second is larger
#: where a finer mesh is not wanted.
TRUNCATION_SHARE, BIAS_SHARE, RELUCTANT_SHARE = 0.2, 0.45, 0.68
#: Bounds on the ratio of successive differences. The lower holds once two ratios have been measured.
FASTEST, SLOWEST = 0.25, 0.95
#: Moving the nodes leaves at least this share of the bias.
MOTION_GAIN = 0.5
#: Modelled seconds a sample from which a ladder is left if it cannot end in time.
COSTLY = 0.005
#: A third rung, which shows whether the first two converge at all, is always solved up to these unknowns.
SMALL_DOFS = 6000
#: A mesh is taken to resolve a mode for every so many unknowns, and at least that many.
DOFS_PER_MODE, FEWEST_MODES = 4, 32


@dataclass(frozen=True)
class Rung:
    """How a discretisation follows from the one before."""

    #: Differences are only compared between steps of one kind.
    step: str
    #: The share of the error that such steps are taken to leave, until that is measured.
    contraction: float
    dofs: int
    #: Whether it lies on the mesh that the user gave.
    given: bool = False
    #: Why it may be used only to measure the others.
    barred: str | None = None


class Ladder(Protocol):
    """The discretisations and truncations among which the pilot chooses."""

    max_dofs: int
    max_modes: int
    first_modes: int
    modes_are_fixed: bool

    def rung(self, index: int) -> Rung: ...

    def model(self, index: int, modes: int) -> Model: ...

    def moved(self, index: int, modes: int) -> Model | None:
        """That rung with a moved mesh for each sample, where that is the pilot's to choose."""

    def helpers(self, modes: int) -> list[Model]:
        """Models too coarse to be the answer, which can serve as lower levels."""

    def lost(self, modes: int) -> float:
        """The share of the field's variance that so many modes lose."""

    def modes_for(self, lost: float) -> int: ...


@dataclass(frozen=True)
class Plan:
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


def biases(outputs: Sequence[Floats], rungs: Sequence[Rung], caution: float = 1) -> Floats:
    """Each rung's bias (rungs, outputs): its gap to the last, and a geometric series for the last's own."""
    steps = [Gap.of(outputs[at] - outputs[at - 1]).size(caution) for at in range(1, len(outputs))]
    alike = [
        at for at in (-1, -2) if len(steps) > -at and rungs[at].step == rungs[at - 1].step == rungs[-1].step
    ]
    ratios = [excess(steps[at], steps[at - 1]) for at in alike]
    least = FASTEST if len(ratios) == 2 and rungs[-1].step != "degree" else rungs[-1].contraction
    ratio = np.clip(np.max([np.zeros_like(steps[-1]), *ratios], axis=0), least, SLOWEST)
    rest = steps[-1] * ratio / (1 - ratio)
    return np.array([Gap.of(outputs[-1] - values).size(caution) + rest for values in outputs])


class Pilot:
    """`rate` is that of the sampler's points, and `levels` holds the numbers of levels that it can use."""

    def __init__(
        self, ladder: Ladder, goal: Goal, points: Points, source: Source, rate: float, levels: range
    ) -> None:
        self.ladder, self.goal, self.points, self.source = ladder, goal, points, source
        self.rate, self.levels = rate, levels
        self.count, self.modes = FEWEST_POINTS, ladder.first_modes
        self.height = 3 if ladder.rung(1).dofs <= SMALL_DOFS / 2 and ladder.rung(2).dofs <= SMALL_DOFS else 2
        #: Why the goal cannot be met, once that is known.
        self._hopeless: str | None = None
        # With levels a finer rung costs few samples, so it is less worth proving that a coarse one will do.
        self._most_points = MOST_POINTS if levels[-1] == 1 else 2 * FEWEST_POINTS

    def plan(self, known: Estimate | None = None) -> Plan:
        """Choose. `known` statistics replace the pilot's own, and a later call goes on from an earlier."""
        while True:
            outputs, bias, allowed, limit = self._climb(known)
            usable = self._usable(bias, allowed) or [self._best(bias, allowed)]
            truncation = self._truncation(usable[0], allowed)
            over = excess(truncation, np.maximum(TRUNCATION_SHARE * allowed, bias[usable[-1]] / 2)).max()
            if over <= 1:
                break
            if obstacle := self._more_modes(over):
                limit = limit or obstacle
                break
        work, models, chosen = self._cheapest(outputs, bias, usable, truncation, allowed)
        return Plan(models, chosen, truncation, np.isinf(allowed), limit or self._hopeless, work)

    def _more_modes(self, over: float) -> str | None:
        """Keep more modes, for a truncation error `over` times its share, or else say why not."""
        ladder, lost = self.ladder, self.ladder.lost(self.modes)
        if ladder.modes_are_fixed:
            return f"the case fixes {self.modes:,} modes of the random field (random.modes)"
        too_rough = f"it needs more than {ladder.max_modes:,} modes of the random field"
        # At best the error falls as the square of the lost variance.
        needed = lost / np.sqrt(max(over * TRUNCATION_SHARE, 1))
        if self._is_costly() and ladder.modes_for(needed) >= ladder.max_modes:
            return too_rough
        if self._has_tried_enough():
            return self._hopeless
        if (more := ladder.modes_for(lost / np.clip(1.5 * over, 1.5, 2))) <= self.modes:
            return too_rough
        self.modes = more
        return None

    def _is_costly(self) -> bool:
        return self.ladder.model(self.height - 1, self.modes).cost >= COSTLY

    def _has_tried_enough(self) -> bool:
        return self._hopeless is not None and self._is_costly()

    def _solve(self, models: Sequence[Model]) -> list[Floats]:
        return self.source.draw([(Stream(model, self.points), self.count) for model in models])

    def _climb(self, known: Estimate | None) -> tuple[list[Floats], Floats, Floats, str | None]:
        """Add rungs, or points where noise hides the bias, until a rung will do or none can."""
        while True:
            rungs = [self.ladder.rung(at) for at in range(self.height)]
            outputs = self._solve([self.ladder.model(at, self.modes) for at in range(self.height)])
            bias = biases(outputs, rungs)
            allowed = self._allowed(outputs, bias[-1], known)
            if self._usable(bias, allowed):
                return outputs, bias, allowed, None
            if self.count < self._most_points and self._usable(biases(outputs, rungs, caution=-0.5), allowed):
                self.count *= 2
            elif limit := self._obstacle(rungs, bias, allowed):
                return outputs, bias, allowed, limit
            else:
                self.height += 1

    def _allowed(self, outputs: Sequence[Floats], bias: Floats, known: Estimate | None) -> Floats:
        """The error to work for: infinite for a vanishing output, and no less than sampling can reach."""
        now = known or estimate([Draws(outputs[-1])])
        allowed = self.goal.allowed(now, bias)
        reach = now.deviation * self.goal.most_samples ** (-self.rate / 2)
        token = now.deviation * (self.goal.max_samples or TOKEN_SAMPLES) ** (-self.rate / 2)
        self._hopeless = too_many(self.goal.most_samples) if (allowed < reach).any() else None
        allowed = np.where(allowed < reach, token, allowed)
        sizes = [np.nanmean(np.abs(values), axis=0) for values in outputs]
        changes = [np.nanmean(np.abs(outputs[at] - outputs[at - 1]), axis=0) for at in range(1, len(outputs))]
        unsettled = len(changes) >= 3 and np.all([changes[at] > sizes[at] / 2 for at in (-1, -2, -3)], axis=0)
        return np.where(unsettled & (bias > allowed), np.inf, np.maximum(allowed, ROUNDING * sizes[-1]))

    def _usable(self, bias: Floats, allowed: Floats) -> list[int]:
        """The rungs that may be the answer and are fine enough, on the user's mesh if any of those is."""
        rungs = {at: rung for at in range(len(bias)) if not (rung := self.ladder.rung(at)).barred}
        over = excess(bias, allowed).max(axis=1)
        last_given = max((at for at, rung in rungs.items() if rung.given), default=-1)
        reluctant = last_given >= 0 and not self.ladder.rung(last_given + 1).given
        given = [
            at for at in range(last_given + 1) if over[at] <= (RELUCTANT_SHARE if reluctant else BIAS_SHARE)
        ]
        return given or [at for at in rungs if over[at] <= BIAS_SHARE]

    def _best(self, bias: Floats, allowed: Floats) -> int:
        """The rung to use when none will do: the cheapest that is about as good as any."""
        over = [excess(row, allowed).max() for at, row in enumerate(bias) if not self.ladder.rung(at).barred]
        return next(at for at, value in enumerate(over) if value <= 1.2 * min(over))

    def _obstacle(self, rungs: Sequence[Rung], bias: Floats, allowed: Floats) -> str | None:
        """Why there is no use in another rung."""
        last, following = rungs[-1], self.ladder.rung(len(rungs))
        too_large = f"it needs more than {self.ladder.max_dofs:,} unknowns (sampling.max_dofs)"
        if last.barred:  # go on only to learn the bias of the others better
            best = bias[self._best(bias, allowed)]
            clear = (excess(best - bias[-1], allowed) > 1).any() or (len(rungs) > 2 and rungs[-2].barred)
            return last.barred if clear or following.dofs > self.ladder.max_dofs else None
        if following.dofs > self.ladder.max_dofs:
            return too_large
        if self._has_tried_enough():
            return self._hopeless
        if len(rungs) < 3 or "degree" in (rungs[-2].step, last.step) or not self._is_costly():
            return None
        steps_left = np.log(self.ladder.max_dofs / last.dofs) // np.log(max(following.dofs / last.dofs, 1.1))
        gain = np.minimum(excess(bias[-2] - bias[-1], bias[-3] - bias[-2]), FASTEST) / 2
        return too_large if (excess(bias[-1] * gain**steps_left, allowed) > 1).any() else None

    def _truncation(self, rung: int, allowed: Floats) -> Floats:
        """The effect of a band of modes, scaled from the band's variance to the variance that is lost.

        The band is the last that this rung resolves, since a mesh turns shorter waves into another bias,
        which may cancel this one. Where the user chose the modes, it may lie beyond them.
        """
        ladder, lost = self.ladder, self.ladder.lost(self.modes)
        reach = max(self.modes, ladder.modes_for(lost / 4)) if ladder.modes_are_fixed else self.modes
        end = min(reach, max(ladder.rung(rung).dofs // DOFS_PER_MODE, FEWEST_MODES))
        beyond = ladder.lost(end)
        start = min(ladder.modes_for(min(2 * beyond, (1 + beyond) / 2)), 3 * end // 4)
        start = min(start, self.modes)
        scale = lost / max(ladder.lost(start) - beyond, lost / 100, 1e-300)
        count = FEWEST_POINTS
        while True:
            gap = tail_effect(self.source, ladder.model(rung, end), self.points, count, start)[0]
            over, hope = (excess(scale * gap.size(c), TRUNCATION_SHARE * allowed).max() for c in (1, -0.5))
            if over <= 1 or hope > 1 or count >= MOST_POINTS // 4:
                return scale * gap.size()
            count *= 2

    def _cheapest(
        self, outputs: list[Floats], bias: Floats, usable: list[int], truncation: Floats, allowed: Floats
    ) -> tuple[float, list[Model], Floats]:
        """The least expected work, the levels that give it, and the discretisation bias of their finest."""
        tried = [(self.ladder.model(at, self.modes), values) for at, values in enumerate(outputs)]
        tops = [(tried[at], bias[at]) for at in usable]
        tops += self._moved(usable[0] - 1, outputs[-1], bias, allowed)
        helpers = self.ladder.helpers(self.modes) if self.levels[-1] > 1 else []
        below = [*zip(helpers, self._solve(helpers), strict=True), *tried] if self.levels[-1] > 1 else []
        solved = np.all(
            [np.isfinite(values[:, 0]) for _, values in [*below, *(top for top, _ in tops)]], axis=0
        )
        if solved.sum() < 2:
            raise SolveError("too few of the pilot's samples could be solved")
        options = []
        for (model, values), left in tops:
            room = np.sqrt(np.maximum(allowed**2 - (left + truncation) ** 2, (left + truncation) ** 2 / 4))
            lower = [(other, its[solved]) for other, its in below]
            options.append(
                (*cheapest_levels((model, values[solved]), lower, room, self.rate, self.levels), left)
            )
        return min(options, key=lambda option: option[0])

    def _moved(self, rung: int, finest: Floats, bias: Floats, allowed: Floats) -> list[tuple[Trial, Floats]]:
        """A rung that is nearly fine enough, with its bias, if moving its nodes makes it so."""
        if rung < 0 or excess(MOTION_GAIN * bias[rung], allowed).max() > BIAS_SHARE:
            return []
        if not (moved := self.ladder.moved(rung, self.modes)):
            return []
        (values,) = self._solve([moved])
        left = Gap.of(finest - values).size() + bias[-1]
        return [((moved, values), left)] if excess(left, allowed).max() <= BIAS_SHARE else []
