"""What few samples hold and yet may rule a mean. Samples that lack it agree, and so show no error."""

from dataclasses import dataclass

import numpy as np

from meshtailor.fields import Floats
from meshtailor.stochastic.fields.inputs import RandomInputs
from meshtailor.stochastic.fields.two_phase import TwoPhaseField
from meshtailor.study.parameters.roles import ParameterRoles
from meshtailor.study.setup import Setup

#: Fewer samples that hold it say too little of its effect.
FEWEST = 8
#: Draws of the parameters in which a rare branch of an expression is looked for.
DRAWS = 2**17


@dataclass(frozen=True, order=True)
class Rarity:
    one_in: float = 1.0
    what: str = ""

    def doubt(self, samples: int) -> str | None:
        """Why so many samples cannot be trusted."""
        if self.one_in < 2 or samples >= FEWEST * self.one_in:
            return None
        return (
            f"only about one sample in {self.one_in:,.0f} holds {self.what}, so {samples:,} are too few "
            "to show its effect, and their standard error may be far too small"
        )

    def factor(self, most_samples: int) -> int:
        """For the first counts, unless that is out of reach. Sobol points are most even in powers of 2."""
        return 1 if self.doubt(most_samples) else 2 ** int(np.log2(self.one_in))


def rarity_of(setup: Setup, inputs: RandomInputs, roles: ParameterRoles, harmless: float) -> Rarity:
    """A phase does not count if it can change no mean by more than the share `harmless`."""
    found = [Rarity()]
    if isinstance(field := inputs.field, TwoPhaseField) and field.spread > harmless:
        found.append(Rarity(field.rarity(setup.mesh), "the rarer phase (random.fraction)"))
    if roles.switched:
        normals = np.random.default_rng(0).standard_normal((DRAWS, len(inputs.names)))
        for key, values in roles.switched_coefficients(normals):
            found.append(Rarity(_one_in(values), f"the far values of {key}"))
    return max(found)


def _one_in(values: Floats) -> float:
    """The kurtosis over a normal variable's. That of a rare event is the reciprocal of its probability."""
    values = values[np.isfinite(values)]
    if not (len(values) and np.ptp(values)):
        return 1.0
    squares = ((values - values.mean()) / np.ptp(values)) ** 2
    return float(np.mean(squares**2) / np.mean(squares) ** 2 / 3)
