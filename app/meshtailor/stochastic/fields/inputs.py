"""All that is random in a case, as the samplers see it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from meshtailor.fields import Floats
from meshtailor.solution import Factors
from meshtailor.stochastic.fields.scaled import NoField
from meshtailor.stochastic.fields.series import Keep, SeriesField
from meshtailor.stochastic.fields.two_phase import TwoPhaseField

_NO_FIELD = NoField()


@dataclass(frozen=True)
class RandomInputs:
    """A sample's normal numbers go first to the random parameters, one each, and then to the field."""

    field: SeriesField | None
    #: The variance of the logarithm of the field, averaged over the domain; 0 without a field.
    log_variance: float
    #: The random parameters, and their values by name for normal numbers (batch, at least as many).
    names: tuple[str, ...]
    draws: Callable[[Floats], Mapping[str, Floats]]

    @property
    def modes(self) -> int:
        """The normal numbers that a sample takes."""
        return len(self.names) + (self.field.modes if self.field else 0)

    @property
    def is_two_phase(self) -> bool:
        return isinstance(self.field, TwoPhaseField)

    @property
    def lost_variance(self) -> float:
        return self.field.lost_variance if self.field else 0.0

    @property
    def variances(self) -> Floats:
        """What each normal number adds to the variance of the logarithm of the data: (modes,).

        A parameter's effect is not known, so each counts as the most variable of them, or as the first mode.
        """
        modes = self.log_variance * self.field.weights if self.field else np.empty(0)
        low, high = self.values(np.outer([-1, 1], np.ones(len(self.names))))
        shares = ((high - low) / np.maximum(np.abs(low) + np.abs(high), 1e-300)) ** 2
        return np.r_[np.full(len(self.names), np.max(np.r_[shares, modes], initial=0)), modes]

    def modes_for(self, lost_variance: float) -> int:
        """The fewest normal numbers that lose no more of the field's variance, or all that there are."""
        return len(self.names) + (self.field.modes_for(lost_variance) if self.field else 0)

    def truncated(self, modes: int, keep: Keep) -> Self:
        """With about this many normal numbers: every parameter stays, and at least one mode of a field."""
        if not self.field:
            return self
        return replace(self, field=self.field.truncated(max(modes - len(self.names), 1), keep))

    def values(self, normals: Floats) -> Floats:
        """The parameters (batch, names) of the samples with these leading normal numbers."""
        drawn = self.draws(normals)
        return np.column_stack([normals[:, :0], *(drawn[name] for name in self.names)])

    def factors(self, normals: Floats) -> Factors:
        """The multipliers of the material that the field gives."""
        return (self.field or _NO_FIELD).factors(normals[:, len(self.names) :])
