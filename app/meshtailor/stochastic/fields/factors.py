"""Samples of the lognormal multiplier m = exp(σg − σ²v/2), where v is the variance that g keeps."""

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np

from meshtailor.fields import ZERO, Constant, Field, Floats, Ints, scalar_part
from meshtailor.solution import Sites
from meshtailor.stochastic.fields.gaussian import GaussianField
from meshtailor.stochastic.fields.spline import Spline

#: Spline coefficients made at once, and kept for a whole batch.
_CHUNK = 2**17
_KEPT = 2**23
#: The largest table of modes at fixed sites, and the samples that multiply it at once.
_TABLE_MODES, _TABLE_ENTRIES, _ROWS = 160, 2**21, 8
_TINY = Constant(1e-150)


class LogDeviation(Field):
    """σ = √log(1 + variance/mean²), the standard deviation of the field's logarithm."""

    def __init__(self, mean: Field, variance: Field) -> None:
        self.ratio = variance / scalar_part(mean) ** 2
        self.piecewise_constant = self.ratio.piecewise_constant

    def __call__(self, x: Floats, regions: Ints | None = None) -> Floats:
        return np.sqrt(np.log1p(self.ratio(x, regions)))

    def derivative(self, axis: int) -> Field:
        if self.piecewise_constant:
            return ZERO
        # The offset gives 0 for 0/0 where the variance vanishes.
        return self.ratio.derivative(axis) / (Constant(2.0) * (Constant(1.0) + self.ratio) * self + _TINY)


class _Exponential(Field):
    def __init__(self, exponent: Field) -> None:
        self.exponent = exponent

    def __call__(self, x: Floats, regions: Ints | None = None) -> Floats:
        return np.exp(self.exponent(x, regions))

    def derivative(self, axis: int) -> Field:
        return self * self.exponent.derivative(axis)


class Multiplier:
    """What the samples of one field share. `variance` holds the spline coefficients of v."""

    def __init__(self, gaussian: GaussianField, deviation: LogDeviation, variance: Floats) -> None:
        self.gaussian, self.deviation, self.variance = gaussian, deviation, Spline(gaussian.grid, variance)
        self._tables: WeakKeyDictionary[Sites, tuple[Floats, Floats]] = WeakKeyDictionary()

    def table(self, sites: Sites) -> tuple[Floats, Floats] | None:
        """σφₖ (modes, n) and σ²v/2 (n,), if they are small enough to beat the splines."""
        gaussian, modes = self.gaussian, len(self.gaussian.weights)
        if modes > _TABLE_MODES or modes * max(sites.x.shape[1], gaussian.variance.size) > _TABLE_ENTRIES:
            return None
        if sites not in self._tables:
            sigma = self.deviation(sites.x, sites.regions)
            values = gaussian.grid.evaluate(gaussian.coefficients(np.eye(modes)), sites.x[None])
            self._tables[sites] = sigma * values, sigma**2 / 2 * self.variance(sites.x)
        return self._tables[sites]


class LognormalFactors:
    """The `Factors` for normal numbers `xi`, one row a sample."""

    def __init__(self, multiplier: Multiplier, xi: Floats) -> None:
        self._gaussian, self._deviation = multiplier.gaussian, multiplier.deviation
        self._variance, self._table, self._xi = multiplier.variance, multiplier.table, xi
        self._kept: dict[int, Floats] = {}

    def __len__(self) -> int:
        return len(self._xi)

    def __getitem__(self, index: int) -> Field:
        sigma = self._deviation
        g = Spline(self._gaussian.grid, self._gaussian.coefficients(self._xi[index][None])[0])
        return _Exponential(sigma * (g - Constant(0.5) * sigma * self._variance))

    def at(self, sites: Sites) -> Floats:
        if (table := self._table(sites)) is None:
            return self.at_moved(sites.x[None], sites.regions)
        (modes, offset), count = table, len(self)
        # Products of one shape, so that rounding does not depend on the size of the batch.
        blocks = np.zeros((-(-count // _ROWS), _ROWS, len(modes)))
        blocks.reshape(-1, len(modes))[:count] = self._xi
        exponent = (blocks @ modes).reshape(len(blocks) * _ROWS, len(offset))[:count]
        exponent -= offset
        return np.exp(exponent, out=exponent)

    def at_moved(self, x: Floats, regions: Ints) -> Floats:
        sigma = self._sigma(x, regions)
        if sigma.size == 1:
            exponent = self._evaluate(x, shift=sigma.item() / 2)
        else:
            exponent = self._evaluate(x) - sigma / 2 * self._variance(x.swapaxes(0, 1))
        exponent *= sigma
        return np.exp(exponent, out=exponent)

    def gradient_at(self, sites: Sites) -> Floats:
        x, regions = sites.x, sites.regions
        sigma = self._sigma(x[None], regions)
        slopes = np.stack([self._evaluate(x[None], orders) for orders in [(1, 0), (0, 1)][: len(x)]], axis=1)
        slopes = sigma * (slopes - sigma / 2 * self._variance.gradient(x))
        if not self._deviation.piecewise_constant:
            rate = self._evaluate(x[None]) - sigma * self._variance(x)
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

    def _evaluate(self, x: Floats, orders: tuple[int, int] = (0, 0), shift: float = 0.0) -> Floats:
        """A derivative of g − shift·v at points (batch or 1, dim, n)."""
        gaussian, parts = self._gaussian, []
        for rows, coefficients in self._splines():
            shifted = coefficients - shift * self._variance.coefficients if shift else coefficients
            parts.append(gaussian.grid.evaluate(shifted, x if len(x) == 1 else x[rows], orders))
        return parts[0] if len(parts) == 1 else np.concatenate(parts or [np.empty((0, x.shape[-1]))])

    def _splines(self) -> Iterator[tuple[slice, Floats]]:
        size = self._gaussian.variance.size
        step = max(1, _CHUNK // size)
        for start in range(0, len(self), step):
            rows = slice(start, start + step)
            coefficients = self._kept.get(start)
            if coefficients is None:
                coefficients = self._gaussian.coefficients(self._xi[rows])
                if start * size < _KEPT:
                    self._kept[start] = coefficients
            yield rows, coefficients
