"""The equation of a batch of samples, and of each of them alone."""

from functools import partial

import numpy as np

from meshtailor.errors import SolveError
from meshtailor.fem.equation import Equation
from meshtailor.fem.points import Positions
from meshtailor.fields import Field, Floats
from meshtailor.solution import Factors


class SampledMaterial:
    """Scales the mean `equation` by the `factors`."""

    def __init__(self, equation: Equation, factors: Factors) -> None:
        self._equation, self._factors = equation, factors

    def __len__(self) -> int:
        return len(self._factors)

    def together(self) -> Equation:
        return self._equation.scaled(partial(_factor_at, self._factors))

    def alone(self, index: int) -> Equation:
        return self._equation.scaled(partial(_checked, self._factors[index]))


def _checked(factor: Field, at: Positions) -> Floats:
    values = at.read(factor)
    if not (np.isfinite(values) & (values > 0)).all():
        raise SolveError("the sampled material overflows or vanishes")
    return values


def _factor_at(factors: Factors, at: Positions) -> Floats:
    """The samples' factors (batch, cells, q), in one geometry or each in its own."""
    if at.x.ndim == 3:
        values = factors.at(at.sites)
    else:
        x = np.ascontiguousarray(at.inside.swapaxes(0, 1)).reshape(len(factors), 2, -1)
        values = factors.at_moved(x, at.regions.repeat(at.x.shape[-1]))
    return values.reshape(len(factors), *at.x.shape[-2:])
