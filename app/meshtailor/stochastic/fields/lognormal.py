"""Lognormal random fields on any domain in one or two dimensions."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from meshtailor.errors import InputError
from meshtailor.fields import ONE, Constant, Field, Floats, scalar_part
from meshtailor.meshing.mapping import format_point
from meshtailor.meshing.mesh import Mesh
from meshtailor.solution import Factors
from meshtailor.stochastic.fields.correlation import correlation
from meshtailor.stochastic.fields.factors import Log1p, LogDeviation, LognormalFactors, Multiplier
from meshtailor.stochastic.fields.kriging import ConditionedFactors, Kriging, Measurements
from meshtailor.stochastic.fields.samples import row_products
from meshtailor.stochastic.fields.series import SeriesField, cell_measures

type Center = Literal["mean", "geometric"]

#: Measurements raise the default number of modes fourfold, but not beyond this number or this loss.
_MOST_MODES, _LEAST_LOSS = 2**15, 1e-6


class LognormalField(SeriesField):
    """The random material a = material(x)·m(x), where m is lognormal and its `center` is 1.

    `variance` is that of a, or of log a if it is `logarithmic`. A tensor counts as half its trace.
    These describe the field before it is conditioned on what was `measured`, which lies within `bounds`.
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
        angle: float = 0.0,
        *,
        logarithmic: bool = False,
        center: Center = "mean",
        measured: Measurements | None = None,
    ) -> None:
        super().__init__(bounds, covariance, length, smoothness, modes, truncation, angle)
        if measured and modes is None and truncation is None:
            # Beside a measurement the variance lost is that of both points, and little else is left.
            most = max(self.modes, min(4 * self.modes, _MOST_MODES))
            self.weights = self._expansion.weights(self._expansion.modes_for(_LEAST_LOSS, most))
        self._logarithmic, self._center, self._measured = logarithmic, center, measured
        frame = self.directions / self.lengths[:, None]
        self._covariance = lambda offsets: correlation(
            covariance, smoothness, np.tensordot(frame, offsets, 1)
        )
        self._shortest = min(self.lengths.min(), np.ptp(np.reshape(bounds, (2, -1)), axis=0).max())
        self._kriging: Kriging | None = None
        #: The field that this one is `about` another material. What is learnt of that serves here too.
        self._source: Self | None = None
        self._describe(material, variance)
        if self._kriging:
            self._kriging.check(self._data, self._sigma)

    def about(self, material: Field, variance: Field) -> Self:
        """The field with the same modes, for another material and variance."""
        self._gaussian  # noqa: B018  (made now, so that the copies share it)
        other = copy(self)
        vars(other).pop("_shared", None)
        other._describe(material, variance)
        other._source = self
        return other

    def log_variance(self, mesh: Mesh) -> float:
        corners = mesh.points[mesh.cells]
        sigma = self.deviation(corners.mean(axis=1).T, mesh.regions)
        return float(np.average(sigma**2, weights=cell_measures(corners)))

    def _describe(self, material: Field, variance: Field) -> None:
        square = variance if self._logarithmic else _log_variance(material, variance, self._center)
        self.deviation = LogDeviation(square)
        if not (measured := self._measured):
            return
        x, regions = measured.sites.x, measured.sites.regions
        sigma = self.deviation(x, regions)
        if not sigma.all():
            raise InputError(
                f"random.measured: the field has no variance at {format_point(x[:, sigma.argmin()])}"
            )
        if not self._kriging or (measured.error and not np.array_equal(sigma, self._sigma)):
            self._kriging = Kriging(x, measured.error / sigma, self._covariance, self._shortest)
        self._sigma: Floats = sigma
        self._data = self._standardised(measured.values / scalar_part(material)(x, regions))

    def _standardised(self, multipliers: Floats) -> Floats:
        """g at the measured points, from m."""
        return np.log(multipliers) / self._sigma + (self._center == "mean") * self._sigma / 2

    def _factors(self, xi: Floats) -> Factors:
        prior, kriging = LognormalFactors(self._source or self, self._shared, xi), self._kriging
        if not (kriging and self._measured):
            return prior
        drawn = self._standardised(prior.at(self._measured.sites))
        weights = kriging.inverse @ self._data - row_products(drawn, kriging.gain.T)
        return ConditionedFactors(prior, self.deviation, kriging, weights)

    @cached_property
    def _shared(self) -> Multiplier:
        variance = self._gaussian.variance
        if self._center == "geometric" or self._keep == "log-mean" or self._measured:
            variance = np.full_like(variance, self._center == "mean")
        return Multiplier(self._gaussian, self.deviation, variance)


def _log_variance(material: Field, variance: Field, center: Center) -> Field:
    """With s = exp(σ²), variance/material² is s − 1 about the mean, and s(s − 1) about the geometric mean."""
    ratio = variance / scalar_part(material) ** 2
    if center == "geometric":
        ratio = Constant(2.0) * ratio / (ONE + (ONE + Constant(4.0) * ratio) ** 0.5)
    return Log1p(ratio)
