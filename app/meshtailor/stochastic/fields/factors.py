"""Samples of the lognormal multiplier m = exp(σg − σ²v/2), where v sets which mean of m is 1."""

import numpy as np

from meshtailor.fields import ONE, ZERO, Constant, Field, Floats, Ints
from meshtailor.solution import Sites
from meshtailor.stochastic.fields.gaussian import GaussianField
from meshtailor.stochastic.fields.samples import GaussianSamples, ModeTables
from meshtailor.stochastic.fields.series import SeriesField

_TINY = Constant(1e-150)


class Log1p(Field):
    def __init__(self, argument: Field) -> None:
        self.argument, self.piecewise_constant = argument, argument.piecewise_constant

    def __call__(self, x: Floats, regions: Ints | None = None) -> Floats:
        return np.log1p(self.argument(x, regions))

    def derivative(self, axis: int) -> Field:
        return self.argument.derivative(axis) / (ONE + self.argument)


class LogDeviation(Field):
    """σ, the standard deviation of the field's logarithm."""

    def __init__(self, log_variance: Field) -> None:
        self.square, self.piecewise_constant = log_variance, log_variance.piecewise_constant

    def __call__(self, x: Floats, regions: Ints | None = None) -> Floats:
        return np.sqrt(self.square(x, regions))

    def derivative(self, axis: int) -> Field:
        if self.piecewise_constant:
            return ZERO
        # The offset gives 0 for 0/0 where the variance vanishes.
        return self.square.derivative(axis) / (Constant(2.0) * self + _TINY)


class Exponential(Field):
    def __init__(self, exponent: Field) -> None:
        self.exponent = exponent

    def __call__(self, x: Floats, regions: Ints | None = None) -> Floats:
        return np.exp(self.exponent(x, regions))

    def derivative(self, axis: int) -> Field:
        return self * self.exponent.derivative(axis)


class Multiplier:
    """What the samples of one field share. `variance` holds the spline coefficients of v."""

    def __init__(self, gaussian: GaussianField, deviation: LogDeviation, variance: Floats) -> None:
        self.gaussian, self.deviation, self.coefficients = gaussian, deviation, variance
        self.variance = kept = gaussian.grid.field(variance)

        def terms(sites: Sites) -> tuple[Floats, Floats]:
            sigma = deviation(sites.x, sites.regions)
            return sigma, sigma**2 / 2 * kept(sites.x)

        self.tables = ModeTables(gaussian, terms)


class LognormalFactors:
    """The `Factors` for normal numbers `xi`, one row a sample."""

    def __init__(self, field: SeriesField, multiplier: Multiplier, xi: Floats) -> None:
        self.field, self.normals, self._shared = field, xi, multiplier
        self._deviation, self._variance = multiplier.deviation, multiplier.variance
        self._g = GaussianSamples(multiplier.gaussian, xi)

    def __len__(self) -> int:
        return len(self.normals)

    def __getitem__(self, index: int) -> Field:
        sigma = self._deviation
        return Exponential(sigma * (self._g[index] - Constant(0.5) * sigma * self._variance))

    def at(self, sites: Sites) -> Floats:
        if (exponent := self._shared.tables.at(sites, self.normals)) is None:
            return self.at_moved(sites.x[None], sites.regions)
        return np.exp(exponent, out=exponent)

    def at_moved(self, x: Floats, regions: Ints) -> Floats:
        sigma = self._sigma(x, regions)
        if sigma.size == 1:
            exponent = self._g.values(x, less=sigma.item() / 2 * self._shared.coefficients)
        else:
            exponent = self._g.values(x) - sigma / 2 * self._variance(x.swapaxes(0, 1))
        exponent *= sigma
        return np.exp(exponent, out=exponent)

    def gradient_at(self, sites: Sites) -> Floats:
        x, regions = sites.x, sites.regions
        sigma = self._sigma(x[None], regions)
        slopes = sigma * (self._g.gradients(x[None]) - sigma / 2 * self._variance.gradient(x))
        if not self._deviation.piecewise_constant:
            rate = self._g.values(x[None]) - sigma * self._variance(x)
            slopes += rate[:, None] * self._deviation.gradient(x, regions)
        return slopes * self.at(sites)[:, None]

    def _sigma(self, x: Floats, regions: Ints) -> Floats:
        """σ at points (batch or 1, dim, n), in the smallest shape that broadcasts against (batch, n)."""
        labels = np.asarray(regions)
        if not self._deviation.piecewise_constant or not labels.size:
            return self._deviation(x.swapaxes(0, 1), regions)
        if labels.min() == labels.max():
            return self._deviation(x[0, :, :1], labels.ravel()[:1])
        return self._deviation(x[0], regions)
