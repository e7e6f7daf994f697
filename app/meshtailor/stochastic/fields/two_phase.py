"""Two-phase media: the material times `contrast` where the Gaussian field is above a level."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from meshtailor.fields import ZERO, Field, Floats, Ints
from meshtailor.meshing.mesh import Mesh
from meshtailor.solution import Sites
from meshtailor.stochastic.fields.gaussian import GaussianField
from meshtailor.stochastic.fields.samples import GaussianSamples, ModeTables
from meshtailor.stochastic.fields.series import SeriesField


class TwoPhaseField(SeriesField):
    """m = `contrast` where g > Φ⁻¹(1 − fraction)·√v, and 1 elsewhere.

    v(x) is the variance that the truncated series keeps, so each point is in that phase with the
    probability `fraction`, however few modes there are.
    """

    def __init__(
        self,
        bounds: ArrayLike,
        contrast: float,
        fraction: float,
        covariance: str,
        length: float | Sequence[float],
        smoothness: float | None = None,
        modes: int | None = None,
        truncation: float | None = None,
        angle: float = 0.0,
    ) -> None:
        super().__init__(bounds, covariance, length, smoothness, modes, truncation, angle)
        self.contrast, self.fraction = contrast, fraction

    def log_variance(self, mesh: Mesh) -> float:
        return float(self.fraction * (1 - self.fraction) * np.log(self.contrast) ** 2)

    @property
    def spread(self) -> float:
        """The arithmetic over the harmonic mean, less 1: the most that the phases' layout can change."""
        return self.fraction * (1 - self.fraction) * (self.contrast - 1) ** 2 / self.contrast

    @property
    def chord(self) -> float:
        """The mean width of the rarer phase, in lengths of the Gaussian covariance, by Rice's formula."""
        share = min(self.fraction, 1 - self.fraction)
        return float(np.sqrt(2) * np.pi * share * np.exp(special.ndtri(share) ** 2 / 2))

    def rarity(self, mesh: Mesh) -> float:
        """About one sample in so many holds any of the rarer phase."""
        spans = np.ptp(mesh.points @ self.directions.T, axis=0) / self.lengths
        return max(1 / (min(self.fraction, 1 - self.fraction) * float(np.prod(1 + spans))), 1.0)

    def _factors(self, xi: Floats) -> "TwoPhaseFactors":
        return TwoPhaseFactors(self, self._shared, xi)

    @cached_property
    def _shared(self) -> "_Threshold":
        return _Threshold(self._gaussian, self.fraction)


class _Threshold:
    """What the samples of one field share."""

    def __init__(self, gaussian: GaussianField, fraction: float) -> None:
        self.gaussian, self.coefficients = gaussian, -special.ndtri(fraction) * gaussian.deviation
        level = gaussian.grid.field(self.coefficients)
        self.tables = ModeTables(gaussian, lambda sites: (np.ones(1), level(sites.x)))


class LevelSet(GaussianSamples):
    """g less its level, for a batch. It is positive in the phase that `contrast` multiplies."""

    def __init__(self, level: _Threshold, xi: Floats) -> None:
        super().__init__(level.gaussian, xi, level.coefficients)
        self._tables = level.tables

    def at(self, sites: Sites) -> Floats:
        """Values at fixed points: (batch, n)."""
        values = self._tables.at(sites, self._xi)
        return self.values(sites.x[None]) if values is None else values


class TwoPhaseFactors:
    """The `Factors` for normal numbers `xi`. Their gradient is that within the phases, which is zero."""

    def __init__(self, field: TwoPhaseField, level: _Threshold, xi: Floats) -> None:
        self.field, self.normals = field, xi
        self.level_set, self.contrast = LevelSet(level, xi), field.contrast

    def __len__(self) -> int:
        return len(self.level_set)

    def __getitem__(self, index: int) -> Field:
        return Phases(self.level_set[index], self.contrast)

    def at(self, sites: Sites) -> Floats:
        return _multiplier(self.level_set.at(sites), self.contrast)

    def at_moved(self, x: Floats, regions: Ints) -> Floats:
        return _multiplier(self.level_set.values(x), self.contrast)

    def gradient_at(self, sites: Sites) -> Floats:
        return np.zeros((len(self), *sites.x.shape))


class Phases(Field):
    """One sample."""

    def __init__(self, level_set: Field, contrast: float) -> None:
        self.level_set, self.contrast = level_set, contrast

    def __call__(self, x: Floats, regions: Ints | None = None) -> Floats:
        return _multiplier(self.level_set(x), self.contrast)

    def derivative(self, axis: int) -> Field:
        return ZERO


def _multiplier(level_set: Floats, contrast: float) -> Floats:
    return np.where(level_set > 0, contrast, 1.0)
