"""Lognormal random fields on any domain in one or two dimensions."""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from meshtailor.fields import ONE, Constant, Field, Floats, scalar_part
from meshtailor.meshing.mesh import Mesh
from meshtailor.solution import Factors
from meshtailor.stochastic.fields.factors import Log1p, LogDeviation, LognormalFactors, Multiplier
from meshtailor.stochastic.fields.series import SeriesField, cell_measures

type Center = Literal["mean", "geometric"]


class LognormalField(SeriesField):
    """The random material a = material(x)·m(x), where m is lognormal and its `center` is 1.

    `variance` is that of a, or of log a if it is `logarithmic`. A tensor counts as half its trace.
    """

    def __init__(
        self,
        bounds: ArrayLike,
        material: Field,
        variance: Field,
        covariance: str,
        length: float | Sequence[float],
        smoothness: float | None = None,
        modes: int | None = None,
        truncation: float | None = None,
        *,
        logarithmic: bool = False,
        center: Center = "mean",
    ) -> None:
        super().__init__(bounds, covariance, length, smoothness, modes, truncation)
        self._center = center
        self.deviation = LogDeviation(variance if logarithmic else _log_variance(material, variance, center))

    def log_variance(self, mesh: Mesh) -> float:
        corners = mesh.points[mesh.cells]
        sigma = self.deviation(corners.mean(axis=1).T, mesh.regions)
        return float(np.average(sigma**2, weights=cell_measures(corners)))

    def _factors(self, xi: Floats) -> Factors:
        return LognormalFactors(self, self._multiplier, xi)

    @cached_property
    def _multiplier(self) -> Multiplier:
        variance = self._gaussian.variance
        if self._center == "geometric" or self._keep == "log-mean":
            variance = np.full_like(variance, self._center == "mean")
        return Multiplier(self._gaussian, self.deviation, variance)


def _log_variance(material: Field, variance: Field, center: Center) -> Field:
    """With s = exp(σ²), variance/material² is s − 1 about the mean, and s(s − 1) about the geometric mean."""
    ratio = variance / scalar_part(material) ** 2
    if center == "geometric":
        ratio = Constant(2.0) * ratio / (ONE + (ONE + Constant(4.0) * ratio) ** 0.5)
    return Log1p(ratio)
