"""What a pilot chooses among, and what it chooses."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from meshtailor.fields import Bools, Floats
from meshtailor.stochastic.bias import Stage
from meshtailor.stochastic.level_outputs import LevelOutputs, keeps_its_sign
from meshtailor.stochastic.statistics import Estimate
from meshtailor.stochastic.streams import Model


class Hierarchy(Protocol):
    """The discretisations and truncations among which the pilot chooses."""

    max_dofs: int
    max_modes: int
    modes_are_fixed: bool
    #: The leading normal numbers that are no modes of a field, and are never left out.
    parameters: int
    #: A stage's `variant` has at least this share of its bias.
    variant_gain: float

    @property
    def first_modes(self) -> int: ...

    @property
    def obstacle(self) -> str | None:
        """Why no stage within the limits can resolve the material, if none can."""

    def stage(self, index: int) -> Stage: ...

    def model(self, index: int, modes: int) -> Model: ...

    def unresolved(self, index: int) -> float:
        """The relative error that a stage may have, since the material varies within its cells.

        Stages that are all too coarse agree on the arithmetic mean, so no difference between them shows it.
        """

    def variant(self, index: int, modes: int) -> Model | None:
        """That stage moved if it is at rest, or the reverse, where that is the pilot's to choose."""

    def coarse_levels(self, modes: int) -> list[Model]:
        """Models too coarse to be the answer, which can serve as lower levels."""

    def lost(self, modes: int) -> float:
        """The share of the field's variance that so many modes lose."""

    def modes_for(self, lost: float) -> int: ...


@dataclass(frozen=True)
class SamplingPlan:
    """Models from coarse to fine, and the estimated bias of the last, by output and then by limit."""

    models: list[Model]
    discretisation: Floats
    truncation: Floats
    #: Outputs that vanish as the mesh is refined, so that no relative error can be met.
    vanishing: Bools
    #: Those that have no finite value.
    unbounded: Bools
    #: What keeps the bias from being smaller, if anything does.
    limit: str | None
    #: The modelled seconds that sampling is expected to take.
    work: float
    #: The means to which the biases belong, for outputs that keep their sign; NaN for the others.
    means: Floats
    #: The least error that is allowed, relative to the size of its output.
    tolerance: float

    def scaled_to(self, known: Estimate) -> Self:
        """With each bias in proportion to the mean, which a few points misjudge far more than their ratio."""
        factors = mean_ratios(self.means, known)
        return replace(
            self,
            discretisation=factors * self.discretisation,
            truncation=factors * self.truncation,
            means=factors * self.means,
        )

    @property
    def bias(self) -> Floats:
        return self.discretisation + self.truncation


def signed_means(values: Floats) -> Floats:
    """The means of the outputs that keep their sign, and NaN for the others."""
    return np.where(keeps_its_sign([LevelOutputs(values)]), np.nanmean(values, axis=0), np.nan)


def mean_ratios(means: Floats, known: Estimate) -> Floats:
    """The known means over those, or else 1."""
    factors = known.mean / means
    return np.where(known.one_signed & (factors > 0), factors, 1)
