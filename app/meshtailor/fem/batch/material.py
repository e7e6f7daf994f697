"""The equation of a batch of samples, and of each of them alone."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from meshtailor.errors import SolveError
from meshtailor.fem.equation import Equation
from meshtailor.fem.points import Points, Positions
from meshtailor.fields import Field, Floats
from meshtailor.solution import Factors

if TYPE_CHECKING:
    from meshtailor.fem.batch.mixtures import Mixtures


class SampledMaterial:
    """Scales the mean `equation` by smooth `factors`, which are read at each point."""

    def __init__(self, equation: Equation, factors: Factors) -> None:
        self._equation, self._factors = equation, factors

    def __len__(self) -> int:
        return len(self._factors)

    def together(self) -> Equation:
        return self._equation.scaled(partial(_factor_at, self._factors))

    def alone(self, index: int) -> Equation:
        return self._equation.scaled(partial(_checked, self._factors[index]))


class MixedMaterial:
    """The same for two phases, with one material in each cell of the whole mesh.

    A cell that holds both is a laminate along the interface, if the equation has "layers".
    Otherwise it takes their geometric mean, which lies between the bounds of Reuss and Voigt.
    """

    def __init__(
        self, equation: Equation, mixtures: "Mixtures", contrast: float, scales: Floats | None
    ) -> None:
        self._equation, (is_above, places, shares, normals) = equation, mixtures
        self._factors, self._layers = np.where(is_above, contrast, 1.0), None
        if "layers" in equation.data:
            self._factors[places] = arithmetic = 1 - shares + shares * contrast
            self._layers = np.zeros((3, *is_above.shape))
            self._layers[0] = 1
            self._layers[:, *places] = [*normals, 1 - 1 / (arithmetic * (1 - shares + shares / contrast))]
        else:
            self._factors[places] = contrast**shares
        if scales is not None:
            self._factors *= scales

    def __len__(self) -> int:
        return len(self._factors)

    def together(self) -> Equation:
        return self.alone(slice(None))

    def alone(self, index: int | slice) -> Equation:
        equation = self._equation.scaled(partial(_by_cell, self._factors[index]))
        if self._layers is None:
            return equation
        return replace(equation, layers=partial(_by_cell, self._layers[:, index]))


def _by_cell(values: Floats, at: Points) -> Floats:
    return values.take(at.space.global_cells[at.cells], axis=-1)[..., None]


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
