"""Samples that honour measurements, by simple kriging of each sample's misfit.

With d the measurements in units of g, C their covariance, E that of their errors and S = C + E, a sample
g becomes g + c(x)·(S⁻¹d − K g(xᵢ)), where c(x) holds the covariances of x with the measured points.
K = √S⁻¹ (√S + √E)⁻¹ gives the conditional covariance with no further normal numbers for the errors
(Andrews, "A square root formulation of the Kalman covariance equations"). Without errors, K = C⁻¹.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg, special

from meshtailor.errors import InputError, warn
from meshtailor.fields import Field, Floats, FromCallable, Ints
from meshtailor.meshing.mapping import format_point
from meshtailor.solution import Sites
from meshtailor.stochastic.fields.factors import Exponential, LognormalFactors
from meshtailor.stochastic.fields.samples import row_products

#: Eigenvalues of S below this share of the largest would amplify the error of a sample's spline.
_RANK = 1e-10
#: The misfit in the logarithm that counts as honouring a measurement.
_MISFIT = 1e-4
#: Measurements are suspect if the field gives so wide a scatter less often, and it is twice the expected.
_UNLIKELY = 1e-6
#: Covariances evaluated at once, and kept for one set of fixed sites.
_CHUNK, _KEPT = 2**15, 2**24
#: The step of central differences, as a share of the shortest length.
_STEP = 1e-5


@dataclass(frozen=True)
class Measurements:
    """Values (n,) of the material at `sites`. `error` is the standard deviation of their logarithms."""

    sites: Sites
    values: Floats
    error: float = 0.0


class Kriging:
    """`covariance` maps offsets (dim, *n) in space to values, and changes over no less than `length`."""

    def __init__(
        self, points: Floats, errors: Floats, covariance: Callable[[Floats], Floats], length: float
    ) -> None:
        self.points, self.length, self._covariance = points, length, covariance
        self._matrix = covariance(points[:, :, None] - points[:, None]) + np.diag(errors**2)
        values, vectors = linalg.eigh(self._matrix)
        keep = values > _RANK * values[-1]
        roots, vectors = np.sqrt(values[keep]), vectors[:, keep]
        self.inverse = self.gain = (vectors / roots**2) @ vectors.T
        if errors.any():
            both = (vectors * roots) @ vectors.T + np.diag(errors)
            self.gain = (vectors / roots) @ vectors.T @ linalg.pinvh(both, rtol=np.sqrt(_RANK))
        self._tables: WeakKeyDictionary[Sites, Floats] = WeakKeyDictionary()

    def check(self, data: Floats, sigma: Floats) -> None:
        """Refuse measurements d that no sample can honour, and warn of those that are improbable."""
        weights, count = self.inverse @ data, len(data)
        misfit = sigma * np.abs(self._matrix @ weights - data)
        if misfit.max() > _MISFIT:
            raise InputError(
                f"random.measured: the values at and near {format_point(self.points[:, misfit.argmax()])} "
                "differ more than this covariance and length allow; give a random.measurement_error"
            )
        if data @ weights > max(special.chdtri(count, _UNLIKELY), 4 * count):
            surprise = np.abs(weights) / np.sqrt(np.diag(self.inverse))
            warn(
                f"random.measured: the value at {format_point(self.points[:, surprise.argmax()])} is "
                f"{surprise.max():.3g} standard deviations from what the field and the other values predict, "
                "so samples may overshoot; check units, variance and length, or give a measurement_error"
            )

    def at(self, sites: Sites, weights: Floats) -> Floats:
        """c(x)·weights (batch, measurements) at fixed sites: (batch, n)."""
        if sites.x.shape[1] * weights.shape[1] > _KEPT:
            return self.values(sites.x, weights)
        if sites not in self._tables:
            self._tables[sites] = np.concatenate(list(self._covariances(sites.x)), axis=1)
        return row_products(weights, self._tables[sites])

    def values(self, x: Floats, weights: Floats) -> Floats:
        """The same at any points (dim, n)."""
        return np.concatenate([row_products(weights, part) for part in self._covariances(x)], axis=1)

    def gradients(self, x: Floats, weights: Floats) -> Floats:
        """(batch, dim, n)"""
        shifts = _STEP * self.length * np.eye(len(x))[:, :, None]
        changes = [self.values(x + shift, weights) - self.values(x - shift, weights) for shift in shifts]
        return np.stack(changes, axis=1) / (2 * _STEP * self.length)

    def _covariances(self, x: Floats) -> Iterator[Floats]:
        step = max(_CHUNK // self.points.shape[1], 64)
        for start in range(0, max(x.shape[1], 1), step):
            yield self._covariance(x[:, None, start : start + step] - self.points[:, :, None])


class ConditionedFactors:
    """The `Factors` `prior`·exp(σ c(x)·weights), with one row of weights a sample."""

    def __init__(self, prior: LognormalFactors, deviation: Field, kriging: Kriging, weights: Floats) -> None:
        self.field, self.normals = prior.field, prior.normals
        self._prior, self._deviation, self._kriging, self._weights = prior, deviation, kriging, weights

    def __len__(self) -> int:
        return len(self._prior)

    def __getitem__(self, index: int) -> Field:
        kriging, weights = self._kriging, self._weights[index][None]
        change = FromCallable(lambda x: kriging.values(x, weights)[0], (), kriging.length)
        return self._prior[index] * Exponential(self._deviation * change)

    def at(self, sites: Sites) -> Floats:
        return self._prior.at(sites) * self._correction(sites)

    def at_moved(self, x: Floats, regions: Ints) -> Floats:
        if len(x) == 1:
            change = self._kriging.values(x[0], self._weights)
        else:
            rows = [self._kriging.values(own, row[None]) for own, row in zip(x, self._weights, strict=True)]
            change = np.reshape(rows, (len(x), x.shape[-1]))
        return self._prior.at_moved(x, regions) * np.exp(self._deviation(x.swapaxes(0, 1), regions) * change)

    def gradient_at(self, sites: Sites) -> Floats:
        x, regions, sigma = sites.x, sites.regions, self._deviation
        slopes = sigma(x, regions) * self._kriging.gradients(x, self._weights)
        slopes += self._kriging.at(sites, self._weights)[:, None] * sigma.gradient(x, regions)
        total = self._prior.gradient_at(sites) + slopes * self._prior.at(sites)[:, None]
        return total * self._correction(sites)[:, None]

    def _correction(self, sites: Sites) -> Floats:
        return np.exp(self._deviation(sites.x, sites.regions) * self._kriging.at(sites, self._weights))
